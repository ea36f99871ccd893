//! What is done to every host of a deployment at once. One that fails holds up no other.

use futures_util::{StreamExt, stream};
use serde::de::DeserializeOwned;

use super::Deployment;
use super::ssh::{AgentConnection, AgentError, CONCURRENT_HOSTS, Program};
use crate::agent_protocol::{AgentRequest, Change, ReplayBroker};
use crate::error::DeployError;
use crate::hosts::{Host, Placed};
use crate::layout::Layout;
use crate::processes::LinkChange;

/// The result of an operation for one broker.
#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome<T> {
    /// Its host.
    pub host: Host,
    /// The broker. It is `None` for a host that has no brokers any more, which appears only if it
    /// fails.
    pub broker: Option<Placed>,
    /// The answer, or why there is none.
    pub result: Result<T, String>,
}

impl<T> Outcome<T> {
    pub(super) fn map<U>(self, change: impl FnOnce(T) -> U) -> Outcome<U> {
        Outcome { host: self.host, broker: self.broker, result: self.result.map(change) }
    }
}

impl Deployment {
    /// Makes every broker run with its present files and this program, and stops any other broker.
    /// Those that must restart do so all at once. Revoked brokers are left out.
    pub async fn up(&mut self, program: &Program) -> Result<Vec<Outcome<Change>>, DeployError> {
        let hosts = self.active_hosts()?;
        let files = hosts.iter().map(|host| self.files_on(host)).collect::<Result<Vec<_>, _>>()?;
        let up = async |(host, files): (&Host, Vec<_>)| match files.is_empty() {
            true => self.stop_host(host, false).await,
            false => {
                outcomes(host, self.answer(host, Some(program), &AgentRequest::Up(files)).await)
            }
        };
        let outcomes =
            stream::iter(hosts.iter().zip(files)).map(up).buffered(CONCURRENT_HOSTS).concat().await;
        self.forget_cleared_hosts(&outcomes).map(|()| outcomes)
    }

    /// The last lines of some brokers' logs, or with none named of all that are not revoked.
    pub async fn logs(
        &self,
        names: &[String],
        lines: usize,
    ) -> Result<Vec<Outcome<String>>, DeployError> {
        self.check_names(names)?;
        let hosts = match names {
            [] => self.hosts_of(|_| true)?,
            _ => select(self.hosts().to_vec(), |one| names.contains(&one.name)),
        };
        let requests = hosts.iter().map(|host| (host, AgentRequest::Logs(folders(host), lines)));
        Ok(self.ask(requests.collect()).await)
    }

    /// Stops every broker. With `purge`, their hosts are left with nothing of the deployment.
    pub async fn down(&mut self, purge: bool) -> Result<Vec<Outcome<Change>>, DeployError> {
        let stopping = stream::iter(self.hosts()).map(|host| self.stop_host(host, purge));
        let outcomes = stopping.buffered(CONCURRENT_HOSTS).concat().await;
        self.forget_cleared_hosts(&outcomes).map(|()| outcomes)
    }

    /// Starts a host's brokers for a replay, and returns the connection that controls them.
    pub(crate) async fn start_replay(
        &self,
        host: &Host,
        layout: &Layout,
        program: &Program,
    ) -> Result<AgentConnection, String> {
        let addresses = self.addresses(layout);
        let down = LinkChange::down_at_start(layout.topology());
        let replay_broker = |placed: &Placed| {
            let broker = layout.topology().find(&placed.name).map_err(|error| error.to_string())?;
            let links =
                layout.dialled_by(broker).map(|(link, peer)| (link, addresses[peer].clone()));
            Ok(ReplayBroker {
                broker,
                broker_files: self.files_of(placed).map_err(|error| error.0)?,
                links: links.collect(),
                down: layout
                    .dialled_by(broker)
                    .map(|(link, _)| link)
                    .filter(|link| down.contains(link))
                    .collect(),
            })
        };
        let request = AgentRequest::Replay(
            host.brokers.iter().map(replay_broker).collect::<Result<_, String>>()?,
        );
        let begun = self.send_request(host, Some(program), &request).await;
        begun.map(|((), connection)| connection).map_err(|error| error.to_string())
    }

