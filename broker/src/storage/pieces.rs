//! The space for pieces: in the data folder a folder for each file, with its manifest and a file for each piece.
//! Without a data folder it is in memory.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use eddy_protocol::file::{FileEntry, FileId, Hash, Piece, PieceId, Tombstone};
use eddy_protocol::{seal, unseal};
use tracing::error;

use super::Storage;
use super::folder::sync_folder;
use crate::core::{FileChange, FileOutcome, FileTask, ReadFailure, SavedFiles};

const MANIFEST_FILE: &str = "manifest";
const TOMBSTONES_FILE: &str = "removed";

/// A file is written with this extension, and renamed once it is whole and synced.
const DRAFT_EXTENSION: &str = "new";

/// How many pieces are written before they are synced, so that small ones share the wait for the disk.
const SYNCED_TOGETHER: usize = 4;

#[derive(Default)]
pub(super) struct InMemory {
    files: BTreeMap<FileId, (FileEntry, BTreeMap<u32, Piece>)>,
    tombstones: Vec<Tombstone>,
}

pub(super) enum Pieces {
    Memory(Mutex<InMemory>),
    Folder(PathBuf),
}

fn lock(files: &Mutex<InMemory>) -> MutexGuard<'_, InMemory> {
    files.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Pieces {
    fn read(&self, id: PieceId) -> Result<Piece, ReadFailure> {
        let folder = match self {
            Self::Folder(folder) => folder,
            Self::Memory(files) => {
                let piece = lock(files)
                    .files
                    .get(&id.file)
                    .and_then(|(_, pieces)| pieces.get(&id.index).cloned());
                return piece.ok_or(ReadFailure::Damaged);
            }
        };
        let mut bytes = match fs::read(piece_path(folder, id)) {
            Ok(bytes) => Bytes::from(bytes),
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(ReadFailure::Damaged),
            Err(error) => return Err(ReadFailure::Refused(error.to_string())),
        };
        let sum = bytes
            .split_off(bytes.len().checked_sub(size_of::<Hash>()).ok_or(ReadFailure::Damaged)?);
        Some(Piece::of(&bytes))
            .filter(|piece| checksum(id, piece) == *sum)
            .ok_or(ReadFailure::Damaged)
    }

    fn change(&self, changes: &[FileChange]) -> Vec<io::Result<()>> {
        let folder = match self {
            Self::Folder(folder) => folder,
            Self::Memory(files) => {
                return changes
                    .iter()
                    .map(|change| change_memory(&mut lock(files), change))
                    .map(Ok)
                    .collect();
            }
        };
        let are_writes = |one: &FileChange, next: &FileChange| {
            [one, next].iter().all(|change| matches!(change, FileChange::Write(..)))
        };
        let mut results = Vec::new();
        for group in changes.chunk_by(are_writes).flat_map(|run| run.chunks(SYNCED_TOGETHER)) {
            let drafts = Vec::from_iter(group.iter().map(|change| begin_change(folder, change)));
            results.extend(drafts.into_iter().map(|draft| draft?.map_or(Ok(()), Draft::finish)));
        }
        results
    }

    /// A folder that cannot be understood is left as it is.
    pub fn load(&self) -> io::Result<SavedFiles> {
        let mut saved = SavedFiles::default();
        let folder = match self {
            Self::Folder(folder) if folder.exists() => folder,
            Self::Folder(_) => return Ok(saved),
            Self::Memory(memory) => {
                let InMemory { files, tombstones } = &*lock(memory);
                saved.files.extend(
                    files
                        .values()
                        .map(|(entry, pieces)| (entry.clone(), pieces.keys().copied().collect())),
                );
                return Ok(SavedFiles { tombstones: tombstones.clone(), ..saved });
            }
        };
        for path in folder.read_dir()? {
            let path = path?.path();
            match list_file(&path) {
                // If they are damaged, peers have them too.
                _ if path.ends_with(TOMBSTONES_FILE) => {
                    saved.tombstones = unseal(&fs::read(path)?).unwrap_or_default()
                }
                _ if !path.is_dir() => {}
                Ok(file) => saved.files.push(file),
                // A crash has cut its removal short, or came before its manifest.
                Err(error) if error.kind() == ErrorKind::NotFound => fs::remove_dir_all(path)?,
                Err(error) => {
                    error!(folder = %path.display(), "cannot read a file, so put it again: {error}")
                }
            }
        }
        Ok(saved)
    }
}

/// Calls `visit` with the path and the bytes of all that only this broker may have: the tombstones, and the files that it
/// provides. A manifest comes after its pieces, so a file that is removed meanwhile has none, and does not count.
pub(super) fn for_each_provided(
    folder: &Path,
    mut visit: impl FnMut(Vec<String>, Vec<u8>) -> io::Result<()>,
) -> io::Result<()> {
    let mut copy = |names: &[&str]| match fs::read(folder.join(PathBuf::from_iter(names))) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        read => visit(names.iter().map(|&name| name.into()).collect(), read?),
    };
    for own in folder.exists().then(|| folder.read_dir()).transpose()?.into_iter().flatten() {
        let manifest = match fs::read(own?.path().join(MANIFEST_FILE)) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                continue;
            }
            read => read?,
        };
        if let Some(entry) = unseal::<FileEntry>(&manifest).filter(|entry| entry.is_pinned) {
            let id = entry.manifest.id().to_string();
            (0..entry.manifest.pieces()).try_for_each(|index| copy(&[&id, &index.to_string()]))?;
            copy(&[&id, MANIFEST_FILE])?;
        }
    }
    copy(&[TOMBSTONES_FILE])
}

