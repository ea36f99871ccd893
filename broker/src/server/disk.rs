//! Carrying out the core's commits and searches, on threads other than the one that routes.

use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::task::spawn_blocking;
use tracing::debug;

use super::hub::Hub;
use crate::core::{Commit, FileTask, Search};
use crate::storage::{Storage, StorageError};

/// Indexing waits this long after a write, so that a burst is indexed in large runs from the start.
const INDEX_PAUSE: Duration = Duration::from_millis(200);

pub(super) struct Disk {
    /// Without a data folder, there is none until a store needs it.
    storage: Arc<OnceLock<Storage>>,
    is_indexing: AtomicBool,
    has_new_items: AtomicBool,
    is_stopping: AtomicBool,
    /// Held by the one backup that may be under way. It guards no data, and `Handle` must stay safe to use after a panic.
    pub backup_turn: AssertUnwindSafe<tokio::sync::Mutex<()>>,
}

impl Disk {
    pub fn new(storage: Option<Storage>) -> Self {
        let storage = Arc::new(storage.map(OnceLock::from).unwrap_or_default());
        let (is_indexing, has_new_items, is_stopping, backup_turn) = Default::default();
        Self { storage, is_indexing, has_new_items, is_stopping, backup_turn }
    }

    pub fn stop_indexing(&self) {
        self.is_stopping.store(true, Ordering::SeqCst);
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Storage) -> Result<T, StorageError> + Send + 'static,
    ) -> Result<T, String> {
        let storage = self.storage.clone();
        let outcome = spawn_blocking(move || work(storage.get_or_init(Storage::in_memory))).await;
        outcome.map_err(|error| error.to_string())?.map_err(|error| error.to_string())
    }

    /// Indexes until there is nothing left to, unless that is under way already.
    async fn index(&self) {
        self.has_new_items.store(true, Ordering::SeqCst);
        while self.has_new_items.load(Ordering::SeqCst)
            && !self.is_indexing.swap(true, Ordering::SeqCst)
        {
            tokio::time::sleep(INDEX_PAUSE).await;
            self.has_new_items.store(false, Ordering::SeqCst);
            while !self.is_stopping.load(Ordering::SeqCst)
                && !self.has_new_items.load(Ordering::SeqCst)
            {
                match self.run(Storage::index_some).await {
                    Ok(true) => {}
                    Ok(false) => break,
                    Err(cause) => {
                        debug!("cannot index a store: {cause}");
                        break;
                    }
                }
            }
            self.is_indexing.store(false, Ordering::SeqCst);
        }
    }
}

pub(super) async fn commit(hub: Arc<Hub>, commit: Arc<Commit>) {
    let has_stores = !commit.stores.is_empty();
    let outcome = hub.disk.run(move |storage| storage.commit(&commit)).await;
    let may_index = has_stores && outcome.is_ok();
    hub.with_core(|core, now| core.handle_commit(now, outcome));
    if may_index {
        hub.disk.index().await;
    }
}

pub(super) async fn run_file_task(hub: Arc<Hub>, task: FileTask) {
    match hub.disk.run(move |storage| Ok(storage.run_file_task(task))).await {
        Ok(outcome) => hub.with_core(|core, now| core.handle_file_outcome(now, outcome)),
        Err(cause) => debug!("a task on pieces was cut short: {cause}"),
    }
}

pub(super) async fn search(hub: Arc<Hub>, search: Search) {
    let copy = search.clone();
    let found = hub.disk.run(move |storage| storage.search(&copy)).await;
    hub.with_core(|core, now| core.handle_found(now, &search, found));
}
