//! Making a data folder from a backup. This is plumbing for `eddy restore`, and may change in any release.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use eddy_protocol::backup::{Decoder, Entry, Fault, Row, Start};
use redb::{Database, Key, TableDefinition, Value, WriteTransaction};

use super::folder::{
    CACHE_BYTES, DATABASE_FILE, FILES_FOLDER, FORMAT_FILE, FORMAT_WORDS, create_private_folder,
    sync_folder,
};
use super::tables::{self, Visitor};
use super::{FORMAT_VERSION, Result, StorageError, state};

/// The database has this name until it is whole. A broker refuses a folder that has a format file and no database, so
/// it never starts on a restore that was cut short.
const DRAFT_FILE: &str = "eddy.restoring";

/// Rows are committed once they have this many bytes, which bounds what a transaction keeps in memory.
const COMMIT_BYTES: usize = 64 << 20;

/// Why a backup has not been restored.
#[doc(hidden)]
#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    /// The backup is no good.
    #[error(transparent)]
    Backup(#[from] Fault),
    /// The backup cannot be read.
    #[error(transparent)]
    Read(io::Error),
    /// The folder has something in it.
    #[error("it is not empty; stop any broker that uses it, and move it aside")]
    NotEmpty,
    /// The folder has the start of another restore.
    #[error(
        "another restore into it was interrupted, or is under way; once that has ended, empty it"
    )]
    Unfinished,
    /// The folder cannot be written.
    #[error(transparent)]
    Write(#[from] StorageError),
}

impl From<io::Error> for RestoreError {
    fn from(error: io::Error) -> Self {
        Self::Write(error.into())
    }
}

struct Entries<R> {
    source: R,
    decoder: Decoder,
    buffer: Vec<u8>,
}

impl<R: Read> Entries<R> {
    fn open(source: R) -> Result<(Self, Start), RestoreError> {
        let mut entries = Self { source, decoder: Decoder::default(), buffer: vec![0; 256 << 10] };
        match entries.next()? {
            Some(Entry::Start(start)) if start.data_format == FORMAT_VERSION => {
                Ok((entries, start))
            }
            _ => Err(Fault::Newer.into()),
        }
    }

    fn next(&mut self) -> Result<Option<Entry>, RestoreError> {
        loop {
            if let Some(entry) = self.decoder.next_entry()? {
                return Ok(Some(entry));
            }
            match self.source.read(&mut self.buffer) {
                Ok(0) => return Ok(self.decoder.finish().map(|()| None)?),
                Ok(count) => self.decoder.push(&self.buffer[..count]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(RestoreError::Read(error)),
            }
        }
    }
}

/// Reads a backup to its end, checks all its checksums, and says what it is of.
#[doc(hidden)]
pub fn check_backup(backup: impl Read) -> Result<Start, RestoreError> {
    let (mut entries, start) = Entries::open(backup)?;
    while entries.next()?.is_some() {}
    Ok(start)
}

/// Fills a folder that is empty or does not exist, and says what the backup is of. A failure leaves the folder empty.
#[doc(hidden)]
pub fn restore(backup: impl Read, folder: &Path) -> Result<Start, RestoreError> {
    let (entries, start) = Entries::open(backup)?;
    create_private_folder(folder)?;
    if folder.join(DRAFT_FILE).exists() {
        return Err(RestoreError::Unfinished);
    }
    // A file system of its own has `lost+found` at its root.
    if folder.read_dir()?.any(|entry| !entry.is_ok_and(|entry| entry.file_name() == "lost+found")) {
        return Err(RestoreError::NotEmpty);
    }
    let format = File::create_new(folder.join(FORMAT_FILE))?;
    let filled = fill(entries, folder, format);
    if filled.is_err() {
        let _ = fs::remove_dir_all(folder.join(FILES_FOLDER));
        [DRAFT_FILE, DATABASE_FILE, FORMAT_FILE]
            .iter()
            .for_each(|name| _ = fs::remove_file(folder.join(name)));
    }
    filled.map(|()| start)
}

fn fill(
    mut entries: Entries<impl Read>,
    folder: &Path,
    mut format: File,
) -> Result<(), RestoreError> {
    format.lock()?;
    writeln!(format, "{FORMAT_WORDS} {FORMAT_VERSION}")?;
    format.sync_all()?;
    let mut draft = Draft::create(&folder.join(DRAFT_FILE))?;
    while let Some(entry) = entries.next()? {
        match entry {
            Entry::Rows(table, rows) => draft.insert(&table, &rows)?,
            Entry::File(names, bytes) => write_file(&folder.join(FILES_FOLDER), &names, &bytes)?,
            Entry::Start(_) | Entry::End(_) => {}
        }
    }
    draft.finish()?;
    fs::rename(folder.join(DRAFT_FILE), folder.join(DATABASE_FILE))?;
    Ok(sync_folder(folder)?)
}

fn write_file(files: &Path, names: &[String], bytes: &[u8]) -> Result<()> {
    let is_plain =
        |name: &String| !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if names.is_empty() || !names.iter().all(is_plain) {
        return Err(
            io::Error::other(format!("the backup has a file with the path {names:?}")).into()
        );
    }
    let path = files.join(PathBuf::from_iter(names));
    path.parent().into_iter().try_for_each(fs::create_dir_all)?;
    let mut file = File::create(&path)?;
    file.write_all(bytes)?;
    file.sync_data()?;
    Ok(path.ancestors().skip(1).take(names.len()).try_for_each(sync_folder)?)
}

/// The database that is being filled.
struct Draft {
    transaction: Option<WriteTransaction>,
    uncommitted_bytes: usize,
    database: Database,
}

impl Draft {
    fn create(path: &Path) -> Result<Self> {
        let database = Database::builder().set_cache_size(CACHE_BYTES).create(path)?;
        Ok(Self { transaction: None, uncommitted_bytes: 0, database })
    }

    fn insert(&mut self, table: &str, rows: &[Row]) -> Result<()> {
        let transaction =
            self.transaction.take().map_or_else(|| self.database.begin_write(), Ok)?;
        tables::visit(table, InsertRows(&transaction, rows))?;
        self.uncommitted_bytes +=
            rows.iter().map(|Row(key, value)| key.len() + value.len()).sum::<usize>();
        if self.uncommitted_bytes < COMMIT_BYTES {
            self.transaction = Some(transaction);
            return Ok(());
        }
        self.uncommitted_bytes = 0;
        Ok(transaction.commit()?)
    }

    fn finish(self) -> Result<()> {
        let transaction = self.transaction.map_or_else(|| self.database.begin_write(), Ok)?;
        state::mark_restored(&transaction)?;
        transaction.commit()?;
        Ok(self.database.close()?)
    }
}

struct InsertRows<'a>(&'a WriteTransaction, &'a [Row]);

impl Visitor for InsertRows<'_> {
    fn visit<K: Key + 'static, V: Value + 'static>(
        self,
        table: TableDefinition<K, V>,
    ) -> Result<()> {
        let mut table = self.0.open_table(table)?;
        for Row(key, value) in self.1 {
            table.insert(K::from_bytes(key), V::from_bytes(value))?;
        }
        Ok(())
    }
}
