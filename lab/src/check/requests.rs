//! Point 3: a request returns what the brokers that it visits hold, each item once.

use std::time::Duration;

use eddy_client::Reach;
use foldhash::HashSet;

use super::streams::check_arrivals;
use super::{Evidence, Findings, Kind, RunId};
use crate::client::Requested;

pub(super) fn items_match_and_come_once(evidence: &Evidence<'_>, findings: &mut Findings) {
    for Requested { client, filter, options, arrivals, .. } in &evidence.record.requests {
        let count = check_arrivals(evidence, *client, filter, arrivals, findings).len();
        if options.is_first && count > 1 {
            let what = format_args!("a request for one item got {count}");
            findings.add(Kind::Unwanted, evidence.caller(*client, filter), what);
        }
    }
}

pub(super) fn requests_in_a_settled_overlay_are_complete(
    evidence: &Evidence<'_>,
    findings: &mut Findings,
) {
    let Some(tap) = evidence.tap else { return };
    for request in evidence.record.requests.iter().filter(|request| request.began >= tap.settled) {
        if !request.is_complete() || is_flood(request) && !visited_all(evidence, request) {
            let what =
                format_args!("the request at {:?} did not hear from every broker", request.began);
            findings.add(Kind::Other, evidence.caller(request.client, &request.filter), what);
        }
    }
}

/// A complete answer from every broker has each item that some broker is sure to have held from the
/// start of the request to its end.
pub(super) fn complete_answers_have_all_that_was_held(
    evidence: &Evidence<'_>,
    findings: &mut Findings,
) {
    let Some(tap) = evidence.tap else { return };
    for request in &evidence.record.requests {
        let Some(ended) = &request.ended else { continue };
        if !(ended.is_complete && is_flood(request) && visited_all(evidence, request)) {
            continue;
        }
        let held_throughout = |&(run, since): &(RunId, Duration)| {
            since < request.began && evidence.runs[run].ended.is_none_or(|at| at > ended.at)
        };
        let reads_journals = request.options.reach == Some(Reach::All);
        let answer = HashSet::from_iter(request.arrivals.iter().map(|arrival| arrival.id));
        let matches = evidence.matcher(&request.filter);
        for ((item, intake), traffic) in evidence.items().zip(&tap.traffic) {
            let is_cached =
                tap.retention.caches_have_room && traffic.delivered_by.iter().any(held_throughout);
            let is_in_journal =
                tap.retention.journals_have_room && intake.accepted.iter().any(held_throughout);
            if (is_cached || is_in_journal && reads_journals)
                && matches(item)
                && !answer.contains(&item.id)
            {
                let what = format_args!(
                    "the request at {:?} was complete without {}",
                    request.began, item.id
                );
                findings.add(Kind::Other, evidence.caller(request.client, &request.filter), what);
            }
        }
    }
}

/// Whether a request asks to visit every broker.
fn is_flood(request: &Requested) -> bool {
    matches!(request.options.reach, Some(Reach::Flood | Reach::All))
}

fn visited_all(evidence: &Evidence<'_>, request: &Requested) -> bool {
    request.ended.as_ref().is_some_and(|ended| ended.brokers >= evidence.brokers.len())
}
