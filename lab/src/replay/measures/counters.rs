//! Brokers' own counters, added up over the overlay. They start again with each run of a broker,
//! so they are read before it ends, and what counts is how far they have risen since the last reading.

use std::collections::BTreeMap;

use eddy_client::status::{Details, RequestsStatus, Status};
use eddy_deploy::topology::Topology;

use crate::replay::summary::BrokerSummary;

/// Live items, responses, and repairs.
type Load = [u64; 3];

#[derive(Clone, Default)]
struct Reading {
    requests: RequestsStatus,
    links: BTreeMap<usize, Load>,
    /// The requests sent on each link.
    link_requests: BTreeMap<usize, u64>,
    copies_fetched: u64,
    shared: u64,
}

pub(in crate::replay) struct Counters {
    last: Vec<Reading>,
    pub requests: RequestsStatus,
    /// Each broker's own part in requests.
    pub brokers: Vec<BrokerSummary>,
    /// What has crossed each link, both ways together.
    pub links: Vec<Load>,
    /// How often a request has crossed a link.
    pub requests_sent: u64,
    /// The copies that cache managers have fetched, if there are managers.
    pub copies_fetched: Option<u64>,
    /// Whether each broker, when last read, had a store with fewer than `manager.copies`.
    pub is_short_of_copies: Vec<bool>,
}

impl Counters {
    pub fn new(topology: &Topology) -> Self {
        Self {
            last: vec![Reading::default(); topology.nodes().len()],
            requests: RequestsStatus::default(),
            brokers: vec![BrokerSummary::default(); topology.nodes().len()],
            links: vec![Load::default(); topology.links().len()],
            requests_sent: 0,
            copies_fetched: None,
            is_short_of_copies: vec![false; topology.nodes().len()],
        }
    }

    pub fn begin(&mut self) {
        self.requests = RequestsStatus::default();
        self.brokers.fill(BrokerSummary::default());
        self.links.fill(Load::default());
        (self.requests_sent, self.copies_fetched) = (0, None);
    }

    pub fn restart(&mut self, broker: usize) {
        self.last[broker] = Reading::default();
        self.is_short_of_copies[broker] = false;
    }

    pub fn read(
        &mut self,
        broker: usize,
        (status, details): (&Status, &Details),
        topology: &Topology,
    ) {
        let (last, mut now) = (&mut self.last[broker], status.requests);
        let (own, mut before) = (&mut self.brokers[broker], last.requests);
        own.lookups += rise(&mut before.lookups, now.lookups);
        own.hits += rise(&mut before.hits, now.hits);
        self.is_short_of_copies[broker] = details.short_of_copies > 0;
        own.shared += rise(&mut last.shared, details.shared_requests);
        let counters = fields(&mut last.requests).into_iter().zip(fields(&mut now));
        for (total, (last, now)) in fields(&mut self.requests).into_iter().zip(counters) {
            *total += rise(last, *now);
        }
        if let Some(manager) = &status.manager {
            *self.copies_fetched.get_or_insert(0) +=
                rise(&mut last.copies_fetched, manager.fetched);
        }
        for &peer in topology.neighbours(broker) {
            let Some(link) = topology.link_between(broker, peer) else { continue };
            let Some(traffic) = status.link(&topology.nodes()[peer].name).map(|link| link.traffic)
            else {
                // The broker has forgotten the link, and will count from zero.
                last.links.remove(&link);
                last.link_requests.remove(&link);
                continue;
            };
            self.requests_sent +=
                rise(last.link_requests.entry(link).or_default(), traffic.requests_sent);
            let now = [traffic.items_sent, traffic.responses_sent, traffic.repairs_sent];
            let counters = last.links.entry(link).or_default().iter_mut().zip(now);
            self.links[link]
                .iter_mut()
                .zip(counters)
                .for_each(|(total, (last, now))| *total += rise(last, now));
        }
    }
}

/// How much a counter has risen. If it has fallen, it was reset, as a link's is after a long time
/// down.
pub(super) fn rise(last: &mut u64, now: u64) -> u64 {
    now.checked_sub(std::mem::replace(last, now)).unwrap_or(now)
}

fn fields(status: &mut RequestsStatus) -> [&mut u64; 6] {
    let RequestsStatus { lookups, hits, responses, skipped, dropped, dropped_hops } = status;
    [lookups, hits, responses, skipped, dropped, dropped_hops]
}
