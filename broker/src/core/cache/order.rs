//! The replacement policies: the order in which cached items are evicted.

use std::collections::BTreeMap;

use eddy_protocol::ItemId;
use lru::LruCache;

use super::Ticket;
use super::fresh::Fresh;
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
    /// These stand above all the entries. Whatever would upset that settles them first.
    fresh: Fresh,
    /// The other items, from the top of the cache to the bottom. LFU ignores that order.
    entries: LruCache<ItemId, Entry, ByRuns>,
    /// Under LFU, the entries by their uses and then their age.
    by_uses: BTreeMap<(u32, Ticket), ItemId>,
}

impl Order {
    pub fn new(policy: Replacement) -> Self {
        let entries = LruCache::unbounded_with_hasher(ByRuns::default());
        Self { policy, fresh: Fresh::default(), entries, by_uses: BTreeMap::new() }
    }

    pub fn len(&self) -> usize {
        self.fresh.len() + self.entries.len()
    }

    /// Puts an item that has just arrived at the top.
    #[inline]
    pub fn insert(&mut self, id: ItemId, entry: Entry) {
        if !self.fresh.push(id, entry) {
            self.reinsert(id, entry);
        }
    }

    /// Likewise for one that may have been here for some time.
    pub fn reinsert(&mut self, id: ItemId, entry: Entry) {
        self.settle_while(|_, _| true);
        self.enter(id, entry);
    }

    fn enter(&mut self, id: ItemId, entry: Entry) {
        self.entries.put(id, entry);
        if self.policy == Replacement::LeastFrequent {
            self.by_uses.insert((entry.uses, entry.ticket), id);
        }
    }

    fn settle_while(&mut self, test: impl Fn(&Fresh, &Entry) -> bool) {
        while self.fresh.oldest().is_some_and(|oldest| test(&self.fresh, oldest))
            && let Some((id, entry)) = self.fresh.pop()
        {
            self.enter(id, entry);
        }
    }

    /// Settles the items that came before a ticket, so that no later call has many to do at once.
    pub fn settle_before(&mut self, ticket: Ticket) {
        self.settle_while(|_, oldest| oldest.ticket < ticket);
        self.fresh.shrink();
    }

    /// Makes an item an entry, if it is here at all.
    #[inline]
    fn settle(&mut self, id: ItemId) {
        if self.fresh.may_contain(id) {
            self.settle_while(|fresh, _| fresh.may_contain(id));
        }
    }

    /// Notes that an item was used, and says whether it is here at all.
    #[inline]
    pub fn record_use(&mut self, id: ItemId) -> bool {
        self.settle(id);
        let Some(entry) = self.entries.peek_mut(&id) else { return false };
        match self.policy {
            Replacement::Priority | Replacement::LeastRecent => {
                self.settle_while(|_, _| true);
                self.entries.promote(&id);
            }
            Replacement::Oldest => {}
            Replacement::LeastFrequent => {
                self.by_uses.remove(&(entry.uses, entry.ticket));
                entry.uses = entry.uses.saturating_add(1);
                self.by_uses.insert((entry.uses, entry.ticket), id);
            }
        }
        true
    }

    pub fn demote(&mut self, id: ItemId) {
        self.settle(id);
        self.entries.demote(&id);
    }

    pub fn remove(&mut self, id: ItemId) -> Option<Entry> {
        self.settle(id);
        let entry = self.entries.pop(&id)?;
        self.by_uses.remove(&(entry.uses, entry.ticket));
        Some(entry)
    }

    #[inline]
    pub fn pop_victim(&mut self) -> Option<Entry> {
        let victim = match self.by_uses.first_key_value() {
            // A fresh item has no uses, and is younger than any entry.
            Some((&(1.., _), _)) if self.fresh.len() > 0 => None,
            Some((_, &least_used)) => return self.remove(least_used),
            None if self.entries.is_empty() => None,
            None => self.entries.pop_lru(),
        };
        victim.or_else(|| self.fresh.pop()).map(|(_, entry)| entry)
    }
}
