//! What the core asks its driver to do.

use std::sync::Arc;

use eddy_protocol::Frame;

use super::disk::{Commit, FileTask, Search};
use super::ids::ConnectionId;

/// An [`Action`], which is a closed enum, or a kind of action that was added beside it.
///
/// This is plumbing between Eddy's own crates, and may change in any release.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum AnyAction {
    /// An action that every driver knows.
    Base(Action),
    /// Have the storage run a task on its pieces, and then call `handle_file_outcome`.
    Files(FileTask),
    /// Read the next part of a backup, and then call `handle_backup_part`.
    Backup(BackupPull),
}

/// A client's command for the next part of a backup. This is plumbing between Eddy's own crates.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BackupPull {
    /// The client's connection.
    pub connection: ConnectionId,
    /// The command's number.
    pub number: u64,
    /// The number of the command that began the backup. It equals `number` if this one does.
    pub first: u64,
}

impl AnyAction {
    /// The action, for a driver that knows only [`Action`].
    pub fn into_base(self) -> Option<Action> {
        match self {
            Self::Base(action) => Some(action),
            Self::Files(_) | Self::Backup(_) => None,
        }
    }
}

impl From<Action> for AnyAction {
    fn from(action: Action) -> Self {
        Self::Base(action)
    }
}

/// What the core asks of its driver.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Open a connection. If that fails, say so with `handle_closed`.
    Dial {
        /// What the core calls the connection.
        connection: ConnectionId,
        /// `HOST:PORT`, to be resolved anew.
        address: String,
    },
    /// `poll_transmit` has frames for this connection. The action is not repeated until that
    /// call has returned `None`.
    Transmit(ConnectionId),
    /// The core has dropped this connection. Send it these frames if that can be done quickly, and
    /// close it.
    Close {
        /// Which one.
        connection: ConnectionId,
        /// The last frames to send. The final one gives the reason.
        farewell: Vec<Frame>,
    },
    /// Have [`Storage`](crate::storage::Storage) make a commit, and then call `handle_commit`.
    Commit(Arc<Commit>),
    /// Have the storage take a step of a search, and then call `handle_found`.
    Search(Search),
}
