//! Messages for replica management and cache-aware routing.
//!
//! A *replica*, or copy, is one broker's store of a filter. A broker's *manager* decides which
//! replicas it keeps. One manager, the *coordinator*, lets the others make changes one at a time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{BrokerId, FilterDigest};

/// A message from one broker to all brokers that subscribe to its topic. It is routed down the tree
/// by filters, as an item is, but no client, cache, journal or store sees it, and it may be lost.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Broadcast {
    /// The sender.
    pub from: BrokerId,
    /// How many links it has crossed.
    pub hops: u16,
    /// The topic. Filters see the message as an item with this one [attribute](Self::ATTRIBUTE).
    pub topic: String,
    /// A [`BroadcastBody`], [sealed](crate::seal) so that brokers can forward kinds that they do
    /// not know.
    pub body: Vec<u8>,
}

impl Broadcast {
    /// The name of the attribute that holds the topic.
    pub const ATTRIBUTE: &str = "eddy.bulletin";
}

/// The content of a [`Broadcast`]. Each replaces the last of its kind from the same broker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum BroadcastBody {
    /// A replica report: a manager's replicas, and whether it is changing them.
    Stock(ReplicaReport),
    /// For each stored filter, how many requests a second the sender's clients make for its items.
    Demand(Vec<(FilterDigest, f32)>),
    /// The coordinator asks every manager for a bid in the round with this number.
    Call(u64),
    /// The hit rates of the sender's cache for first requests.
    Chances(HitRates),
    /// A kind from a later version.
    #[serde(other)]
    Unknown,
}

/// A manager's periodic report on the replicas that its broker holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReplicaReport {
    /// The longest time until the sender's next report.
    pub interval: Duration,
    /// Whether the manager is in the middle of a change, so that no other should begin one.
    pub is_moving: bool,
    /// Its broker's stores, apart from any that are migrating away.
    pub replicas: Vec<Replica>,
}

/// One store, as a copy of its filter's items.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replica {
    /// Its filter.
    pub filter: FilterDigest,
    /// The size of its items.
    pub bytes: u64,
    /// Its retention limits.
    pub keeping: RetentionLimits,
    /// The retention that its contents really meet: `keeping`, narrowed to the limits under which
    /// it last evicted an item. Raising a limit does not bring evicted items back.
    pub depth: RetentionLimits,
    /// Whether it has completed a backfill with all of its broker's peers within reach.
    pub is_filled: bool,
    /// The brokers that went out of reach while it was backfilling from their stores.
    pub awaited: Vec<BrokerId>,
    /// The age of its subscription: it should have every matching item that was accepted within
    /// this long before now.
    pub standing: Duration,
}

/// A store's retention limits, and whether it is on disk. A limit that is not set has its type's
/// greatest value.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct RetentionLimits {
    /// The most bytes of items.
    pub bytes: u64,
    /// The most items.
    pub items: u64,
    /// How long after their publication items are kept.
    pub age: Duration,
    /// Whether its broker has a data folder.
    pub is_durable: bool,
}

impl RetentionLimits {
    /// The smallest limits that keep everything that either `self` or `other` keeps.
    #[must_use]
    pub fn widest(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.max(other.bytes),
            items: self.items.max(other.items),
            age: self.age.max(other.age),
            is_durable: self.is_durable || other.is_durable,
        }
    }

    /// The limits that keep only what both `self` and `other` keep.
    #[must_use]
    pub fn narrowest(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.min(other.bytes),
            items: self.items.min(other.items),
            age: self.age.min(other.age),
            is_durable: self.is_durable && other.is_durable,
        }
    }

    /// Whether these limits keep everything that `other` keeps, and as durably.
    pub fn covers(self, other: Self) -> bool {
        self.widest(other) == self
    }
}

/// A request to migrate a store. A broker that wants to delete its replica sends this to the
/// *target*, a broker with another replica of the same filter. The target reads all of the sender's
/// items, checks that it has each, and answers with
/// [`Message::Inherited`](super::Message::Inherited).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Migration {
    /// The sender's number for this migration, which the answer repeats.
    pub serial: u64,
    /// The replica that the sender wants to delete.
    pub replica: Replica,
}

/// A broker's periodic report on how often its cache answers first requests.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HitRates {
    /// The longest time until the sender's next report.
    pub interval: Duration,
    /// Each filter that has had recent hits, with its hit rate in 255ths. The list is sorted by
    /// digest.
    pub hits: Vec<(FilterDigest, u8)>,
}
