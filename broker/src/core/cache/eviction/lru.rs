//! LRU: evict the item that has gone longest without being used. PRT is the same, except that an
//! item which loses its last subscriber here becomes the next to go.

use eddy_protocol::ItemId;
use rand::Rng;

use super::queue::Queue;
use super::{Entry, Eviction};
use crate::core::cache::arrivals::ArrivalId;

#[derive(Default)]
pub struct Lru {
    queue: Queue,
    demotes: bool,
}

impl Lru {
    pub fn with_demotion() -> Self {
        Self { demotes: true, ..Self::default() }
    }
}

impl Eviction for Lru {
    fn len(&self) -> usize {
        self.queue.len()
    }

    fn insert(&mut self, id: ItemId, entry: Entry) {
        self.queue.push_new(id, entry);
    }

    fn record_use(&mut self, id: ItemId) -> bool {
        let is_here = self.queue.contains(id);
        if is_here {
            self.queue.move_to_back(id);
        }
        is_here
    }

    fn remove(&mut self, id: ItemId) -> Option<Entry> {
        self.queue.remove(id)
    }

    fn pop_victim(&mut self, _: &mut dyn Rng) -> Option<Entry> {
        self.queue.pop_front()
    }

    fn reinsert(&mut self, id: ItemId, entry: Entry) {
        self.queue.push_back(id, entry);
    }

    fn demotes(&self) -> bool {
        self.demotes
    }

    fn demote(&mut self, id: ItemId) {
        self.queue.move_to_front(id);
    }

    fn maintain(&mut self, next: ArrivalId) {
        self.queue.maintain(next);
    }
}
