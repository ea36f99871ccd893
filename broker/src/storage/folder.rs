//! The data folder: its lock, the version of its format, and the check of all that is in it.

use std::fs::{self, File, TryLockError};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};

use eddy_protocol::status::DiskDetails;
use eddy_protocol::{Position, Timestamp};
use redb::{Database, ReadableDatabase};
use serde::{Deserialize, Serialize};

use super::copy_on_write::CopyOnWrite;
use super::{Result, StorageError, tables};

/// The format that this release writes. Every later release must read it.
pub const FORMAT_VERSION: u32 = 2;

pub(super) const FORMAT_FILE: &str = "FORMAT";
pub(super) const FORMAT_WORDS: &str = "Eddy data format";
pub(super) const DATABASE_FILE: &str = "eddy.redb";
pub(super) const FILES_FOLDER: &str = "files";

/// Deleting from a database takes a little room, so this much is set aside for when the disk is full.
const RESERVE_FILE: &str = "reserve";
const RESERVE_BYTES: usize = 1 << 20;

/// The system caches the file too, so this need only hold the upper pages and a commit or two.
pub(super) const CACHE_BYTES: usize = 64 << 20;

/// Each run creates an empty file with this prefix, and saves its [`FileId`] in the database. It is a
/// new file each time, so that even a backup that is copied over the folder brings another.
const RUN_FILE: &str = "run-";

/// What a copy of a file does not share with it: its inode and its time of creation, where known.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(super) struct FileId(Option<u64>, Option<Timestamp>);

pub(super) struct Folder {
    database: PathBuf,
    /// The format file, whose lock is the folder's.
    _lock: File,
}

impl Folder {
    pub fn claim(path: &Path) -> Result<Self> {
        if path.exists() && !path.is_dir() {
            return Err(io::Error::from(io::ErrorKind::NotADirectory).into());
        }
        create_private_folder(path)?;
        let (format, database) = (path.join(FORMAT_FILE), path.join(DATABASE_FILE));
        if database.exists() && !format.exists() {
            return Err(StorageError::Damaged(format!("{FORMAT_FILE} is missing")));
        }
        let mut lock = File::options().read(true).append(true).create(true).open(&format)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StorageError::InUse,
            TryLockError::Error(error) => error.into(),
        })?;

        // The format file is filled in just before the database gets its name. Until both are done
        // the folder has held nothing, so a first start that was cut short can be made again.
        let draft = database.with_extension("new");
        let text = fs::read(&format)?;
        if !database.exists() && (text.is_empty() || draft.exists() && check_format(&text).is_ok())
        {
            create_database(&draft)?;
            lock.set_len(0)?;
            writeln!(lock, "{FORMAT_WORDS} {FORMAT_VERSION}")?;
            lock.sync_all()?;
            fs::rename(&draft, &database)?;
            sync_folder(path)?;
        } else {
            check_format(&text)?;
            check_database(&database)?;
        }
        let folder = Self { database, _lock: lock };
        folder.set_room_aside(true);
        Ok(folder)
    }

    /// The broker works without it, so a failure is no matter.
    pub fn set_room_aside(&self, is_wanted: bool) {
        let path = self.database.with_file_name(RESERVE_FILE);
        let _ = match is_wanted {
            true => fs::write(path, vec![0; RESERVE_BYTES]),
            false => fs::remove_file(path),
        };
    }

    /// Where the pieces of files go.
    pub fn files(&self) -> PathBuf {
        self.database.with_file_name(FILES_FOLDER)
    }

    pub fn database_bytes(&self) -> io::Result<u64> {
        Ok(self.database.metadata()?.len())
    }

    #[cfg(unix)]
    pub fn disk_space(&self) -> Option<DiskDetails> {
        let (system, mut disk) =
            (rustix::fs::statvfs(&self.database).ok()?, DiskDetails::default());
        disk.free_bytes = system.f_bavail.saturating_mul(system.f_frsize);
        disk.total_bytes = system.f_blocks.saturating_mul(system.f_frsize);
        // Some network file systems report no size.
        (disk.total_bytes > 0).then_some(disk)
    }

    #[cfg(not(unix))]
    pub fn disk_space(&self) -> Option<DiskDetails> {
        None
    }

    fn run_file(&self, start: Position) -> PathBuf {
        self.database.with_file_name(format!("{RUN_FILE}{start}"))
    }

    /// Creates the file of the run that begins at `start`. Without it, the next run only cannot tell
    /// whether the folder is a copy.
    pub fn create_run_file(&self, start: Position) -> Option<FileId> {
        File::create(self.run_file(start)).and_then(|file| file.sync_all()).ok()?;
        sync_folder(self.database.parent()?).ok()?;
        self.run_file_id(start)
    }

    pub fn run_file_id(&self, start: Position) -> Option<FileId> {
        let metadata = fs::metadata(self.run_file(start)).ok()?;
        #[cfg(unix)]
        let inode = Some(std::os::unix::fs::MetadataExt::ino(&metadata));
        #[cfg(not(unix))]
        let inode = None;
        Some(FileId(inode, metadata.created().ok().map(Timestamp::from)))
    }

    pub fn remove_other_run_files(&self, start: Position) {
        let entries = self.database.parent().and_then(|folder| folder.read_dir().ok());
        for entry in entries.into_iter().flatten().flatten() {
            let run = entry.file_name().to_str().and_then(|name| {
                name.strip_prefix(RUN_FILE).and_then(|number| number.parse().ok()).map(Position)
            });
            if run.is_some_and(|run| run != start) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    /// The format that the format file names.
    pub fn format(&self) -> Result<u32> {
        check_format(&fs::read(self.database.with_file_name(FORMAT_FILE))?)
    }

    /// Changes format 1 to this release's. It overwrites one byte, which a crash cannot tear, and so
    /// keeps the file and its lock.
    pub fn set_current_format(&self) -> Result<()> {
        let path = self.database.with_file_name(FORMAT_FILE);
        let digit = fs::read(&path)?.iter().position(|&byte| byte == b'1').unwrap_or_default();
        let mut file = File::options().write(true).open(path)?;
        file.seek(io::SeekFrom::Start(digit as u64))?;
        write!(file, "{FORMAT_VERSION}")?;
        Ok(file.sync_all()?)
    }

    pub fn open_database(&self) -> Result<Database> {
        Ok(Database::builder().set_cache_size(CACHE_BYTES).open(&self.database)?)
    }
}

/// Creates a folder and any that are missing above it, so that they outlast a loss of power.
pub(super) fn create_private_folder(path: &Path) -> io::Result<()> {
    let parents = parents_to_sync(path)?;
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)?;
    parents.iter().try_for_each(|parent| match sync_folder(parent) {
        // A folder that may be entered but not read cannot be synced.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        other => other,
    })
}

