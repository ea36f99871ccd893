//! The promises for apps, each checked against what was published.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_client::Error;

use super::actors::{DEADLINE, Role, is_poison};
use super::record::{Kind, Record, Stream};
use super::{CALM, LAST_ITEM};
use crate::check::{Breach, Point};

/// Longer than any frame takes to cross the overlay.
const IN_FLIGHT: Duration = Duration::from_millis(250);

type Rule = fn(&Record, &mut Vec<String>);

const RULES: &[(Point, &str, Rule)] = &[
    (Point::NoSilentLoss, "apps", nothing_fails_and_only_a_history_has_a_gap),
    (Point::Live, "outbox", all_that_was_on_disk_arrives_once_in_order),
    (Point::Live, "set_filter", each_item_is_judged_by_one_filter_that_was_in_force),
    (Point::Past, "last values", the_state_never_goes_back_and_ends_exact),
    (Point::Past, "retract", earlier_matches_are_gone_and_later_ones_kept),
    (Point::NoSilentLoss, "group", every_job_is_done_or_kept_and_none_comes_after_its_confirmation),
    (Point::Live, "deadline", items_come_in_time_or_not_at_all),
    (Point::Live, "call", calls_get_their_own_replies_or_fail_for_a_reason),
    (Point::Live, "will", only_the_lost_client_has_its_will_published),
];

pub fn check(record: &Record) -> Vec<Breach> {
    let mut breaches = Vec::new();
    for &(point, feature, rule) in RULES {
        let mut found = Vec::new();
        rule(record, &mut found);
        breaches.extend(
            found.into_iter().map(|what| Breach { point, what: format!("{feature}: {what}") }),
        );
    }
    breaches
}

/// Every broker has a data folder and comes back, so only a history that begins during the faults may lack anything.
fn nothing_fails_and_only_a_history_has_a_gap(record: &Record, found: &mut Vec<String>) {
    found.extend(record.errors.iter().cloned());
    let gaps = record.gaps.iter().filter(|(stream, _)| *stream != Stream::State);
    found.extend(gaps.map(|(stream, gap)| format!("{stream:?} has a gap: {gap}")));
}

/// Each stream has one sender, whose order is kept only among the items that it has sent to the same broker.
fn once_in_order(record: &Record, stream: Stream, found: &mut Vec<String>) {
    let (mut seen, mut last) = (BTreeSet::new(), BTreeMap::new());
    for (n, _) in record.arrived(stream) {
        found.extend((!seen.insert(n)).then(|| format!("item {n} came twice")));
        let broker = record.sent_to.get(&record.items[n].id).filter(|brokers| brokers.len() == 1);
        let is_out_of_turn = broker.is_some() && last.insert(broker, n) > Some(n);
        found.extend(is_out_of_turn.then(|| format!("item {n} came out of order")));
    }
}

fn all_that_was_on_disk_arrives_once_in_order(record: &Record, found: &mut Vec<String>) {
    once_in_order(record, Stream::Positions, found);
    let arrived = record.numbers(Stream::Positions);
    let wrong = record.of(Kind::Position).filter(|(n, item)| item.exists != arrived.contains(n));
    found.extend(wrong.map(|(n, item)| {
        format!(
            "item {n} {}",
            if item.exists { "never came" } else { "came, but was never on disk" }
        )
    }));
}

/// An item from beyond a partition is judged when it can be, so by any filter from its publication on.
fn each_item_is_judged_by_one_filter_that_was_in_force(record: &Record, found: &mut Vec<String>) {
    once_in_order(record, Stream::Fence, found);
    let arrived = record.numbers(Stream::Fence);
    for (n, item) in record.of(Kind::Job).filter(|(_, item)| item.safe_at.is_some()) {
        let first = record.fences.iter().rposition(|&(_, since)| since <= item.at).unwrap_or(0);
        let is_explained = record.fences[first..]
            .iter()
            .any(|(fence, _)| fence.contains(&item.x) == arrived.contains(&n));
        found.extend(
            (!is_explained).then(|| {
                format!("item {n} with x = {} was judged by no filter of its time", item.x)
            }),
        );
    }
}

