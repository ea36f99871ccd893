//! A layout as broker processes on loopback. Each stops when its standard input closes, so none
//! outlives this process, however that ends.
//!
//! All of this runs within a tokio `LocalSet`.

mod process;
mod relay;

use std::cell::Cell;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use eddy_broker::core::CacheChange;
use eddy_client::status::Status;
use eddy_protocol::frame::Request;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::LocalSet;
use tokio::time::{Instant, sleep};

use self::process::Process;
use self::relay::Relay;
use crate::layout::Layout;
use crate::step::{BrokerChange, LinkChange};

const POLL_INTERVAL: Duration = Duration::from_millis(2);
const LONGEST_START: Duration = Duration::from_secs(60);

/// How to start brokers.
#[derive(Clone, Debug, Default)]
pub struct Launch {
    /// The `eddy` program.
    pub program: PathBuf,
    /// The first broker's port, which the others' follow. With none, the system picks them.
    pub first_port: Option<u16>,
    /// A folder for the brokers' logs. With none, they are not kept.
    pub logs: Option<PathBuf>,
    /// Whether each link goes through a relay, which gives it the topology's delay.
    pub has_relays: bool,
}

/// Why an overlay did not run to the end.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClusterError {
    /// The system refused a port, a file or a process.
    #[error("cannot set the overlay up: {0}")]
    System(String),
    /// A broker ended when it was not told to.
    #[error("broker {name:?} has ended by itself ({status}){last_words}")]
    Ended {
        /// Its name.
        name: String,
        /// How it ended.
        status: String,
        /// The last lines of its log, each after a line break.
        last_words: String,
    },
    /// The overlay did not form.
    #[error("broker {0:?} has not joined the overlay within a minute")]
    Unlinked(String),
    /// The caller asked for an end.
    #[error("interrupted")]
    Interrupted,
}

impl From<io::Error> for ClusterError {
    fn from(error: io::Error) -> Self {
        Self::System(error.to_string())
    }
}

/// Is told what a cluster sees of its brokers.
pub(crate) trait Watcher {
    fn note_cache(&self, broker: usize, change: CacheChange);

    /// A broker's process has ended, and has no more to say.
    fn note_end(&self, broker: usize);

    /// Whether relays are to decode what they pass on.
    fn wants_requests(&self) -> bool;

    fn note_request(&self, from: usize, to: usize, request: &Request);
}

/// Where each broker listens, while it does. Every start takes a new port, so that none has to wait
/// for an old one.
#[derive(Clone)]
pub(crate) struct Addresses(Rc<[Cell<Option<SocketAddr>>]>);

impl Addresses {
    pub fn of(&self, broker: usize) -> Option<SocketAddr> {
        self.0[broker].get()
    }
}

/// What a cluster shares with its tasks.
struct Common {
    layout: Layout,
    launch: Launch,
    scratch: tempfile::TempDir,
    addresses: Addresses,
    watcher: Option<Rc<dyn Watcher>>,
    failure: watch::Sender<Option<ClusterError>>,
}

pub(crate) struct Cluster {
    common: Rc<Common>,
    /// One for each link, or none at all.
    relays: Vec<Relay>,
    processes: Vec<Process>,
}

