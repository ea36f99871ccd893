//! Starting a cluster on other machines. An agent on each runs its brokers and their links' relays for
//! as long as its SSH connection lasts, and then clears the host.

use std::rc::Rc;

use futures_util::{StreamExt, stream};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::{JoinHandle, spawn_local};

use super::directory::RemoteAccess;
use super::{Cluster, ClusterError, Shared};
use crate::deployment::{AgentConnection, CONCURRENT_HOSTS, Choices, Deployment, Program};
use crate::error::DeployError;
use crate::hosts::Hosts;
use crate::processes::{OverlayChange, ProcessEvent};

/// It differs from a deployment's default port, since one may be up on the same hosts.
const FIRST_PORT: u16 = 7540;

pub(super) struct RemoteGroup {
    changes: UnboundedSender<OverlayChange>,
    task: JoinHandle<()>,
}

impl Cluster {
    pub(super) async fn start_on(&mut self, hosts: &Hosts) -> Result<(), ClusterError> {
        let shared = self.shared.clone();
        let Shared { layout, launch, scratch, directory, .. } = &*shared;
        let system = |error: DeployError| ClusterError::System(error.to_string());
        let choices = Choices::from_port(launch.first_port.unwrap_or(FIRST_PORT));
        let deployment =
            Deployment::write(scratch.path(), layout, hosts, choices).map_err(system)?;
        let program = Program::read(&launch.program).map_err(system)?;
        let (authority, token) = deployment.credentials().map_err(system)?;
        let addresses = deployment.addresses(layout);
        directory.access.get_or_init(|| RemoteAccess { authority, token, addresses });

        let begin = async |host| (host, deployment.start_replay(host, layout, &program).await);
        let mut begun =
            stream::iter(deployment.hosts()).map(begin).buffer_unordered(CONCURRENT_HOSTS);
        let mut failure = None;
        while let Some((host, connection)) = begun.next().await {
            let host = host.to_string();
            match connection {
                Ok(connection) => {
                    let (changes, queued) = unbounded_channel();
                    let task =
                        spawn_local(exchange_messages(host, connection, queued, shared.clone()));
                    self.remote.push(RemoteGroup { changes, task });
                }
                Err(cause) => _ = failure.get_or_insert(ClusterError::Host { host, cause }),
            }
        }
        failure.map_or(Ok(()), Err)
    }
}

impl RemoteGroup {
    pub fn apply(&self, change: OverlayChange) {
        // A host that has been lost has failed the run already.
        let _ = self.changes.send(change);
    }

    pub async fn end(self) {
        drop(self.changes);
        self.task.await.expect("the exchange does not panic");
    }
}

async fn exchange_messages(
    host: String,
    mut agent: AgentConnection,
    mut changes: UnboundedReceiver<OverlayChange>,
    shared: Rc<Shared>,
) {
    let mut is_over = false;
    loop {
        tokio::select! {
            change = changes.recv(), if !is_over => match change {
                Some(change) => agent.send(&change).await,
                None => {
                    is_over = true;
                    agent.hang_up();
                }
            },
            received = agent.receive::<(usize, ProcessEvent)>() => match received {
                Some((broker, event)) if broker < shared.layout.brokers.len() => shared.handle_event(broker, event),
                _ => break,
            },
        }
    }
    let cause = agent.finish().await.to_string();
    if !is_over {
        shared.failure.send_replace(Some(ClusterError::Host { host, cause }));
    }
}
