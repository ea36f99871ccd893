//! What came of a replay.

use std::collections::BTreeMap;
use std::time::Duration;

use indexmap::IndexMap;
use serde::Serialize;

use super::connectivity::Connectivity;
use super::measures::{Measure, Meters};
use super::verdict::Verdict;
use crate::client::{Failure, Record};
use crate::script::Script;

/// A replay that has finished.
pub struct Replay {
    /// Its counts and measures.
    pub summary: Summary,
    pub(crate) record: Record,
    /// The record's time at the script's zero.
    pub(crate) zero: Duration,
}

/// A replay's counts and measures, as `eddy replay --json` prints them.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The seed of its random choices.
    pub seed: u64,
    /// The value that each of the script's variables had.
    pub variables: BTreeMap<String, String>,
    /// How many brokers it had.
    pub brokers: usize,
    /// The script's length.
    pub duration_s: f64,
    /// Items that brokers acknowledged.
    pub published: u64,
    /// Items that clients received, by subscriptions and by requests.
    pub delivered: u64,
    /// Requests that were made.
    pub requests: u64,
    /// Those that did not end as complete.
    pub incomplete_requests: u64,
    /// Downloads of files that were begun.
    pub downloads: u64,
    /// Those that did not finish.
    pub failed_downloads: u64,
    /// Whether the verdict has no breach.
    pub promise_kept: bool,
    /// How it stands with the promise.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// Each measure, unless there was nothing to take it from.
    pub measures: IndexMap<Measure, Option<f64>>,
    /// Each client, by name.
    pub clients: IndexMap<String, ClientSummary>,
    /// Each broker's part in requests, by name.
    pub by_broker: IndexMap<String, BrokerSummary>,
    /// Each link, in the topology's order.
    pub links: Vec<LinkLoad>,
    /// In the simulator: how many frames, connections, time-outs and disk jobs brokers handled.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub broker_events: Option<u64>,
    /// In the simulator: what brokers said to each other besides items, requests, credit and pings.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub control: Option<Control>,
    /// What did not go as the script says.
    pub warnings: Vec<String>,
}

/// Control traffic over all links, from the warm-up to the end: link states, filters, watermarks, repairs, and what
/// caches tell each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Control {
    /// How many frames.
    pub frames: u64,
    /// Their size on the wire.
    pub bytes: u64,
    /// How often a link that was up left the tree, counted at each of its ends.
    pub tree_changes: u64,
}

/// One client's part in a replay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ClientSummary {
    /// Its items that brokers acknowledged.
    pub published: u64,
    /// Items that it received, by subscriptions and by requests.
    pub received: u64,
    /// Those of them that answered requests.
    pub responses: u64,
    /// Gap events.
    pub gaps: u64,
    /// How often it moved or came back.
    pub hand_overs: u64,
}

/// One broker's part in the requests after the warm-up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct BrokerSummary {
    /// Requests that searched its cache.
    pub lookups: u64,
    /// Those that found an item there.
    pub hits: u64,
    /// Requests that shared the answer to an identical one there.
    pub shared: u64,
}

/// The items that crossed a link after the warm-up, both ways together.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LinkLoad {
    /// The names of its brokers.
    pub between: [String; 2],
    /// Live items.
    pub items: u64,
    /// Items in answer to requests.
    pub responses: u64,
    /// Items from buffers and journals, for subscribers that had missed them.
    pub repairs: u64,
}

impl Replay {
    pub(super) fn new(
        script: &Script,
        record: Record,
        (meters, connectivity): (&mut Meters, &Connectivity<'_>),
        verdict: Verdict,
        zero: Duration,
    ) -> Self {
        let (topology, clients) = (script.topology(), count_by_client(&record));
        let links = topology.links().iter().zip(&meters.counters.links).map(|(link, load)| {
            let (between, [items, responses, repairs]) =
                (link.ends.map(|end| script.layout.name(end).into()), *load);
            LinkLoad { between, items, responses, repairs }
        });
        let incomplete = record.requests.iter().filter(|request| !request.is_complete());
        let downloads = || record.transfers.iter().filter(|one| one.content().is_none());
        let summary = Summary {
            seed: script.seed,
            variables: script.variables.clone(),
            by_broker: topology
                .nodes()
                .iter()
                .map(|node| node.name.clone())
                .zip(meters.counters.brokers.iter().copied())
                .collect(),
            brokers: topology.nodes().len(),
            duration_s: script.end.as_secs_f64(),
            published: clients.iter().map(|client| client.published).sum(),
            delivered: clients.iter().map(|client| client.received).sum(),
            requests: record.requests.len() as u64,
            incomplete_requests: incomplete.count() as u64,
            downloads: downloads().count() as u64,
            failed_downloads: downloads().filter(|one| one.download_time().is_none()).count()
                as u64,
            promise_kept: verdict.is_kept(),
            verdict,
            links: links.collect(),
            measures: meters.measure(&record, (topology, connectivity)),
            clients: script.clients.iter().cloned().zip(clients).collect(),
            broker_events: None,
            control: None,
            warnings: warnings(script, &record, meters),
        };
        Self { summary, record, zero }
    }
}

impl Summary {
    /// What kind of run it was, in a few words.
    pub fn headline(&self) -> String {
        let how = if self.broker_events.is_some() { "Simulated" } else { "Live" };
        let length = Duration::from_millis((self.duration_s * 1000.0).round() as u64);
        let (length, plural) =
            (humantime::format_duration(length), if self.brokers == 1 { "" } else { "s" });
        format!("{how} for {length} on {} broker{plural}, with seed {}", self.brokers, self.seed)
    }

