//! What happened in a run, as plain facts: what apps did and saw, and what crossed the wires.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_client::status::Status;
use eddy_client::{Gap, ItemId, Reach, Source};
use eddy_protocol::BrokerId;

use super::plan::{Interest, Topic};

/// One broker from a start to the crash or stop that follows: an index into [`Log::runs`].
pub(crate) type RunId = usize;

#[derive(Default)]
pub(crate) struct Log {
    pub runs: Vec<Run>,
    pub items: BTreeMap<ItemId, Published>,
    pub subscriptions: Vec<Subscribed>,
    pub requests: Vec<Requested>,
    /// When changes had settled.
    pub calm: Option<Duration>,
    /// The texts of the filters that stood on each link then, by sender and receiver.
    pub standing: BTreeMap<(usize, usize), Vec<String>>,
    /// Each broker's status, at intervals.
    pub statuses: Vec<(Duration, usize, Status)>,
    /// And once everybody had left.
    pub last_statuses: Vec<Status>,
    pub frames: u64,
    pub faults: u64,
    pub resumes: u64,
}

pub(crate) struct Run {
    pub broker: usize,
    pub id: Option<BrokerId>,
    pub started: Duration,
    pub ended: Option<Duration>,
    /// The runs that working links joined it to when it first acknowledged an item.
    pub witnesses: Option<BTreeSet<RunId>>,
}

pub(crate) struct Published {
    pub topic: Topic,
    pub at: Duration,
    /// Each broker that it was handed to, and when.
    pub handed_to: Vec<(RunId, Duration)>,
    pub acknowledged: Option<(RunId, Duration)>,
    pub was_refused: bool,
    /// Each broker that sent it live to a subscriber, and so has cached it, and when.
    pub delivered_by: Vec<(RunId, Duration)>,
    /// Each link that it crossed live.
    pub crossings: Vec<(usize, usize)>,
}

pub(crate) struct Subscribed {
    pub client: usize,
    pub interest: Interest,
    pub with_history: bool,
    pub called: Duration,
    pub returned: Option<Duration>,
    /// Whether it was ended before the overlay was calm.
    pub was_dropped: bool,
    /// Its client's broker when the overlay was calm.
    pub calm_at: Option<usize>,
    /// The longest that its client went without a broker.
    pub longest_absence: Duration,
    pub events: Vec<Seen>,
}

#[derive(Debug)]
pub(crate) enum Seen {
    Item(ItemId, Source),
    /// With the time at which the app read it.
    Gap(Gap, Duration),
}

pub(crate) struct Requested {
    pub interest: Interest,
    pub reach: Reach,
    pub is_first: bool,
    pub began: Duration,
    pub items: Vec<ItemId>,
    pub ended: Option<Ended>,
}

pub(crate) struct Ended {
    pub at: Duration,
    pub is_complete: bool,
    pub brokers: usize,
}
