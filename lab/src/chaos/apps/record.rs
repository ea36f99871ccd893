//! What the clients of a run about apps did and saw.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use eddy_protocol::ItemId;

/// The value of an item's attribute `kind`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// From the vehicle, through its outbox. Its `x` is a key.
    Position,
    /// For the group, and for the subscription whose filter on `x` changes.
    Job,
    /// To be retracted.
    Secret,
    /// With a deadline.
    Order,
}

pub struct Published {
    pub kind: Kind,
    pub id: ItemId,
    pub x: i64,
    pub at: Duration,
    /// When its publisher was told that it is safe: by the broker, or by the outbox.
    pub safe_at: Option<Duration>,
    /// False while it is only in its publisher's memory, and if it was lost there.
    pub exists: bool,
}

/// The streams and answers that are checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stream {
    Positions,
    Fence,
    Orders,
    Wills,
    Calls,
    State,
    Jobs,
    FinalState,
    FinalSecrets,
}

pub struct Call {
    pub at: Duration,
    pub has_subscriber: bool,
    /// The `n` of the reply, or the error.
    pub outcome: Option<eddy_client::Result<i64>>,
}

#[derive(Default)]
pub struct Record {
    /// An item's attribute `n` is its index here.
    pub items: Vec<Published>,
    /// The brokers that each item was sent to.
    pub sent_to: BTreeMap<ItemId, BTreeSet<usize>>,
    /// The `n` of each item that arrived, and when it did.
    pub arrivals: BTreeMap<Stream, Vec<(usize, Duration)>>,
    pub gaps: Vec<(Stream, String)>,
    /// The requests that have ended as complete.
    pub complete: BTreeSet<Stream>,
    /// The fence's ranges of `x`, each with when the call that set it returned.
    pub fences: Vec<(RangeInclusive<i64>, Duration)>,
    /// When each job's first acknowledgement was confirmed to its worker.
    pub confirmed: BTreeMap<usize, Duration>,
    /// When a second home of the group last gave way to the first.
    pub merged: Option<Duration>,
    pub done: BTreeSet<usize>,
    pub failed: Option<BTreeSet<usize>>,
    /// When the retraction was last tried, and when it was answered.
    pub retraction_tried: Duration,
    pub retraction_answered: Option<Duration>,
    pub calls: Vec<Call>,
    /// Calls that were refused, or never returned.
    pub errors: Vec<String>,
}

impl Record {
    pub fn of(&self, kind: Kind) -> impl Iterator<Item = (usize, &Published)> {
        self.items.iter().enumerate().filter(move |(_, item)| item.kind == kind)
    }

    pub fn arrived(&self, stream: Stream) -> impl Iterator<Item = (usize, Duration)> {
        self.arrivals.get(&stream).into_iter().flatten().copied()
    }

    pub fn numbers(&self, stream: Stream) -> BTreeSet<usize> {
        self.arrived(stream).map(|(n, _)| n).collect()
    }
}
