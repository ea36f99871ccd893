//! The evidence that only a seeded run has: what crossed the wires, what brokers held, and a last
//! phase without faults in which the overlay has settled.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_client::status::Status;

use super::RunId;
use crate::oracle::Interest;

#[derive(Default)]
pub(crate) struct TapLog {
    /// One for each of the record's items, in the same order.
    pub traffic: Vec<Traffic>,
    /// When the overlay had settled after the last fault.
    pub settled: Duration,
    /// The texts of the filters on each link at that time, by sender and receiver.
    pub link_filters: BTreeMap<(usize, usize), Vec<String>>,
    /// Each client's broker at that time.
    pub client_brokers: Vec<Option<usize>>,
    /// Each running broker's status at intervals, with the time and the broker's number.
    pub statuses: Vec<(Duration, usize, Status)>,
    /// Each broker's status once every client had left.
    pub last_statuses: Vec<Status>,
    /// The stores in the brokers' settings.
    pub stores: Vec<(usize, Interest)>,
    pub retention: Retention,
}

/// Where one item went as a live item.
#[derive(Clone, Default)]
pub(crate) struct Traffic {
    /// Each run that delivered it to a subscriber, and so cached it, and when.
    pub delivered_by: Vec<(RunId, Duration)>,
    /// The sender and the receiver on each link that it crossed.
    pub crossings: Vec<(usize, usize)>,
}

/// What brokers are sure to keep, given their settings and the faults.
#[derive(Default)]
pub(crate) struct Retention {
    /// No cache has to evict an item.
    pub caches_have_room: bool,
    /// No journal has to drop an item.
    pub journals_have_room: bool,
    /// Every item that was accepted stays in a journal to the end of the run.
    pub journals_last: bool,
}

impl TapLog {
    /// Whether something that ended at `ended`, or never, was still going on when the overlay settled.
    pub fn lasted_until_settled(&self, ended: Option<Duration>) -> bool {
        ended.is_none_or(|ended| ended >= self.settled)
    }

    /// How many items a store had at the end, if its broker had the store.
    pub fn items_in_store(&self, broker: usize, interest: Interest) -> Option<u64> {
        let mut stores = self.last_statuses[broker].stores.iter();
        stores.find(|store| store.filter == interest.to_string()).map(|store| store.items)
    }
}
