//! A batch that has arrived, and one reader's way through its share of it.

use std::sync::Arc;

use eddy_filter::varint;
use eddy_protocol::frame::Source;
use eddy_protocol::{Batch, Selection};

use crate::Delivery;

/// A batch, shared by the subscriptions that want any of it.
pub(super) struct Parcel {
    pub items: Batch,
    pub source: Source,
    pub hops: u16,
    /// The credit to return once all of them are done with it.
    pub cost: usize,
}

/// The items of a parcel that one reader has yet to see.
#[derive(Clone)]
pub(super) struct Share {
    parcel: Arc<Parcel>,
    wanted: Selection,
    left: usize,
    /// The next item's place in the batch, by count and in bytes.
    position: usize,
    offset: usize,
}

impl Share {
    pub fn new(parcel: Arc<Parcel>, wanted: Selection) -> Self {
        Self { parcel, wanted, left: wanted.len(), position: 0, offset: 0 }
    }

    pub fn is_finished(&self) -> bool {
        self.left == 0
    }

    /// Lets go of the parcel. The last reader to do so gets its cost, and the others nothing.
    pub fn release(self) -> usize {
        Arc::into_inner(self.parcel).map_or(0, |parcel| parcel.cost)
    }
}

impl Iterator for Share {
    type Item = Delivery;

    #[inline]
    fn next(&mut self) -> Option<Delivery> {
        let Parcel { items, source, hops, .. } = &*self.parcel;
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
