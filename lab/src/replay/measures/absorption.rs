//! Absorption time: how long an item stays in at least one cache.
//!
//! A mean over the items that have left would omit the longest lived, and some policies keep those
//! for ever. So this uses Little's law: the total time that items spent cached within the window,
//! divided by the number that entered. Items that are still cached at the end count for their time
//! so far, and those already cached at the start make up for the rest.

use std::ops::Range;
use std::time::Duration;

use eddy_broker::core::CacheChange;
use eddy_client::ItemId;
use foldhash::{HashMap, HashSet};

pub(in crate::replay) struct Absorption {
    held: Vec<HashSet<ItemId>>,
    /// How many caches hold each item that any ever has.
    copies: HashMap<ItemId, u32>,
    alive: u64,
    window: Range<Duration>,
    /// Up to when `item_nanos` has been added up, and how many were alive then.
    counted: (Duration, u64),
    item_nanos: u128,
    entries: u64,
    /// Until an item has gone, the result would only tell the length of the run.
    has_any_gone: bool,
}

impl Absorption {
    pub fn new(brokers: usize) -> Self {
        Self {
            held: vec![HashSet::default(); brokers],
            copies: HashMap::default(),
            alive: 0,
            window: Duration::MAX..Duration::MAX,
            counted: (Duration::MAX, 0),
            item_nanos: 0,
            entries: 0,
            has_any_gone: false,
        }
    }

    pub fn begin(&mut self, window: Range<Duration>) {
        (self.counted, self.window) = ((window.start, self.alive), window);
    }

    pub fn note(&mut self, broker: usize, change: CacheChange, time: Duration) {
        self.count_up_to(time);
        match change {
            CacheChange::Entered(id) if self.held[broker].insert(id) => {
                let copies = self.copies.entry(id).or_default();
                *copies += 1;
                self.alive += u64::from(*copies == 1);
                self.entries += u64::from(*copies == 1 && self.window.contains(&time));
            }
            CacheChange::Left(id) if self.held[broker].remove(&id) => {
                let copies = self.copies.entry(id).or_default();
                *copies -= 1;
                self.alive -= u64::from(*copies == 0);
                self.has_any_gone |= *copies == 0 && self.window.contains(&time);
            }
            _ => {}
        }
    }

    /// A broker has gone, and its cache with it.
    pub fn empty(&mut self, broker: usize, time: Duration) {
        for id in self.held[broker].clone() {
            self.note(broker, CacheChange::Left(id), time);
        }
    }

    fn count_up_to(&mut self, time: Duration) {
        let time = time.min(self.window.end);
        if time > self.counted.0 {
            self.item_nanos += (time - self.counted.0).as_nanos() * u128::from(self.alive);
            self.counted = (time, self.alive);
        }
    }

    pub fn was_cached(&self, id: ItemId) -> bool {
        self.copies.contains_key(&id)
    }

    /// The mean in seconds over so many items, with zero for each that no cache took. It follows `finish`.
    pub fn over_all(&self, items: u64) -> Option<f64> {
        (items > 0 && self.has_any_gone).then(|| self.item_nanos as f64 / 1e9 / items as f64)
    }

    /// The mean in seconds, and how many items were alive at the end.
    pub fn finish(&mut self) -> (Option<f64>, u64) {
        self.count_up_to(self.window.end);
        let seconds = self.item_nanos as f64 / 1e9;
        (
            (self.entries > 0 && self.has_any_gone).then(|| seconds / self.entries as f64),
            self.counted.1,
        )
    }
}
