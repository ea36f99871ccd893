//! An outbox's disk, in memory. A task takes effect whole or not at all.

use std::collections::BTreeMap;

use eddy_client::machine::{OutboxState, OutboxTask, StoredBatch};
use eddy_protocol::ItemId;

#[derive(Default)]
pub struct OutboxDisk {
    batches: BTreeMap<u64, StoredBatch>,
    pub state: OutboxState,
    /// The task that is under way.
    pub running: Option<OutboxTask>,
}

impl OutboxDisk {
    /// Finishes the task that is under way. Returns the ids that it has saved, and the batches that it has read.
    pub fn finish(&mut self) -> Option<(Vec<ItemId>, Vec<StoredBatch>)> {
        let (OutboxTask { append, remove_upto, take, .. }, mut saved) =
            (self.running.take()?, Vec::new());
        for stored in append {
            for (item, _) in stored.1.iter() {
                (self.state.last, self.state.last_published) = (item.id.sequence, item.published);
                saved.push(item.id);
            }
            self.batches.insert(self.state.last, stored);
        }
        (self.batches, self.state.removed) =
            (self.batches.split_off(&(remove_upto + 1)), remove_upto);
        // A few batches at a time, so that a backlog takes many reads.
        let read = take.into_iter().flat_map(|(after, _)| self.batches.range(after + 1..).take(4));
        let read = read.map(|(&last, stored)| {
            self.state.sent = self.state.sent.max(last);
            stored.clone()
        });
        Some((saved, read.collect()))
    }
}
