//! Starting a cluster on this machine's loopback.

use std::ffi::OsString;
use std::path::PathBuf;

use eddy_client::status::Status;
use tokio::task::LocalSet;

use super::relay::Tap;
use super::{Addresses, Cluster, ClusterError, Common, Recipe, is_assembled};
use crate::deploy::Hosts;
use crate::layout::Layout;
use crate::step::BrokerChange;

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
                ready(&cluster.assemble().await?);
                while cluster.directory().all().iter().any(Option::is_some) {
                    ended(cluster.failure().await);
                    cluster.common.failure.send_replace(None);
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
    pub(super) async fn start_here(&mut self) -> Result<(), ClusterError> {
        let common = self.common.clone();
        for broker in 0..common.layout.brokers.len() {
            let mut recipe = common.recipe(broker)?;
            for (link, peer) in common.layout.dialled_by(broker) {
                let directory = common.directory.clone();
                let target = move || directory.address_of(peer);
                let address = match common.launch.has_relays {
                    true => Some(
                        self.here.add_relay(link, target, common.tap(broker, peer))?.to_string(),
                    ),
                    false => target(),
                };
                recipe.arguments.extend(address.map(|address| format!("--peer={address}").into()));
            }
            let listener = common.clone();
            self.here.add_broker(broker, recipe, move |news| listener.hear(broker, news));
            self.wait_for(broker, async || common.directory.address_of(broker)).await?;
        }
        Ok(())
    }

    async fn assemble(&self) -> Result<Vec<Addresses>, ClusterError> {
        let (topology, directory) = (self.common.layout.topology(), self.directory());
        for part in topology.components() {
            for &broker in &part {
                let is_ready = |status: &Status| {
                    is_assembled(status, topology.neighbours(broker).len(), part.len())
                };
                self.wait_for(broker, async || directory.status(broker).await.filter(is_ready))
                    .await?;
            }
        }
        self.delay_links();
        match directory.all().into_iter().collect() {
            Some(addresses) => Ok(addresses),
            None => Err(self.failure().await),
        }
    }
}

impl Common {
    fn recipe(&self, broker: usize) -> Result<Recipe, ClusterError> {
        let (Self { layout, launch, .. }, setup) = (self, &self.layout.brokers[broker]);
        let port =
            launch.first_port.map_or(Ok(0), |first| u16::try_from(usize::from(first) + broker));
        let port = port.map_err(|_| ClusterError::System("the ports run past 65535".into()))?;
        let http =
            launch.http.as_deref().map(|first| if broker == 0 { first } else { "127.0.0.1:0" });

        let mut words =
            vec![format!("--name={}", setup.settings.name), format!("--listen=127.0.0.1:{port}")];
        words.extend(http.map(|address| format!("--http={address}")));
        words.extend(self.watcher.is_some().then(|| "--print-cache".into()));
        words.extend(setup.assignments.iter().map(|(key, value)| format!("--set={key}={value}")));
        words.extend(setup.settings.stores.iter().map(|store| format!("--store={}", store.filter)));
        let mut arguments = Vec::from_iter(words.into_iter().map(OsString::from));
        if layout.is_durable {
            arguments.extend([
                "--data-dir".into(),
                self.scratch.path().join(format!("data-{broker}")).into(),
            ]);
        }
        Ok(Recipe {
            program: launch.program.clone(),
            arguments,
            folder: None,
            log: self.log_of(broker),
        })
    }

    fn tap(&self, dialling: usize, dialled: usize) -> Option<Tap> {
        let watcher = self.watcher.clone().filter(|watcher| watcher.wants_requests())?;
        Some(Box::new(move |is_from_caller, request| match is_from_caller {
            true => watcher.note_request(dialling, dialled, request),
            false => watcher.note_request(dialled, dialling, request),
        }))
    }
}
