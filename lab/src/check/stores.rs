//! Point 3, for stores. If every accepted item stays in a journal, then a store ends up with all
//! that ever matched it, whenever it started: live, by repair, or by backfill.

use foldhash::HashSet;

use super::{Evidence, Findings, Intake, Kind};
use crate::client::Published;
use crate::oracle::Interest;

pub(super) fn stores_hold_all_that_matches(evidence: &Evidence<'_>, findings: &mut Findings) {
    let Some(tap) = evidence.tap.filter(|tap| tap.retention.journals_last) else { return };
    for &(broker, interest) in &tap.stores {
        // An item that was refused may be on disk all the same, if the broker crashed in between.
        let least = accepted(evidence, interest).count() as u64;
        let most = published(evidence, interest).count() as u64;
        let held = tap.items_in_store(broker, interest);
        if !held.is_some_and(|held| (least..=most).contains(&held)) {
            let what = format_args!("it stores {held:?} of {least} items with {interest}");
            findings.add(Kind::Other, &evidence.brokers[broker].name, what);
        }
    }
}

/// This holds for a request from anywhere, once the overlay has settled.
pub(super) fn answers_have_what_stores_hold(evidence: &Evidence<'_>, findings: &mut Findings) {
    let Some(tap) = evidence.tap.filter(|tap| tap.retention.journals_last) else { return };
    for request in evidence.record.requests.iter().filter(|request| request.began >= tap.settled) {
        let answer = HashSet::from_iter(request.arrivals.iter().map(|arrival| arrival.id));
        let matches = evidence.matcher(&request.filter);
        for &(broker, interest) in &tap.stores {
            let mut wanted = accepted(evidence, interest).filter(|item| matches(item));
            let is_short = match request.options.is_first {
                true => answer.is_empty() && wanted.next().is_some(),
                false => wanted.any(|item| !answer.contains(&item.id)),
            };
            if is_short {
                let what =
                    format_args!("the answer lacks what {} stores", evidence.brokers[broker].name);
                findings.add(Kind::Other, evidence.caller(request.client, &request.filter), what);
            }
        }
    }
}

fn published<'a>(
    evidence: &'a Evidence<'_>,
    interest: Interest,
) -> impl Iterator<Item = (&'a Published, &'a Intake)> {
    let items = evidence.items();
    items.filter(move |(item, _)| {
        item.publication.topic.is_some_and(|topic| interest.matches(topic))
    })
}

fn accepted<'a>(
    evidence: &'a Evidence<'_>,
    interest: Interest,
) -> impl Iterator<Item = &'a Published> {
    published(evidence, interest).filter_map(|(item, intake)| intake.accepted.map(|_| item))
}
