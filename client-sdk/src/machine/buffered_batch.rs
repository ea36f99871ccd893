//! Delivered batches that wait for the app, and each reader's progress through one.

use std::sync::Arc;

use eddy_filter::varint;
use eddy_protocol::frame::Source;
use eddy_protocol::{Batch, Selection};

use crate::Delivery;

/// A batch, shared by the subscriptions that want any of it.
pub(super) struct BufferedBatch {
    pub items: Batch,
    pub source: Source,
    pub hops: u16,
    /// The credit to return once every reader has finished with the batch.
    pub cost: usize,
}

/// An iterator over the items of a buffered batch that one subscription or request wants.
#[derive(Clone)]
pub(super) struct BatchReader {
    batch: Arc<BufferedBatch>,
    wanted: Selection,
    left: usize,
    /// The next item's index in the batch, and its offset in bytes.
    position: usize,
    offset: usize,
}

impl BatchReader {
    pub fn new(batch: Arc<BufferedBatch>, wanted: Selection) -> Self {
        Self { batch, wanted, left: wanted.len(), position: 0, offset: 0 }
    }

    pub fn is_finished(&self) -> bool {
        self.left == 0
    }

    /// Drops this reader, and returns the credit that frees: the batch's cost for its last reader,
    /// and zero for the others.
    pub fn release(self) -> usize {
        Arc::into_inner(self.batch).map_or(0, |batch| batch.cost)
    }
}

impl Iterator for BatchReader {
    type Item = Delivery;

    #[inline]
    fn next(&mut self) -> Option<Delivery> {
        let BufferedBatch { items, source, hops, .. } = &*self.batch;
        while self.left > 0 {
            let (start, mut rest) = (self.offset, &items.bytes()[self.offset..]);
            if varint::take_slice(&mut rest).is_none() {
                break;
            }
            self.offset = items.bytes().len() - rest.len();
            self.position += 1;
            if self.wanted.contains(self.position - 1) {
                self.left -= 1;
                let encoded = items.bytes().slice(start..self.offset);
                return Some(Delivery { encoded, source: *source, hops: *hops });
            }
        }
        self.left = 0;
        None
    }
}
