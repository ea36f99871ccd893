//! A layout as broker processes, on this machine or on others. Each stops when its standard input
//! closes, so none outlives this process, however that ends.
//!
//! All of this runs within a tokio `LocalSet`.

mod crew;
mod directory;
mod local;
mod process;
mod relay;
mod remote;

use std::io;
use std::rc::Rc;
use std::time::Duration;

use eddy_broker::core::CacheChange;
use eddy_client::status::Status;
use eddy_protocol::frame::Request;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

pub(crate) use self::crew::{Crew, Cue, News};
pub use self::directory::Addresses;
pub(crate) use self::directory::Directory;
pub use self::local::Launch;
pub(crate) use self::process::{Recipe, last_words};
use self::remote::RemoteCrew;
use crate::layout::Layout;
use crate::step::{BrokerChange, LinkChange};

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

/// Is told what a cluster sees of its brokers.
pub(crate) trait Watcher {
    fn note_cache(&self, broker: usize, change: CacheChange);

    /// A broker's process has ended, and has no more to say.
    fn note_end(&self, broker: usize);

    /// Whether relays are to decode what they pass on.
    fn wants_requests(&self) -> bool;

    fn note_request(&self, from: usize, to: usize, request: &Request);
}

/// What a cluster shares with its tasks.
struct Common {
    layout: Layout,
    launch: Launch,
    scratch: tempfile::TempDir,
    directory: Rc<Directory>,
    watcher: Option<Rc<dyn Watcher>>,
    failure: watch::Sender<Option<ClusterError>>,
}

impl Common {
    fn hear(&self, broker: usize, news: News) {
        match news {
            News::Listening(address) => self.directory.note_listening(broker, address),
            News::Serving(address) => self.directory.note_serving(broker, address),
            News::Cache(change) => self.watcher.iter().for_each(|w| w.note_cache(broker, change)),
            News::Gone => {
                self.directory.note_gone(broker);
                self.watcher.iter().for_each(|watcher| watcher.note_end(broker));
            }
            News::Failed { status, last_words } => {
                let name = self.layout.name(broker).into();
                self.failure.send_replace(Some(ClusterError::Ended { name, status, last_words }));
            }
            // A log that cannot be kept is no reason to fail a run that is over.
            News::Log(text) => _ = std::fs::write(self.log_of(broker), text),
        }
    }

    /// By number, since a name may be anything.
    fn log_of(&self, broker: usize) -> std::path::PathBuf {
        let folder = self.launch.logs.as_deref().unwrap_or(self.scratch.path());
        folder.join(format!("broker-{broker}.log"))
    }
}

pub(crate) struct Cluster {
    common: Rc<Common>,
    here: Crew,
    away: Vec<RemoteCrew>,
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
            directory: Rc::new(Directory::new(layout.brokers.len())),
            watcher,
            failure: watch::Sender::new(None),
        });
        Ok(Self { common, here: Crew::default(), away: Vec::new() })
    }

    pub async fn start(&mut self) -> Result<(), ClusterError> {
        match self.common.launch.hosts.clone() {
            Some(hosts) => self.start_on(&hosts).await,
            None => self.start_here().await,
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

    pub fn directory(&self) -> &Rc<Directory> {
        &self.common.directory
    }

    pub fn cue(&self, cue: Cue) {
        self.here.cue(cue);
        self.away.iter().for_each(|crew| crew.cue(cue));
    }

    /// Gives each link the topology's delay. Links between real hosts have their own.
    pub fn delay_links(&self) {
        for (number, link) in self.common.layout.topology().links().iter().enumerate() {
            self.here.cue(Cue::Link(number, LinkChange::Delay(link.delay)));
        }
    }

    /// Completes once a broker has ended that was not told to.
    pub async fn failure(&self) -> ClusterError {
        let mut failures = self.common.failure.subscribe();
        let failure = failures.wait_for(Option::is_some).await.ok().and_then(|found| found.clone());
        failure.expect("the cluster holds the sender")
    }

    /// Stops or kills every broker, and waits until they have all gone.
    pub async fn end(self, how: BrokerChange) {
        futures_util::future::join_all(self.away.into_iter().map(RemoteCrew::end)).await;
        self.here.end(how).await;
    }
}

/// Whether a broker has all its links, reaches all of its part of the overlay, and has its stores.
pub(crate) fn is_assembled(status: &Status, links: usize, brokers: usize) -> bool {
    status.brokers.len() == brokers
        && status.links.iter().filter(|link| link.up).count() == links
        && status.stores.iter().all(|store| !store.filling)
}
