//! Starting a cluster on other machines. An agent on each runs its brokers and their links' relays for
//! as long as its SSH connection lasts, and then clears the host.

use std::rc::Rc;

use futures_util::{StreamExt, stream};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::{JoinHandle, spawn_local};

use super::directory::Pass;
use super::{Cluster, ClusterError, Common, Cue, News};
use crate::deploy::{AT_ONCE, Choices, Conversation, DeployError, Deployment, Hosts, Program};

/// Not that of a deployment, which may be up on the same hosts.
const FIRST_PORT: u16 = 7540;

pub(super) struct RemoteCrew {
    cues: UnboundedSender<Cue>,
    task: JoinHandle<()>,
}

impl Cluster {
    pub(super) async fn start_on(&mut self, hosts: &Hosts) -> Result<(), ClusterError> {
        let common = self.common.clone();
        let Common { layout, launch, scratch, directory, .. } = &*common;
        let system = |error: DeployError| ClusterError::System(error.to_string());
        let choices = Choices::from_port(launch.first_port.unwrap_or(FIRST_PORT));
        let deployment =
            Deployment::write(scratch.path(), layout, hosts, choices).map_err(system)?;
        let program = Program::read(&launch.program).map_err(system)?;
        let (authority, token) = deployment.credentials().map_err(system)?;
        let addresses = deployment.addresses(layout);
        directory.pass.get_or_init(|| Pass { authority, token, addresses });

        let begin = async |host| (host, deployment.play(host, layout, &program).await);
        let mut begun = stream::iter(deployment.hosts()).map(begin).buffer_unordered(AT_ONCE);
        let mut failure = None;
        while let Some((host, conversation)) = begun.next().await {
            let host = host.to_string();
            match conversation {
                Ok(conversation) => {
                    let (cues, queued) = unbounded_channel();
                    let task = spawn_local(attend(host, conversation, queued, common.clone()));
                    self.away.push(RemoteCrew { cues, task });
                }
                Err(cause) => _ = failure.get_or_insert(ClusterError::Host { host, cause }),
            }
        }
        failure.map_or(Ok(()), Err)
    }
}

impl RemoteCrew {
    pub fn cue(&self, cue: Cue) {
        // A host that has been lost has failed the run already.
        let _ = self.cues.send(cue);
    }

    pub async fn end(self) {
        drop(self.cues);
        self.task.await.expect("attending does not panic");
    }
}

async fn attend(
    host: String,
    mut agent: Conversation,
    mut cues: UnboundedReceiver<Cue>,
    common: Rc<Common>,
) {
    let mut is_over = false;
    loop {
        tokio::select! {
            cue = cues.recv(), if !is_over => match cue {
                Some(cue) => agent.say(&cue).await,
                None => {
                    is_over = true;
                    agent.hang_up();
                }
            },
            heard = agent.hear::<(usize, News)>() => match heard {
                Some((broker, news)) if broker < common.layout.brokers.len() => common.hear(broker, news),
                _ => break,
            },
        }
    }
    let cause = agent.finish().await.to_string();
    if !is_over {
        common.failure.send_replace(Some(ClusterError::Host { host, cause }));
    }
}
