//! Reading a store: one step of a request's search, a slice for a fetch, or its ids.

use std::ops::Range;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Fetch, Paging, Slice};
use eddy_protocol::{Batch, Coverage, IdRun, RequestId, Timestamp};

use super::groups::{JobRead, JobsFound};
use super::retractions::RetractionRow;
use super::store::{Extent, StoreId};
use crate::core::ids::Fetcher;

/// One read of a store.
#[derive(Clone, Debug, PartialEq)]
pub struct Search {
    pub(crate) store: StoreId,
    pub(crate) now: Timestamp,
    pub(crate) task: Box<Task>,
    /// The retractions whose items the store may still have, and must leave out.
    pub(crate) retractions: Vec<RetractionRow>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Task {
    Step(RequestId, Scan),
    /// `received` is what the store had been given by its last commit. Items that it took to be
    /// accepted before `not_before` are left out.
    Fetch {
        asker: Fetcher,
        fetch: Fetch,
        received: Coverage,
        not_before: Option<Timestamp>,
    },
    /// Lists up to so many runs of the ids that the store would not take again.
    Ids(usize),
    Jobs(JobRead),
}

/// A search for a request's matches.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Scan {
    pub filter: Filter,
    pub since: Option<Timestamp>,
    /// In an ordered search, `after` moves on with each step.
    pub paging: Paging,
    pub within: Option<Coverage>,
    /// All that the store had been given when the search began, and the number after its last item.
    pub received: Coverage,
    pub end: u64,
    /// Whether only the match that was accepted last is wanted.
    pub first: bool,
    /// How many items the asker wants, at most.
    pub limit: Option<u64>,
    /// The store's limit on age.
    pub age: Option<Duration>,
    /// The key attribute, if the store keeps only last values.
    pub key: Option<String>,
    /// `None` before the first step.
    pub progress: Option<Progress>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Progress {
    /// The numbers of the items that are yet to be looked at.
    pub numbers: Range<u64>,
    /// Whether so much matches that asking the attribute index would cost more than it saves.
    pub is_dense: bool,
    /// A search for the latest match goes on before this acceptance time and number.
    pub before: (u64, u64),
    /// [`Extent::evictions`] at the last step.
    pub evictions: u64,
}

/// What a [`Search`] has found.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Found(pub(crate) Outcome);

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Outcome {
    Step {
        batches: Vec<Batch>,
        examined: u64,
        /// What the store holds, at the first step and whenever it has evicted unread items since.
        extent: Option<Box<Extent>>,
        /// The next step, unless that was the last.
        next: Option<Box<Scan>>,
    },
    Slice(Slice),
    Ids(Vec<IdRun>),
    Jobs(JobsFound),
    /// The store has not been written, or has been removed.
    #[default]
    NoStore,
}
