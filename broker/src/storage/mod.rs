//! Where a broker keeps its stores and, with a data folder, its journal and detached sessions.
//!
//! Every call blocks, and none has a thread or a clock of its own. Without a folder the same tables
//! are in memory. `docs/storage.md` describes the format.

mod backup;
mod chunks;
mod copy_on_write;
mod eviction;
mod folder;
mod format_1;
mod groups;
mod ids;
mod image;
mod index;
mod items;
mod keys;
mod memory;
mod pieces;
mod removal;
mod restore;
mod retractions;
mod search;
mod slice;
mod spans;
mod state;
mod tables;
#[cfg(test)]
mod tests;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError, RwLock};

use eddy_protocol::Timestamp;
use eddy_protocol::status::DiskDetails;
use redb::{Database, ReadTransaction, ReadableDatabase, WriteTransaction};

pub use self::folder::FORMAT_VERSION;
use self::folder::Folder;
#[doc(hidden)]
pub use self::image::Image;
use self::pieces::Pieces;
#[doc(hidden)]
pub use self::restore::{RestoreError, check_backup, restore};
use self::tables::{STORES, StoreTables};
use crate::core::{Commit, Committed, Found, Outcome, Search, Task};

/// Why a data folder cannot be used. Nothing in it has been changed.
#[derive(Debug, thiserror::Error)]
#[error("cannot use the data folder {}: {cause}", folder.display())]
pub struct OpenError {
    /// The folder.
    pub folder: PathBuf,
    /// What is wrong.
    pub cause: StorageError,
}

/// Why storage cannot be opened, read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StorageError {
    /// Another process has the folder.
    #[error("another broker is using it; give each broker a folder of its own")]
    InUse,
    /// A later release has written the folder.
    #[error(
        "it has format {0}, and this release reads up to {FORMAT_VERSION}; use a later release"
    )]
    Newer(u32),
    /// The files are not as they were written.
    #[error("it is damaged ({0}); restore it from a backup, or move it aside to start empty")]
    Damaged(String),
    /// The system refused: the disk is full, say.
    #[error(transparent)]
    Io(#[from] io::Error),
}

type Result<T, E = StorageError> = std::result::Result<T, E>;

macro_rules! from_redb {
    ($($error:ident),+) => {$(
        impl From<redb::$error> for StorageError {
            fn from(error: redb::$error) -> Self {
                match error.into() {
                    redb::Error::DatabaseAlreadyOpen => Self::InUse,
                    redb::Error::Io(error) if !is_about_content(&error) => Self::Io(error),
                    error @ redb::Error::PreviousIo => Self::Io(io::Error::other(error.to_string())),
                    other => Self::Damaged(other.to_string()),
                }
            }
        }
    )+};
}
from_redb!(CommitError, DatabaseError, StorageError, TableError, TransactionError);

fn is_about_content(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof)
}

/// One broker's database. Commits, searches and indexing may each run on a thread of their own.
pub struct Storage {
    folder: Option<Folder>,
    /// After a failed write it must be opened anew, and until that works there is none.
    database: RwLock<Option<Database>>,
    indexer: Mutex<index::Indexer>,
    pieces: Pieces,
}

impl Storage {
    /// Storage that lasts as long as this value does.
    pub fn in_memory() -> Self {
        Self::with_backend(memory::Memory::default())
    }

    fn with_backend(memory: impl redb::StorageBackend) -> Self {
        /// Its pages are in memory already, so a cache of them saves little.
        const CACHE_BYTES: usize = 2 << 20;
        let database = Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(memory);
        let storage = Self::new(None, database.expect("memory does not fail"));
        storage.write(tables::create).expect("memory does not fail");
        storage
    }

