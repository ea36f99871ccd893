//! Point 1: an item that a broker has refused reaches nobody, so publishing it again makes no
//! duplicate.

use std::collections::BTreeSet;

use super::{Evidence, Findings, Kind, TapLog};

pub(super) fn refused_items_reach_nobody(evidence: &Evidence<'_>, findings: &mut Findings) {
    let Some(tap) = evidence.tap.filter(|tap| !tap.failed_disks.is_empty()) else { return };
    let record = evidence.record;
    let streams = record.subscriptions.iter().map(|one| &one.arrivals);
    let arrivals = streams.chain(record.requests.iter().map(|one| &one.arrivals)).flatten();
    let ids = arrivals.map(|arrival| arrival.id).chain(tap.contents.values().flatten().copied());
    let indices = ids.filter_map(|id| evidence.index_of(id));
    for index in BTreeSet::from_iter(indices.filter(|&index| is_withdrawn(evidence, tap, index))) {
        let item = &record.items[index];
        let what = format_args!("{} was refused, and was passed on all the same", item.id);
        findings.add(Kind::Duplicate, &evidence.client_names[item.client], what);
    }
}

/// A failed commit may have been written. Only a later commit can undo that, and a backup from
/// between the two brings it back.
fn is_withdrawn(evidence: &Evidence<'_>, tap: &TapLog, item: usize) -> bool {
    tap.traffic[item].refused.is_some_and(|(run, at)| {
        let own = &evidence.runs[run];
        evidence.intakes[item].sent_to.len() == 1
            && (own.ended.is_none() || tap.last_commits.get(&run).is_some_and(|&last| last > at))
            && tap.rollbacks.iter().all(|(broker, _)| *broker != own.broker)
    })
}
