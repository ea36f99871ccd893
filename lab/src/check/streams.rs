//! Point 1: a subscription gets only matching items, each once, and in their publisher's order.

use std::time::Duration;

use eddy_client::{Filter, Source};
use foldhash::{HashMap, HashSet};

use super::{Evidence, Findings, Kind};
use crate::client::Arrival;

pub(super) fn items_match_and_come_once_in_order(evidence: &Evidence<'_>, findings: &mut Findings) {
    let groups = evidence.order_groups();
    for subscription in &evidence.record.subscriptions {
        let (client, filter) = (subscription.client, &subscription.filter);
        let indices = check_arrivals(evidence, client, filter, &subscription.arrivals, findings);
        let cached = subscription.arrivals.iter().filter(|one| evidence.is_unordered(one));
        let cached = HashSet::from_iter(cached.filter_map(|one| evidence.index_of(one.id)));
        let mut latest_of_group = HashMap::default();
        for index in indices.into_iter().filter(|index| !cached.contains(index)) {
            let Some(group) = groups[index] else { continue };
            let latest = latest_of_group.entry(group).or_insert(index);
            *latest = index.max(*latest);
            if index < *latest {
                let (who, id) = (evidence.caller(client, filter), evidence.record.items[index].id);
                findings.add(Kind::OutOfOrder, who, format_args!("{id} is out of order"));
            }
        }
    }
}

/// Checks that each item of a stream or an answer was published, matches, and comes once. Returns the
/// indices in the record of those that pass.
pub(super) fn check_arrivals(
    evidence: &Evidence<'_>,
    client: usize,
    filter: &Filter,
    arrivals: &[Arrival],
    findings: &mut Findings,
) -> Vec<usize> {
    let (who, matches) = (evidence.caller(client, filter), evidence.matcher(filter));
    let (mut seen, mut indices) = (HashSet::default(), Vec::new());
    for &Arrival { id, .. } in arrivals {
        match evidence.index_of(id).filter(|&index| matches(&evidence.record.items[index])) {
            None => findings.add(Kind::Unwanted, &who, format_args!("{id} does not match")),
            Some(index) if seen.insert(index) => indices.push(index),
            Some(_) => findings.add(Kind::Duplicate, &who, format_args!("{id} came twice")),
        }
    }
    indices
}

/// Repair must not reach back into a journal or a store beyond the start of the subscription.
pub(super) fn nothing_comes_from_long_before_the_call(
    evidence: &Evidence<'_>,
    findings: &mut Findings,
) {
    for subscription in evidence.record.subscriptions.iter().filter(|one| !one.with_history) {
        // After a resume, a cursor that was behind at the call brings the items that it was behind by.
        if evidence.absences(subscription).next().is_some() {
            continue;
        }
        let is_old =
            |&(_, at): &(usize, Duration)| at + evidence.allowed.early_items < subscription.called;
        for Arrival { id, .. } in subscription
            .arrivals
            .iter()
            .filter(|one| matches!(one.source, Source::Journal | Source::Store))
        {
            let Some(intake) = evidence.index_of(*id).map(|index| &evidence.intakes[index]) else {
                continue;
            };
            if intake.sent_to.iter().all(is_old) && intake.accepted.as_ref().is_some_and(is_old) {
                let who = evidence.caller(subscription.client, &subscription.filter);
                findings.add(
                    Kind::Unwanted,
                    who,
                    format_args!("{id} is from long before the call"),
                );
            }
        }
    }
}
