//! The commit that is under way, what waits for the next, and what has gone wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use eddy_protocol::{Moment, Position};

use super::ConnectionId;
use super::disk::{Commit, Span, StoreId, StoreWrite};
use super::router::Submission;

/// A store to remove, and any client that waits to hear of it, with its own number for that.
pub(super) type Removal = (StoreId, Option<(ConnectionId, u64)>);

pub(super) struct Flight {
    pub commit: Arc<Commit>,
    /// Who published each of its journal's batches.
    pub publishers: Vec<ConnectionId>,
    pub removals: Vec<Removal>,
}

/// What the data folder has of detached sessions, once the commits so far are done.
#[derive(Default)]
pub(super) struct Saved {
    /// For each record: when it expires, whether it is frozen, and its spans.
    pub sessions: BTreeMap<u64, (Moment, bool, Vec<Span>)>,
    pub parcels: BTreeSet<u64>,
    pub revision: u64,
}

#[derive(Default)]
pub(super) struct Commits {
    pub flight: Option<Flight>,
    /// Their publishers' windows bound these.
    pub submissions: Vec<Submission>,
    pub removals: Vec<Removal>,
    pub failed_removals: Vec<StoreId>,
    /// What a failed commit had for stores and sessions. It is tried again before anything else.
    pub carried: Option<Commit>,
    /// Why the last commit failed, and when to try again.
    pub failure: Option<(String, Moment)>,
    /// The last position that a batch was given. A failed commit's are not used again.
    pub numbered: Position,
    pub saved_floor: Position,
    pub saved: Saved,
    pub checkpoint_at: Moment,
}

impl Commits {
    /// What keeps stores from being written, if anything does.
    pub fn fault(&self) -> Option<&str> {
        let is_stuck = self.carried.is_some() || self.flight.is_some();
        self.failure.as_ref().filter(|_| is_stuck).map(|(cause, _)| cause.as_str())
    }

    /// What stores have given to commits that are not done.
    pub fn stuck(&self) -> &[StoreWrite] {
        let commit = self.carried.as_ref().or(self.flight.as_ref().map(|flight| &*flight.commit));
        commit.map_or(&[], |commit| &commit.stores)
    }

    /// Whether a publication has been numbered, and is neither acknowledged nor refused.
    pub fn has_publications(&self) -> bool {
        self.flight.as_ref().is_some_and(|flight| !flight.publishers.is_empty())
    }
}
