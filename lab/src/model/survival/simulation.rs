//! The system that the chain approximates, simulated event by event: every item, in every cache,
//! with every subscriber. Nothing takes time, and there is no network.

use std::collections::BTreeMap;

use foldhash::HashMap;
use indexmap::IndexMap;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, Poisson};

use super::{Lifetimes, Survival};

/// The limit on events and random draws, which is about three seconds of work.
const MOST_WORK: u64 = 20_000_000;
/// The run ends sooner once so many items have gone.
const ENOUGH_ITEMS: usize = 100_000;
/// If fewer items than this have gone by the limit, the estimate is too rough to give.
const FEWEST_ITEMS: usize = 300;

/// An item that some cache holds.
#[derive(Default)]
struct Item {
    published: f64,
    /// The number of its subscribers at each broker that has any.
    subscribers: HashMap<usize, u32>,
    /// Its key in each cache that holds it.
    keys: HashMap<usize, i64>,
}

struct System<'a> {
    model: &'a Survival,
    random: Xoshiro256PlusPlus,
    time: f64,
    work: u64,
    items: IndexMap<u64, Item, foldhash::fast::FixedState>,
    published: u64,
    /// Each broker's items by their keys. The least is at the bottom.
    caches: Vec<BTreeMap<i64, u64>>,
    /// Each subscriber's item and broker. The item may have gone.
    subscribers: Vec<(u64, usize)>,
    /// The lifetime of each item that has gone, in the order of their going.
    lifetimes: Vec<f64>,
}

/// Returns `None` if too few items come and go in the time that it may take.
pub(super) fn lifetimes(model: &Survival) -> Option<Lifetimes> {
    let mut system = System {
        model,
        random: Xoshiro256PlusPlus::seed_from_u64(0),
        time: 0.0,
        work: 0,
        items: IndexMap::default(),
        published: 0,
        caches: vec![BTreeMap::new(); model.brokers],
        subscribers: Vec::new(),
        lifetimes: Vec::new(),
    };
    // The warm-up lasts until the caches have turned over a few times.
    while system.lifetimes.len() <= 3 * system.items.len() + 10 {
        system.step().filter(|_| system.work < MOST_WORK / 2)?;
    }
    system.lifetimes.clear();
    let (began, mut item_seconds) = (system.time, 0.0);
    while system.work < MOST_WORK && system.lifetimes.len() < ENOUGH_ITEMS {
        item_seconds += system.items.len() as f64 * system.step()?;
    }
    let mut lifetimes = Some(system.lifetimes).filter(|all| all.len() >= FEWEST_ITEMS)?;
    lifetimes.sort_by(f64::total_cmp);
    // Little's law has far less noise than the mean of the lifetimes.
    let cached_per_second = model.rate * model.cached_share();
    Some(Lifetimes {
        mean: item_seconds / (system.time - began) / cached_per_second,
        percentiles: (1..100).map(|percent| lifetimes[lifetimes.len() * percent / 100]).collect(),
    })
}

impl System<'_> {
    /// Takes the next event, and returns how long it was in coming.
    fn step(&mut self) -> Option<f64> {
        let model = self.model;
        let arrivals = (self.items.len() * model.brokers) as f64 * model.arrivals();
        let departures = self.subscribers.len() as f64 / model.stay;
        let total = model.rate + arrivals + departures;
        let wait = self.random.sample::<f64, _>(Exp1) / total;
        self.time += wait;
        self.work += 1;
        match self.random.random::<f64>() * total {
            draw if draw < arrivals => self.arrive(),
            draw if draw < arrivals + departures => self.depart(),
            _ => self.publish(Poisson::new(model.intensity).ok()?),
        }
        Some(wait)
    }

    fn publish(&mut self, subscribers: Poisson<f64>) {
        self.published += 1;
        let id = self.published;
        for broker in 0..self.model.brokers {
            let count = self.random.sample(subscribers) as u32;
            self.work += 1 + u64::from(count);
            if count > 0 {
                let item = self
                    .items
                    .entry(id)
                    .or_insert_with(|| Item { published: self.time, ..Item::default() });
                item.subscribers.insert(broker, count);
                self.subscribers.extend((0..count).map(|_| (id, broker)));
                self.put(id, broker, self.top(broker));
            }
        }
    }

    fn arrive(&mut self) {
        let broker = self.random.random_range(0..self.model.brokers);
        let index = self.random.random_range(0..self.items.len());
        let Some((&id, item)) = self.items.get_index_mut(index) else { return };
        // A request reaches only the brokers that have a subscriber to the item.
        let is_found = item.keys.contains_key(&broker)
            || item.keys.keys().any(|holder| item.subscribers.contains_key(holder));
        *item.subscribers.entry(broker).or_default() += 1;
        self.subscribers.push((id, broker));
        if is_found {
            self.put(id, broker, self.top(broker));
        }
    }

    fn depart(&mut self) {
        let (id, broker) =
            self.subscribers.swap_remove(self.random.random_range(0..self.subscribers.len()));
        let Some(item) = self.items.get_mut(&id) else { return };
        let count = item.subscribers.entry(broker).or_default();
        *count -= 1;
        if *count == 0 {
            item.subscribers.remove(&broker);
            if item.keys.contains_key(&broker) {
                let bottom = self.caches[broker].first_key_value().map_or(0, |(key, _)| key - 1);
                self.put(id, broker, bottom);
            }
        }
    }

    fn top(&self, broker: usize) -> i64 {
        self.caches[broker].last_key_value().map_or(0, |(key, _)| key + 1)
    }

    /// Gives an item a new key in a cache, and evicts the bottom one if that overfills it.
    fn put(&mut self, id: u64, broker: usize, key: i64) {
        let cache = &mut self.caches[broker];
        if let Some(old) = self.items[&id].keys.insert(broker, key) {
            cache.remove(&old);
        }
        cache.insert(key, id);
        if cache.len() > self.model.cache
            && let Some((_, evicted)) = cache.pop_first()
        {
            let item = &mut self.items[&evicted];
            item.keys.remove(&broker);
            if item.keys.is_empty() {
                self.lifetimes.push(self.time - item.published);
                self.items.swap_remove(&evicted);
            }
        }
    }
}
