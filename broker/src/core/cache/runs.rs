//! A map from item ids that keeps each publisher's neighbouring items together, in short runs.
//!
//! The sessions' buffer has hundreds of thousands of items, which come and go in their publishers' order. Here that is a push at
//! the end of one run and a pop at the start of another, and the table of runs stays small enough for the processor's cache.

use std::collections::VecDeque;
use std::collections::hash_map::Entry::Occupied;

use eddy_protocol::{ItemId, PublisherId};
use foldhash::HashMap;

/// The sequence numbers that one run spans. It bounds what an item that comes out of order has to move.
const RUN_ITEMS: u64 = 256;

/// Sorted by sequence number.
type Run<V> = VecDeque<(u64, V)>;

pub(super) struct RunMap<V> {
    runs: HashMap<(PublisherId, u64), Run<V>>,
    len: usize,
}

impl<V> Default for RunMap<V> {
    fn default() -> Self {
        Self { runs: HashMap::default(), len: 0 }
    }
}

impl<V> RunMap<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn contains(&self, id: ItemId) -> bool {
        self.len > 0 && self.runs.get(&run_of(id)).is_some_and(|run| find(run, id).is_ok())
    }

    #[inline]
    pub fn get_or_insert_with(&mut self, id: ItemId, new: impl FnOnce() -> V) -> &mut V {
        let run = self.runs.entry(run_of(id)).or_default();
        let place = find(run, id).unwrap_or_else(|place| {
            match place == run.len() {
                true => run.push_back((id.sequence, new())),
                false => run.insert(place, (id.sequence, new())),
            }
            self.len += 1;
            place
        });
        &mut run[place].1
    }

    /// Lets `should_go` change an item's value, and takes the item out if that returns true.
    #[inline]
    pub fn remove_if(&mut self, id: ItemId, should_go: impl FnOnce(&mut V) -> bool) -> Option<V> {
        let Occupied(mut entry) = self.runs.entry(run_of(id)) else { return None };
        let run = entry.get_mut();
        let place = find(run, id).ok().filter(|&place| should_go(&mut run[place].1))?;
        let (_, value) = if place == 0 { run.pop_front() } else { run.remove(place) }?;
        self.len -= 1;
        if run.is_empty() {
            entry.remove();
        } else if run.len() * 8 < run.capacity() {
            run.shrink_to_fit();
        }
        Some(value)
    }
}

#[inline]
fn run_of(id: ItemId) -> (PublisherId, u64) {
    (id.publisher, id.sequence / RUN_ITEMS)
}

/// An item's place in its run, or else the place at which to insert it.
#[inline]
fn find<V>(run: &Run<V>, ItemId { sequence, .. }: ItemId) -> Result<usize, usize> {
    let Some((&(first, _), &(last, _))) = run.front().zip(run.back()) else { return Err(0) };
    if sequence > last {
        return Err(run.len());
    }
    let without_gaps = sequence.saturating_sub(first) as usize;
    match run.get(without_gaps) {
        Some(&(found, _)) if found == sequence => Ok(without_gaps),
        _ => run.binary_search_by_key(&sequence, |&(sequence, _)| sequence),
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
        let (mut runs, mut plain) = (RunMap::default(), BTreeMap::new());
        for step in 0..40_000_u32 {
            let (publisher, sequence) = (random.random_range(0..2), random.random_range(200..600));
            let id = ItemId { publisher: PublisherId(publisher), sequence };
            assert_eq!(runs.contains(id), plain.contains_key(&id));
            // It fills and empties in turns.
            if random.random_bool(if step / 10_000 % 2 == 0 { 0.9 } else { 0.0 }) {
                assert_eq!(runs.get_or_insert_with(id, || step), plain.entry(id).or_insert(step));
            } else if random.random_bool(0.1) {
                assert_eq!(runs.remove_if(id, |_| false), None);
            } else {
                assert_eq!(runs.remove_if(id, |_| true), plain.remove(&id));
            }
            assert_eq!(runs.len(), plain.len());
        }
        plain.into_keys().for_each(|id| _ = runs.remove_if(id, |_| true));
        assert!(runs.runs.is_empty());
    }
}
