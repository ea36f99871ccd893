//! A map from item ids that keeps each publisher's neighbouring items together, in short pages.
//!
//! The sessions' buffer has hundreds of thousands of items, which come and go in their publishers' order. Here that is a push at
//! the end of one page and a pop at the start of another, and the table of pages stays small enough for the processor's cache.

use std::collections::VecDeque;
use std::collections::hash_map::Entry::Occupied;

use eddy_protocol::{ItemId, PublisherId};
use foldhash::HashMap;

/// The sequence numbers that one page spans. It bounds what an item that comes out of order has to move.
const PAGE_ITEMS: u64 = 256;

/// Sorted by sequence number.
type Page<V> = VecDeque<(u64, V)>;

pub(super) struct IdMap<V> {
    pages: HashMap<(PublisherId, u64), Page<V>>,
    len: usize,
}

impl<V> Default for IdMap<V> {
    fn default() -> Self {
        Self { pages: HashMap::default(), len: 0 }
    }
}

impl<V> IdMap<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn contains(&self, id: ItemId) -> bool {
        self.len > 0 && self.pages.get(&page_of(id)).is_some_and(|page| find(page, id).is_ok())
    }

    #[inline]
    pub fn get_or_insert_with(&mut self, id: ItemId, new: impl FnOnce() -> V) -> &mut V {
        let page = self.pages.entry(page_of(id)).or_default();
        let place = find(page, id).unwrap_or_else(|place| {
            match place == page.len() {
                true => page.push_back((id.sequence, new())),
                false => page.insert(place, (id.sequence, new())),
            }
            self.len += 1;
            place
        });
        &mut page[place].1
    }

    /// Lets `should_go` change an item's value, and takes the item out if that returns true.
    #[inline]
    pub fn remove_if(&mut self, id: ItemId, should_go: impl FnOnce(&mut V) -> bool) -> Option<V> {
        let Occupied(mut entry) = self.pages.entry(page_of(id)) else { return None };
        let page = entry.get_mut();
        let place = find(page, id).ok().filter(|&place| should_go(&mut page[place].1))?;
        let (_, value) = if place == 0 { page.pop_front() } else { page.remove(place) }?;
        self.len -= 1;
        if page.is_empty() {
            entry.remove();
        } else if page.len() * 8 < page.capacity() {
            page.shrink_to_fit();
        }
        Some(value)
    }
}

#[inline]
fn page_of(id: ItemId) -> (PublisherId, u64) {
    (id.publisher, id.sequence / PAGE_ITEMS)
}

/// An item's place in its page, or else the place at which to insert it.
#[inline]
fn find<V>(page: &Page<V>, ItemId { sequence, .. }: ItemId) -> Result<usize, usize> {
    let Some((&(first, _), &(last, _))) = page.front().zip(page.back()) else { return Err(0) };
    if sequence > last {
        return Err(page.len());
    }
    let without_gaps = sequence.saturating_sub(first) as usize;
    match page.get(without_gaps) {
        Some(&(found, _)) if found == sequence => Ok(without_gaps),
        _ => page.binary_search_by_key(&sequence, |&(sequence, _)| sequence),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_holds_what_a_plain_map_does() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let (mut map, mut plain) = (IdMap::default(), BTreeMap::new());
        for step in 0..40_000_u32 {
            let (publisher, sequence) = (random.random_range(0..2), random.random_range(200..600));
            let id = ItemId { publisher: PublisherId(publisher), sequence };
            assert_eq!(map.contains(id), plain.contains_key(&id));
            // It fills and empties in turns.
            if random.random_bool(if step / 10_000 % 2 == 0 { 0.9 } else { 0.0 }) {
                assert_eq!(map.get_or_insert_with(id, || step), plain.entry(id).or_insert(step));
            } else if random.random_bool(0.1) {
                assert_eq!(map.remove_if(id, |_| false), None);
            } else {
                assert_eq!(map.remove_if(id, |_| true), plain.remove(&id));
            }
            assert_eq!(map.len(), plain.len());
        }
        plain.into_keys().for_each(|id| _ = map.remove_if(id, |_| true));
        assert!(map.pages.is_empty());
    }
}
