//! The extension by which files are put, found and fetched.
//!
//! These types are plumbing between Eddy's own crates, and may change in any release.

use serde::{Deserialize, Serialize};

use crate::file::{FileEntry, FileId, FileManifest, PieceId, PiecePart, Tombstone};
use crate::{BrokerId, Timestamp};

/// Each comes with a number. A client's is for one call: a put, a download or a search. Between brokers, a search
/// has a random one, and all else has zero.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FileFrame {
    /// Asks for a piece.
    Want(Want),
    /// The piece is no longer wanted.
    Cancel(PieceId),
    /// Some of a piece that was asked for, or that a client puts.
    Part(PieceId, PiecePart),
    /// Answers a `Want`: nobody that way has the piece.
    Missing(PieceId),
    /// Answers a peer's `Want`: there is no memory for the piece now.
    Busy(PieceId),
    /// From a client: it is going to ask for this file's pieces.
    Open(FileEntry),
    /// From a client: it has a file for the broker to provide. The broker fills in its own name and zone.
    Put(FileManifest),
    /// Answers a `Put`: the whole manifest, and the pieces that are to be sent.
    Needs(FileManifest, Vec<u32>),
    /// A piece of a put is on the disk.
    Stored(u32),
    /// The whole file is, and is pinned.
    Pinned(FileEntry),
    /// Asks for the files whose attributes match a filter.
    Find(String),
    /// Has every broker drop a file, and says when that was asked. It is answered as a `Find` is, with what was dropped.
    Remove(FileEntry, Timestamp),
    /// Some of the files that were asked for.
    Found(Vec<FileEntry>),
    /// Ends those, with the reason if some may be missing, and the wrapping sum of the ids of the brokers that answered.
    End(Option<String>, u64),
    /// To a client: its call has failed.
    Refused(String),
    /// From a client: its call is over.
    Close,
    /// To the parent on some of a file's trees: the pieces that are cached at the sender or below it.
    Cached(Cached),
    /// Flooded: a broker, a revision that rises with each change, and its zone.
    Zone(BrokerId, u64, String),
    /// To a new peer: a digest of the sender's tombstones, if it has any.
    TombstoneDigest(u128),
    /// Tombstones that the receiver may lack, and whether it is to reply with its own.
    Tombstones(Vec<Tombstone>, bool),
}

/// A request for a piece. From a client, only `piece` and `after` count.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Want {
    /// The piece.
    pub piece: PieceId,
    /// How many of its bytes the sender has already.
    pub after: u32,
    /// Its size.
    pub bytes: u32,
    /// The zone of the file's provider.
    pub zone: String,
    /// The zone of the broker whose client asked.
    pub asker_zone: String,
    /// Whether it is on its way down the tree to a cache, and so must not go up again.
    pub is_descending: bool,
}

/// A cache update. It replaces the sender's last for the same file.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cached {
    /// The file.
    pub file: FileId,
    /// The zone of its provider.
    pub zone: String,
    /// A bit for each piece, from the lowest bit of the first byte.
    pub anywhere: Vec<u8>,
    /// Likewise, for those that are cached within the sender's zone.
    pub in_zone: Vec<u8>,
}

impl FileFrame {
    /// About the memory that it holds outside itself, apart from a piece's bytes.
    pub(super) fn heap_bytes(&self) -> usize {
        let of_manifest =
            |manifest: &FileManifest| size_of::<FileEntry>() + manifest.attributes.len();
        size_of::<Self>()
            + match self {
                Self::Found(entries) => entries.iter().map(|one| of_manifest(&one.manifest)).sum(),
                Self::Needs(manifest, pieces) => of_manifest(manifest) + size_of_val(&pieces[..]),
                Self::Pinned(FileEntry { manifest, .. })
                | Self::Remove(FileEntry { manifest, .. }, _) => of_manifest(manifest),
                Self::Cached(cached) => cached.anywhere.len() + cached.in_zone.len(),
                Self::Tombstones(tombstones, _) => size_of_val(&tombstones[..]),
                Self::Find(text) | Self::Refused(text) => text.len(),
                _ => 0,
            }
    }
}