    /// Takes a folder for this process alone, creating it if need be, and checks all that is in it.
    /// A folder of an earlier format is migrated.
    ///
    /// # Errors
    ///
    /// If it is in use, damaged, of a later format, or out of reach.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let opened = Folder::claim(path).and_then(|folder| Ok((folder.open_database()?, folder)));
        let storage = opened.map(|(database, folder)| Self::new(Some(folder), database));
        let migrated = storage.and_then(|storage| storage.migrate().map(|()| storage));
        migrated.map_err(|cause| OpenError { folder: path.into(), cause })
    }

    fn migrate(&self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        if folder.format()? == 1 {
            tracing::info!("migrating the data folder to format {FORMAT_VERSION}");
            self.write(|transaction| format_1::add_new_tables(transaction, Timestamp::now()))?;
            folder.set_current_format()?;
        }
        match self.with_database(|database| format_1::has_old_tables(&database.begin_read()?))? {
            true => self.write(format_1::delete_old_tables),
            false => Ok(()),
        }
    }

    fn new(folder: Option<Folder>, database: Database) -> Self {
        let pieces = folder
            .as_ref()
            .map_or_else(|| Pieces::Memory(Mutex::default()), |own| Pieces::Folder(own.files()));
        Self { folder, database: RwLock::new(Some(database)), indexer: Mutex::default(), pieces }
    }

    /// The room on the data folder's file system, if the system tells.
    pub(crate) fn disk_space(&self) -> Option<DiskDetails> {
        self.folder.as_ref()?.disk_space()
    }

    /// Makes a commit's changes, and returns once they are on disk.
    ///
    /// # Errors
    ///
    /// If they cannot be written. What was committed before is unharmed.
    pub fn commit(&self, commit: &Commit) -> Result<Committed> {
        let needs_room = self.folder.as_ref().filter(|_| !commit.removed_stores.is_empty());
        needs_room.inspect(|folder| folder.set_room_aside(false));
        let committed = self.write(|transaction| {
            state::write(transaction, commit)?;
            retractions::write(transaction, &commit.retractions)?;
            groups::write(transaction, &commit.groups)?;
            commit
                .removed_stores
                .iter()
                .try_for_each(|&id| items::remove_store(transaction, id))?;
            let extents =
                commit.stores.iter().map(|store| Ok((store.id, items::write(transaction, store)?)));
            extents.collect::<Result<_>>().map(Committed)
        });
        needs_room.inspect(|folder| folder.set_room_aside(true));
        if self.folder.is_none() && !commit.removed_stores.is_empty() {
            self.give_memory_back();
        }
        committed
    }

    /// Moves what is left into the pages that a removed store has freed, so that the database can shrink.
    fn give_memory_back(&self) {
        let mut database = self.database.write().unwrap_or_else(PoisonError::into_inner);
        let compacted = database.as_mut().map(|one| one.compact(redb::CompactionMode::Balanced));
        if let Some(Err(error)) = compacted {
            tracing::warn!("cannot give a removed store's memory back: {error}");
        }
    }

    /// Takes one step of a search, or makes another read of a store.
    ///
    /// # Errors
    ///
    /// If the store cannot be read.
    pub fn search(&self, search: &Search) -> Result<Found> {
        self.with_database(|database| read_store(&database.begin_read()?, search).map(Found))
    }

    /// Indexes some items that are not indexed yet, and says whether there were any.
    ///
    /// # Errors
    ///
    /// If the index cannot be written. Searches still work, if more slowly.
    pub fn index_some(&self) -> Result<bool> {
        let mut indexer = self.indexer.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(job) = self.with_database(|database| indexer.prepare(&database.begin_read()?))?
        else {
            return Ok(false);
        };
        self.write(|transaction| job.write(transaction)).map(|()| true)
    }

    fn write<T>(&self, change: impl Fn(&WriteTransaction) -> Result<T>) -> Result<T> {
        let written = self.with_database(|database| {
            let mut transaction = database.begin_write()?;
            // A crash then leaves nothing to repair, and the last commit is never in doubt.
            transaction.set_quick_repair(self.folder.is_some());
            let result = change(&transaction)?;
            transaction.commit()?;
            Ok(result)
        });
        if written.is_err() {
            // The cause of the first failure says more than that of a second would.
            let _ = self.reopen();
        }
        written
    }

    fn with_database<T>(&self, work: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        loop {
            if let Some(database) = &*self.database.read().unwrap_or_else(PoisonError::into_inner) {
                return work(database);
            }
            self.reopen()?;
        }
    }

    fn reopen(&self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        let mut database = self.database.write().unwrap_or_else(PoisonError::into_inner);
        *database = None;
        *database = Some(folder.open_database()?);
        Ok(())
    }
}

fn read_store(transaction: &ReadTransaction, search: &Search) -> Result<Outcome> {
    let Some(extent) = items::extent(&transaction.open_table(STORES)?, search.store)? else {
        return Ok(Outcome::NoStore);
    };
    let tables = StoreTables::of(search.store);
    match &*search.task {
        Task::Step(_, scan) => search::step(transaction, &tables, extent, scan, search),
        Task::Jobs(read) => {
            search::jobs(transaction, &tables, &extent, read, search).map(Outcome::Jobs)
        }
        Task::Fetch { fetch, received, not_before, .. } => {
            let (held, times) =
                (received.clone().without(&extent.evicted), (*not_before, search.now));
            slice::read(transaction, &tables, fetch, &held, times).map(Outcome::Slice)
        }
        Task::Ids(most) => {
            ids::list(&transaction.open_table(tables.ids())?, *most).map(Outcome::Ids)
        }
    }
}

impl std::fmt::Debug for Storage {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Storage").finish_non_exhaustive()
    }
}
