//! What is written of a store, and what the storage says of it afterwards.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use eddy_protocol::frame::StoreSpec;
use eddy_protocol::{
    Batch, BatchHeader, BrokerId, Coverage, FilterDigest, IdRun, Position, Timestamp,
};
use serde::{Deserialize, Serialize};

use super::retractions::RetractionRow;

/// A store, numbered by its broker. Numbers are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StoreId(pub u64);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StoreWrite {
    pub id: StoreId,
    /// Rises with each write of a store. A commit that has failed may be on disk all the same, and
    /// this keeps its retry from adding the items again.
    pub serial: u64,
    /// Its coverage includes `parts`, so a crash can neither skip nor repeat an item.
    pub row: StoreRow,
    pub parts: Vec<Part>,
    pub limits: StoreLimits,
    pub now: Timestamp,
    /// The retractions that it has yet to apply. Each write takes a step of that.
    pub retractions: Vec<RetractionRow>,
    /// The `end` of each search that is under way in a last-value store. What was the latest value then is kept for it.
    pub search_ends: Vec<u64>,
}

/// Items for a store.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Part {
    /// Their place, unless they are unplaced. With it comes a run of ids in which no other item
    /// matches the store's filter.
    pub place: Option<(BatchHeader, IdRun)>,
    /// When they were accepted, or a little later, by this broker's clock. For unplaced items it is
    /// only an upper bound.
    pub accepted: Timestamp,
    /// Whether they came live, and so after all of their origin's items that the store has.
    pub is_live: bool,
    pub items: Batch,
}

/// All that the core saves of a store, apart from its items.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoreRow {
    pub spec: StoreSpec,
    pub created: Timestamp,
    /// Whether it has once fetched all that it could.
    pub is_filled: bool,
    /// Whether it is a manager's copy that has not yet come whole.
    pub is_fetching: bool,
    pub gaps: u64,
    /// How far it knows each origin's items to go.
    pub expected: BTreeMap<BrokerId, Position>,
    /// All that it has been given, whether or not it has evicted that since.
    pub received: Coverage,
    /// What it would take, but is not meant to keep: that was accepted before it was created, or an
    /// operator has given it up.
    pub waived: Coverage,
    /// The holes that nobody could fill. Each has been counted in `gaps`.
    pub lost: Coverage,
    pub last_loss: Timestamp,
    /// The origins that were given up without a clean stop. Each has been counted too, unless the copies of
    /// its journal showed its last position.
    pub lost_origins: BTreeSet<BrokerId>,
    pub names: BTreeMap<BrokerId, String>,
    /// The number of the unplaced set that is made up of whichever unplaced items it has.
    pub own_set: u64,
    /// The extent's `unplaced_added` when the unplaced sets last took account of new items.
    pub unplaced_listed: u64,
    /// The stores at brokers of the first release that it has copied since its last gap.
    pub copied: BTreeSet<(BrokerId, FilterDigest)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoreLimits {
    pub bytes: u64,
    pub items: Option<u64>,
    pub age: Option<Duration>,
}

/// What a store holds. It numbers its items in the order of their arrival, and evicts them in the order
/// in which they were accepted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Extent {
    /// The serial of the last write.
    pub serial: u64,
    /// Every item's number is in this range. Evicted items leave numbers unused within it.
    pub numbers: Range<u64>,
    /// An item that it has under a second place counts in neither of these.
    pub items: u64,
    pub bytes: u64,
    pub unplaced_items: u64,
    /// How many unplaced items backfills have ever added.
    pub unplaced_added: u64,
    /// For each origin, the positions up to the highest that it has evicted.
    pub evicted: Coverage,
    pub has_evicted_unplaced: bool,
    /// How many items it has evicted, the latest publication time among them, and a number beyond
    /// theirs. A search goes by these to notice that it has lost items which it had yet to read.
    pub evictions: u64,
    pub evicted_until: Option<Timestamp>,
    pub evicted_below: u64,
    /// The limits under which it last evicted an item. It holds no more of the past than those
    /// allowed, even once they are raised.
    pub evicted_under: Option<StoreLimits>,
    /// A number beyond those of the items that its limits have evicted. Expired items do not count.
    pub dropped_below: u64,
    /// The serial of the last retraction that it has applied.
    pub retracted_upto: u64,
    /// While it applies later ones: the last of their serials, and the next number to look at.
    pub retracting: Option<(u64, u64)>,
    /// Whether it keeps only last values, and the `search_ends` of its last write.
    pub is_keyed: bool,
    pub search_ends: Vec<u64>,
}

impl Extent {
    /// Takes an item out of the counts.
    pub fn subtract(&mut self, bytes: usize, is_unplaced: bool) {
        self.items -= 1;
        self.bytes -= bytes as u64;
        self.unplaced_items -= u64::from(is_unplaced);
    }

    /// The coverage of a store with this extent, if it has been given `received`.
    pub fn held(&self, received: &Coverage, own_set: u64) -> Coverage {
        let mut held = received.clone().without(&self.evicted);
        if !self.keeps_whole_sets() {
            held.unplaced = (self.unplaced_items > 0).then_some(own_set).into_iter().collect();
        }
        held
    }

    /// Whether it still has all of every unplaced set that it has been given. An item that it has evicted
    /// under its place may be unplaced in another store, and is not taken again.
    pub fn keeps_whole_sets(&self) -> bool {
        !self.has_evicted_unplaced && self.evicted.is_empty()
    }
}
