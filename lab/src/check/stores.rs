//! Point 3, for stores. Once the overlay has settled, each has every item within its limits that a
//! journal or another store has, whenever it started: live, by repair, or by backfill.

use std::time::Duration;

use super::holders::{GOOD_WHILE, Holders};
use super::{Evidence, Findings, Kind};

/// How long a store may take to delete an item that has grown too old.
const DELETED_WITHIN: Duration = Duration::from_secs(2);

pub(super) fn stores_converge(evidence: &Evidence<'_>, findings: &mut Findings) {
    let Some(holders) = Holders::of(evidence) else { return };
    let end = holders.tap.ended;
    let is_in_copy = |item: usize| holders.is_copied() && evidence.intakes[item].accepted.is_some();
    for store in holders.surviving_stores() {
        let available = (0..evidence.intakes.len()).filter(|&item| {
            holders.is_in_journal(item, end) || is_in_copy(item) || holders.is_stored(item)
        });
        // A store dates an unplaced item by its publisher's clock, which may be far behind.
        let has_limits = store.planned.items.is_some() || store.planned.age.is_some();
        let is_misdated = |item: usize| {
            has_limits && holders.tap.unplaced.contains(&evidence.record.items[item].id)
        };
        let mut lacking = available
            .filter(|&item| !is_misdated(item))
            .filter(|item| !store.contents.contains(item) && holders.fits(store, *item, end));
        if let Some(first) = lacking.next() {
            let (id, more) = (evidence.record.items[first].id, lacking.count());
            let what = format_args!("its store of {} lacks {id} and {more} more", store.filter);
            findings.add(Kind::Other, &evidence.brokers[store.planned.broker].name, what);
        }
    }
}

pub(super) fn stores_keep_to_their_filters_and_limits(
    evidence: &Evidence<'_>,
    findings: &mut Findings,
) {
    let Some(holders) = Holders::of(evidence) else { return };
    let tap = holders.tap;
    for store in holders.surviving_stores() {
        let (planned, count) = (store.planned, store.contents.len() as u64);
        let is_too_old = |&item: &usize| {
            let slack = evidence.allowed.early_items + DELETED_WITHIN;
            let last_sent = evidence.intakes[item].sent_to.last();
            planned.age.zip(last_sent).is_some_and(|(age, &(_, at))| at + age + slack < tap.ended)
        };
        let is_unwanted = |&item: &usize| !evidence.record.items[item].matches(planned.interest);
        // An item that came twice counts once, and not at all once its first copy has been evicted.
        let came_once = store.contents.iter().filter(|&&item| {
            evidence.intakes[item].sent_to.len() == 1
                && !tap.unplaced.contains(&evidence.record.items[item].id)
        });
        let has_limits = planned.items.is_some() || planned.age.is_some();
        let least = if has_limits { came_once.count() as u64 } else { count };
        let stated = tap.last_status(planned).map(|own| own.items);
        let faults = [
            (stated.is_none_or(|stated| !(least..=count).contains(&stated)), "is miscounted"),
            (planned.items.is_some_and(|most| stated > Some(most)), "has too many items"),
            (store.contents.iter().any(is_too_old), "has an item that is too old"),
            (store.contents.iter().any(is_unwanted), "has an item that does not match"),
        ];
        for (_, fault) in faults.into_iter().filter(|&(is_so, _)| is_so) {
            let what = format_args!("its store of {} {fault}", store.filter);
            findings.add(Kind::Other, &evidence.brokers[planned.broker].name, what);
        }
    }
}

pub(super) fn stores_holes_and_gaps_have_a_cause(evidence: &Evidence<'_>, findings: &mut Findings) {
    let Some(holders) = Holders::of(evidence) else { return };
    let was_given_up = |run| evidence.reachability.was_given_up(run, Duration::MAX);
    if holders.may_have_lost_items() {
        return;
    }
    for &broker in &holders.tap.with_holes {
        let what = "a store was left with a hole, though no item was lost";
        findings.add(Kind::FalseGap, &evidence.brokers[broker].name, what);
    }
    if evidence.runs.iter().any(was_given_up) {
        return;
    }
    for (&broker, status) in &holders.tap.last_statuses {
        let is_excused = || may_have_been_cut_short(&holders, broker);
        for store in status.stores.iter().filter(|store| store.gaps > 0 && !is_excused()) {
            let what = format_args!("its store of {} had a gap with no cause", store.filter);
            findings.add(Kind::FalseGap, &status.name, what);
        }
    }
}

/// Whether a broker had restarted with empty stores, and lost its path to another store's broker around
/// the time of its stores' first gap. A new store counts a gap if the one that it is reading goes away.
fn may_have_been_cut_short(holders: &Holders<'_>, broker: usize) -> bool {
    let (evidence, tap) = (holders.evidence, holders.tap);
    let mut with_gaps = tap.statuses.iter().filter(|(_, own, status)| {
        *own == broker && status.stores.iter().any(|store| store.gaps > 0)
    });
    with_gaps.next().is_some_and(|&(at, ..)| {
        let lately = at.saturating_sub(GOOD_WHILE)..at;
        !evidence.is_durable
            && evidence.runs.iter().filter(|run| run.broker == broker).count() > 1
            && tap.stores.iter().any(|other| !tap.were_joined([broker, other.broker], &lately))
    })
}
