//! Reading and changing the space for pieces.
//!
//! These types are plumbing between Eddy's own crates, and may change in any release.

use eddy_protocol::file::{FileEntry, FileId, Piece, PieceId, Tombstone};

/// What a broker's earlier run has left.
#[derive(Clone, Debug, Default)]
pub(crate) struct SavedFiles {
    /// Each with the pieces of it that are here.
    pub files: Vec<(FileEntry, Vec<u32>)>,
    pub tombstones: Vec<Tombstone>,
}

/// Work on the space for pieces.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq)]
pub enum FileTask {
    Read(PieceId),
    /// They are made in order, and one such list is under way at a time.
    Change(Vec<FileChange>),
}

#[doc(hidden)]
#[derive(Clone, Debug, PartialEq)]
pub enum FileChange {
    /// Comes before any of the file's pieces.
    Save(FileId, FileEntry),
    Write(PieceId, Piece),
    Delete(PieceId),
    Remove(FileId),
    /// Replaces all that were saved before.
    Tombstones(Vec<Tombstone>),
}

/// What has come of a [`FileTask`].
#[doc(hidden)]
#[derive(Debug)]
pub enum FileOutcome {
    /// The piece has been checked.
    Read(PieceId, Result<Piece, ReadFailure>),
    Changed(Vec<(FileChange, Result<(), String>)>),
}

#[doc(hidden)]
#[derive(Debug)]
pub enum ReadFailure {
    /// It is gone, or is not as it was written.
    Damaged,
    /// The system refused, and may not the next time.
    Refused(String),
}
