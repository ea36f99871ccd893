//! One put. The app reads its file twice: first for the hashes that make the manifest, and then for the pieces that
//! the broker lacks.

use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;
use eddy_protocol::file::{
    BLOCK_BYTES, FileEntry, FileId, FileManifest, Hash, LARGEST_PIECE_BYTES, Piece, PieceCursor,
    PieceId,
};
use eddy_protocol::frame::FileFrame;

use super::{Output, Sender, Wake};
use crate::{Error, Item, Result};

/// A file is cut into about `USUAL_PIECES`, so that several caches can serve it at once. But a piece has at least a
/// block, and more than `USUAL_PIECE_BYTES` only if a manifest could not list them all otherwise.
const USUAL_PIECES: u64 = 64;
const USUAL_PIECE_BYTES: u64 = 1 << 20;

/// How many pieces the app reads ahead of the connection.
const READ_AHEAD: usize = 2;

/// A file's hashes.
pub struct FileDigest {
    /// Only the sizes are filled in.
    manifest: FileManifest,
    hashes: Vec<Hash>,
    whole: blake3::Hasher,
}

impl FileDigest {
    /// For a file of a size, of which nothing has been read.
    pub fn new(size: u64) -> Result<Self> {
        let usual = (size / USUAL_PIECES).clamp(BLOCK_BYTES as u64, USUAL_PIECE_BYTES);
        let piece_bytes = usual.max(size.div_ceil(FileManifest::MOST_PIECES)).next_power_of_two();
        if piece_bytes > LARGEST_PIECE_BYTES as u64 {
            return Err(Error::Invalid("a file may have at most 512 GiB".into()));
        }
        let manifest =
            FileManifest { size, piece_bytes: piece_bytes as u32, ..FileManifest::default() };
        Ok(Self { manifest, hashes: Vec::new(), whole: blake3::Hasher::new() })
    }

    /// Says how the file is cut into pieces.
    pub fn manifest(&self) -> &FileManifest {
        &self.manifest
    }

    /// Takes the bytes of the next piece.
    pub fn add(&mut self, bytes: &Bytes) {
        self.whole.update(bytes);
        self.hashes.extend(Piece::of(bytes).hash());
    }
}

/// What an upload asks of the app, or tells it.
#[derive(Debug)]
pub enum UploadStep {
    /// The app is to read the piece with this index, and [supply](crate::machine::Machine::supply_piece) it.
    Read(u32),
    /// The broker now has so many of the file's bytes.
    Stored(u64),
    /// It has them all, and provides the file.
    Pinned(Box<FileEntry>),
}

pub(super) struct Upload {
    manifest: FileManifest,
    list: Piece,
    hashes: Vec<Hash>,
    pinned: Option<Box<FileEntry>>,
    attempt: Option<Attempt>,
}

/// An upload's state on one connection, once the broker has said what it lacks.
struct Attempt {
    file: FileId,
    /// The pieces that are not stored. Each is first unread, then ready, and then begun.
    needed: BTreeSet<u32>,
    unread: VecDeque<u32>,
    ready: VecDeque<(u32, Piece, PieceCursor)>,
    begun: BTreeSet<u32>,
    stored_bytes: u64,
    is_reported: bool,
}

impl Upload {
    /// `item` has the app's attributes, with the file's name. The item that is returned has its size and hash too.
    pub fn new(digest: &FileDigest, item: &Item) -> Result<(Self, Item)> {
        let item = (item.clone().with(FileManifest::SIZE, digest.manifest.size as i64))
            .with(FileManifest::HASH, digest.whole.finalize().to_hex().as_str());
        let list = Piece::of(&Bytes::copy_from_slice(digest.hashes.as_flattened()));
        let (attributes, list_hash) =
            (item.attributes().view().as_bytes().into(), list.hash().unwrap_or_default());
        let manifest = FileManifest { attributes, list_hash, ..digest.manifest.clone() };
        manifest.check().map_err(Error::Invalid)?;
        Ok((
            Self { manifest, list, hashes: digest.hashes.clone(), pinned: None, attempt: None },
            item,
        ))
    }

