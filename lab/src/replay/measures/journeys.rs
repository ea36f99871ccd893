//! Which items had a way to their subscribers, if links that are never up together count too. Such a path
//! through time is called a *journey*.
//!
//! This follows from the script alone. It takes every broker to carry everything, and a link to pass it all at once.

use std::time::Duration;

use crate::client::Record;
use crate::replay::connectivity::Connectivity;

/// For each subscription and each broker that accepted items: the latest time from which a journey leads from
/// that broker to the subscription's client, while it was subscribed.
pub(super) struct Journeys {
    origins: Vec<usize>,
    latest_starts: Vec<Vec<Option<Duration>>>,
}

impl Journeys {
    pub fn of(record: &Record, connectivity: &Connectivity<'_>, end: Duration) -> Self {
        let mut origins =
            Vec::from_iter(record.items.iter().filter_map(|item| Some(item.accepted?.0)));
        origins.sort_unstable();
        origins.dedup();
        // The last moment that each subscription spent on each connection.
        let mut visits = Vec::new();
        for (number, subscription) in record.subscriptions.iter().enumerate() {
            let ended = subscription.ended.unwrap_or(end);
            let connections = record.clients[subscription.client].connections.iter();
            let during = connections.filter(|one| one.from < ended && one.to > subscription.called);
            visits.extend(during.map(|one| (one.to.min(ended), one.broker, number)));
        }
        visits.sort_unstable();
        let (mut visits, mut at_brokers) = (visits.into_iter().peekable(), Vec::new());
        let mut latest_starts = vec![vec![None; origins.len()]; record.subscriptions.len()];
        for (epoch, partitions) in connectivity.during(Duration::ZERO..end) {
            at_brokers.resize(partitions.len(), vec![None; origins.len()]);
            // A partition is numbered by its first broker, which gathers what all of them have.
            let members = || {
                partitions
                    .iter()
                    .enumerate()
                    .filter_map(|(one, first)| Some((one, (*first)? as usize)))
            };
            for (broker, first) in members() {
                if let Ok([own, shared]) = at_brokers.get_disjoint_mut([broker, first]) {
                    keep_latest(shared, own.iter().copied());
                }
            }
            for (place, &origin) in origins.iter().enumerate() {
                partitions[origin]
                    .into_iter()
                    .for_each(|first| at_brokers[first as usize][place] = Some(epoch.end));
            }
            for (broker, first) in members() {
                if let Ok([own, shared]) = at_brokers.get_disjoint_mut([broker, first]) {
                    own.clone_from(shared);
                }
            }
            while let Some((time, broker, number)) = visits.next_if(|(time, ..)| *time <= epoch.end)
            {
                let starts =
                    at_brokers[broker].iter().map(|start| start.map(|start| start.min(time)));
                keep_latest(&mut latest_starts[number], starts);
            }
        }
        Self { origins, latest_starts }
    }

    /// Whether an item that a broker accepted at a time could reach a subscription.
    pub fn exists(&self, (origin, accepted): (usize, Duration), subscription: usize) -> bool {
        let place = self.origins.binary_search(&origin);
        place.is_ok_and(|place| Some(accepted) <= self.latest_starts[subscription][place])
    }
}

fn keep_latest(times: &mut [Option<Duration>], others: impl Iterator<Item = Option<Duration>>) {
    times.iter_mut().zip(others).for_each(|(own, other)| *own = other.max(*own));
}
