//! Back-pressure: which senders get no credit until which queues have drained.
//!
//! Only a sender whose items went into a full queue is held, so a slow subscriber does not slow
//! publishers that it has no interest in. Items never turn back on the tree, so holds form no cycle.

use std::collections::{BTreeMap, BTreeSet};

use crate::core::ids::ConnectionId;

#[derive(Default)]
pub struct Pressure {
    /// Each full queue, and the senders that wait for it.
    waiting: BTreeMap<ConnectionId, BTreeSet<ConnectionId>>,
    /// How many queues each held sender waits for.
    holds: BTreeMap<ConnectionId, usize>,
}

impl Pressure {
    pub fn hold(&mut self, sender: ConnectionId, queue: ConnectionId) {
        if self.waiting.entry(queue).or_default().insert(sender) {
            *self.holds.entry(sender).or_default() += 1;
        }
    }

    pub fn is_held(&self, sender: ConnectionId) -> bool {
        self.holds.contains_key(&sender)
    }

    pub fn is_holding(&self, queue: ConnectionId) -> bool {
        self.waiting.contains_key(&queue)
    }

    /// A queue has drained or gone. Returns the senders that now wait for nothing.
    pub fn release(&mut self, queue: ConnectionId) -> Vec<ConnectionId> {
        let mut free = Vec::new();
        for sender in self.waiting.remove(&queue).into_iter().flatten() {
            match self.holds.get_mut(&sender) {
                Some(holds) if *holds > 1 => *holds -= 1,
                _ => {
                    self.holds.remove(&sender);
                    free.push(sender);
                }
            }
        }
        free
    }
}
