//! The measures of what clients received, for what was published or begun from a time on.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_client::Source;
use eddy_deploy::topology::Topology;

use crate::client::{Arrival, Published, Record};

fn all(record: &Record, since: Duration) -> impl Iterator<Item = (&Arrival, &Published)> {
    let arrivals = record.subscriptions.iter().flat_map(|subscription| &subscription.arrivals);
    arrivals.filter_map(move |arrival| {
        Some((arrival, record.item(arrival.id).filter(|item| item.at >= since)?))
    })
}

fn live(record: &Record, since: Duration) -> impl Iterator<Item = (&Arrival, &Published)> {
    all(record, since).filter(|(arrival, _)| arrival.source == Source::Live)
}

/// The seconds from publication to each delivery, whether it came live or was made up for later.
pub(super) fn delays(record: &Record, since: Duration) -> impl Iterator<Item = f64> {
    all(record, since)
        .map(|(arrival, item)| milliseconds(arrival.at.saturating_sub(item.at)) / 1000.0)
}

/// Of the matching items that were published during each subscription: how many came, and how many there were.
/// An item counts only if `counts` holds for its acceptance and the subscription's index.
pub(super) fn delivered_and_wanted(
    record: &Record,
    since: Duration,
    counts: impl Fn((usize, Duration), usize) -> bool,
) -> (u64, u64) {
    let (mut delivered, mut wanted) = (0, 0);
    let first_from = |time| record.items.partition_point(|item| item.at < time);
    for (number, subscription) in record.subscriptions.iter().enumerate() {
        let first = first_from(subscription.called.max(since));
        let during = first..first_from(subscription.ended.unwrap_or(Duration::MAX)).max(first);
        let is_wanted = |index: &usize| {
            let item = &record.items[*index];
            item.accepted.is_some_and(|accepted| counts(accepted, number))
                && subscription.filter.matches(item.publication.item.attributes())
        };
        wanted += during.clone().filter(is_wanted).count() as u64;
        let came =
            subscription.arrivals.iter().filter_map(|arrival| record.item_indices.get(&arrival.id));
        delivered += came.filter(|index| during.contains(index) && is_wanted(index)).count() as u64;
    }
    (delivered, wanted)
}

/// The milliseconds from each request to its first item.
pub(super) fn request_latencies(record: &Record, since: Duration) -> impl Iterator<Item = f64> {
    let requests = record.requests.iter().filter(move |request| request.began >= since);
    requests.filter_map(|request| Some(milliseconds(request.arrivals.first()?.at - request.began)))
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

pub(super) fn latencies(record: &Record, since: Duration) -> impl Iterator<Item = f64> {
    live(record, since).map(|(arrival, item)| milliseconds(arrival.at.saturating_sub(item.at)))
}

/// For each live delivery from another broker, its hops over the fewest that the topology has.
pub(super) fn path_stretch(record: &Record, since: Duration, topology: &Topology) -> Vec<f64> {
    let mut fewest = BTreeMap::new();
    let stretches = live(record, since).filter_map(|(arrival, item)| {
        let (origin, _) = item.accepted.filter(|_| item.was_sent_once)?;
        let fewest =
            fewest.entry(origin).or_insert_with(|| topology.hops_from(origin))[arrival.broker];
        Some(f64::from(arrival.hops) / f64::from(fewest.filter(|&hops| hops > 0)?))
    });
    stretches.collect()
}

/// The length of each hand-over. It runs from the call to attach until the client has its session
/// and has received the last item that was published before the call.
pub(super) fn hand_overs(record: &Record, since: Duration) -> Vec<f64> {
    let ends = record
        .clients
        .iter()
        .map(|client| client.connections.iter().map(|connection| connection.from).collect());
    let mut ends: Vec<Vec<_>> = ends.collect();
    for subscription in &record.subscriptions {
        let connections = &record.clients[subscription.client].connections;
        for arrival in &subscription.arrivals {
            let begun = connections.partition_point(|connection| connection.from <= arrival.at);
            if let Some(connection) = begun.checked_sub(1)
                && record
                    .item(arrival.id)
                    .is_some_and(|item| Some(item.at) < connections[connection].hand_over_began)
            {
                let end = &mut ends[subscription.client][connection];
                *end = arrival.at.max(*end);
            }
        }
    }
    let connections = record
        .clients
        .iter()
        .flat_map(|client| &client.connections)
        .zip(ends.into_iter().flatten());
    connections
        .filter_map(|(connection, end)| {
            Some(milliseconds(end - connection.hand_over_began.filter(|&at| at >= since)?))
        })
        .collect()
}
