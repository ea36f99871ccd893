//! Looking after groups: their status, their failed jobs, and removing one.

use std::time::Duration;

use eddy_protocol::frame::groups::GroupCommand;
use eddy_protocol::frame::{Command, Reply, Source};
use eddy_protocol::status::GroupStatus;

use crate::admin::{count_of, json_of, wrong_reply};
use crate::{Client, Delivery, Error, Result};

/// A command or its answer can be lost on the way while the overlay changes.
const HOME_TIMEOUT: Duration = Duration::from_secs(10);

impl Client {
    /// The overlay's groups, by name, with their lag.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let waiting: u64 = client.groups().await?.iter().map(|group| group.lag).sum();
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the user may not read the status, or the connection is lost before the answer.
    pub async fn groups(&self) -> Result<Vec<GroupStatus>> {
        let mut groups: Vec<GroupStatus> = json_of(self.command("groups", Command::Groups).await?)?;
        groups.sort_by(|a, b| (&a.name, &a.home).cmp(&(&b.name, &b.home)));
        for group in groups.iter_mut().filter(|group| !group.away) {
            match self
                .ask_home(&group.name, GroupCommand::Describe)
                .await
                .and_then(json_of::<GroupStatus>)
            {
                Ok(status) if status.home == group.home => *group = status,
                Ok(_) | Err(Error::Refused(_) | Error::TimedOut) => group.away = true,
                Err(other) => return Err(other),
            }
        }
        Ok(groups)
    }

    /// The jobs of a group that have used up their [attempts](crate::JoinGroup::attempts).
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.failed_jobs("billing").await?.iter().for_each(|trip| println!("{trip:?}"));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If there is no such group, its home is out of reach, or the user may not receive its items.
    pub async fn failed_jobs(&self, group: &str) -> Result<Vec<Delivery>> {
        let (mut jobs, mut from) = (Vec::new(), 0);
        loop {
            let Reply::Failed(items, next) =
                self.ask_home(group, GroupCommand::Failed(from)).await?
            else {
                return Err(wrong_reply());
            };
            if items.is_empty() {
                return Ok(jobs);
            }
            jobs.extend(Delivery::all_of(&items, Source::Store));
            from = next;
        }
    }

    /// Gives a group's failed jobs out again, with all their attempts, and returns how many they are.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.retry_failed_jobs("billing").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`failed_jobs`](Self::failed_jobs).
    pub async fn retry_failed_jobs(&self, group: &str) -> Result<u64> {
        count_of(&self.ask_home(group, GroupCommand::RetryFailed).await?)
    }

    /// Drops a group's failed jobs, and returns how many they were.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.discard_failed_jobs("billing").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`failed_jobs`](Self::failed_jobs).
    pub async fn discard_failed_jobs(&self, group: &str) -> Result<u64> {
        count_of(&self.ask_home(group, GroupCommand::DiscardFailed).await?)
    }

    /// Removes a group and ends its members. Its store stays. Returns how many jobs were not done.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.remove_group("billing").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If there is no such group, its home is out of reach, or the user may not change stores.
    pub async fn remove_group(&self, group: &str) -> Result<u64> {
        count_of(&self.ask_home(group, GroupCommand::Remove).await?)
    }

    async fn ask_home(&self, group: &str, command: GroupCommand) -> Result<Reply> {
        let asking = self.command("groups", Command::Group(group.into(), command));
        tokio::time::timeout(HOME_TIMEOUT, asking).await.unwrap_or(Err(Error::TimedOut))
    }
}
