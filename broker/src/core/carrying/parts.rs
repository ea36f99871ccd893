//! Large answers that are arriving in parts. What has come is kept when a link drops, so an answer that does not
//! fit one contact crosses in several.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};
use eddy_protocol::{Batch, ItemId};

const MOST_ITEMS: usize = 64;

/// Each item's id, its size, and its bytes so far. The one that was last offered comes last.
#[derive(Default)]
pub struct Parts(VecDeque<(ItemId, usize, BytesMut)>);

impl Parts {
    /// Notes that an item is about to be sent, and returns how much of it is here. The items that were offered
    /// longest ago are dropped, so that all would fit in `most_bytes` if they were whole.
    pub fn expect(&mut self, id: ItemId, size: usize, most_bytes: usize) -> usize {
        let so_far = self.remove(id).filter(|(own, _)| *own == size).unwrap_or_default().1;
        let received = so_far.len();
        self.0.push_back((id, size, so_far));
        while self.0.len() > MOST_ITEMS
            || self.0.iter().map(|(_, size, _)| size).sum::<usize>() > most_bytes
        {
            self.0.pop_front();
        }
        received
    }

    /// Two neighbours may send the same item at once, so a part may repeat what has come.
    pub fn receive(&mut self, id: ItemId, start: usize, bytes: &Bytes) {
        if let Some((_, size, so_far)) = self.0.iter_mut().find(|(own, ..)| *own == id)
            && let Some(new) = so_far.len().checked_sub(start).and_then(|known| bytes.get(known..))
            && so_far.len() + new.len() <= *size
        {
            so_far.extend_from_slice(new);
        }
    }

    /// Takes an item out, and returns it if it is whole.
    pub fn take(&mut self, id: ItemId) -> Option<Batch> {
        let (_, bytes) = self.remove(id).filter(|(size, bytes)| bytes.len() == *size)?;
        Batch::parse(bytes.freeze())
    }

    pub fn remove(&mut self, id: ItemId) -> Option<(usize, BytesMut)> {
        let place = self.0.iter().position(|(own, ..)| *own == id)?;
        self.0.remove(place).map(|(_, size, bytes)| (size, bytes))
    }
}
