//! Dropping the items whose deadlines have passed, on their way to a client.

use eddy_protocol::{Batch, Selection, Timestamp};

#[derive(Default)]
pub struct Deadlines {
    dropped: u64,
}

impl Deadlines {
    /// The items of a batch that are in time, if any is late. The log has the first that are late, and then ever fewer.
    #[inline]
    pub fn in_time(&mut self, items: &Batch, now: Timestamp) -> Option<Selection> {
        let kept = items.may_expire().then(|| items.selection(|item| !item.is_late(now)))?;
        let (late, before) = (items.len() - kept.len(), self.dropped);
        self.dropped += late as u64;
        if self.dropped.checked_ilog2() != before.checked_ilog2() {
            tracing::info!(
                so_far = self.dropped,
                "dropped items whose deadlines had passed; if they cannot have, compare the brokers' clocks"
            );
        }
        (late > 0).then_some(kept)
    }

    pub fn dropped(&self) -> u64 {
        self.dropped
    }
}
