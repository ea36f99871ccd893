//! Evict any item, each with the same chance. This is the usual baseline for other policies.

use eddy_protocol::ItemId;
use foldhash::HashMap;
use rand::{Rng, RngExt};

use super::{Entry, Eviction};

#[derive(Default)]
pub struct Random {
    entries: Vec<(ItemId, Entry)>,
    /// Where each item is in `entries`.
    indexes: HashMap<ItemId, usize>,
}

impl Eviction for Random {
    fn len(&self) -> usize {
        self.entries.len()
    }

    fn insert(&mut self, id: ItemId, entry: Entry) {
        self.indexes.insert(id, self.entries.len());
        self.entries.push((id, entry));
    }

    fn record_use(&mut self, id: ItemId) -> bool {
        self.indexes.contains_key(&id)
    }

    fn remove(&mut self, id: ItemId) -> Option<Entry> {
        let index = self.indexes.remove(&id)?;
        let (_, entry) = self.entries.swap_remove(index);
        if let Some(&(moved, _)) = self.entries.get(index) {
            self.indexes.insert(moved, index);
        }
        Some(entry)
    }

    fn pop_victim(&mut self, random: &mut dyn Rng) -> Option<Entry> {
        let index =
            (!self.entries.is_empty()).then(|| random.random_range(0..self.entries.len()))?;
        self.remove(self.entries[index].0)
    }
}

#[cfg(test)]
mod tests {
    use eddy_protocol::PublisherId;
    use rand::SeedableRng;
    use rand::rngs::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn each_item_is_as_likely_to_go_however_old_or_used() {
        let (mut random, mut evictions) = (Xoshiro256PlusPlus::seed_from_u64(0), [0; 4]);
        let id = |number| ItemId { publisher: PublisherId(1), sequence: number as u64 };
        for _ in 0..4000 {
            let mut policy = Random::default();
            // An entry's size serves as its label.
            (0..4).for_each(|number| policy.insert(id(number), Entry::new(<_>::default(), number)));
            policy.record_use(id(1));
            evictions[policy.pop_victim(&mut random).unwrap().bytes()] += 1;
        }
        assert!(evictions.iter().all(|count| (900..1100).contains(count)), "{evictions:?}");
    }
}
