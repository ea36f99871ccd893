//! Sorting more items than fit in memory, a page at a time. Each pass over the items keeps those that
//! come first, and the next pass leaves out all up to the last of them.

use std::ops::Range;

use eddy_protocol::frame::{Order, SortKey};
use eddy_protocol::{Batch, BatchBuilder};

/// The items that come first among those offered. Each has a tag, which is the caller's own.
pub struct Page<T> {
    order: Order,
    most_items: usize,
    most_bytes: usize,
    entries: Vec<(SortKey, T, Range<usize>)>,
    encodings: Vec<u8>,
    /// The page ends here, since it is full or the caller has said so.
    last: Option<SortKey>,
    least_left_out: Option<T>,
}

impl<T: Copy + Ord> Page<T> {
    /// It takes up to twice its limits in memory, and always holds one item.
    pub fn new(order: Order, most_items: usize, most_bytes: usize) -> Self {
        let (entries, encodings, last, least_left_out) = Default::default();
        let most_items = most_items.max(1);
        Self { order, most_items, most_bytes, entries, encodings, last, least_left_out }
    }

    /// The key at which the page ends, if there may be more beyond it.
    pub fn last(&self) -> Option<SortKey> {
        self.last
    }

    /// The least tag among the items that did not fit.
    pub fn least_left_out(&self) -> Option<T> {
        self.least_left_out
    }

    pub fn is_full(&self) -> bool {
        self.entries.len() >= self.most_items || self.encodings.len() >= self.most_bytes
    }

    pub fn is_beyond_end(&self, key: SortKey) -> bool {
        self.last.is_some_and(|last| key.compare(&last, self.order).is_gt())
    }

    pub fn offer(&mut self, key: SortKey, tag: T, encoded: &[u8]) {
        if self.is_beyond_end(key) {
            return self.leave_out(tag);
        }
        let start = self.encodings.len();
        self.encodings.extend_from_slice(encoded);
        self.entries.push((key, tag, start..self.encodings.len()));
        if self.entries.len() / 2 > self.most_items || self.encodings.len() / 2 > self.most_bytes {
            self.trim();
        }
    }

    /// Ends the page at a key, unless it ends sooner.
    pub fn end_at(&mut self, key: SortKey) {
        if !self.is_beyond_end(key) {
            self.last = Some(key);
        }
    }

    fn leave_out(&mut self, tag: T) {
        self.least_left_out = Some(self.least_left_out.map_or(tag, |least| least.min(tag)));
    }

    /// Sorts the items, and drops repeats and those that do not fit.
    pub fn trim(&mut self) {
        let (order, all) = (self.order, std::mem::take(&mut self.encodings));
        let mut entries = std::mem::take(&mut self.entries);
        entries.sort_by(|a, b| a.0.compare(&b.0, order));
        entries.dedup_by_key(|(key, ..)| *key);
        for (key, tag, place) in entries {
            if let Some(&(last, ..)) = self.entries.last().filter(|_| self.is_full()) {
                self.end_at(last);
            }
            if self.is_beyond_end(key) {
                self.leave_out(tag);
                continue;
            }
            let start = self.encodings.len();
            self.encodings.extend_from_slice(&all[place]);
            self.entries.push((key, tag, start..self.encodings.len()));
        }
    }

    /// Takes the items out, in order. All those of one batch have the same `kind`.
    pub fn take_batches<K: PartialEq>(&mut self, kind: impl Fn(T) -> K) -> Vec<(K, Batch)> {
        self.trim();
        let mut batches: Vec<(K, BatchBuilder)> = Vec::new();
        for (_, tag, place) in std::mem::take(&mut self.entries) {
            if batches.last().is_none_or(|(last, batch)| *last != kind(tag) || batch.is_full()) {
                batches.push((kind(tag), BatchBuilder::default()));
            }
            batches.last_mut().into_iter().for_each(|(_, batch)| {
                batch.push_encoded(&self.encodings[place.clone()]);
            });
        }
        self.encodings = Vec::new();
        batches.into_iter().map(|(kind, batch)| (kind, batch.finish())).collect()
    }
}
