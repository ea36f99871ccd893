//! All that the checker knows of a run.

use std::fmt::{self, Display};
use std::ops::Range;
use std::time::Duration;

use eddy_broker::Settings;
use eddy_client::{Filter, ItemId, Source};
use eddy_protocol::BrokerId;
use foldhash::HashMap;

use super::TapLog;
use crate::client::{Arrival, Published, Record, Requested, Subscribed};
use crate::oracle::Interest;

pub(crate) struct Evidence<'a> {
    /// What the clients did and saw.
    pub record: &'a Record,
    pub client_names: &'a [String],
    pub brokers: Vec<&'a Settings>,
    /// Whether brokers have data folders, so that journals outlast a restart.
    pub is_durable: bool,
    pub runs: &'a [Run],
    /// One for each of the record's items, in the same order.
    pub intakes: &'a [Intake],
    pub allowed: Allowed,
    pub reachability: &'a dyn Reachability,
    /// The filters that the oracle understands, by their text.
    pub interests: HashMap<String, Interest>,
    /// The run lasted at least until this time.
    pub ended: Duration,
    pub tap: Option<&'a TapLog>,
}

/// An index into [`Evidence::runs`].
pub(crate) type RunId = usize;

/// One broker, from a start to the crash or stop that follows.
#[derive(Clone)]
pub(crate) struct Run {
    pub broker: usize,
    /// Only the tap learns this.
    pub id: Option<BrokerId>,
    pub started: Duration,
    pub ended: Option<Duration>,
    /// The runs that working links joined it to when it first acknowledged an item, and that so knew
    /// it as an origin.
    pub known_to: Option<Vec<RunId>>,
}

/// How an item entered the overlay.
#[derive(Clone, Default)]
pub(crate) struct Intake {
    /// Each run that its publisher sent it to, and when.
    pub sent_to: Vec<(RunId, Duration)>,
    /// Whether it may also have been sent to runs that are not listed.
    pub may_have_gone_elsewhere: bool,
    /// The run that acknowledged it, and when.
    pub accepted: Option<(RunId, Duration)>,
}

/// What the settings and faults of a run allow to happen without a breach.
pub(crate) struct Allowed {
    /// A broker that goes down may take items that it has accepted with it.
    pub lost_origins: bool,
    /// A call may exceed a broker's limits, and be refused.
    pub refused_calls: bool,
    /// A subscription may get items that were accepted up to this long before its call.
    pub early_items: Duration,
}

/// What the faults of a run did to the paths between its brokers.
pub(crate) trait Reachability {
    /// Whether, before a time, some broker went without a run for long enough to give it up.
    fn was_given_up(&self, run: &Run, before: Duration) -> bool;

    /// Whether two brokers are sure to have had a path between them throughout a stretch of time, and for long
    /// enough before it to know.
    fn were_joined(&self, brokers: [usize; 2], times: Range<Duration>) -> bool;

    /// The items that `origin` accepted up to this time had the time and a path to reach a
    /// subscription. `None` if no item had.
    fn due_before(&self, subscription: &Subscribed, origin: usize) -> Option<Duration>;
}

impl Run {
    pub fn new(broker: usize, started: Duration) -> Self {
        Self { broker, id: None, started, ended: None, known_to: None }
    }
}

impl Intake {
    /// The one run that it was sent to, if it is sure to have gone to no other.
    fn only_run(&self) -> Option<RunId> {
        let (first, _) = *self.sent_to.first().filter(|_| !self.may_have_gone_elsewhere)?;
        self.sent_to.iter().all(|&(run, _)| run == first).then_some(first)
    }
}

impl Evidence<'_> {
    /// Tests items against a filter. It uses the oracle where that understands the filter. Otherwise
    /// it evaluates the filter directly, without the index and the covering that brokers use.
    pub(super) fn matcher(&self, filter: &Filter) -> impl Fn(&Published) -> bool {
        let interest = self.interests.get(filter.text()).copied();
        move |item| match (interest, item.publication.topic) {
            (Some(interest), Some(topic)) => interest.matches(topic),
            _ => filter.matches(item.publication.item.attributes().view()),
        }
    }

    /// An item's index in the record, if it was published.
    pub(super) fn index_of(&self, id: ItemId) -> Option<usize> {
        self.record.item_indices.get(&id).copied()
    }

    pub(super) fn items(&self) -> impl Iterator<Item = (&Published, &Intake)> {
        self.record.items.iter().zip(self.intakes)
    }

    /// Each item's *order group*: the items that a publisher sent one after another to the same run,
    /// and to no other. The promise orders the items within a group. A group is numbered by the
    /// index of its first item.
    pub(super) fn order_groups(&self) -> Vec<Option<usize>> {
        let mut open = HashMap::default();
        let group_of = |(index, (item, intake)): (usize, (&Published, &Intake))| {
            let run = intake.only_run();
            let group = open.entry(item.id.publisher).or_insert((run, index));
            if group.0 != run {
                *group = (run, index);
            }
            run.map(|_| group.1)
        };
        self.items().enumerate().map(group_of).collect()
    }

    /// Whether an item came from a cache, or from a store that had no place for it. What caches add to a history is
    /// opportunistic, and has no place in the order.
    pub(super) fn is_unordered(&self, arrival: &Arrival) -> bool {
        let is_unplaced = || self.tap.is_some_and(|tap| tap.unplaced.contains(&arrival.id));
        arrival.source == Source::Cache || arrival.source == Source::Store && is_unplaced()
    }

    /// The times when a subscription's client had no broker, while the subscription was open.
    pub(super) fn absences(
        &self,
        subscription: &Subscribed,
    ) -> impl Iterator<Item = Range<Duration>> {
        let (called, ended) = (subscription.called, subscription.ended.unwrap_or(Duration::MAX));
        let absences = self.record.clients[subscription.client].absences();
        absences.filter(move |absence| absence.end > called && absence.start < ended)
    }

    /// How long a request may be carried, if it may be.
    pub(super) fn wait_of(&self, request: &Requested) -> Option<Duration> {
        let carrying = self.brokers.iter().filter(|broker| broker.routing.forwarding().is_some());
        let timeouts =
            carrying.map(|broker| broker.request.timeout).filter(|_| request.options.is_first);
        request.options.wait.or(timeouts.max())
    }

    /// Names a client's call in the description of a breach.
    pub(super) fn caller(&self, client: usize, filter: &Filter) -> impl Display {
        fmt::from_fn(move |formatter| match filter.text() {
            "" => write!(formatter, "{}", self.client_names[client]),
            text => write!(formatter, "{}, with {text}", self.client_names[client]),
        })
    }
}