impl Layout {
    /// Runs it as local processes until `interrupted` completes. Once the overlay has formed,
    /// `ready` is given the brokers' addresses, in the order of the topology's nodes. A broker that
    /// ends after that is reported to `ended`, and the rest go on.
    pub async fn run(
        &self,
        launch: Launch,
        interrupted: impl Future<Output = ()>,
        ready: impl FnOnce(&[SocketAddr]),
        mut ended: impl FnMut(ClusterError),
    ) -> Result<(), ClusterError> {
        let run = async {
            let mut cluster = Cluster::new(self, launch, None)?;
            let serve = async {
                cluster.start().await?;
                ready(&cluster.assemble().await?);
                while cluster.common.addresses.0.iter().any(|address| address.get().is_some()) {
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
    pub fn new(
        layout: &Layout,
        launch: Launch,
        watcher: Option<Rc<dyn Watcher>>,
    ) -> io::Result<Self> {
        launch.logs.iter().try_for_each(std::fs::create_dir_all)?;
        let common = Rc::new(Common {
            layout: layout.clone(),
            launch,
            scratch: tempfile::Builder::new().prefix("eddy-").tempdir()?,
            addresses: Addresses(layout.brokers.iter().map(|_| Cell::new(None)).collect()),
            watcher,
            failure: watch::Sender::new(None),
        });
        let relayed = layout.topology().links().iter().filter(|_| common.launch.has_relays);
        let relays =
            relayed.map(|link| Relay::open(link.ends, common.clone())).collect::<Result<_, _>>()?;
        Ok(Self { common, relays, processes: Vec::new() })
    }

    /// Starts the brokers one by one, so that each finds those that it dials.
    pub async fn start(&mut self) -> Result<(), ClusterError> {
        let layout = &self.common.layout;
        for broker in 0..layout.brokers.len() {
            let relay_to = |peer| self.relays.get(layout.topology().link_between(broker, peer)?);
            let address_of =
                |peer| relay_to(peer).map(Relay::address).or(self.common.addresses.of(peer));
            let peers = layout.dialled_by(broker).filter_map(address_of).collect();
            self.processes.push(Process::start(broker, peers, self.common.clone()));
            self.wait_for(broker, async || self.common.addresses.of(broker)).await?;
        }
        Ok(())
    }

    async fn assemble(&self) -> Result<Vec<SocketAddr>, ClusterError> {
        let topology = self.common.layout.topology();
        for part in topology.components() {
            for &broker in &part {
                let is_ready = |status: &Status| {
                    is_assembled(status, topology.neighbours(broker).len(), part.len())
                };
                self.wait_for(broker, async || self.status(broker).await.filter(is_ready)).await?;
            }
        }
        for (number, link) in topology.links().iter().enumerate() {
            self.change_link(number, LinkChange::Delay(link.delay));
        }
        let all: Option<_> = self.common.addresses.0.iter().map(Cell::get).collect();
        match all {
            Some(addresses) => Ok(addresses),
            None => Err(self.failure().await),
        }
    }

    async fn wait_for<T>(
        &self,
        broker: usize,
        look: impl AsyncFn() -> Option<T>,
    ) -> Result<T, ClusterError> {
        let deadline = Instant::now() + LONGEST_START;
        while Instant::now() < deadline {
            if let Some(found) = look().await {
                return Ok(found);
            }
            tokio::select! {
                () = sleep(POLL_INTERVAL) => {}
                failure = self.failure() => return Err(failure),
            }
        }
        Err(ClusterError::Unlinked(self.common.layout.name(broker).into()))
    }

    pub fn addresses(&self) -> Addresses {
        self.common.addresses.clone()
    }

    pub fn change_link(&self, link: usize, change: LinkChange) {
        self.relays.get(link).into_iter().for_each(|relay| relay.change(change));
    }

    pub fn change_broker(&self, broker: usize, change: BrokerChange) {
        self.processes[broker].order(change);
    }

    pub async fn status(&self, broker: usize) -> Option<Status> {
        let client = eddy_client::connect(self.common.addresses.of(broker)?).await.ok()?;
        tokio::time::timeout(Duration::from_secs(2), client.status()).await.ok()?.ok()
    }

    /// Completes once a broker has ended that was not told to.
    pub async fn failure(&self) -> ClusterError {
        let mut failures = self.common.failure.subscribe();
        let failure = failures.wait_for(Option::is_some).await.ok().and_then(|found| found.clone());
        failure.expect("the cluster holds the sender")
    }

    /// Stops or kills every broker, and waits until they have all gone.
    pub async fn end(self, how: BrokerChange) {
        self.processes.iter().for_each(|process| process.order(how));
        for process in self.processes {
            process.finish().await;
        }
    }
}

/// Whether a broker has all its links, reaches all of its part of the overlay, and has its stores.
pub(crate) fn is_assembled(status: &Status, links: usize, brokers: usize) -> bool {
    status.brokers.len() == brokers
        && status.links.iter().filter(|link| link.up).count() == links
        && status.stores.iter().all(|store| !store.filling)
}

/// Connects to a broker, unless it is down and so has no address.
pub(crate) async fn connect(address: Option<SocketAddr>) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address.ok_or(io::ErrorKind::ConnectionRefused)?).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}
