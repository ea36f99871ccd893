//! The eviction hook (thesis 5.3.2): which item leaves a full cache.

mod fifo;
mod fresh;
mod lfu;
mod lru;
mod queue;
mod random;

use std::panic::UnwindSafe;

use eddy_protocol::ItemId;
use rand::Rng;

use super::arrivals::ArrivalId;

/// What a policy keeps for each cached item.
#[derive(Clone, Copy)]
pub struct Entry {
    pub arrival: ArrivalId,
    bytes: u32,
    /// For policies that count uses. It is here so that it outlasts a stay in the sessions' buffer.
    uses: u32,
}

impl Entry {
    pub fn new(arrival: ArrivalId, bytes: usize) -> Self {
        Self { arrival, bytes: bytes.try_into().expect("items are at most 64 MiB"), uses: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes as usize
    }
}

/// A policy holds the entry of every cached item, apart from those in the sessions' buffer.
pub trait Eviction: Send + UnwindSafe {
    fn len(&self) -> usize;

    /// Adds an item that has just arrived, and that is not here.
    fn insert(&mut self, id: ItemId, entry: Entry);

    /// Notes that an item has answered a request or has come again, and says whether it is here.
    fn record_use(&mut self, id: ItemId) -> bool;

    /// Takes an item out, because it has expired or is going into the sessions' buffer.
    fn remove(&mut self, id: ItemId) -> Option<Entry>;

    /// Takes out the item to evict. Any random choice must come from `random`, so that a simulation
    /// repeats.
    fn pop_victim(&mut self, random: &mut dyn Rng) -> Option<Entry>;

    /// Adds an item that comes back from the sessions' buffer, and so may be older than others here.
    fn reinsert(&mut self, id: ItemId, entry: Entry) {
        self.insert(id, entry);
    }

    /// Whether the cache should search for items to [`demote`](Self::demote).
    fn demotes(&self) -> bool {
        false
    }

    /// Notes that an item has lost its last subscriber at this broker.
    fn demote(&mut self, _id: ItemId) {}

    /// Called in the background, for bookkeeping that was put off. The items that arrived before
    /// `next` have been here for some time.
    fn maintain(&mut self, _next: ArrivalId) {}
}

/// The policy that `cache.replacement` names.
pub fn policy(name: &str) -> Box<dyn Eviction> {
    match name {
        "prt" => Box::new(lru::Lru::with_demotion()),
        "lru" => Box::<lru::Lru>::default(),
        "lfu" => Box::<lfu::Lfu>::default(),
        "fifo" => Box::<fifo::Fifo>::default(),
        "random" => Box::<random::Random>::default(),
        _ => unreachable!("the settings take no eviction policy {name:?}"),
    }
}