    pub fn begin(&mut self, sender: &mut Sender<'_>) {
        self.attempt = None;
        if self.pinned.is_none() {
            sender.send(FileFrame::Put(self.manifest.clone()));
        }
    }

    pub fn receive(&mut self, frame: FileFrame) {
        let file_bytes =
            |index: u32| if index == 0 { 0 } else { self.manifest.bytes_of(index) as u64 };
        match (frame, &mut self.attempt) {
            (FileFrame::Needs(manifest, pieces), _) => {
                let needed = BTreeSet::from_iter(
                    pieces.into_iter().filter(|&index| index < self.manifest.pieces()),
                );
                let list =
                    needed.contains(&0).then(|| (0, self.list.clone(), PieceCursor::default()));
                self.attempt = Some(Attempt {
                    file: manifest.id(),
                    unread: needed.range(1..).copied().collect(),
                    ready: list.into_iter().collect(),
                    begun: BTreeSet::new(),
                    stored_bytes: self.manifest.size
                        - needed.iter().copied().map(file_bytes).sum::<u64>(),
                    is_reported: false,
                    needed,
                });
            }
            // Another put of the same file may have brought a piece that this one has yet to send.
            (FileFrame::Stored(index), Some(attempt)) if attempt.needed.contains(&index) => {
                attempt.needed.remove(&index);
                attempt.begun.remove(&index);
                attempt.ready.retain(|(own, ..)| *own != index);
                (attempt.stored_bytes, attempt.is_reported) =
                    (attempt.stored_bytes + file_bytes(index), false);
            }
            (FileFrame::Pinned(entry), _) if entry.manifest.check().is_ok() => {
                self.pinned = Some(entry.into())
            }
            _ => {}
        }
    }

    pub fn next_step(&mut self) -> Option<UploadStep> {
        if let Some(entry) = &self.pinned {
            return Some(UploadStep::Pinned(entry.clone()));
        }
        let attempt = self.attempt.as_mut()?;
        if !std::mem::replace(&mut attempt.is_reported, true) {
            return Some(UploadStep::Stored(attempt.stored_bytes));
        }
        while attempt.unread.pop_front_if(|index| !attempt.needed.contains(index)).is_some() {}
        attempt
            .unread
            .front()
            .filter(|_| attempt.ready.len() < READ_AHEAD)
            .copied()
            .map(UploadStep::Read)
    }

    pub fn supply(&mut self, index: u32, piece: Piece) -> bool {
        let is_same = piece.hash().as_ref() == self.hashes.get(index as usize - 1);
        if let Some(attempt) = self.attempt.as_mut().filter(|_| is_same)
            && attempt.unread.pop_front_if(|next| *next == index).is_some()
            && attempt.needed.contains(&index)
        {
            attempt.ready.push_back((index, piece, PieceCursor::default()));
        }
        is_same
    }

    pub fn unstored_bytes(&self) -> usize {
        self.attempt
            .iter()
            .flat_map(|attempt| &attempt.begun)
            .map(|&index| self.manifest.bytes_of(index))
            .sum()
    }

    /// The next part to send. A new piece is begun only with `has_room`.
    pub fn next_part(
        &mut self,
        most_bytes: usize,
        has_room: bool,
        output: &mut Output,
    ) -> Option<FileFrame> {
        let Attempt { file, ready, begun, .. } = self.attempt.as_mut()?;
        let (index, piece, cursor) =
            ready.front_mut().filter(|(index, ..)| has_room || begun.contains(index))?;
        begun.insert(*index);
        let part = FileFrame::Part(
            PieceId { file: *file, index: *index },
            piece.next_part(cursor, most_bytes)?,
        );
        if piece.is_sent(*cursor) {
            ready.pop_front();
            output.wake(Wake::Answer);
        }
        Some(part)
    }
}
