//! Asking brokers for their status, and waiting until they are linked.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use eddy_client::status::Status;
use tokio::time::{Instant, sleep};

use super::{Deployment, Outcome};
use crate::agent_protocol::{AgentRequest, Change, StatusAnswer};
use crate::error::DeployError;
use crate::hosts::Placed;

/// How long links are given to come up, and how often brokers are looked at.
const LINK_TIMEOUT: Duration = Duration::from_secs(15);
const POLL_INTERVAL: Duration = Duration::from_millis(300);

/// Brokers by name, each with its status or the reason that it gave none.
pub(super) type Statuses = BTreeMap<String, Result<Status, String>>;

impl Deployment {
    /// Each broker's status, as its host gets it. Revoked brokers are left out.
    pub async fn status(&self) -> Result<Vec<Outcome<Status>>, DeployError> {
        let answers = self.ask_status(|_| true).await?;
        Ok(answers.into_iter().map(|one| one.map(|answer| answer.status)).collect())
    }

    /// The same, with the time at which each broker's certificate expires. This is plumbing between
    /// Eddy's own crates.
    #[doc(hidden)]
    pub async fn status_with_expiry(
        &self,
    ) -> Result<Vec<Outcome<(Status, Option<SystemTime>)>>, DeployError> {
        let with_expiry = |outcome: Outcome<StatusAnswer>| {
            // An agent of the first release does not say, so the copy in the folder has to do.
            let local = outcome.broker.as_ref().and_then(|one| self.certificate_of(one));
            outcome.map(|StatusAnswer { status, certificate_expires }| {
                let on_host =
                    certificate_expires.map(|end| UNIX_EPOCH + Duration::from_secs(end.into()));
                (status, on_host.or(local.map(|certificate| certificate.expires)))
            })
        };
        Ok(self.ask_status(|_| true).await?.into_iter().map(with_expiry).collect())
    }

    /// Waits until the brokers that `up` left running have their links with each other. Returns a
    /// line for each link that has not come up.
    pub async fn await_links(&self, up: &[Outcome<Change>]) -> Result<Vec<String>, DeployError> {
        Ok(self.await_links_among(&running(up), LINK_TIMEOUT).await?.0)
    }

    /// Waits for these brokers to link, for `timeout` or `LINK_TIMEOUT`, whichever is shorter. Returns what is still wrong, and
    /// their last statuses.
    pub(super) async fn await_links_among(
        &self,
        names: &BTreeSet<String>,
        timeout: Duration,
    ) -> Result<(Vec<String>, Statuses), DeployError> {
        let faults = |statuses: &Statuses| {
            let fault = |(_, placed): (_, &Placed)| match statuses.get(&placed.name)? {
                Err(cause) => Some(format!("{}: {cause}", placed.name)),
                Ok(status) => missing_links(
                    status,
                    placed.neighbours.iter().filter(|one| names.contains(*one)),
                ),
            };
            self.brokers().filter_map(fault).collect()
        };
        self.watch(names, timeout.min(LINK_TIMEOUT), faults).await
    }

    /// Polls these brokers until `faults` finds none, or the time is up. Returns the last poll's faults and statuses.
    pub(super) async fn watch(
        &self,
        names: &BTreeSet<String>,
        timeout: Duration,
        faults: impl Fn(&Statuses) -> Vec<String>,
    ) -> Result<(Vec<String>, Statuses), DeployError> {
        let started = Instant::now();
        loop {
            let statuses = self.statuses_of(names).await?;
            let faults = faults(&statuses);
            if faults.is_empty() || started.elapsed() >= timeout {
                return Ok((faults, statuses));
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    pub(super) async fn statuses_of(
        &self,
        names: &BTreeSet<String>,
    ) -> Result<Statuses, DeployError> {
        let answers = self.ask_status(|placed| names.contains(&placed.name)).await?;
        let entry = |one: Outcome<StatusAnswer>| {
            Some((one.broker?.name, one.result.map(|answer| answer.status)))
        };
        Ok(answers.into_iter().filter_map(entry).collect())
    }

    async fn ask_status(
        &self,
        is_asked: impl Fn(&Placed) -> bool,
    ) -> Result<Vec<Outcome<StatusAnswer>>, DeployError> {
        let (_, token) = self.credentials()?;
        let hosts = self.hosts_of(is_asked)?;
        let requests = hosts.iter().map(|host| {
            let brokers =
                host.brokers.iter().map(|one| (one.folder.clone(), host.loopback_at(one.port)));
            (host, AgentRequest::Status(brokers.collect(), token.clone()))
        });
        Ok(self.ask(requests.collect()).await)
    }
}

/// The names of the brokers that have not failed.
pub(super) fn running(outcomes: &[Outcome<Change>]) -> BTreeSet<String> {
    let running = outcomes.iter().filter(|one| one.result.is_ok());
    running.filter_map(|one| Some(one.broker.as_ref()?.name.clone())).collect()
}

pub(super) fn has_link(status: &Status, peer: &str) -> bool {
    status.links.iter().any(|link| link.up && link.peer == peer)
}

/// A line on the peers that a broker has no link with, if there are any.
pub(super) fn missing_links<'a>(
    status: &Status,
    peers: impl Iterator<Item = &'a String>,
) -> Option<String> {
    let down = Vec::from_iter(peers.filter(|peer| !has_link(status, peer)).cloned());
    let causes = status.links.iter();
    let causes =
        causes.filter_map(|link| Some(format!("; {}: {}", link.peer, link.error.as_ref()?)));
    (!down.is_empty()).then(|| {
        format!("{} has no link with {}{}", status.name, down.join(", "), String::from_iter(causes))
    })
}
