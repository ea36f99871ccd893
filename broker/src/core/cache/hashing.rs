//! A hasher that puts consecutive item ids into adjacent slots of a table.
//!
//! The cache's tables are far larger than the processor's caches, and items come and go in runs of
//! one publisher. An ordinary hash costs a cache miss for each item. This one costs one for each run.

use std::hash::{BuildHasher, Hasher};

use foldhash::fast::RandomState;

const RUN_ITEMS: u64 = 8;

/// The table picks a slot by a hash's lowest bits, and tells slots apart by its highest seven.
const STEP: u64 = 1 | 1 << 57;

#[derive(Clone, Default)]
pub(super) struct ByRuns(RandomState);

impl BuildHasher for ByRuns {
    type Hasher = RunHasher;

    #[inline]
    fn build_hasher(&self) -> RunHasher {
        RunHasher { state: self.0.clone(), publisher: 0, sequence: 0 }
    }
}

/// An id hashes as its publisher and then its sequence number.
pub(super) struct RunHasher {
    state: RandomState,
    publisher: u64,
    sequence: u64,
}

impl Hasher for RunHasher {
    #[inline]
    fn write_u64(&mut self, word: u64) {
        self.publisher = std::mem::replace(&mut self.sequence, word);
    }

    fn write(&mut self, bytes: &[u8]) {
        self.write_u64(self.state.hash_one((self.publisher, bytes)));
    }

    #[inline]
    fn finish(&self) -> u64 {
        let run = self.state.hash_one((self.publisher, self.sequence / RUN_ITEMS));
        run.wrapping_add(self.sequence % RUN_ITEMS * STEP)
    }
}