    pub(super) fn check_names(&self, names: &[String]) -> Result<(), DeployError> {
        let known = || self.brokers().map(|(_, placed)| placed.name.as_str());
        let Some(name) = names.iter().find(|name| known().all(|known| known != *name)) else {
            return Ok(());
        };
        let nearest = eddy_broker::settings::nearest(name, known());
        Err(DeployError(format!("there is no broker {name:?}; the nearest is {nearest}")))
    }

    /// The hosts that have chosen brokers which are not revoked, each with only those.
    pub(super) fn hosts_of(
        &self,
        is_chosen: impl Fn(&Placed) -> bool,
    ) -> Result<Vec<Host>, DeployError> {
        let revoked = self.revoked()?;
        Ok(select(self.hosts().to_vec(), |one| is_chosen(one) && !revoked.contains(&one.name)))
    }

    /// The hosts of the brokers that are not revoked, and then the hosts that have left the layout, where old brokers may still run.
    pub(super) fn active_hosts(&self) -> Result<Vec<Host>, DeployError> {
        let former = self.hosts().iter().filter(|host| host.brokers.is_empty()).cloned();
        Ok(self.hosts_of(|_| true)?.into_iter().chain(former).collect())
    }

    pub(super) async fn stop_host(&self, host: &Host, purge: bool) -> Vec<Outcome<Change>> {
        match self.answer(host, None, &AgentRequest::Down { folders: folders(host), purge }).await {
            // Where nothing was ever deployed, it is all down already.
            Err(AgentError::NotInstalled) => {
                outcomes(host, Ok(vec![Ok(Change::Unchanged); host.brokers.len()]))
            }
            answers => outcomes(host, answers),
        }
    }

    /// A host with no brokers has no outcome once it has been cleared.
    pub(super) fn forget_cleared_hosts(
        &mut self,
        outcomes: &[Outcome<Change>],
    ) -> Result<(), DeployError> {
        self.manifest.hosts.retain(|host| {
            !host.brokers.is_empty() || outcomes.iter().any(|outcome| outcome.host == *host)
        });
        self.save()
    }

    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        requests: Vec<(&Host, AgentRequest)>,
    ) -> Vec<Outcome<T>> {
        let ask = async |(host, request)| outcomes(host, self.answer(host, None, &request).await);
        stream::iter(requests).map(ask).buffered(CONCURRENT_HOSTS).concat().await
    }

    pub(super) async fn answer<T: DeserializeOwned>(
        &self,
        host: &Host,
        program: Option<&Program>,
        request: &AgentRequest,
    ) -> Result<T, AgentError> {
        let (answer, connection) = self.send_request(host, program, request).await?;
        connection.finish().await;
        Ok(answer)
    }
}

fn select(mut hosts: Vec<Host>, is_chosen: impl Fn(&Placed) -> bool) -> Vec<Host> {
    hosts.iter_mut().for_each(|host| host.brokers.retain(&is_chosen));
    hosts.retain(|host| !host.brokers.is_empty());
    hosts
}

pub(super) fn names(host: &Host) -> impl Iterator<Item = String> {
    host.brokers.iter().map(|placed| placed.name.clone())
}

fn folders(host: &Host) -> Vec<String> {
    host.brokers.iter().map(|placed| placed.folder.clone()).collect()
}

pub(super) fn outcomes<T>(
    host: &Host,
    answers: Result<Vec<Result<T, String>>, AgentError>,
) -> Vec<Outcome<T>> {
    let outcome = |broker, result| Outcome { host: host.clone(), broker, result };
    let brokers = host.brokers.iter().cloned().map(Some);
    match answers {
        Ok(answers) => {
            brokers.zip(answers).map(|(broker, result)| outcome(broker, result)).collect()
        }
        Err(cause) if host.brokers.is_empty() => vec![outcome(None, Err(cause.to_string()))],
        Err(cause) => brokers.map(|broker| outcome(broker, Err(cause.to_string()))).collect(),
    }
}
