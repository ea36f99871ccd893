//! The top of the cache: items that have come in their publishers' order, and that nothing has
//! touched since. Under load most are evicted in the order in which they came, so a queue will do
//! for them, and they are spared the table of ids.

use std::collections::VecDeque;
use std::collections::hash_map::Entry::{Occupied, Vacant};

use eddy_protocol::{ItemId, PublisherId};
use foldhash::HashMap;

use super::order::Entry;

#[derive(Default)]
pub(super) struct Fresh {
    queue: VecDeque<(ItemId, Entry)>,
    /// For each publisher, the sequence numbers that all its items here lie between.
    spans: HashMap<PublisherId, (u64, u64)>,
}

impl Fresh {
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn oldest(&self) -> Option<&Entry> {
        self.queue.front().map(|(_, entry)| entry)
    }

    #[inline]
    pub fn may_contain(&self, id: ItemId) -> bool {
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

    /// Gives back the room of a burst that is over.
    pub fn shrink(&mut self) {
        if self.queue.capacity() > 4 * self.queue.len() {
            self.queue.shrink_to(2 * self.queue.len());
        }
    }
}
