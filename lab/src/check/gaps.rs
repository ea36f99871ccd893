//! Point 2: which gaps have a cause, and which missing items a gap stands for.

use std::ops::RangeInclusive;
use std::time::Duration;

use eddy_client::{Gap, Loss};

use super::holders::Holders;
use super::{Evidence, Findings, Kind, Run, RunId};
use crate::client::{GapEvent, Subscribed};

/// More than an item takes in a journal besides its attributes and body, even as a batch of its own.
const JOURNAL_OVERHEAD_BYTES: usize = 104;

pub(super) fn every_gap_has_a_cause(evidence: &Evidence<'_>, findings: &mut Findings) {
    for subscription in &evidence.record.subscriptions {
        for event in subscription.gaps.iter().filter(|one| !has_cause(evidence, subscription, one))
        {
            let who = evidence.caller(subscription.client, &subscription.filter);
            findings.add(Kind::FalseGap, who, format_args!("a gap with no cause: {}", event.gap));
        }
    }
}

fn has_cause(evidence: &Evidence<'_>, subscription: &Subscribed, event: &GapEvent) -> bool {
    let at = event.at;
    let runs_of =
        |name| (0..evidence.runs.len()).filter(move |&run| may_mean(evidence, name, at, run));
    match &event.gap {
        Gap::History(reason) => {
            let is_excused = |holders: Holders<'_>| {
                subscription.called < holders.tap.settled
                    || holders.excuses(reason)
                    || holders.lacks_an_origin()
            };
            subscription.with_history && Holders::of(evidence).is_none_or(is_excused)
        }
        Gap::Refused(_) => evidence.allowed.refused_calls,
        Gap::Lost(Loss::Expired) => {
            let shortest_ttl = evidence.brokers.iter().map(|broker| broker.session.ttl).min();
            evidence.absences(subscription).any(|absence| {
                absence.start < at && Some(absence.end.min(at) - absence.start) >= shortest_ttl
            })
        }
        Gap::Lost(Loss::Overflow { broker, .. }) => runs_of(broker).any(|run| {
            journal_may_have_overflowed(evidence, run, at) || was_restored(evidence, run, at)
        }),
        Gap::Lost(Loss::BrokerLost { broker }) => runs_of(broker).any(|run| {
            // A broker that is stopping is given up as soon as it is cut off.
            let stopped = evidence.tap.and_then(|tap| tap.stops.get(&run).copied());
            let (was_restored, run) = (was_restored(evidence, run, at), &evidence.runs[run]);
            // A history may be owed items of a run that had stopped cleanly before it began.
            let may_be_lost =
                evidence.allowed.lost_origins || subscription.with_history && !evidence.is_durable;
            was_restored
                || may_be_lost && run.ended.into_iter().chain(stopped).any(|ended| ended < at)
                || evidence.reachability.was_given_up(run, at)
        }),
        _ => false,
    }
}

/// Whether a gap that came at a time, and names a broker, may mean a run. A gap has the broker's id
/// in place of its name if the name was not known. Without the tap, an id could be any broker's.
fn may_mean(evidence: &Evidence<'_>, name: &str, at: Duration, run: RunId) -> bool {
    let Run { broker, id, started, .. } = evidence.runs[run];
    let is_its_id = || match evidence.tap {
        Some(_) => id.is_some_and(|id| name == id.to_string()),
        None => evidence.brokers.iter().all(|broker| broker.name != name),
    };
    started < at && (evidence.brokers[broker].name == name || is_its_id())
}

/// Whether the data folder of a run's broker had been restored from a backup, before a time.
fn was_restored(evidence: &Evidence<'_>, run: RunId, before: Duration) -> bool {
    let mut rollbacks = evidence.tap.iter().flat_map(|tap| &tap.rollbacks);
    rollbacks.any(|(broker, undone)| *broker == evidence.runs[run].broker && undone.end < before)
}

/// Whether a run had been sent more than its journal holds, before a time.
pub(super) fn journal_may_have_overflowed(
    evidence: &Evidence<'_>,
    run: RunId,
    before: Duration,
) -> bool {
    let broker = evidence.runs[run].broker;
    let shares_journal =
        |other: RunId| other == run || evidence.is_durable && evidence.runs[other].broker == broker;
    let mut bytes = 0;
    evidence.items().take_while(|(item, _)| item.at < before).any(|(item, intake)| {
        let copies = intake.sent_to.iter().filter(|&&(to, at)| at < before && shares_journal(to));
        bytes += copies.count() * (item.publication.bytes + JOURNAL_OVERHEAD_BYTES);
        bytes > evidence.brokers[broker].journal.size_bytes
    })
}

/// Whether a gap stands for the missing item with an index in the record. `positions` are those at
/// which the item could have come in the stream, counted in items received.
pub(super) fn covers(
    evidence: &Evidence<'_>,
    GapEvent { gap, at, position }: &GapEvent,
    index: usize,
    positions: &RangeInclusive<usize>,
) -> bool {
    let (is_earlier, intake) = (evidence.record.items[index].at < *at, &evidence.intakes[index]);
    let went_to = |name| intake.sent_to.iter().any(|&(run, _)| may_mean(evidence, name, *at, run));
    // A history learns that it is incomplete only at its end.
    (position <= positions.end() || matches!(gap, Gap::History(_)))
        && match gap {
            Gap::Lost(Loss::Overflow { broker, .. }) => {
                is_earlier && position >= positions.start() && went_to(broker)
            }
            // This also stands for items that the same run accepts later.
            Gap::Lost(Loss::BrokerLost { broker }) => {
                went_to(broker)
                    && intake.accepted.is_some_and(|(run, _)| evidence.runs[run].started < *at)
            }
            // These end the subscription.
            Gap::Refused(_) | Gap::Closed(_) => true,
            _ => is_earlier,
        }
}

/// The most items that a subscription's gaps stand for, if every one of them states a number.
pub(super) fn stated_size(subscription: &Subscribed) -> Option<u64> {
    subscription.gaps.iter().try_fold(0, |sum: u64, event| match event.gap {
        Gap::Lost(Loss::Overflow { at_most, .. }) => Some(sum.saturating_add(at_most)),
        _ => None,
    })
}
