//! Giving the evidence of a seeded run to the checker, and counting what happened.

use std::ops::Range;
use std::time::Duration;

use eddy_client::Source;

use super::plan::{FaultProfile, Plan, PlannedCall, Step};
use super::tap::Tap;
use super::{Report, Tally};
use crate::check::{Allowed, Evidence, Findings, Reachability, Run, TapLog, check};
use crate::client::{Record, Subscribed};
use crate::oracle::Interest;
use crate::world::Node;

/// As long as two links in a row can be silent before a plan's brokers give them up.
const EARLY_ITEMS: Duration = Duration::from_millis(2500);

pub(super) fn report(plan: &Plan, record: &Record, tap: &Tap) -> Report {
    let clients = (0..plan.clients.len()).map(|client| Node::Client(client).to_string());
    let evidence = Evidence {
        record,
        client_names: &Vec::from_iter(clients),
        brokers: plan.brokers.iter().collect(),
        is_durable: plan.profile == FaultProfile::Durable,
        runs: &tap.runs,
        intakes: &tap.intakes,
        allowed: Allowed {
            lost_origins: plan.profile.may_lose_origins(),
            refused_calls: false,
            early_items: EARLY_ITEMS,
        },
        reachability: &Sampled { plan, log: &tap.log },
        interests: interests(plan).map(|interest| (interest.to_string(), interest)).collect(),
        ended: tap.log.ended,
        tap: Some(&tap.log),
    };
    let findings = check(&evidence, usize::MAX);
    Report {
        seed: plan.seed,
        tally: tally(plan, record, tap, &findings),
        breaches: findings.breaches,
    }
}

/// Every filter of a plan's subscriptions, requests and stores.
fn interests(plan: &Plan) -> impl Iterator<Item = Interest> {
    let of_calls = plan.steps.iter().filter_map(|(_, step)| match *step {
        Step::Client(
            _,
            PlannedCall::Subscribe { interest, .. }
            | PlannedCall::Request(interest, _)
            | PlannedCall::Page(interest, _)
            | PlannedCall::First(interest),
        ) => Some(interest),
        _ => None,
    });
    of_calls.chain(plan.stores.iter().map(|store| store.interest))
}

/// Reachability, from the samples of which brokers each broker listed.
struct Sampled<'a> {
    plan: &'a Plan,
    log: &'a TapLog,
}

impl Reachability for Sampled<'_> {
    fn was_given_up(&self, run: &Run, before: Duration) -> bool {
        let (brokers, name) = (&self.plan.brokers, &self.plan.brokers[run.broker].name);
        let mut last_listed = vec![run.started; brokers.len()];
        // A journal has its second copy by the time that its first item is acknowledged.
        (self.plan.profile != FaultProfile::SecondCopy || run.known_to.is_none())
            && self.log.statuses.iter().any(|(at, broker, status)| {
                let since = last_listed[*broker];
                if status.brokers.contains(name) {
                    last_listed[*broker] = *at;
                }
                since < before && at.saturating_sub(since) >= brokers[*broker].overlay.forget_after
            })
    }

    fn were_joined(&self, brokers: [usize; 2], times: Range<Duration>) -> bool {
        times.start >= self.log.settled
            && brokers.iter().all(|broker| self.log.last_statuses.contains_key(broker))
    }

    /// Every fault is repaired in the end, so a subscription that lasts is due every item.
    fn due_before(&self, subscription: &Subscribed, _: usize) -> Option<Duration> {
        self.log.lasted_until_settled(subscription.ended).then_some(Duration::MAX)
    }
}

fn tally(plan: &Plan, record: &Record, tap: &Tap, findings: &Findings) -> Tally {
    let arrivals = || record.subscriptions.iter().flat_map(|subscription| &subscription.arrivals);
    let from = |source| arrivals().filter(|arrival| arrival.source == source).count() as u64;
    let resumes = record.clients.iter().map(|client| client.connections.len().saturating_sub(1));
    Tally {
        runs: 1,
        brokers: plan.brokers.len() as u64,
        faults: plan.steps.iter().filter(|(_, step)| step.is_fault()).count() as u64,
        resumes: resumes.sum::<usize>() as u64,
        frames: tap.frames,
        published: record.items.len() as u64,
        delivered: arrivals().count() as u64,
        from_buffers: from(Source::Buffer),
        from_journals: from(Source::Journal),
        gaps: record.subscriptions.iter().map(|subscription| subscription.gaps.len() as u64).sum(),
        missing: findings.excused.due_in_gaps,
        unwitnessed: findings.excused.untraceable,
        requests: record.requests.len() as u64,
        stored: tap.log.contents.values().map(|ids| ids.len() as u64).sum(),
    }
}
