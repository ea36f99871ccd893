//! Commands for the overlay: retracting items, and listing and kicking clients.

use eddy_protocol::frame::{Command, Reply};
use eddy_protocol::status::ClientStatus;

use crate::client::from_json;
use crate::machine::{Machine, Wake};
use crate::shared::OnDrop;
use crate::{Client, Error, IntoFilter, Result};

/// Where a [retraction](Client::retract) has yet to take effect. It has at every other broker.
///
/// ```
/// # fn example(outcome: eddy_client::Retracted) {
/// outcome.out_of_reach.iter().for_each(|name| eprintln!("{name} removes them when it is back"));
/// # }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Retracted {
    /// The brokers that were out of reach. They remove the items when they are back.
    pub out_of_reach: Vec<String>,
    /// The brokers within reach that did not confirm it. They may run an earlier release, or have a failing disk.
    pub unconfirmed: Vec<String>,
}

impl Client {
    /// Removes the matching items that have been accepted so far from every store, cache, journal, buffer and group, for
    /// good. Later items are not affected, and nor is what clients have already received.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let outcome = client.retract("driver = 'ada'").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the filter is bad, the user may not retract all that it matches, or the connection is lost before the answer. It
    /// is safe to call it again.
    pub async fn retract(&self, filter: impl IntoFilter) -> Result<Retracted> {
        let command = Command::Retract(filter.into_filter()?.text().into());
        self.flush().await?;
        match self.command("retract", command).await? {
            Reply::Retracted(unconfirmed, out_of_reach) => {
                Ok(Retracted { out_of_reach, unconfirmed })
            }
            _ => Err(wrong_reply()),
        }
    }

    /// The other clients of this client's broker, and the sessions that it keeps for those that are away.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let lagging = client.clients().await?.into_iter().filter(|other| other.lag_seconds > 10.0);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the user may not read the status, or the connection is lost before the answer.
    pub async fn clients(&self) -> Result<Vec<ClientStatus>> {
        json_of(self.command("clients", Command::Clients).await?)
    }

    /// Ends the sessions with a name or an id at this client's broker, and returns how many they were. Their wills are
    /// published, and their clients do not reconnect.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.kick("v7").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If there is none, the user may not kick clients, or the connection is lost before the answer.
    pub async fn kick(&self, name: &str) -> Result<u64> {
        count_of(&self.command("kick", Command::Kick(name.into())).await?)
    }

    pub(crate) async fn command(&self, feature: &str, command: Command) -> Result<Reply> {
        let number =
            self.handle.until(Wake::All, |machine| machine.command(feature, &command)).await?;
        let _asked = OnDrop(&self.handle, |machine: &mut Machine| machine.forget_answer(number));
        self.handle.until(Wake::Answer, |machine| machine.poll_reply(number)).await
    }
}

pub(crate) fn wrong_reply() -> Error {
    Error::Convert("the broker's answer is of the wrong kind".into())
}

pub(crate) fn json_of<T: serde::de::DeserializeOwned>(reply: Reply) -> Result<T> {
    if let Reply::Json(json) = reply { from_json(&json) } else { Err(wrong_reply()) }
}

pub(crate) fn count_of(reply: &Reply) -> Result<u64> {
    if let Reply::Count(count) = reply { Ok(*count) } else { Err(wrong_reply()) }
}
