//! The tokio driver: it gives the core real sockets, real time and a random seed.
//!
//! Each connection has a task, which runs on any thread of the caller's runtime. The tasks share the core under one lock that is
//! never held across I/O, and whichever thread has read an item routes it. A whole read is routed before any writer wakes, so
//! batches grow under load and vanish when it is idle.

mod backup;
mod connection;
mod disk;
mod exchange;
mod handle;
mod host;
mod hub;
mod listener;
mod lock;
mod tls;

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use eddy_protocol::frame::Identity;
use eddy_protocol::transport::TlsError;
use eddy_protocol::{BrokerId, Timestamp};
use tracing::{info, warn};

use self::connection::Endpoint;
pub use self::handle::{Handle, ReloadError};
use self::hub::Hub;
pub use self::listener::Listener;
use self::tls::Tls;
pub use self::tls::{Answered, Unanswered};
use crate::core::CacheChange;
use crate::storage::{OpenError, Storage};
use crate::{Settings, SettingsError};

/// A broker that is listening, and has yet to be [`run`](Self::run).
#[derive(Debug)]
pub struct Server {
    listener: Listener,
    handle: Handle,
}

/// Why a broker cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The address to listen on cannot be used.
    #[error("cannot listen on {address}: {cause}")]
    Listen {
        /// The address, as given.
        address: String,
        /// What the system said.
        cause: io::Error,
    },
    /// Other machines could connect, with nothing to tell friend from stranger.
    #[error("{address} can be reached from other machines, and this broker lacks {lacks}")]
    Exposed {
        /// The address, as given.
        address: String,
        /// What would make that safe.
        lacks: &'static str,
    },
    /// The settings do not go together.
    #[error(transparent)]
    Settings(#[from] SettingsError),
    /// A certificate or the key cannot be used.
    #[error(transparent)]
    Tls(#[from] TlsError),
    /// The data folder cannot be used.
    #[error(transparent)]
    Storage(#[from] OpenError),
}

impl Server {
    /// Opens the data folder, if there is one, and listens where the settings say. Port 0 picks a
    /// free one.
    pub async fn bind(mut settings: Settings) -> Result<Self, StartError> {
        settings.check()?;
        let (first_settings, tls) = (settings.clone(), Tls::load(&settings.tls)?);
        let storage = match settings.data_dir.clone() {
            Some(folder) => Some((off_thread(move || Storage::open(&folder)).await)?),
            None => None,
        };
        let listener = Listener::bind(&settings.listen, &settings).await?;
        let address = listener.address();
        let given = Some(settings.name.clone()).filter(|name| !name.is_empty());
        let by_host =
            || format!("{}:{}", gethostname::gethostname().to_string_lossy(), address.port());
        settings.name = given.clone().unwrap_or_else(by_host);

        let mut data = None;
        if let Some((storage, folder)) = storage.zip(settings.data_dir.clone()) {
            let (origin, name) = (BrokerId(rand::random()), settings.name.clone());
            let fresh = Identity { origin, name, started: Timestamp::now() };
            let begin =
                move || storage.begin_run(given.as_deref(), &fresh).map(|run| (storage, run));
            let (_, recovered) =
                data.insert(off_thread(begin).await.map_err(|cause| OpenError { folder, cause })?);
            settings.name = recovered.name().into();
        }
        let (name, cache) = (&settings.name, settings.cache_policy());
        let users = settings.users.as_ref().map(|users| users.count());
        let threads = hub::thread_count();
        info!(name, %address, cache, users, threads, "broker started");
        if users.is_none() && settings.tls.is_on() {
            warn!("there are no users, so any client that connects has every right");
        }
        Ok(Self { listener, handle: Handle(Hub::new(settings, first_settings, tls, data)) })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// A way to reach it while it runs. Its data folder stays locked until every one is dropped.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Has a function told what comes into the cache and what goes. Routing waits for it.
    pub fn watch_cache(&mut self, watcher: fn(&[CacheChange])) {
        self.handle.0.watch_cache(watcher);
    }

    /// Serves until `shutdown` completes, then lets its queues drain and says goodbye. Dropping
    /// the future instead ends every connection at once, as a crash would. It also stops if it
    /// [is superseded](Handle::is_superseded).
    pub async fn run(self, shutdown: impl Future<Output = ()>) {
        let Self { listener, handle: Handle(hub) } = self;
        let _tasks = hub.abort_tasks_on_drop();
        let serve = async {
            tokio::select! {
                () = accept(&hub, listener) => {}
                () = host::watch(&hub) => {}
                () = shutdown => {}
            }
            info!("stopping");
            hub.with_core(|core, now| core.stop(now));
        };
        let mut until_stopped = pin!(hub.keep_time());
        tokio::select! {
            () = serve => until_stopped.await,
            () = &mut until_stopped => {}
        }
        hub.join_tasks().await;
        info!("stopped");
    }
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let outcome = tokio::task::spawn_blocking(work).await;
    outcome.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}

async fn accept(hub: &Arc<Hub>, listener: Listener) {
    loop {
        let (stream, remote) = listener.accept().await;
        hub.accept(Endpoint::Accepted(stream), remote.to_string());
    }
}