fn list_file(folder: &Path) -> io::Result<(FileEntry, Vec<u32>)> {
    let entry: Option<FileEntry> = unseal(&fs::read(folder.join(MANIFEST_FILE))?);
    let entry = entry.filter(|one| folder.ends_with(one.manifest.id().to_string()));
    let entry = entry.ok_or_else(|| io::Error::other("its manifest is damaged"))?;
    let mut pieces = Vec::new();
    for piece in folder.read_dir()? {
        let piece = piece?;
        if piece.path().extension().is_some_and(|extension| extension == DRAFT_EXTENSION) {
            fs::remove_file(piece.path())?;
            continue;
        }
        let (index, bytes) = (
            piece.file_name().to_str().and_then(|name| name.parse().ok()),
            piece.metadata()?.len(),
        );
        let is_whole = |&index: &u32| {
            index < entry.manifest.pieces()
                && bytes == (entry.manifest.bytes_of(index) + size_of::<Hash>()) as u64
        };
        pieces.extend(index.filter(is_whole));
    }
    Ok((entry, pieces))
}

fn piece_path(folder: &Path, id: PieceId) -> PathBuf {
    folder.join(id.file.to_string()).join(id.index.to_string())
}

/// Follows a piece's bytes on the disk. It covers the piece's id too, so that no piece passes for another.
fn checksum(id: PieceId, piece: &Piece) -> Hash {
    blake3::hash(&seal(&(id, piece.hash()))).into()
}

fn change_memory(InMemory { files, tombstones }: &mut InMemory, change: &FileChange) {
    match change {
        FileChange::Tombstones(all) => tombstones.clone_from(all),
        FileChange::Save(id, entry) => files.entry(*id).or_default().0.clone_from(entry),
        FileChange::Write(id, piece) => {
            _ = files.get_mut(&id.file).map(|file| file.1.insert(id.index, piece.clone()))
        }
        FileChange::Delete(id) => _ = files.get_mut(&id.file).map(|file| file.1.remove(&id.index)),
        FileChange::Remove(id) => _ = files.remove(id),
    }
}

/// Makes a change. If that is to write a piece, it is left to be finished.
fn begin_change(folder: &Path, change: &FileChange) -> io::Result<Option<Draft>> {
    let unless_gone = |result: io::Result<()>| {
        result.or_else(|error| (error.kind() == ErrorKind::NotFound).then_some(()).ok_or(error))
    };
    match change {
        FileChange::Save(id, entry) => {
            let own = folder.join(id.to_string());
            // The names of a file's pieces must be on the disk before it counts as pinned.
            let sync_names = || {
                own.ancestors()
                    .take(if entry.is_pinned { 3 } else { 0 })
                    .filter(|path| path.is_dir())
                    .try_for_each(sync_folder)
            };
            sync_names()?;
            Draft::write(own.join(MANIFEST_FILE), [&seal(entry)[..]])?.finish()?;
            sync_names()?;
        }
        FileChange::Write(id, piece) => {
            let sum = checksum(*id, piece);
            let parts = piece.blocks().iter().map(|block| &block[..]).chain([&sum[..]]);
            return Draft::write(piece_path(folder, *id), parts).map(Some);
        }
        FileChange::Tombstones(all) => {
            Draft::write(folder.join(TOMBSTONES_FILE), [&seal(all)[..]])?.finish()?
        }
        FileChange::Delete(id) => unless_gone(fs::remove_file(piece_path(folder, *id)))?,
        FileChange::Remove(id) => {
            let own = folder.join(id.to_string());
            unless_gone(fs::remove_file(own.join(MANIFEST_FILE)))?;
            unless_gone(fs::remove_dir_all(own).and_then(|()| sync_folder(folder)))?;
        }
    }
    Ok(None)
}

/// A file that is written, but is neither synced nor under its own name. It is deleted if it is dropped so.
struct Draft {
    file: File,
    path: PathBuf,
}

impl Draft {
    fn write<'a>(path: PathBuf, parts: impl IntoIterator<Item = &'a [u8]>) -> io::Result<Self> {
        path.parent().into_iter().try_for_each(fs::create_dir_all)?;
        let mut draft = Self { file: File::create(path.with_extension(DRAFT_EXTENSION))?, path };
        parts.into_iter().try_for_each(|part| draft.file.write_all(part)).map(|()| draft)
    }

    /// Cached pieces are synced too. A long backlog of writes would hold up the journal's own syncs.
    fn finish(self) -> io::Result<()> {
        self.file.sync_data()?;
        fs::rename(self.path.with_extension(DRAFT_EXTENSION), &self.path)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.path.with_extension(DRAFT_EXTENSION));
    }
}

impl Storage {
    /// Runs a task on the space for pieces. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn run_file_task(&self, task: FileTask) -> FileOutcome {
        match task {
            FileTask::Read(id) => FileOutcome::Read(id, self.pieces.read(id)),
            FileTask::Change(changes) => {
                let results = self
                    .pieces
                    .change(&changes)
                    .into_iter()
                    .map(|result| result.map_err(|error| error.to_string()));
                FileOutcome::Changed(changes.into_iter().zip(results).collect())
            }
        }
    }

    /// The bytes of the pieces that it has. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn piece_bytes(&self) -> io::Result<u64> {
        let bytes_of = |(entry, pieces): &(FileEntry, Vec<u32>)| {
            pieces.iter().map(|&index| entry.manifest.bytes_of(index) as u64).sum::<u64>()
        };
        Ok(self.pieces.load()?.files.iter().map(bytes_of).sum())
    }
}
