//! LFU: evict the item that has been used least often, and of several the oldest.

use std::collections::{BTreeMap, HashMap};

use eddy_protocol::ItemId;
use rand::Rng;

use super::fresh::Fresh;
use super::{Entry, Eviction};
use crate::core::cache::arrivals::ArrivalId;
use crate::core::cache::hashing::ByRuns;

#[derive(Default)]
pub struct Lfu {
    /// These have never been used, and are younger than any in the table.
    fresh: Fresh,
    table: Table,
}

#[derive(Default)]
struct Table {
    entries: HashMap<ItemId, Entry, ByRuns>,
    by_uses: BTreeMap<(u32, ArrivalId), ItemId>,
}

impl Table {
    fn insert(&mut self, id: ItemId, entry: Entry) {
        self.entries.insert(id, entry);
        self.by_uses.insert((entry.uses, entry.arrival), id);
    }

    fn remove(&mut self, id: ItemId) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        self.by_uses.remove(&(entry.uses, entry.arrival));
        Some(entry)
    }
}

impl Eviction for Lfu {
    fn len(&self) -> usize {
        self.fresh.len() + self.table.entries.len()
    }

    fn insert(&mut self, id: ItemId, entry: Entry) {
        if !self.fresh.push(id, entry) {
            self.reinsert(id, entry);
        }
    }

    fn record_use(&mut self, id: ItemId) -> bool {
        let Some(entry) = self.remove(id) else { return false };
        self.table.insert(id, Entry { uses: entry.uses.saturating_add(1), ..entry });
        true
    }

    fn remove(&mut self, id: ItemId) -> Option<Entry> {
        self.fresh.drain_through(id, |id, entry| self.table.insert(id, entry));
        self.table.remove(id)
    }

    fn pop_victim(&mut self, _: &mut dyn Rng) -> Option<Entry> {
        match self.table.by_uses.first_key_value() {
            Some((&(uses, _), &id)) if uses == 0 || self.fresh.len() == 0 => self.table.remove(id),
            _ => self.fresh.pop().map(|(_, entry)| entry),
        }
    }

    fn reinsert(&mut self, id: ItemId, entry: Entry) {
        self.fresh.drain_all(|id, entry| self.table.insert(id, entry));
        self.table.insert(id, entry);
    }

    fn maintain(&mut self, next: ArrivalId) {
        self.fresh.drain_before(next, |id, entry| self.table.insert(id, entry));
    }
}
