//! A counter for each key, in which an event's weight decays exponentially with its age.

use std::borrow::Borrow;
use std::hash::Hash;
use std::time::Duration;

use eddy_protocol::Moment;
use foldhash::fast::RandomState;
use lru::LruCache;

/// Beyond this many, the key that was counted longest ago is forgotten.
pub(super) const MOST_KEYS: usize = 4096;

pub struct DecayingCounter<K> {
    /// An event's weight falls by a factor of e in this time.
    memory: Duration,
    /// Each key's count, as it stood at its last event.
    counts: LruCache<K, (f64, Moment), RandomState>,
}

impl<K: Hash + Eq> DecayingCounter<K> {
    pub fn new(memory: Duration) -> Self {
        Self { memory, counts: LruCache::unbounded_with_hasher(RandomState::default()) }
    }

    pub fn count<Q>(&mut self, key: &Q, now: Moment)
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let (count, at) = self.counts.get_or_insert_mut_ref(key, || (0.0, now));
        (*count, *at) = (*count * decayed(now.since(*at), self.memory) + 1.0, now);
        if self.counts.len() > MOST_KEYS {
            self.counts.pop_lru();
        }
    }

    pub fn get(&self, key: &K, now: Moment) -> f64 {
        self.counts
            .peek(key)
            .map_or(0.0, |(count, at)| count * decayed(now.since(*at), self.memory))
    }

    /// Each key with its count, starting with the key that was counted last.
    pub fn iter(&self, now: Moment) -> impl Iterator<Item = (&K, f64)> {
        let counts = self.counts.iter();
        counts.map(move |(key, (count, at))| (key, count * decayed(now.since(*at), self.memory)))
    }

    /// The divisor that turns a count into events a second. It is smaller for a counter whose `life`
    /// is short, since that has seen only part of its memory's worth of events.
    pub fn seconds(&self, life: Duration) -> f64 {
        self.memory.as_secs_f64() * (1.0 - decayed(life.max(Duration::from_secs(1)), self.memory))
    }
}

fn decayed(age: Duration, memory: Duration) -> f64 {
    (-age.div_duration_f64(memory)).exp()
}