/// The folders that gain an entry when `path` is created. If it exists and has no database yet, that
/// is its parent, since whoever made it may not have synced that.
fn parents_to_sync(path: &Path) -> io::Result<Vec<PathBuf>> {
    let (path, mut parents) = (std::path::absolute(path)?, Vec::new());
    for parent in path.ancestors().skip(1).take_while(|_| !path.join(DATABASE_FILE).exists()) {
        parents.push(parent.into());
        if parent.exists() {
            break;
        }
    }
    Ok(parents)
}

pub(super) fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}

fn create_database(path: &Path) -> Result<()> {
    File::create(path)?;
    let database = Database::create(path)?;
    let transaction = database.begin_write()?;
    tables::create(&transaction)?;
    transaction.commit()?;
    Ok(database.close()?)
}

fn check_format(bytes: &[u8]) -> Result<u32> {
    let text = String::from_utf8_lossy(bytes);
    let line = text.trim_start_matches('\u{feff}').lines().next().unwrap_or_default();
    match line.strip_prefix(FORMAT_WORDS).and_then(|version| version.trim().parse().ok()) {
        Some(version @ 1..=FORMAT_VERSION) => Ok(version),
        Some(version) if version > FORMAT_VERSION => Err(StorageError::Newer(version)),
        _ => Err(StorageError::Damaged(format!("{FORMAT_FILE} does not name a format"))),
    }
}

/// Opening a database writes to it, so it is first opened with its writes kept in memory. That
/// checks every page's checksum, and leaves a damaged file as it was.
fn check_database(path: &Path) -> Result<()> {
    if fs::metadata(path).map_or(true, |metadata| metadata.len() == 0) {
        return Err(StorageError::Damaged(format!("{DATABASE_FILE} is missing or empty")));
    }
    let database = Database::builder()
        .set_cache_size(CACHE_BYTES)
        .set_check_integrity_on_open(true)
        .create_with_backend(CopyOnWrite::of(File::open(path)?)?)?;
    database.begin_read()?.open_table(tables::METADATA)?;
    Ok(())
}
