//! Saving a download. It is written to a partial file beside its final name, and renamed once it is whole, checked
//! and on the disk. A later download to the same name keeps the pieces of that file which have the right hashes.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use eddy_protocol::file::{FileManifest, Hash, Piece};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::download::check_whole;
use super::{Download, FileInfo, finished};
use crate::{Error, Result};

const PARTIAL_SUFFIX: &str = ".eddy-part";

/// How many pieces may wait for the disk.
const WRITE_QUEUE: usize = 4;

/// The file is synced each time that it has grown by this. A long backlog of writes would hold up every other
/// program that syncs on that disk, such as a broker.
const SYNC_BYTES: usize = 4 << 20;

/// A piece with its index, or `None` after the last.
type Next = Option<(u32, Piece)>;

impl Download {
    /// Writes the whole file to a path, in place of any file there. Until it is whole it is in `PATH.eddy-part`, so
    /// after a failure or a crash, another call fetches only what that lacks. Returns how many bytes were fetched.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client, file: eddy_client::FileInfo) -> eddy_client::Result<()> {
    /// let fetched = client.download(&file).save("firmware.bin").await?;
    /// println!("{} bytes were here already", file.size() - fetched);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`next`](Self::next), and if the path cannot be written, another download is writing it, or this one
    /// has a range or has been read from.
    pub async fn save(mut self, path: impl AsRef<Path>) -> Result<u64> {
        if self.call.is_some() || self.range != (0..self.file.size()) {
            return Err(Error::Invalid("only a whole file can be saved".into()));
        }
        let (path, file) = (path.as_ref().to_owned(), self.file.clone());
        let (partial, mut present) = finished(spawn_blocking(move || {
            let partial =
                Partial::open(&path, file).map_err(|error| cannot_write(&path, &error))?;
            let present = partial.hashes().map_err(|error| cannot_write(&path, &error))?;
            Ok((partial, present))
        }))
        .await?;
        let (pieces, queue) = mpsc::channel(WRITE_QUEUE);
        let (writing, mut fetched) = (spawn_blocking(move || partial.complete(queue)), 0);
        let outcome = loop {
            let next = match self.next_piece(|| std::mem::take(&mut present)).await {
                Ok(next) => next,
                Err(error) => break Err(error),
            };
            let bytes = next.as_ref().map(|(_, piece)| piece.bytes() as u64);
            fetched += bytes.unwrap_or(0);
            if pieces.send(next).await.is_err() || bytes.is_none() {
                break Ok(fetched);
            }
        };
        drop((pieces, self));
        finished(writing).await.and(outcome)
    }
}

fn cannot_write(path: &Path, error: &io::Error) -> Error {
    Error::LocalFile(format!("cannot write {}: {error}", path.display()))
}

/// The partial file, locked. All its methods block.
struct Partial {
    file: File,
    path: PathBuf,
    target: PathBuf,
    info: FileInfo,
}

impl Partial {
    fn open(target: &Path, info: FileInfo) -> io::Result<Self> {
        // A symbolic link stays, and the file that it points to is replaced.
        let target = fs::canonicalize(target).unwrap_or_else(|_| target.into());
        let mut path = target.clone();
        path.as_mut_os_string().push(PARTIAL_SUFFIX);
        for own in [&target, &path] {
            if fs::symlink_metadata(own).is_ok_and(|metadata| !metadata.is_file()) {
                return Err(io::Error::other(format!("{} is not a regular file", own.display())));
            }
        }
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(&path)?;
        match file.try_lock() {
            Err(TryLockError::Error(error)) if error.kind() != ErrorKind::Unsupported => Err(error),
            // If the name has gone, another download has just finished, and this is its finished file.
            locked if matches!(locked, Err(TryLockError::WouldBlock)) || !path.exists() => {
                Err(io::Error::other("another download is writing it"))
            }
            _ => Ok(Self { file, path, target, info }),
        }
    }

    fn manifest(&self) -> &FileManifest {
        &self.info.entry.manifest
    }

    fn read(&self, index: u32) -> io::Result<Bytes> {
        let (mut file, mut bytes) = (&self.file, vec![0; self.manifest().bytes_of(index)]);
        file.seek(SeekFrom::Start(self.manifest().start_of(index)))?;
        file.read_exact(&mut bytes).map(|()| bytes.into())
    }

    /// The hashes of what it has in the place of each piece, as far as it goes.
    fn hashes(&self) -> io::Result<Vec<Hash>> {
        let (manifest, size) = (self.manifest(), self.file.metadata()?.len());
        let is_within =
            |&index: &u32| manifest.start_of(index) + manifest.bytes_of(index) as u64 <= size;
        let hash = |index| Ok(Piece::of(&self.read(index)?).hash().unwrap_or_default());
        (1..manifest.pieces()).take_while(is_within).map(hash).collect()
    }

    /// Writes pieces until the last, and then gives the file its final name. If they stop early, it is kept as it is.
    fn complete(self, queue: mpsc::Receiver<Next>) -> Result<()> {
        let written = self.write_all(queue);
        let checked = written
            .as_ref()
            .ok()
            .and_then(Option::as_ref)
            .map(|whole| check_whole(&self.info, whole));
        match checked {
            Some(Ok(())) => {
                return self.rename().map_err(|error| cannot_write(&self.target, &error));
            }
            None if self.file.metadata().is_ok_and(|metadata| metadata.len() > 0) => {}
            _ => _ = fs::remove_file(&self.path),
        }
        written.map_err(|error| cannot_write(&self.target, &error)).and(checked.unwrap_or(Ok(())))
    }

    /// Returns the hash of the whole file, unless the pieces stop early.
    fn write_all(&self, mut queue: mpsc::Receiver<Next>) -> io::Result<Option<blake3::Hasher>> {
        let (mut file, mut whole, mut unhashed) = (&self.file, blake3::Hasher::new(), 1);
        let mut unsynced = 0;
        while let Some(next) = queue.blocking_recv() {
            for kept in
                unhashed..next.as_ref().map_or(self.manifest().pieces(), |(index, _)| *index)
            {
                whole.update(&self.read(kept)?);
            }
            let Some((index, piece)) = next else { return Ok(Some(whole)) };
            file.seek(SeekFrom::Start(self.manifest().start_of(index)))?;
            for block in piece.blocks() {
                whole.update(block);
                file.write_all(block)?;
            }
            (unhashed, unsynced) = (index + 1, unsynced + piece.bytes());
            if unsynced >= SYNC_BYTES {
                file.sync_data()?;
                unsynced = 0;
            }
        }
        Ok(None)
    }

    fn rename(&self) -> io::Result<()> {
        self.file.set_len(self.info.size())?;
        if let Ok(replaced) = fs::metadata(&self.target) {
            self.file.set_permissions(replaced.permissions())?;
        }
        self.file.sync_all()?;
        fs::rename(&self.path, &self.target)
    }
}
