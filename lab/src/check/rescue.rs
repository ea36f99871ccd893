//! Point 2: a gap does not stand for an item that a store within reach could have supplied.

use std::ops::Range;
use std::time::Duration;

use eddy_client::Gap;

use super::Evidence;
use super::holders::{GOOD_WHILE, Holders};
use crate::client::{GapEvent, Subscribed};

/// Whether a store that covers a subscription had an item, and was within reach, from a good while
/// before a gap until the gap.
pub(super) fn is_at_hand(
    evidence: &Evidence<'_>,
    holders: &Holders<'_>,
    subscription: &Subscribed,
    gap: &GapEvent,
    item: usize,
) -> bool {
    let (tap, wanted) = (holders.tap, &evidence.interests[subscription.filter.text()]);
    let Some((broker, period)) = deciding(evidence, holders, subscription.client, gap) else {
        return false;
    };
    // Repair goes by places.
    if tap.unplaced.contains(&evidence.record.items[item].id) {
        return false;
    }
    holders.stores.iter().any(|store| {
        let at = store.planned.broker;
        let has_arrived = |&(to, time): &(usize, Duration)| to == at && time <= period.start;
        let is_up = evidence.runs.iter().any(|run| {
            run.broker == at
                && run.started <= period.start
                && run.ended.is_none_or(|ended| ended > period.end + GOOD_WHILE)
        });
        store.planned.interest.covers(wanted)
            && store.contents.contains(&item)
            && tap.traffic[item].last_arrivals.iter().any(has_arrived)
            && is_up
            && !tap.failed_disks.contains(&at)
            && tap.were_joined([broker, at], &period)
    })
}

/// The broker that reported a gap, and the period from a good while before it may have decided on the
/// gap until the client read it. A gap can wait while the client is slow or away.
fn deciding(
    evidence: &Evidence<'_>,
    holders: &Holders<'_>,
    client: usize,
    event: &GapEvent,
) -> Option<(usize, Range<Duration>)> {
    let Gap::Lost(_) = event.gap else { return None };
    let own = &evidence.record.clients[client];
    let broker = own.connections.iter().rfind(|one| one.from <= event.at)?.broker;
    let ttl = evidence.brokers[broker].session.ttl;
    let slow = holders.tap.slow_reading.iter().filter(|(who, _)| *who == client);
    let slow = Vec::from_iter(slow.map(|(_, period)| period.clone()));
    // During an absence the gap waits at that broker, or else unread in the client.
    let absences = own.connections.iter().zip(own.absences()).filter(|(last, absence)| {
        last.broker == broker && absence.end - absence.start <= ttl
            || slow.iter().any(|period| period.contains(&absence.start))
    });
    let waits = Vec::from_iter(absences.map(|(_, absence)| absence).chain(slow.clone()));
    let mut decided = event.at;
    while let Some(wait) = waits
        .iter()
        .find(|wait| wait.start < decided && decided.saturating_sub(GOOD_WHILE) < wait.end)
    {
        decided = wait.start;
    }
    Some((broker, decided.checked_sub(GOOD_WHILE)?..event.at))
}
