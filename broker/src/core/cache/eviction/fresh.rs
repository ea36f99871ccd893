//! A fast path for eviction policies: a plain queue of the items that came in their publishers'
//! order, and that nothing has touched since. Under load most items are evicted straight from here,
//! and so never cost an insertion into a policy's hash table.

use std::collections::VecDeque;
use std::collections::hash_map::Entry::{Occupied, Vacant};

use eddy_protocol::{ItemId, PublisherId};
use foldhash::HashMap;

use super::Entry;
use crate::core::cache::arrivals::ArrivalId;

#[derive(Default)]
pub struct Fresh {
    queue: VecDeque<(ItemId, Entry)>,
    /// For each publisher, the sequence numbers that all its items here lie between.
    spans: HashMap<PublisherId, (u64, u64)>,
}

impl Fresh {
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    #[inline]
    fn may_contain(&self, id: ItemId) -> bool {
        self.spans
            .get(&id.publisher)
            .is_some_and(|&(low, high)| (low..=high).contains(&id.sequence))
    }

    /// Takes an item, unless a later one of its publisher's is here.
    #[inline]
    pub fn push(&mut self, id: ItemId, entry: Entry) -> bool {
        match self.spans.entry(id.publisher) {
            Occupied(span) if id.sequence <= span.get().1 => return false,
            Occupied(span) => span.into_mut().1 = id.sequence,
            Vacant(span) => _ = span.insert((id.sequence, id.sequence)),
        }
        self.queue.push_back((id, entry));
        true
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<(ItemId, Entry)> {
        let (id, entry) = self.queue.pop_front()?;
        match self.spans.entry(id.publisher) {
            Occupied(span) if id.sequence == span.get().1 => _ = span.remove(),
            span => _ = span.and_modify(|(low, _)| *low = id.sequence + 1),
        }
        Some((id, entry))
    }

    /// Hands every item to `take`, oldest first.
    pub fn drain_all(&mut self, mut take: impl FnMut(ItemId, Entry)) {
        while let Some((id, entry)) = self.pop() {
            take(id, entry);
        }
    }

    /// Hands over the oldest items, until `id` cannot be among those that are left.
    #[inline]
    pub fn drain_through(&mut self, id: ItemId, mut take: impl FnMut(ItemId, Entry)) {
        while self.may_contain(id)
            && let Some((id, entry)) = self.pop()
        {
            take(id, entry);
        }
    }

    /// Hands over the items that arrived before `next`, so that no later call has many to move at
    /// once. It also frees the memory of a burst that is over.
    pub fn drain_before(&mut self, next: ArrivalId, mut take: impl FnMut(ItemId, Entry)) {
        while self.queue.front().is_some_and(|(_, oldest)| oldest.arrival < next)
            && let Some((id, entry)) = self.pop()
        {
            take(id, entry);
        }
        if self.queue.capacity() > 4 * self.queue.len() {
            self.queue.shrink_to(2 * self.queue.len());
        }
    }
}
