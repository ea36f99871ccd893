//! The replacement policies: the order in which cached items are evicted.

use std::collections::BTreeMap;

use eddy_protocol::ItemId;
use lru::LruCache;

use super::Ticket;
use super::hashing::ByRuns;
use crate::settings::Replacement;

#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub ticket: Ticket,
    bytes: u32,
    uses: u32,
}

impl Entry {
    pub fn new(ticket: Ticket, bytes: usize) -> Self {
        Self { ticket, bytes: bytes.try_into().expect("items are at most 64 MiB"), uses: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes as usize
    }
}

pub(super) struct Order {
    policy: Replacement,
    /// Every item, from the top of the cache to the bottom. LFU ignores that order.
    entries: LruCache<ItemId, Entry, ByRuns>,
    /// Under LFU, every item by its uses and then its age.
    by_uses: BTreeMap<(u32, Ticket), ItemId>,
}

impl Order {
    pub fn new(policy: Replacement) -> Self {
        let entries = LruCache::unbounded_with_hasher(ByRuns::default());
        Self { policy, entries, by_uses: BTreeMap::new() }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn insert(&mut self, id: ItemId, entry: Entry) {
        self.entries.put(id, entry);
        if self.policy == Replacement::LeastFrequent {
            self.by_uses.insert((entry.uses, entry.ticket), id);
        }
    }

    /// Notes that an item was used, and says whether it is here at all.
    pub fn record_use(&mut self, id: ItemId) -> bool {
        match self.policy {
            Replacement::Priority | Replacement::LeastRecent => self.entries.get(&id).is_some(),
            Replacement::Oldest => self.entries.contains(&id),
            Replacement::LeastFrequent => {
                let Some(entry) = self.entries.peek_mut(&id) else { return false };
                self.by_uses.remove(&(entry.uses, entry.ticket));
                entry.uses = entry.uses.saturating_add(1);
                self.by_uses.insert((entry.uses, entry.ticket), id);
                true
            }
        }
    }

    pub fn demote(&mut self, id: ItemId) {
        self.entries.demote(&id);
    }

    pub fn remove(&mut self, id: ItemId) -> Option<Entry> {
        let entry = self.entries.pop(&id)?;
        self.by_uses.remove(&(entry.uses, entry.ticket));
        Some(entry)
    }

    pub fn pop_victim(&mut self) -> Option<Entry> {
        match self.by_uses.first_key_value() {
            Some((_, &least_used)) => self.remove(least_used),
            None => self.entries.pop_lru().map(|(_, entry)| entry),
        }
    }
}
