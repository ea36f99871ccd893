//! The tokio driver: it gives the core real sockets, real time and a random seed.
//!
//! Each connection has a task, and the tasks share the core under one lock that is never held
//! across I/O. A whole read is routed before any writer wakes, so batches grow under load and
//! vanish when it is idle.

mod connection;
mod disk;
mod hub;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use eddy_protocol::frame::Identity;
use eddy_protocol::{BrokerId, Timestamp};
use tokio::net::{TcpListener, TcpSocket, lookup_host};
use tracing::{info, warn};

use self::hub::Hub;
use crate::Settings;
use crate::core::{CacheChange, Recovered};
use crate::storage::{OpenError, Storage};

/// Connections that the system holds until they are accepted: room for a crowd that reconnects.
const LISTEN_BACKLOG: u32 = 4096;

/// The pause after a failed accept. The usual cause is having no file descriptors left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A broker that is listening, and has yet to be [`run`](Self::run).
#[derive(Debug)]
pub struct Server {
    settings: Settings,
    listener: TcpListener,
    address: SocketAddr,
    data: Option<(Storage, Recovered)>,
    cache_watcher: Option<fn(&[CacheChange])>,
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
    /// The data folder cannot be used.
    #[error(transparent)]
    Storage(#[from] OpenError),
}

impl Server {
    /// Opens the data folder, if there is one, and listens where the settings say. Port 0 picks a
    /// free one.
    pub async fn bind(mut settings: Settings) -> Result<Self, StartError> {
        let storage = match settings.data_dir.clone() {
            Some(folder) => Some((off_thread(move || Storage::open(&folder)).await)?),
            None => None,
        };
        let failed = |cause| StartError::Listen { address: settings.listen.clone(), cause };
        let listener = listen(&settings.listen).await.map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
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
        Ok(Self { settings, listener, address, data, cache_watcher: None })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Has a function told what comes into the cache and what goes. Routing waits for it.
    pub fn watch_cache(&mut self, watcher: fn(&[CacheChange])) {
        self.cache_watcher = Some(watcher);
    }

    /// Serves until `shutdown` completes, then lets its queues drain and says goodbye. Dropping
    /// the future instead ends every connection at once, as a crash would.
    pub async fn run(self, shutdown: impl Future<Output = ()>) {
        let Self { settings, listener, address, data, cache_watcher } = self;
        info!(name = settings.name, %address, cache = settings.cache_policy(), "broker started");
        let hub = Hub::new(settings, data);
        cache_watcher.into_iter().for_each(|watcher| hub.watch_cache(watcher));
        let _tasks = hub.abort_tasks_on_drop();
        let serve = async {
            tokio::select! {
                () = accept(&hub, listener) => {}
                () = shutdown => {}
            }
            info!("stopping");
            hub.with_core(|core, now| core.stop(now));
        };
        tokio::join!(serve, hub.keep_time());
        hub.join_tasks().await;
        info!("stopped");
    }
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let outcome = tokio::task::spawn_blocking(work).await;
    outcome.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}

async fn listen(address: &str) -> io::Result<TcpListener> {
    let mut last_error = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    for address in lookup_host(address).await? {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
        let listener = socket.and_then(|socket| {
            // So that a restart need not wait for the last run's connections to time out. On
            // Windows the same option would let two brokers share the port.
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(address)?;
            socket.listen(LISTEN_BACKLOG)
        });
        match listener {
            Ok(listener) => return Ok(listener),
            Err(error) => last_error = error,
        }
    }
    Err(last_error)
}

async fn accept(hub: &Arc<Hub>, listener: TcpListener) {
    loop {
        match listener.accept().await {
            Ok((stream, remote)) => hub.accept(stream, remote),
            Err(error) => {
                warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}
