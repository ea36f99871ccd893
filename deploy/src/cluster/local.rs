//! Starting a cluster on this machine's loopback.

use std::ffi::OsString;
use std::path::PathBuf;

use eddy_client::status::Status;
use tokio::task::LocalSet;

use super::{Addresses, Cluster, ClusterError, Shared, has_joined};
use crate::hosts::Hosts;
use crate::layout::Layout;
use crate::processes::{BrokerChange, BrokerCommand, LinkChange, OverlayChange, Tap};

/// How to start brokers.
#[derive(Clone, Debug, Default)]
pub struct Launch {
    /// The `eddy` program.
    pub program: PathBuf,
    /// The first broker's port, which the others' follow. With none, the system picks them.
    pub first_port: Option<u16>,
    /// Where the first broker serves HTTP. The others then do too, on ports that the system picks.
    pub http: Option<String>,
    /// A folder for the brokers' logs. With none, they are not kept.
    pub logs: Option<PathBuf>,
    /// Whether each link goes through a relay, which gives it the topology's delay.
    pub has_relays: bool,
    /// The machines to run on, in place of this one.
    pub hosts: Option<Hosts>,
}

impl Layout {
    /// Runs it as local processes until `interrupted` completes. Once the overlay has formed,
    /// `ready` is given the brokers' addresses, in the order of the topology's nodes. A broker that
    /// ends after that is reported to `ended`, and the rest go on.
    pub async fn run(
        &self,
        launch: Launch,
        interrupted: impl Future<Output = ()>,
        ready: impl FnOnce(&[Addresses]),
        mut ended: impl FnMut(ClusterError),
    ) -> Result<(), ClusterError> {
        let run = async {
            let mut cluster = Cluster::new(self, launch, None)?;
            let serve = async {
                cluster.start().await?;
                ready(&cluster.wait_until_formed().await?);
                while cluster.directory().all().iter().any(Option::is_some) {
                    ended(cluster.failure().await);
                    cluster.shared.failure.send_replace(None);
                }
                Err(ClusterError::System("every broker has ended".into()))
            };
            let outcome = tokio::select! {
                outcome = serve => outcome,
                () = interrupted => Ok(()),
            };
            cluster.end(BrokerChange::Stop).await;
            outcome
        };
        LocalSet::new().run_until(run).await
    }
}

impl Cluster {
    /// Starts the brokers one by one, so that each finds those that it dials.
    pub(super) async fn start_locally(&mut self) -> Result<(), ClusterError> {
        let shared = self.shared.clone();
        let down = LinkChange::down_at_start(shared.layout.topology());
        for broker in 0..shared.layout.brokers.len() {
            let mut command_line = shared.command_line(broker)?;
            for (link, peer) in shared.layout.dialled_by(broker) {
                let directory = shared.directory.clone();
                let target = move || directory.address_of(peer);
                let address = match shared.launch.has_relays {
                    true => Some(
                        self.local.add_relay(link, target, shared.tap(broker, peer))?.to_string(),
                    ),
                    false => target(),
                };
                if down.contains(&link) {
                    self.local.apply(OverlayChange::Link(link, LinkChange::Down));
                }
                command_line
                    .arguments
                    .extend(address.map(|address| format!("--peer={address}").into()));
            }
            let listener = shared.clone();
            self.local.add_broker(broker, command_line, move |event| {
                listener.handle_event(broker, event)
            });
            self.wait_for(broker, async || shared.directory.address_of(broker)).await?;
        }
        Ok(())
    }

    async fn wait_until_formed(&self) -> Result<Vec<Addresses>, ClusterError> {
        let (topology, directory) = (self.shared.layout.topology(), self.directory());
        for part in topology.components() {
            for &broker in &part {
                let is_ready = |status: &Status| {
                    has_joined(status, topology.neighbours(broker).len(), part.len())
                };
                self.wait_for(broker, async || directory.status(broker).await.filter(is_ready))
                    .await?;
            }
        }
        self.shape_links();
        match directory.all().into_iter().collect() {
            Some(addresses) => Ok(addresses),
            None => Err(self.failure().await),
        }
    }
}

impl Shared {
    fn command_line(&self, broker: usize) -> Result<BrokerCommand, ClusterError> {
        let (Self { layout, launch, .. }, setup) = (self, &self.layout.brokers[broker]);
        let port =
            launch.first_port.map_or(Ok(0), |first| u16::try_from(usize::from(first) + broker));
        let port = port.map_err(|_| ClusterError::System("the ports run past 65535".into()))?;
        let http =
            launch.http.as_deref().map(|first| if broker == 0 { first } else { "127.0.0.1:0" });

        let mut words =
            vec![format!("--name={}", setup.settings.name), format!("--listen=127.0.0.1:{port}")];
        words.extend(http.map(|address| format!("--http={address}")));
        words.extend(self.observer.is_some().then(|| "--print-cache".into()));
        words.extend(
            setup.assignments_after(broker).map(|(key, value)| format!("--set={key}={value}")),
        );
        words.extend(setup.settings.stores.iter().map(|store| format!("--store={}", store.filter)));
        let mut arguments = Vec::from_iter(words.into_iter().map(OsString::from));
        if layout.is_durable {
            arguments.extend([
                "--data-dir".into(),
                self.scratch.path().join(format!("data-{broker}")).into(),
            ]);
        }
        Ok(BrokerCommand {
            program: launch.program.clone(),
            arguments,
            folder: None,
            log: self.log_of(broker),
        })
    }

    fn tap(&self, dialling: usize, dialled: usize) -> Option<Tap> {
        let observer = self.observer.clone().filter(|observer| observer.wants_requests())?;
        Some(Box::new(move |is_from_caller, request| match is_from_caller {
            true => observer.note_request(dialling, dialled, request),
            false => observer.note_request(dialled, dialling, request),
        }))
    }
}
