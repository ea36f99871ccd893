//! A layout as broker processes, on this machine or on others. Each stops when its standard input
//! closes, so none outlives this process, however that ends.
//!
//! All of this runs within a tokio `LocalSet`.

mod directory;
mod local;
mod remote;

use std::io;
use std::rc::Rc;
use std::time::Duration;

use eddy_broker::core::CacheChange;
use eddy_client::status::Status;
use eddy_protocol::frame::Request;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

pub use self::directory::{Addresses, Directory};
pub use self::local::Launch;
use self::remote::RemoteGroup;
use crate::layout::Layout;
use crate::processes::{BrokerChange, LinkChange, OverlayChange, ProcessEvent, ProcessGroup};

const POLL_INTERVAL: Duration = Duration::from_millis(2);
const LONGEST_START: Duration = Duration::from_secs(60);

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
    /// A host could not be reached, or has been lost.
    #[error("{host}: {cause}")]
    Host {
        /// The host, as its file names it.
        host: String,
        /// What happened.
        cause: String,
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

/// Receives what a cluster sees of its brokers, for a replay's measures.
pub trait ClusterObserver {
    /// An item has entered or left a broker's cache.
    fn note_cache(&self, broker: usize, change: CacheChange);

    /// A broker's process has ended, and all its output has been read.
    fn note_end(&self, broker: usize);

    /// Whether relays should decode frames, in order to call `note_request`.
    fn wants_requests(&self) -> bool;

    /// A frame about a request is crossing the link between two brokers.
    fn note_request(&self, from: usize, to: usize, request: &Request);
}

/// What a cluster shares with its tasks.
struct Shared {
    layout: Layout,
    launch: Launch,
    scratch: tempfile::TempDir,
    directory: Rc<Directory>,
    observer: Option<Rc<dyn ClusterObserver>>,
    failure: watch::Sender<Option<ClusterError>>,
}

impl Shared {
    fn handle_event(&self, broker: usize, event: ProcessEvent) {
        match event {
            ProcessEvent::Listening(address) => self.directory.note_listening(broker, address),
            ProcessEvent::Serving(address) => {
                self.directory.change(broker, |entry| entry.http = Some(address))
            }
            ProcessEvent::ServingMqtt(address) => {
                self.directory.change(broker, |entry| entry.mqtt = Some(address))
            }
            ProcessEvent::Cache(change) => {
                self.observer.iter().for_each(|w| w.note_cache(broker, change))
            }
            ProcessEvent::Gone => {
                self.directory.note_gone(broker);
                self.observer.iter().for_each(|observer| observer.note_end(broker));
            }
            ProcessEvent::Failed { status, log_tail } => {
                let name = self.layout.name(broker).into();
                self.failure.send_replace(Some(ClusterError::Ended {
                    name,
                    status,
                    last_words: log_tail,
                }));
            }
            // A log that cannot be kept is no reason to fail a run that is over.
            ProcessEvent::Log(text) => _ = std::fs::write(self.log_of(broker), text),
        }
    }

    /// Logs are named by number, since a broker's name may not be fit for a file.
    fn log_of(&self, broker: usize) -> std::path::PathBuf {
        let folder = self.launch.logs.as_deref().unwrap_or(self.scratch.path());
        folder.join(format!("broker-{broker}.log"))
    }
}

/// A layout's brokers, running as processes.
pub struct Cluster {
    shared: Rc<Shared>,
    local: ProcessGroup,
    remote: Vec<RemoteGroup>,
}

impl Cluster {
    /// Prepares the folders. No broker runs until [`start`](Self::start).
    pub fn new(
        layout: &Layout,
        launch: Launch,
        observer: Option<Rc<dyn ClusterObserver>>,
    ) -> io::Result<Self> {
        launch.logs.iter().try_for_each(std::fs::create_dir_all)?;
        let shared = Rc::new(Shared {
            layout: layout.clone(),
            launch,
            scratch: tempfile::Builder::new().prefix("eddy-").tempdir()?,
            directory: Rc::new(Directory::new(layout.brokers.len())),
            observer,
            failure: watch::Sender::new(None),
        });
        Ok(Self { shared, local: ProcessGroup::default(), remote: Vec::new() })
    }

    /// Starts every broker, on the hosts if there are any, and otherwise on this machine.
    pub async fn start(&mut self) -> Result<(), ClusterError> {
        match self.shared.launch.hosts.clone() {
            Some(hosts) => self.start_on(&hosts).await,
            None => self.start_locally().await,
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
        Err(ClusterError::Unlinked(self.shared.layout.name(broker).into()))
    }

    /// Where the brokers listen.
    pub fn directory(&self) -> &Rc<Directory> {
        &self.shared.directory
    }

    /// Applies a change, on whichever machine has the broker or the link.
    pub fn apply(&self, change: OverlayChange) {
        self.local.apply(change);
        self.remote.iter().for_each(|group| group.apply(change));
    }

    /// Gives each link the topology's delay, rate and loss. Links between real hosts have their own.
    pub fn shape_links(&self) {
        let topology = self.shared.layout.topology();
        for link in 0..topology.links().len() {
            for change in LinkChange::all_stated(topology, link) {
                self.local.apply(OverlayChange::Link(link, change));
            }
        }
    }

    /// Completes when a broker ends unexpectedly, or a host is lost.
    pub async fn failure(&self) -> ClusterError {
        let mut failures = self.shared.failure.subscribe();
        let failure = failures.wait_for(Option::is_some).await.ok().and_then(|found| found.clone());
        failure.expect("the cluster holds the sender")
    }

    /// Stops or kills every broker, and waits until they have all gone.
    pub async fn end(self, how: BrokerChange) {
        futures_util::future::join_all(self.remote.into_iter().map(RemoteGroup::end)).await;
        self.local.end(how).await;
    }
}

/// Whether a broker has all its links, reaches all of its part of the overlay, and has its stores.
pub fn has_joined(status: &Status, links: usize, brokers: usize) -> bool {
    status.brokers.len() == brokers
        && status.links.iter().filter(|link| link.up).count() == links
        && status.stores.iter().all(|store| !store.filling)
}
