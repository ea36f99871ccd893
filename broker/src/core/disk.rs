//! What the core asks of its storage, and what it gets back. All of it is plain data: the server
//! carries it out on threads of its own, and the simulator on its virtual clock.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Identity, StoreSpec};
use eddy_protocol::{
    Batch, BatchHeader, BrokerId, Cursor, Generation, IdRun, ItemRef, Position, RequestId,
    SessionId, SubscriptionId, Timestamp,
};
use serde::{Deserialize, Serialize};

/// A store, numbered by its broker. Numbers are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StoreId(pub u64);

/// Changes that take effect together or not at all. One is under way at a time, and the next gathers
/// all that comes meanwhile, so the cost of a sync is shared.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Commit {
    pub(crate) journal: Vec<JournalRow>,
    /// The journal's rows up to here are deleted.
    pub(crate) floor: Option<Floor>,
    /// The journal's rows in this range are deleted. Their commit failed, but may have reached the disk.
    pub(crate) refused: Option<Range<Position>>,
    /// All the skipped ranges, if any has changed.
    pub(crate) skipped: Option<Vec<Skipped>>,
    pub(crate) stores: Vec<StoreWrite>,
    pub(crate) removed_stores: Vec<StoreId>,
    pub(crate) checkpoint: Option<Checkpoint>,
}

/// The state of each store that a commit has changed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Committed(pub(crate) Vec<(StoreId, Written)>);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Written {
    pub extent: Extent,
    /// Whether the store lacks an item that it was `offered`, and that its limits would have kept.
    pub lacks_offered_item: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct JournalRow {
    pub header: BatchHeader,
    pub accepted: Timestamp,
    pub items: Batch,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
/// The last position that the journal has dropped, when that was accepted, and how many items it
/// has dropped in all.
pub(crate) struct Floor {
    pub upto: Position,
    pub accepted: Timestamp,
    pub items: u64,
}

/// The positions between the last that the folder has of one run, and the start of the next run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Skipped {
    /// The position at which the run before it started.
    pub run: Position,
    pub range: Range<Position>,
    /// When the next run started.
    pub ended: Timestamp,
    pub usage: Usage,
}

/// Whether a skipped range had items, as it does if the folder was restored from a backup.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Usage {
    /// Nothing suggests that it had.
    Unused,
    /// The folder is a copy, and nothing shows whether the original went on.
    Doubtful,
    /// Somebody has heard of a position inside it.
    Lost,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StoreWrite {
    pub id: StoreId,
    /// Its cursors are those after `batches`, so a crash can neither skip nor repeat an item.
    pub row: StoreRow,
    /// A batch that came live has a run of ids, which says that no other item of that run matches the
    /// store's filter. A batch from a backfill has none.
    pub batches: Vec<(Option<IdRun>, Batch)>,
    /// The items of a store that wants to migrate here, for checking that this one has them.
    pub offered: Vec<Batch>,
    pub limits: StoreLimits,
    pub now: Timestamp,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoreRow {
    pub spec: StoreSpec,
    pub created: Timestamp,
    pub cursors: Vec<Cursor>,
    pub origins: Vec<Identity>,
    /// Whether a backfill has completed while all the broker's peers had been reached.
    pub is_filled: bool,
    pub gaps: u64,
    /// Whether it is a manager's copy that has not yet come whole. The storage keeps this field and
    /// the next in a table of their own.
    #[serde(skip)]
    pub is_fetching: bool,
    /// The brokers whose stores it is backfilling from, or was when they went out of reach.
    #[serde(skip)]
    pub awaited: BTreeSet<BrokerId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoreLimits {
    pub bytes: u64,
    pub items: Option<u64>,
    pub age: Option<Duration>,
}

/// A store numbers its items in the order of their arrival, and drops them in the same order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub numbers: Range<u64>,
    pub bytes: u64,
    /// The limits under which it last evicted an item. It holds no more of the past than those
    /// allowed, even once they are raised. The storage keeps this in a table of its own.
    #[serde(skip)]
    pub evicted_under: Option<StoreLimits>,
}

/// The changes to detached sessions and their buffer since the last one. `None` removes a row.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Checkpoint {
    pub sessions: Vec<(u64, Option<SessionRow>)>,
    pub buffered: Vec<(u64, Option<BufferedRow>)>,
    /// How far each origin's live items had come.
    pub origins: Vec<(BrokerId, Position)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SessionRow {
    pub id: SessionId,
    pub generation: Generation,
    pub expires: Timestamp,
    pub subscriptions: Vec<(SubscriptionId, String, Timestamp)>,
    /// For a record that has been handed over: when, and its subscriptions' digests.
    pub frozen: Option<(Timestamp, Vec<(u64, Duration)>)>,
    pub spans: Vec<Span>,
}

/// The range of one origin's positions for which the saved buffer has all that a session wants.
/// With no `upto`, it ends at the origin's position in the checkpoint. For an origin that has no
/// span, the range starts at the beginning.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub origin: BrokerId,
    pub after: Position,
    pub upto: Option<Position>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BufferedRow {
    pub header: BatchHeader,
    pub hops: u16,
    pub seen: Timestamp,
    pub items: Batch,
}

/// One step of a search through a store.
#[derive(Clone, Debug, PartialEq)]
pub struct Search {
    pub(crate) request: RequestId,
    pub(crate) store: StoreId,
    pub(crate) filter: Filter,
    pub(crate) since: Option<Timestamp>,
    pub(crate) now: Timestamp,
    /// The items that are yet to be looked at.
    pub(crate) numbers: Range<u64>,
    /// Whether only the latest match is wanted.
    pub(crate) first: bool,
    /// Whether the last step found so much that asking an index would cost more than it saves.
    pub(crate) is_dense: bool,
}

impl Search {
    /// With more than one match in this many items, reading them all is as cheap as an index.
    pub(crate) const SPARSENESS: u64 = 16;

    /// Moves past what the last step has looked at.
    pub(crate) fn advance(&mut self, found: &Found) {
        let passed = found.left.start.saturating_sub(self.numbers.start);
        self.is_dense = !self.first && found.items.len() as u64 * Self::SPARSENESS > passed;
        self.numbers = found.left.clone();
    }

    pub(crate) fn wants(&self, item: &ItemRef<'_>) -> bool {
        self.filter.matches(item.attributes)
            && Some(item.published) >= self.since
            && !item.is_expired(self.now)
    }
}

/// What a [`Search`] has found.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Found {
    pub(crate) items: Batch,
    pub(crate) left: Range<u64>,
    pub(crate) examined: u64,
}

/// What a broker with a data folder starts from.
#[derive(Clone, Debug)]
pub struct Recovered {
    pub(crate) identity: Identity,
    /// Beyond every position, and every other number, that an earlier run has used.
    pub(crate) start: Position,
    pub(crate) floor: Floor,
    pub(crate) journal: Vec<JournalRow>,
    pub(crate) skipped: Vec<Skipped>,
    pub(crate) stores: Vec<(StoreId, StoreRow, Extent)>,
    pub(crate) checkpoint: Checkpoint,
}

impl Recovered {
    /// The broker's name.
    pub fn name(&self) -> &str {
        &self.identity.name
    }
}
