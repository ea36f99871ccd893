//! The extensions about past items: ordered requests, histories, and what holders say that they hold.
//!
//! Apart from [`Order`], these types are plumbing between Eddy's own crates, and may change in any
//! release.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Identity, Query, Reading, Request};
use crate::{BrokerId, Coverage, ItemId, ItemRef, Position, RecordId, SubscriptionId, Timestamp};

/// The order of an answer: by the time of publication, and then by id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Order {
    /// The oldest item comes first.
    Oldest,
    /// The newest item comes first.
    Newest,
}

/// What an ordered answer is sorted by.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SortKey {
    /// When the item was published.
    pub published: Timestamp,
    /// Its id.
    pub id: ItemId,
}

impl SortKey {
    /// An item's key.
    #[inline]
    pub fn of(item: &ItemRef<'_>) -> Self {
        Self { published: item.published, id: item.id }
    }

    /// How this key compares with another in an order. `Less` means that it comes first.
    #[inline]
    pub fn compare(&self, other: &Self, order: Order) -> std::cmp::Ordering {
        match order {
            Order::Oldest => self.cmp(other),
            Order::Newest => other.cmp(self),
        }
    }
}

/// Which of a request's matches are wanted, and in which order.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Paging {
    /// With none, items come in any order.
    pub order: Option<Order>,
    /// Leave out the items that were published at this time or later.
    pub until: Option<Timestamp>,
    /// Leave out the items up to this one, in `order`.
    pub after: Option<SortKey>,
}

impl Paging {
    /// Whether an item is wanted.
    #[inline]
    pub fn wants(&self, key: SortKey) -> bool {
        let order = self.order.unwrap_or(Order::Oldest);
        self.until.is_none_or(|until| key.published < until)
            && self.after.is_none_or(|after| key.compare(&after, order).is_gt())
    }
}

/// A client's request, as [`Request::Ask`] with more to say.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ask {
    /// What it wants.
    pub query: Query,
    /// Which part of that, and in which order.
    pub paging: Paging,
    /// Makes the answer the history of a subscription.
    pub history: Option<HistoryAsk>,
}

/// Asks for the part of a subscription's stream that lies before its *start*, which is a position of
/// each origin. The subscription is then owed every later item, however long ago that was accepted.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HistoryAsk {
    /// The subscription, which has been confirmed or restored on this connection.
    pub subscription: SubscriptionId,
    /// The start that a broker has given before, if this continues a history that was cut short.
    pub start: Option<Vec<(BrokerId, Position)>>,
    /// The subscription is not owed items that were accepted longer ago than this.
    pub since: Option<Duration>,
}

/// A [`Request::Forward`] or [`Request::Seek`] between brokers, with more to say.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scoped {
    /// The request, which is sent alone over a link to a broker that knows no scopes.
    pub request: Request,
    /// The rest.
    pub scope: Scope,
}

/// What narrows a request between brokers.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Scope {
    /// Which matches are wanted, and in which order.
    pub paging: Paging,
    /// A holder leaves out the items that lie outside this. It sends all its unplaced items if this
    /// has any unplaced set.
    pub within: Option<Coverage>,
    /// Whether the journal at the end of the route is asked, and not a store.
    pub is_for_journal: bool,
}

/// What one holder has: a store, a journal, or a copy of a journal.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Holding {
    /// The number by which a [`Fetch`](super::Fetch) names it, in place of a session record's.
    pub id: RecordId,
    /// Its filter's text.
    pub filter: String,
    /// Its coverage.
    pub held: Coverage,
    /// What it is meant to keep, and lacks.
    pub holes: Coverage,
    /// What it is not meant to keep: it has evicted that, or that was gone before it was created.
    pub excused: Coverage,
    /// The origins of which it has evicted any items.
    pub evicted_origins: Vec<BrokerId>,
    /// The names of the origins in `holes`, which other brokers may have forgotten.
    pub names: Vec<(BrokerId, String)>,
    /// The latest publication time among the items that it has evicted.
    pub evicted_until: Option<Timestamp>,
    /// How long it has existed.
    pub age: Duration,
    /// If it is a copy of a journal, that journal's origin. A copy is stated only once it grows no more.
    pub copy_of: Option<BrokerId>,
}

impl Holding {
    /// About how much memory it holds.
    pub fn heap_bytes(&self) -> usize {
        let sets = [&self.held, &self.holes, &self.excused];
        self.filter.len()
            + sets.map(Coverage::heap_bytes).iter().sum::<usize>()
            + size_of_val(&self.evicted_origins[..])
            + self.names.iter().map(|one| size_of_val(one) + one.1.len()).sum::<usize>()
    }
}

/// What one broker's holders have. It is flooded to all brokers.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Statement {
    /// The broker.
    pub broker: BrokerId,
    /// Rises with each change, so that the newest statement wins.
    pub revision: u64,
    /// A reading of that broker's clock, no later than the time at which this frame was sent.
    pub clock: Reading,
    /// Its holders, as of that reading.
    pub holdings: Vec<Holding>,
}

/// A broker that is out of reach, and is still expected back.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Absence {
    /// The broker.
    pub identity: Identity,
    /// The filters of its stores.
    pub stores: Vec<String>,
    /// How long it has been out of reach.
    pub absent_for: Duration,
}

/// An operator's word that the overlay is to stop expecting something of a broker.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Forget {
    /// The broker's name.
    pub name: String,
    /// Whether only stores' holes in its items are given up. The broker may then be within reach.
    pub is_for_holes: bool,
    /// How long ago the operator said so. It applies to what was absent or missing by then.
    pub age: Duration,
}
