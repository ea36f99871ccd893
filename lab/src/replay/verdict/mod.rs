//! Holding a replay's record against the promise. It matches each item against each filter in the
//! plain way, and asks no broker what it thinks.

mod gaps;
mod missing;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use eddy_client::Filter;
use foldhash::{HashMap, HashSet};
use serde::Serialize;

use super::connectivity::Connectivity;
use super::record::{Arrival, Published, Record, Subscribed};
use crate::script::Script;

const MOST_BREACHES_NAMED: usize = 10;

/// How a replay stands with the promise. An item counts once for each subscription or request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// Items that came a second time.
    pub duplicates: u64,
    /// Items that came after a later one, from a publisher that had stayed at one broker.
    pub out_of_order: u64,
    /// Items that did not match, or that nobody had published.
    pub unwanted: u64,
    /// Gap events.
    pub gaps: u64,
    /// Those for which nothing in the script gave cause.
    pub false_gaps: u64,
    /// Items that never came, and that a gap owned up to.
    pub missing_in_gaps: u64,
    /// Items that never came, with no gap, though there was time and a way.
    pub lost: u64,
    /// Items that had no time or no way to come before their subscription or the script ended, and
    /// those under the promise's one exception.
    pub unsettled: u64,
    /// Calls that were never answered, though their broker was up.
    pub unanswered: u64,
    /// The first few ways in which the promise broke.
    pub breaches: Vec<String>,
}

impl Verdict {
    /// Whether the promise was kept.
    pub fn is_kept(&self) -> bool {
        self.breaches.is_empty()
    }
}

pub(super) struct Judge<'a> {
    script: &'a Script,
    record: &'a Record,
    connectivity: &'a Connectivity<'a>,
    patience: Duration,
    /// When each run of a broker, known by its start, first acknowledged an item.
    first_acceptances: BTreeMap<(usize, Duration), Duration>,
    verdict: Verdict,
}

/// How long a connected overlay may take to deliver: to find a dead link, to dial, and to repair.
pub(super) fn patience(script: &Script) -> Duration {
    let timeouts = script.layout.all_settings().map(|settings| settings.overlay.link_timeout);
    let topology = script.topology();
    let slowest = topology.links().iter().map(|link| link.delay).chain(script.delays()).max();
    let round_trips = slowest.unwrap_or_default() * 8 * topology.diameter();
    timeouts.max().unwrap_or_default().min(Duration::from_secs(60))
        + Duration::from_secs(2)
        + round_trips
}

pub(super) fn judge(script: &Script, record: &Record, connectivity: &Connectivity<'_>) -> Verdict {
    let (first_acceptances, verdict) = Default::default();
    let mut judge = Judge {
        script,
        record,
        connectivity,
        patience: patience(script),
        first_acceptances,
        verdict,
    };
    record.subscriptions.iter().for_each(|subscription| judge.subscription(subscription));
    for request in &record.requests {
        let who = (request.client, &request.filter);
        judge.arrivals(who, &request.arrivals, false);
        judge.call(who, request.is_complete.is_some(), "the request never ended");
    }
    let unacknowledged = record.clients.iter().enumerate().filter(|(_, client)| client.is_busy);
    for (client, _) in unacknowledged {
        let last = record.items.iter().rfind(|item| item.client == client);
        let is_answered = last.is_none_or(|item| item.accepted.is_some());
        judge.call((client, &Filter::everything()), is_answered, "an item was never acknowledged");
    }
    judge.verdict
}

/// A client, and the filter of its subscription or request.
type Who<'a> = (usize, &'a Filter);

impl Judge<'_> {
    fn breach(
        &mut self,
        counter: fn(&mut Verdict) -> &mut u64,
        (client, filter): Who<'_>,
        what: impl Display,
    ) {
        *counter(&mut self.verdict) += 1;
        if self.verdict.breaches.len() < MOST_BREACHES_NAMED {
            let (client, filter) = (&self.script.clients[client], filter.text());
            let with = if filter.is_empty() { String::new() } else { format!(", with {filter}") };
            self.verdict.breaches.push(format!("{client}{with}: {what}"));
        }
    }

    fn subscription(&mut self, subscription: &Subscribed) {
        let who = (subscription.client, &subscription.filter);
        let came = self.arrivals(who, &subscription.arrivals, true);
        self.verdict.gaps += subscription.gaps.len() as u64;
        for (at, gap) in &subscription.gaps {
            if !self.has_cause(gap, *at, subscription.client) {
                self.breach(|v| &mut v.false_gaps, who, format_args!("a gap with no cause: {gap}"));
            }
        }
        match subscription.returned {
            Some(returned) => self.missing(subscription, returned, &came),
            None => self.call(who, subscription.ended.is_some(), "subscribe never returned"),
        }
    }

    /// A call need be answered only if its client still has a broker.
    fn call(&mut self, who: Who<'_>, is_answered: bool, what: &str) {
        let stay = self.record.clients[who.0].stays.last();
        if !is_answered && stay.is_some_and(|stay| stay.to == Duration::MAX) {
            self.breach(|v| &mut v.unanswered, who, what);
        }
    }

    fn arrivals(&mut self, who: Who<'_>, arrivals: &[Arrival], is_ordered: bool) -> Came {
        let mut came = Came::default();
        for &Arrival { id, .. } in arrivals {
            let Some(item) = self.record.item(id).filter(|item| matches(who.1, item)) else {
                self.breach(|v| &mut v.unwanted, who, format_args!("{id} does not match"));
                continue;
            };
            if !came.items.insert(id) {
                self.breach(|v| &mut v.duplicates, who, format_args!("{id} came twice"));
            } else if let Some(stay) = stay_of(item).filter(|_| is_ordered) {
                let latest = came.latest.entry(stay).or_default();
                *latest = id.sequence.max(*latest);
                if id.sequence < *latest {
                    self.breach(|v| &mut v.out_of_order, who, format_args!("{id} is out of order"));
                }
            }
        }
        came
    }
}

/// What came on one stream.
#[derive(Default)]
struct Came {
    items: HashSet<eddy_client::ItemId>,
    /// The highest sequence number from each stay of each publisher.
    latest: HashMap<(usize, usize), u64>,
}

fn stay_of(item: &Published) -> Option<(usize, usize)> {
    Some((item.client, item.stay.filter(|_| item.is_ordered)?))
}

fn matches(filter: &Filter, item: &Published) -> bool {
    filter.matches(item.publication.item.attributes().view())
}
