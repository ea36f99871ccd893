//! What is done to every host of a deployment at once. One that fails holds up no other.

use std::time::Duration;

use eddy_client::status::Status;
use futures_util::{StreamExt, stream};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};

use super::Deployment;
use super::ssh::{AgentConnection, AgentError, CONCURRENT_HOSTS, Program};
use crate::agent_protocol::{AgentRequest, Change, ReplayBroker};
use crate::error::DeployError;
use crate::hosts::{Host, Placed};
use crate::layout::Layout;
use crate::processes::LinkChange;

/// How long links are given to come up, and how often they are looked at.
const LINK_TIMEOUT: Duration = Duration::from_secs(15);
const POLL_INTERVAL: Duration = Duration::from_millis(300);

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

impl Deployment {
    /// Makes every broker run with its present files and this program, and stops any other broker.
    pub async fn up(&mut self, program: &Program) -> Result<Vec<Outcome<Change>>, DeployError> {
        let request = |host: &Host| match host.brokers.is_empty() {
            true => Ok(AgentRequest::Down { folders: Vec::new(), purge: false }),
            false => host
                .brokers
                .iter()
                .map(|placed| self.files_of(placed))
                .collect::<Result<_, _>>()
                .map(AgentRequest::Up),
        };
        let requests = self.hosts().iter().map(request).collect::<Result<_, _>>()?;
        self.change(requests, Some(program)).await
    }

    /// Waits until the brokers that `up` left running have their links with each other. Returns a
    /// line for each link that has not come up.
    pub async fn await_links(&self, up: &[Outcome<Change>]) -> Result<Vec<String>, DeployError> {
        let running = Vec::from_iter(up.iter().filter(|one| one.result.is_ok()));
        let is_running = |name: &&String| {
            running.iter().flat_map(|one| &one.broker).any(|one| one.name == **name)
        };
        let deadline = Instant::now() + LINK_TIMEOUT;
        loop {
            let mut missing = Vec::new();
            let statuses =
                self.status_of(|host| running.iter().any(|one| one.host == *host)).await?;
            for Outcome { broker, result, .. } in statuses {
                let Some(Placed { name, neighbours, .. }) =
                    broker.filter(|one| is_running(&&one.name))
                else {
                    continue;
                };
                let links = match result {
                    Ok(status) => status.links,
                    Err(cause) => {
                        missing.push(format!("{name}: {cause}"));
                        continue;
                    }
                };
                let is_up =
                    |peer: &&String| links.iter().any(|link| link.up && link.peer == **peer);
                let down = Vec::from_iter(
                    neighbours.iter().filter(is_running).filter(|peer| !is_up(peer)).cloned(),
                );
                let causes = links
                    .iter()
                    .filter_map(|link| Some(format!("; {}: {}", link.peer, link.error.as_ref()?)));
                if !down.is_empty() {
                    missing.push(format!(
                        "{name} has no link with {}{}",
                        down.join(", "),
                        String::from_iter(causes)
                    ));
                }
            }
            if missing.is_empty() || Instant::now() >= deadline {
                return Ok(missing);
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Each broker's status, as its host gets it.
    pub async fn status(&self) -> Result<Vec<Outcome<Status>>, DeployError> {
        self.status_of(|host| !host.brokers.is_empty()).await
    }

    async fn status_of(
        &self,
        is_asked: impl Fn(&Host) -> bool,
    ) -> Result<Vec<Outcome<Status>>, DeployError> {
        let (_, token) = self.credentials()?;
        let requests = self.hosts().iter().filter(|host| is_asked(host)).map(|host| {
            let brokers =
                host.brokers.iter().map(|one| (one.folder.clone(), host.loopback_at(one.port)));
            (host, AgentRequest::Status(brokers.collect(), token.clone()))
        });
        Ok(self.ask(requests.collect()).await)
    }

    /// The last lines of some brokers' logs, or with none named of them all.
    pub async fn logs(
        &self,
        names: &[String],
        lines: usize,
    ) -> Result<Vec<Outcome<String>>, DeployError> {
        let known = || self.brokers().map(|(_, placed)| placed.name.as_str());
        if let Some(name) = names.iter().find(|name| known().all(|known| known != *name)) {
            let nearest = eddy_broker::settings::nearest(name, known());
            return Err(DeployError(format!(
                "there is no broker {name:?}; the nearest is {nearest}"
            )));
        }
        let mut hosts = self.hosts().to_vec();
        hosts.iter_mut().for_each(|host| {
            host.brokers.retain(|one| names.is_empty() || names.contains(&one.name))
        });
        let asked = hosts.iter().filter(|host| !host.brokers.is_empty());
        Ok(self
            .ask(asked.map(|host| (host, AgentRequest::Logs(folders(host), lines))).collect())
            .await)
    }

    /// Stops every broker. With `purge`, their hosts are left with nothing of the deployment.
    pub async fn down(&mut self, purge: bool) -> Result<Vec<Outcome<Change>>, DeployError> {
        let requests =
            self.hosts().iter().map(|host| AgentRequest::Down { folders: folders(host), purge });
        self.change(requests.collect(), None).await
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

    async fn ask<T: DeserializeOwned>(
        &self,
        requests: Vec<(&Host, AgentRequest)>,
    ) -> Vec<Outcome<T>> {
        let ask = async |(host, request)| outcomes(host, self.answer(host, None, &request).await);
        stream::iter(requests).map(ask).buffered(CONCURRENT_HOSTS).concat().await
    }

    async fn change(
        &mut self,
        requests: Vec<AgentRequest>,
        program: Option<&Program>,
    ) -> Result<Vec<Outcome<Change>>, DeployError> {
        let change = async |(host, request): (&Host, AgentRequest)| {
            let is_down = matches!(request, AgentRequest::Down { .. });
            match self.answer(host, program.filter(|_| !is_down), &request).await {
                // Where nothing was ever deployed, it is all down already.
                Err(AgentError::NotInstalled) if is_down => {
                    outcomes(host, Ok(vec![Ok(Change::Unchanged); host.brokers.len()]))
                }
                answers => outcomes(host, answers),
            }
        };
        let outcomes = stream::iter(self.hosts().iter().zip(requests))
            .map(change)
            .buffered(CONCURRENT_HOSTS)
            .concat()
            .await;
        // A host with no brokers has no outcome once it has been cleared, and is then forgotten.
        self.manifest.hosts.retain(|host| outcomes.iter().any(|outcome| outcome.host == *host));
        self.save().map(|()| outcomes)
    }

    async fn answer<T: DeserializeOwned>(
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

fn folders(host: &Host) -> Vec<String> {
    host.brokers.iter().map(|placed| placed.folder.clone()).collect()
}

fn outcomes<T>(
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
