//! A table for reports that brokers repeat at intervals. It keeps each broker's latest, until that
//! broker stops sending them.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::{BrokerId, Moment};

/// A report is kept for this many of its sender's intervals, so that losing one or two changes nothing.
const INTERVALS: u32 = 3;

pub struct Reports<T>(BTreeMap<BrokerId, (Moment, T)>);

impl<T> Default for Reports<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> Reports<T> {
    pub fn insert(&mut self, from: BrokerId, now: Moment, interval: Duration, report: T) {
        self.0.insert(from, (now + interval.saturating_mul(INTERVALS), report));
    }

    pub fn get(&self, from: BrokerId) -> Option<&T> {
        self.0.get(&from).map(|(_, report)| report)
    }

    /// In the order of their senders' ids.
    pub fn iter(&self) -> impl Iterator<Item = (BrokerId, &T)> {
        self.0.iter().map(|(&from, (_, report))| (from, report))
    }

    pub fn forget(&mut self, now: Moment, is_reachable: impl Fn(BrokerId) -> bool) {
        self.0.retain(|&from, (until, _)| now < *until && is_reachable(from));
    }
}
