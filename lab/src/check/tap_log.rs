//! The evidence that only a seeded run has: what crossed the wires, what brokers held, and a last
//! phase without faults in which the overlay has settled.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use eddy_client::ItemId;
use eddy_client::status::{Status, StoreStatus};
use eddy_protocol::{BrokerId, Position, RequestId};

use super::RunId;
use crate::oracle::Interest;

#[derive(Default)]
pub(crate) struct TapLog {
    /// One for each of the record's items, in the same order.
    pub traffic: Vec<Traffic>,
    /// Every request and history that reached a broker, in order.
    pub asks: Vec<Asked>,
    /// When the overlay had settled after the last fault.
    pub settled: Duration,
    /// The texts of the filters on each link at that time, by sender and receiver.
    pub link_filters: BTreeMap<(usize, usize), Vec<String>>,
    /// Each client's broker at that time.
    pub client_brokers: Vec<Option<usize>>,
    /// Each running broker's status at intervals, with the time and the broker's number.
    pub statuses: Vec<(Duration, usize, Status)>,
    /// At the same times, and at the end: the bytes of requests and answers at each broker that carried any.
    pub carried: Vec<(Duration, usize, usize)>,
    /// Each link in both directions, with a period in which it worked at every such interval.
    pub links: Vec<((usize, usize), Range<Duration>)>,
    /// For each direction of a link with a rate, the longest queue that a broker added items to, and when.
    pub longest_waits: BTreeMap<(usize, usize), (Duration, Duration)>,
    /// When the run ended. Every client had left by then.
    pub ended: Duration,
    /// Each running broker's status at that time.
    pub last_statuses: BTreeMap<usize, Status>,
    /// The brokers that then said that a store of theirs had a hole.
    pub with_holes: Vec<usize>,
    /// The items in each store's storage at that time, by its broker and filter.
    pub contents: BTreeMap<(usize, String), Vec<ItemId>>,
    /// The items that a store has taken without their places, from a cache or a narrower store.
    pub unplaced: BTreeSet<ItemId>,
    /// The stores in the brokers' settings.
    pub stores: Vec<PlannedStore>,
    /// Whether no cache has to evict an item.
    pub caches_have_room: bool,
    /// Each run that began a clean stop, and when.
    pub stops: BTreeMap<RunId, Duration>,
    /// When each client read slowly.
    pub slow_reading: Vec<(usize, Range<Duration>)>,
    /// The brokers at which a commit has failed.
    pub failed_disks: BTreeSet<usize>,
    /// The brokers whose disks have lost a piece of a file.
    pub damaged_disks: BTreeSet<usize>,
    /// The most bytes of pieces that each broker's disk had when statuses were sampled.
    pub most_piece_bytes: BTreeMap<usize, u64>,
    /// When each run last made a commit that succeeded.
    pub last_commits: BTreeMap<RunId, Duration>,
    /// Each broker whose data folder was restored, and the time from the backup to the restore.
    pub rollbacks: Vec<(usize, Range<Duration>)>,
}

/// A store in a broker's settings.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PlannedStore {
    pub broker: usize,
    pub interest: Interest,
    pub items: Option<u64>,
    pub age: Option<Duration>,
}

/// Where one item went.
#[derive(Clone, Default)]
pub(crate) struct Traffic {
    /// Each run that delivered it live to a subscriber, and so cached it, and when.
    pub delivered_by: Vec<(RunId, Duration)>,
    /// The sender and the receiver on each link that it crossed as a live item.
    pub crossings: Vec<(usize, usize)>,
    /// Its position at the run that acknowledged it, or that of a later item if its own was not seen.
    pub position: Option<Position>,
    /// When it last reached each broker with a store: from its publisher, live, or by repair.
    pub last_arrivals: Vec<(usize, Duration)>,
    /// The run that refused it, and when.
    pub refused: Option<(RunId, Duration)>,
}

/// A request or a history, as a broker received it.
pub(crate) struct Asked {
    pub client: usize,
    pub id: RequestId,
    pub filter: String,
    pub is_history: bool,
    pub standpoint: Standpoint,
    /// When the broker ended its answer.
    pub ended: Option<Duration>,
}

/// What a run of a broker had been told by some time.
pub(crate) struct Standpoint {
    pub run: RunId,
    pub at: Duration,
    /// The highest position of each other origin in the live items and watermarks.
    pub positions: BTreeMap<BrokerId, Position>,
    /// The other brokers' stores, each as its broker and filter.
    pub advertised: Vec<(BrokerId, String)>,
}

impl TapLog {
    /// Whether something that ended at `ended`, or never, was still going on when the overlay settled.
    pub fn lasted_until_settled(&self, ended: Option<Duration>) -> bool {
        ended.is_none_or(|ended| ended >= self.settled)
    }

    /// A store's status at the end, if its broker had the store.
    pub fn last_status(&self, store: &PlannedStore) -> Option<&StoreStatus> {
        let filter = store.interest.to_string();
        self.last_statuses.get(&store.broker)?.stores.iter().find(|one| one.filter == filter)
    }

    /// Whether links that worked throughout a period joined two brokers.
    pub fn were_joined(&self, [a, b]: [usize; 2], period: &Range<Duration>) -> bool {
        let lasts = |worked: &Range<_>| worked.start <= period.start && period.end <= worked.end;
        let links = self.links.iter().filter(|(_, worked)| lasts(worked));
        joined_to(a, &Vec::from_iter(links.map(|&(ends, _)| ends))).contains(&b)
    }

    /// Whether a restore undid what a broker had written at a time.
    pub fn was_rolled_back(&self, broker: usize, time: Duration) -> bool {
        self.rollbacks.iter().any(|(own, undone)| *own == broker && undone.contains(&time))
    }
}

/// The brokers that one can reach over some links, and that one itself.
pub(crate) fn joined_to(broker: usize, links: &[(usize, usize)]) -> BTreeSet<usize> {
    let (mut joined, mut frontier) = (BTreeSet::from([broker]), vec![broker]);
    while let Some(next) = frontier.pop() {
        let beyond = links.iter().filter(|&&(from, _)| from == next).map(|&(_, to)| to);
        frontier.extend(beyond.filter(|&to| joined.insert(to)));
    }
    joined
}