fn the_state_never_goes_back_and_ends_exact(record: &Record, found: &mut Vec<String>) {
    let latest = BTreeMap::from_iter(
        record.of(Kind::Position).filter(|(_, item)| item.exists).map(|(n, item)| (item.x, n)),
    );
    let mut state = BTreeMap::new();
    for (n, _) in record.arrived(Stream::State) {
        found.extend(
            (state.insert(record.items[n].x, n) >= Some(n))
                .then(|| format!("item {n} came after a later one")),
        );
    }
    if state != latest && record.gaps.iter().all(|(stream, _)| *stream != Stream::State) {
        found.push(format!("a subscriber ended with {state:?}, and not {latest:?}"));
    }
    let mut answer =
        Vec::from_iter(record.arrived(Stream::FinalState).map(|(n, _)| (record.items[n].x, n)));
    answer.sort_unstable();
    if answer != Vec::from_iter(latest.clone()) || !record.complete.contains(&Stream::FinalState) {
        found.push(format!("a request gave {answer:?}, and not {latest:?} as complete"));
    }
}

fn earlier_matches_are_gone_and_later_ones_kept(record: &Record, found: &mut Vec<String>) {
    let (tried, Some(answered)) = (record.retraction_tried, record.retraction_answered) else {
        return found.push("it never returned".into());
    };
    let left = record.numbers(Stream::FinalSecrets);
    for (n, item) in record.of(Kind::Secret) {
        match item.safe_at {
            Some(safe) if safe < tried && left.contains(&n) => {
                found.push(format!("item {n} is still there"))
            }
            Some(_) if item.at > answered + IN_FLIGHT && !left.contains(&n) => {
                found.push(format!("the later item {n} is gone"))
            }
            _ => {}
        }
    }
}

fn every_job_is_done_or_kept_and_none_comes_after_its_confirmation(
    record: &Record,
    found: &mut Vec<String>,
) {
    let Some(failed) = &record.failed else {
        return found.push("its failed jobs were never listed".into());
    };
    for (n, item) in record.of(Kind::Job).filter(|(_, item)| item.safe_at.is_some()) {
        if (failed.contains(&n), record.done.contains(&n)) != (is_poison(n), !is_poison(n)) {
            found.push(format!(
                "job {n}, {}, should have {}",
                item.id,
                if is_poison(n) { "been kept as failed" } else { "been done" }
            ));
        }
    }
    // While a group has two homes, neither knows what was done at the other.
    let one_home_since = record.merged.map_or(Duration::ZERO, |merged| merged + IN_FLIGHT);
    let repeats = record.arrived(Stream::Jobs).filter(|(n, at)| {
        record
            .confirmed
            .get(n)
            .is_some_and(|&confirmed| confirmed > one_home_since && *at > confirmed + IN_FLIGHT)
    });
    found
        .extend(repeats.map(|(n, _)| {
            format!("job {n} was given out after its acknowledgement was confirmed")
        }));
}

fn items_come_in_time_or_not_at_all(record: &Record, found: &mut Vec<String>) {
    let late = record
        .arrived(Stream::Orders)
        .filter(|&(n, at)| at > record.items[n].at + DEADLINE + IN_FLIGHT / 4);
    found.extend(late.map(|(n, at)| format!("item {n} came after {:?}", at - record.items[n].at)));
    let arrived = record.numbers(Stream::Orders);
    let missing = record.of(Kind::Order).filter(|(n, item)| item.at > CALM && !arrived.contains(n));
    found.extend(missing.map(|(n, _)| format!("item {n} had time, and never came")));
}

fn calls_get_their_own_replies_or_fail_for_a_reason(record: &Record, found: &mut Vec<String>) {
    for (number, call) in record.calls.iter().enumerate() {
        let is_right = match &call.outcome {
            Some(Ok(reply)) => call.has_subscriber && *reply == number as i64,
            Some(Err(Error::NoSubscriber)) => !call.has_subscriber || call.at < CALM,
            Some(Err(Error::TimedOut)) => call.at < CALM,
            _ => false,
        };
        found.extend(
            (!is_right)
                .then(|| format!("call {number} at {:?} ended with {:?}", call.at, call.outcome)),
        );
    }
}

/// After the last item the vehicle is killed, and the workers close their clients.
fn only_the_lost_client_has_its_will_published(record: &Record, found: &mut Vec<String>) {
    let wills = Vec::from_iter(
        record.arrived(Stream::Wills).filter(|&(_, at)| at > LAST_ITEM).map(|(client, _)| client),
    );
    if wills != [Role::Vehicle as usize] {
        found.push(format!(
            "the last wills were those of the clients {:?}",
            BTreeSet::from_iter(wills)
        ));
    }
}
