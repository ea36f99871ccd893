//! Events in the order of their times. Those at one time keep the order in which they were queued.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::time::Duration;

struct Entry<T> {
    /// The time in nanoseconds in the high 64 bits, and the number of the entry in the low ones.
    key: u128,
    event: T,
}

pub(super) struct Queue<T> {
    entries: BinaryHeap<Entry<T>>,
    queued: u64,
}

impl<T> Queue<T> {
    pub fn push(&mut self, time: Duration, event: T) {
        self.queued += 1;
        self.entries.push(Entry { key: first_key(time) | u128::from(self.queued), event });
    }

    pub fn pop_before(&mut self, time: Duration) -> Option<(Duration, T)> {
        self.entries.peek().filter(|next| next.key < first_key(time))?;
        let Entry { key, event } = self.entries.pop()?;
        Some((Duration::from_nanos((key >> 64) as u64), event))
    }

    pub fn has_more_at(&self, time: Duration) -> bool {
        self.entries.peek().is_some_and(|next| next.key >> 64 == time.as_nanos())
    }
}

/// Times beyond five centuries all count as that.
fn first_key(time: Duration) -> u128 {
    time.as_nanos().min(u64::MAX.into()) << 64
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { entries: BinaryHeap::new(), queued: 0 }
    }
}

/// Reversed, since the heap pops its greatest entry first.
impl<T> Ord for Entry<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.key.cmp(&self.key)
    }
}

impl<T> PartialOrd for Entry<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Entry<T> {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl<T> Eq for Entry<T> {}
