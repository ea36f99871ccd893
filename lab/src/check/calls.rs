//! Calls do not hang or fail.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Evidence, Findings, Kind};

/// How long after its time a request that is carried may end.
const WAIT_SLACK: Duration = Duration::from_secs(1);

pub(super) fn subscribing_returns(evidence: &Evidence<'_>, findings: &mut Findings) {
    for one in &evidence.record.subscriptions {
        if one.returned.is_none() && is_answer_due(evidence, one.client, one.ended) {
            let who = evidence.caller(one.client, &one.filter);
            findings.add(Kind::Unanswered, who, "subscribe never returned");
        }
    }
}

pub(super) fn requests_end(evidence: &Evidence<'_>, findings: &mut Findings) {
    for one in &evidence.record.requests {
        let may_wait = evidence.wait_of(one).is_some_and(|wait| {
            one.began + wait + WAIT_SLACK > one.abandoned.unwrap_or(evidence.ended)
        });
        if one.ended.is_none() && !may_wait && is_answer_due(evidence, one.client, one.abandoned) {
            let who = evidence.caller(one.client, &one.filter);
            findings.add(Kind::Unanswered, who, "the request never ended");
        }
    }
}

/// This counts each client once, since one item with no answer holds up all that follow it.
pub(super) fn items_are_acknowledged_or_refused(evidence: &Evidence<'_>, findings: &mut Findings) {
    let unanswered = evidence.record.items.iter().filter(|item| !item.is_answered);
    let due = unanswered.filter(|item| is_answer_due(evidence, item.client, item.abandoned));
    for client in BTreeSet::from_iter(due.map(|item| item.client)) {
        let who = &evidence.client_names[client];
        findings.add(Kind::Unanswered, who, "an item was never acknowledged");
    }
}

pub(super) fn no_call_fails(evidence: &Evidence<'_>, findings: &mut Findings) {
    let failures = evidence.record.failures.iter();
    for failure in failures.filter(|one| !one.is_refused_item && !evidence.allowed.refused_calls) {
        let who = &evidence.client_names[failure.client];
        findings.add(Kind::Other, who, format_args!("a call failed: {}", failure.cause));
    }
}

/// A call must be answered if its client is still waiting and has a broker, or if the client waited
/// until the overlay had settled. `abandoned` is when it stopped waiting.
pub(super) fn is_answer_due(
    evidence: &Evidence<'_>,
    client: usize,
    abandoned: Option<Duration>,
) -> bool {
    abandoned.is_none() && evidence.record.clients[client].is_connected()
        || evidence.tap.is_some_and(|tap| tap.lasted_until_settled(abandoned))
}
