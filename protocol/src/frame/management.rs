//! What brokers say when they manage their own copies and routes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{BrokerId, FilterDigest};

/// A publication from one broker to those that subscribe to its topic. It follows the same filters
/// down the tree as an item would, but no client, cache, journal or store sees it, and it may be lost.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Broadcast {
    /// Its publisher.
    pub from: BrokerId,
    /// How many links it has crossed.
    pub hops: u16,
    /// It is matched as an item with this one [attribute](Self::ATTRIBUTE).
    pub topic: String,
    /// [`BroadcastBody`], [sealed](crate::seal), so that brokers pass on kinds which they do not know.
    pub body: Vec<u8>,
}

impl Broadcast {
    /// The name that its topic has in filters.
    pub const ATTRIBUTE: &str = "eddy.bulletin";
}

/// What a [`Broadcast`] says. Each replaces the last of its kind from that broker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum BroadcastBody {
    /// A manager's copies, and whether it is changing them.
    Stock(ReplicaReport),
    /// How often a second its broker's clients ask for what each stored filter has.
    Demand(Vec<(FilterDigest, f32)>),
    /// The chair asks every manager for a bid in this round.
    Call(u64),
    /// How well a broker's cache answers first requests.
    Chances(HitRates),
    /// A kind from a later version.
    #[serde(other)]
    Unknown,
}

/// A manager's report on itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReplicaReport {
    /// How long until its next, at the most.
    pub interval: Duration,
    /// Whether it is in the middle of a change, so that no other should begin one.
    pub is_moving: bool,
    /// Its stores, apart from any that are going.
    pub replicas: Vec<Replica>,
}

/// One store, as a copy of its filter's items.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replica {
    /// Its filter.
    pub filter: FilterDigest,
    /// The size of its items.
    pub bytes: u64,
    /// How well it keeps them.
    pub keeping: RetentionLimits,
    /// The same, but no wider than the limits for which it last let an item go.
    pub depth: RetentionLimits,
    /// Whether it has been filled with all its broker's peers within reach.
    pub is_filled: bool,
    /// The brokers that went out of reach while it was filling from their stores.
    pub awaited: Vec<BrokerId>,
    /// It is owed the items that were accepted within this long before now.
    pub standing: Duration,
}

/// A store's limits, each at its greatest value if there is none, and whether it is on disk.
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
    /// The least that keeps all that either of two would.
    #[must_use]
    pub fn widest(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.max(other.bytes),
            items: self.items.max(other.items),
            age: self.age.max(other.age),
            is_durable: self.is_durable || other.is_durable,
        }
    }

    /// What both of two would keep.
    #[must_use]
    pub fn narrowest(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.min(other.bytes),
            items: self.items.min(other.items),
            age: self.age.min(other.age),
            is_durable: self.is_durable && other.is_durable,
        }
    }

    /// Whether it keeps all that another would, and as safely.
    pub fn covers(self, other: Self) -> bool {
        self.widest(other) == self
    }
}

/// From a broker that wants to give up a store, to another with the same filter: check that you have
/// all that mine holds, and say whether it is safe with you.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Migration {
    /// The sender's number for it.
    pub serial: u64,
    /// The store that is to go.
    pub replica: Replica,
}

/// A broker's report on its cache.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HitRates {
    /// How long until its next, at the most.
    pub interval: Duration,
    /// For the filters that have lately hit, in ascending order: the share that did, in 255ths.
    pub hits: Vec<(FilterDigest, u8)>,
}
