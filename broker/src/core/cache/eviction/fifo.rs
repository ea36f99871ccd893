//! FIFO: evict the item that came first, however it has been used.

use eddy_protocol::ItemId;
use rand::Rng;

use super::queue::Queue;
use super::{Entry, Eviction};
use crate::core::cache::arrivals::ArrivalId;

#[derive(Default)]
pub struct Fifo(Queue);

impl Eviction for Fifo {
    fn len(&self) -> usize {
        self.0.len()
    }

    fn insert(&mut self, id: ItemId, entry: Entry) {
        self.0.push_new(id, entry);
    }

    fn record_use(&mut self, id: ItemId) -> bool {
        self.0.contains(id)
    }

    fn remove(&mut self, id: ItemId) -> Option<Entry> {
        self.0.remove(id)
    }

    fn pop_victim(&mut self, _: &mut dyn Rng) -> Option<Entry> {
        self.0.pop_front()
    }

    fn reinsert(&mut self, id: ItemId, entry: Entry) {
        self.0.push_back(id, entry);
    }

    fn maintain(&mut self, next: ArrivalId) {
        self.0.maintain(next);
    }
}