    /// How it stands with the promise, in a sentence that also owns up to what was not delivered.
    pub fn conclusion(&self) -> String {
        let Verdict { gaps, missing_in_gaps, .. } = self.verdict;
        match (self.promise_kept, gaps) {
            (false, _) => "The promise broke.".into(),
            (true, 0) => "The promise held.".into(),
            (true, _) => format!(
                "The promise held. It did so with gaps ({gaps}), which own up to missing items ({missing_in_gaps})."
            ),
        }
    }

    /// Its counts, each with a label. The rare ones are left out while they are zero.
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let verdict = &self.verdict;
        let always = [
            ("Published", self.published),
            ("Delivered", self.delivered),
            ("Duplicates", verdict.duplicates),
            ("Out of order", verdict.out_of_order),
            ("Lost with no gap", verdict.lost),
            ("Gaps", verdict.gaps),
        ];
        let rare = [
            ("Missing within gaps", verdict.missing_in_gaps),
            ("Gaps with no cause", verdict.false_gaps),
            ("Unwanted", verdict.unwanted),
            ("Unanswered calls", verdict.unanswered),
            ("With no time or way to come", verdict.unsettled),
            ("Requests", self.requests),
            ("Incomplete requests", self.incomplete_requests),
            ("Downloads", self.downloads),
            ("Failed downloads", self.failed_downloads),
        ];
        always.into_iter().chain(rare.into_iter().filter(|(_, count)| *count > 0))
    }
}

fn count_by_client(record: &Record) -> Vec<ClientSummary> {
    let mut clients = vec![ClientSummary::default(); record.clients.len()];
    for item in &record.items {
        clients[item.client].published += u64::from(item.accepted.is_some());
    }
    for subscription in &record.subscriptions {
        clients[subscription.client].received += subscription.arrivals.len() as u64;
        clients[subscription.client].gaps += subscription.gaps.len() as u64;
    }
    for request in &record.requests {
        clients[request.client].received += request.arrivals.len() as u64;
        clients[request.client].responses += request.arrivals.len() as u64;
    }
    for (client, own) in clients.iter_mut().zip(&record.clients) {
        client.hand_overs = own
            .connections
            .iter()
            .filter(|connection| connection.hand_over_began.is_some())
            .count() as u64;
    }
    clients
}

fn warnings(script: &Script, record: &Record, meters: &Meters) -> Vec<String> {
    let mut warnings = Vec::new();
    let short =
        meters.counters.is_short_of_copies.iter().zip(0..).filter(|(is_short, _)| **is_short);
    let names: Vec<_> = short.map(|(_, broker)| script.layout.name(broker)).take(5).collect();
    if !names.is_empty() {
        warnings.push(format!(
            "these brokers ended with a store that has fewer than manager.copies: {names:?}"
        ));
    }
    if let Some(Failure { client, cause, .. }) = record.failures.first() {
        let (count, client) = (record.failures.len(), &script.clients[*client]);
        warnings.push(format!(
            "{count} of the script's calls failed; the first was by {client:?}: {cause}"
        ));
    }
    let mut failed = record
        .transfers
        .iter()
        .filter_map(|one| Some((&script.clients[one.client], one.failure()?)));
    if let Some((client, cause)) = failed.next() {
        let count = 1 + failed.count();
        warnings.push(format!(
            "{count} of the script's puts and gets failed; the first was by {client:?}: {cause}"
        ));
    }
    let waiting =
        record.clients.iter().zip(&script.clients).filter(|(client, _)| client.has_calls_left);
    let names: Vec<_> = waiting.map(|(_, name)| name).take(5).collect();
    if !names.is_empty() {
        warnings
            .push(format!("these clients ended with calls still waiting for a broker: {names:?}"));
    }
    let cut_off =
        record.clients.iter().zip(&script.clients).filter(|(client, _)| {
            client.is_busy && !client.is_connected() && !client.has_calls_left
        });
    let names: Vec<_> = cut_off.map(|(_, name)| name).take(5).collect();
    if !names.is_empty() {
        warnings.push(format!(
            "these clients ended with no broker, and `attach A or B` gives one to fail over to: {names:?}"
        ));
    }
    warnings
}
