//! Point 4: in a settled overlay, an item crosses a link at most once and only toward somebody who
//! wants it, and no filter on a link is covered by another there.

use std::collections::BTreeSet;
use std::time::Duration;

use eddy_protocol::frame::Broadcast;

use super::{Evidence, Findings, Kind, TapLog};
use crate::oracle::Interest;

/// How long after a store was last seen its filter may still be on links.
const COPY_LINGERS: Duration = Duration::from_secs(1);

pub(super) fn items_cross_only_the_links_that_they_must(
    evidence: &Evidence<'_>,
    findings: &mut Findings,
) {
    let Some(tap) = evidence.tap else { return };
    let consumers = consumers(evidence, tap);
    let items = evidence.record.items.iter().zip(&tap.traffic);
    for (item, traffic) in items.filter(|(item, _)| item.at >= tap.settled) {
        let mut crossed = BTreeSet::new();
        for &(from, to) in &traffic.crossings {
            let goes_on = traffic.crossings.iter().any(|&(next, _)| next == to);
            let is_wanted = consumers
                .iter()
                .any(|&(broker, interest)| broker == Some(to) && item.matches(interest));
            // A broker that cannot afford a link's filters sends whatever might match them.
            let mut filters = tap.link_filters.get(&(to, from)).into_iter().flatten();
            let is_costly =
                filters.any(|text| evidence.interests.get(text).is_some_and(|one| one.is_costly));
            if !crossed.insert((from.min(to), from.max(to))) || !(goes_on || is_wanted || is_costly)
            {
                let [from, to] = [from, to].map(|broker| &evidence.brokers[broker].name);
                findings.add(
                    Kind::Other,
                    from,
                    format_args!("{} went to {to} needlessly", item.id),
                );
            }
        }
    }
}

pub(super) fn no_filter_on_a_link_is_needless(evidence: &Evidence<'_>, findings: &mut Findings) {
    let Some(tap) = evidence.tap else { return };
    let consumers = consumers(evidence, tap);
    let in_use = |text: &String| {
        evidence.interests.get(text).filter(|own| consumers.iter().any(|(_, other)| other == *own))
    };
    for (&(from, to), filters) in &tap.link_filters {
        for (position, filter) in filters.iter().enumerate() {
            if filter.contains(Broadcast::ATTRIBUTE) {
                continue;
            }
            let others = filters[..position].iter().chain(&filters[position + 1..]);
            if in_use(filter)
                .is_none_or(|own| others.filter_map(in_use).any(|other| other.covers(own)))
            {
                let [from, to] = [from, to].map(|broker| &evidence.brokers[broker].name);
                findings.add(
                    Kind::Other,
                    from,
                    format_args!("{filter} is needless on the link to {to}"),
                );
            }
        }
    }
}

/// The subscriptions and stores of the settled overlay, each with its broker if it had one.
fn consumers(evidence: &Evidence<'_>, tap: &TapLog) -> Vec<(Option<usize>, Interest)> {
    let open =
        evidence.record.subscriptions.iter().filter(|one| tap.lasted_until_settled(one.ended));
    // Managers go on adding and removing copies of stores.
    let statuses = tap.statuses.iter().filter(|(at, ..)| *at + COPY_LINGERS >= tap.settled);
    let copies = statuses.flat_map(|(_, broker, status)| {
        status.stores.iter().map(|store| (Some(*broker), evidence.interests[&store.filter]))
    });
    open.map(|one| (tap.client_brokers[one.client], evidence.interests[one.filter.text()]))
        .chain(copies)
        .collect()
}
