//! Point 3: an answer that is called complete has all that it should, and in a settled overlay
//! answers are complete.

use std::time::Duration;

use eddy_client::Reach;
use foldhash::HashSet;

use super::holders::Holders;
use super::requests::{is_in_range, precedes};
use super::{Evidence, Findings, Kind, RunId};
use crate::client::{Published, Requested};

/// Long enough for a summary to cross a seeded run's overlay.
const SUMMARISED_WITHIN: Duration = Duration::from_millis(250);

pub(super) fn answers_in_a_settled_overlay_are_complete(
    evidence: &Evidence<'_>,
    findings: &mut Findings,
) {
    let Some(holders) = Holders::of(evidence) else { return };
    for request in evidence.record.requests.iter().filter(|one| one.began >= holders.tap.settled) {
        let Some(ended) = &request.ended else { continue };
        let fault = match &ended.incomplete {
            // Nobody tells a carried request that there is no answer. `carrying` checks that it gets any there is.
            Some(_) if evidence.wait_of(request).is_some() && request.arrivals.is_empty() => {
                continue;
            }
            Some(reason) if !holders.excuses(reason) => format!("was incomplete: {reason}"),
            None if is_flood(request)
                && !request.is_full()
                && ended.brokers < holders.tap.last_statuses.len() =>
            {
                "did not hear from every broker".into()
            }
            _ => continue,
        };
        let what = format_args!("the request at {:?} {fault}", request.began);
        findings.add(Kind::Other, evidence.caller(request.client, &request.filter), what);
    }
}

/// This holds whenever the request was made, up to where the asker's broker stood at the call.
pub(super) fn complete_answers_have_what_known_stores_keep(
    evidence: &Evidence<'_>,
    findings: &mut Findings,
) {
    let Some(holders) = Holders::of(evidence) else { return };
    for request in evidence.record.requests.iter().filter(|request| request.is_complete()) {
        let until = request.ended.as_ref().map_or(request.began, |ended| ended.at);
        let asks = holders.tap.asks.iter().filter(|ask| {
            (ask.client, ask.id) == (request.client, request.id)
                && (request.began..=until).contains(&ask.standpoint.at)
        });
        let views = asks.map(|ask| (&ask.standpoint, holders.known(&ask.standpoint, until)));
        let views = Vec::from_iter(views);
        let is_kept = |item| {
            views.iter().all(|(standpoint, known)| {
                holders.had_passed(standpoint, item)
                    && known.iter().any(|&store| holders.is_meant_to_keep(store, item, until))
            })
        };
        require(evidence, request, is_kept, "which a known store is meant to keep", findings);
    }
}

/// This holds even for an answer that is incomplete, since nobody has what else it lacks.
pub(super) fn answers_in_a_settled_overlay_have_what_stores_hold(
    evidence: &Evidence<'_>,
    findings: &mut Findings,
) {
    let Some(holders) = Holders::of(evidence) else { return };
    let settled = holders.tap.settled;
    let answered = evidence.record.requests.iter().filter(|request| request.ended.is_some());
    for request in answered.filter(|one| one.began >= settled && evidence.wait_of(one).is_none()) {
        let is_held =
            |item: usize| holders.is_stored(item) && evidence.record.items[item].at < request.began;
        require(evidence, request, is_held, "which a store has", findings);
    }
}

/// A complete answer from every broker has each item that a cache or a journal is sure to have held
/// from the start of the request to its end.
pub(super) fn complete_floods_have_all_that_was_held(
    evidence: &Evidence<'_>,
    findings: &mut Findings,
) {
    let Some(holders) = Holders::of(evidence) else { return };
    for request in evidence.record.requests.iter().filter(|request| is_flood(request)) {
        let Some(ended) = request.ended.as_ref().filter(|_| request.is_complete()) else {
            continue;
        };
        if ended.brokers < evidence.brokers.len() {
            continue;
        }
        let held_throughout = |&(run, since): &(RunId, Duration)| {
            since < request.began && evidence.runs[run].ended.is_none_or(|at| at > ended.at)
        };
        let is_held = |item: usize| {
            let is_cached = holders.tap.caches_have_room
                && holders.tap.traffic[item].delivered_by.iter().any(held_throughout);
            let is_in_journal = holders.is_in_journal(item, ended.at)
                && evidence.intakes[item].accepted.iter().any(held_throughout);
            is_cached || is_in_journal && request.options.reach == Some(Reach::All)
        };
        require(evidence, request, is_held, "which a cache or a journal had", findings);
    }
}

/// In a settled overlay, summaries lead to each item that a cache is sure to have held for a while.
pub(super) fn summaries_find_what_caches_hold(evidence: &Evidence<'_>, findings: &mut Findings) {
    let Some(tap) = evidence.tap.filter(|tap| tap.caches_have_room) else { return };
    for request in evidence.record.requests.iter().filter(|one| one.began >= tap.settled) {
        let is_kept = |&(run, since): &(RunId, Duration)| {
            since + SUMMARISED_WITHIN < request.began && evidence.runs[run].ended.is_none()
        };
        if request.options.reach == Some(Reach::Summary) && request.is_complete() {
            let is_cached = |item: usize| tap.traffic[item].delivered_by.iter().any(is_kept);
            require(evidence, request, is_cached, "which a cache had", findings);
        }
    }
}

/// Notes a breach if an answer lacks a matching item for which `is_owed` holds. An answer that has
/// reached its limit may lack those that would come after its last item.
pub(super) fn require(
    evidence: &Evidence<'_>,
    request: &Requested,
    is_owed: impl Fn(usize) -> bool,
    why: &str,
    findings: &mut Findings,
) {
    let answer = HashSet::from_iter(request.arrivals.iter().map(|arrival| arrival.id));
    let (options, matches) = (&request.options, evidence.matcher(&request.filter));
    let last = request.arrivals.last().and_then(|last| evidence.record.item(last.id));
    let belongs = |item: &Published| {
        matches(item)
            && is_in_range(options, item)
            && (!request.is_full() || last.is_some_and(|last| precedes(options, item, last)))
    };
    let mut items = evidence.record.items.iter().enumerate();
    let lacking =
        items.find(|&(index, item)| belongs(item) && !answer.contains(&item.id) && is_owed(index));
    if let Some((_, item)) = lacking {
        let what = format_args!("the answer at {:?} lacks {}, {why}", request.began, item.id);
        findings.add(Kind::Other, evidence.caller(request.client, &request.filter), what);
    }
}

/// Whether a request asks to visit every broker.
fn is_flood(request: &Requested) -> bool {
    matches!(request.options.reach, Some(Reach::Flood | Reach::All))
}
