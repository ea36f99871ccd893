//! Delivered batches that wait for the app, and each reader's progress through one.

use std::sync::Arc;

use eddy_filter::varint;
use eddy_protocol::frame::Source;
use eddy_protocol::{Batch, BatchHeader, BrokerId, Position, Selection, Timestamp};

use crate::Delivery;
use crate::delivery::CallContext;
use crate::token::SavedBatch;

/// A batch, shared by the subscriptions that want any of it.
#[derive(Clone)]
pub(super) struct BufferedBatch {
    pub items: Batch,
    /// Only live batches have one.
    pub header: Option<BatchHeader>,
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

    /// The only reader of a batch, which wants all of it.
    pub fn whole(items: Batch, source: Source, hops: u16, cost: usize) -> Self {
        let wanted = Selection::first(items.len());
        Self::new(Arc::new(BufferedBatch { items, header: None, source, hops, cost }), wanted)
    }

    pub fn is_finished(&self) -> bool {
        self.left == 0
    }

    /// How many items it has yet to give.
    pub fn left(&self) -> usize {
        self.left
    }

    pub fn batch_bytes(&self) -> usize {
        self.batch.items.bytes().len()
    }

    pub fn has_cost(&self) -> bool {
        self.batch.cost > 0
    }

    /// A reader of the same items, which does not hold the batch's credit back.
    pub fn without_cost(self) -> Self {
        Self { batch: Arc::new(BufferedBatch { cost: 0, ..(*self.batch).clone() }), ..self }
    }

    /// Leaves out the items that were published at a time or later.
    pub fn keep_before(&mut self, until: Timestamp) {
        self.keep(self.batch.items.selection(|item| item.published < until));
    }

    /// Leaves out the items up to the position that `start_of` gives for their origin.
    pub fn keep_after(&mut self, start_of: impl FnOnce(BrokerId) -> Option<Position>) {
        let BufferedBatch { items, header: Some(header), .. } = &*self.batch else { return };
        if let Some(start) = start_of(header.origin).filter(|&at| at > header.start_of(items)) {
            self.keep(header.between(items, start, Position::END));
        }
    }

    fn keep(&mut self, items: Selection) {
        self.wanted = self.unread() & items;
        self.left = self.wanted.len();
    }

    fn unread(&self) -> Selection {
        self.wanted.iter().filter(|&index| index >= self.position).collect()
    }

    /// The items that it has yet to give.
    pub fn save(&self) -> SavedBatch {
        let BufferedBatch { items, source, hops, .. } = &*self.batch;
        SavedBatch { source: *source, hops: *hops, items: items.select(&self.unread()) }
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
                return Some(Delivery {
                    encoded,
                    source: *source,
                    hops: *hops,
                    call: CallContext::new(items.may_expire()),
                });
            }
        }
        self.left = 0;
        None
    }
}
