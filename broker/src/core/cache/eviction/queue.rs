//! Items in the order of their eviction, for the policies that only ever move one to either end.

use eddy_protocol::ItemId;
use lru::LruCache;

use super::Entry;
use super::fresh::Fresh;
use crate::core::cache::arrivals::ArrivalId;
use crate::core::cache::hashing::ByRuns;

/// The front is evicted first. The order is all of `table`, and then all of `fresh`.
pub struct Queue {
    table: LruCache<ItemId, Entry, ByRuns>,
    fresh: Fresh,
}

impl Default for Queue {
    fn default() -> Self {
        Self { table: LruCache::unbounded_with_hasher(ByRuns::default()), fresh: Fresh::default() }
    }
}

impl Queue {
    pub fn len(&self) -> usize {
        self.fresh.len() + self.table.len()
    }

    /// Adds an item that has just arrived.
    #[inline]
    pub fn push_new(&mut self, id: ItemId, entry: Entry) {
        if !self.fresh.push(id, entry) {
            self.push_back(id, entry);
        }
    }

    pub fn push_back(&mut self, id: ItemId, entry: Entry) {
        self.fresh.drain_all(|id, entry| _ = self.table.put(id, entry));
        self.table.put(id, entry);
    }

    #[inline]
    pub fn contains(&mut self, id: ItemId) -> bool {
        self.move_to_table(id);
        self.table.contains(&id)
    }

    pub fn move_to_back(&mut self, id: ItemId) {
        self.fresh.drain_all(|id, entry| _ = self.table.put(id, entry));
        self.table.promote(&id);
    }

    pub fn move_to_front(&mut self, id: ItemId) {
        self.move_to_table(id);
        self.table.demote(&id);
    }

    pub fn remove(&mut self, id: ItemId) -> Option<Entry> {
        self.move_to_table(id);
        self.table.pop(&id)
    }

    #[inline]
    pub fn pop_front(&mut self) -> Option<Entry> {
        let front = if self.table.is_empty() { self.fresh.pop() } else { self.table.pop_lru() };
        front.map(|(_, entry)| entry)
    }

    pub fn maintain(&mut self, next: ArrivalId) {
        self.fresh.drain_before(next, |id, entry| _ = self.table.put(id, entry));
    }

    #[inline]
    fn move_to_table(&mut self, id: ItemId) {
        self.fresh.drain_through(id, |id, entry| _ = self.table.put(id, entry));
    }
}
