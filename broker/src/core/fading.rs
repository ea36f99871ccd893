//! Counts in which an event weighs less as it ages.

use std::borrow::Borrow;
use std::hash::Hash;
use std::time::Duration;

use eddy_protocol::Moment;
use foldhash::fast::RandomState;
use lru::LruCache;

/// Beyond this many, the key that was counted longest ago is forgotten.
pub(super) const MOST_KEYS: usize = 4096;

pub(super) struct Fading<K> {
    /// An event's weight falls by a factor of e in this time.
    memory: Duration,
    /// Each key's count, as it stood at its last event.
    counts: LruCache<K, (f64, Moment), RandomState>,
}

impl<K: Hash + Eq> Fading<K> {
    pub fn new(memory: Duration) -> Self {
        Self { memory, counts: LruCache::unbounded_with_hasher(RandomState::default()) }
    }

    pub fn count<Q>(&mut self, key: &Q, now: Moment)
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let (count, at) = self.counts.get_or_insert_mut_ref(key, || (0.0, now));
        (*count, *at) = (*count * faded(now.since(*at), self.memory) + 1.0, now);
        if self.counts.len() > MOST_KEYS {
            self.counts.pop_lru();
        }
    }

    pub fn get(&self, key: &K, now: Moment) -> f64 {
        self.counts.peek(key).map_or(0.0, |(count, at)| count * faded(now.since(*at), self.memory))
    }

    /// From the latest to be counted.
    pub fn iter(&self, now: Moment) -> impl Iterator<Item = (&K, f64)> {
        let counts = self.counts.iter();
        counts.map(move |(key, (count, at))| (key, count * faded(now.since(*at), self.memory)))
    }

    /// What a count is divided by to give a rate. That of a young table is spread over its life so far.
    pub fn seconds(&self, life: Duration) -> f64 {
        self.memory.as_secs_f64() * (1.0 - faded(life.max(Duration::from_secs(1)), self.memory))
    }
}

fn faded(age: Duration, memory: Duration) -> f64 {
    (-age.div_duration_f64(memory)).exp()
}
