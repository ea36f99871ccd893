use std::time::Duration;

use super::Plan;
use super::plan::{PlannedCall, Step};
use crate::oracle::Interest;
use crate::world::Node;

/// Each of these needs a rare coincidence, which a few hundred seeds do not bring about.
#[test]
fn the_promise_holds_in_rare_corners() {
    let corners = [
        (599, "a resume while a durable origin is stopped"),
        (2931, "items that fill the buffer before their subscription is confirmed"),
        (3545, "a subscription that an earlier broker hears of late"),
        (3815, "a subscription that an earlier broker confirms late"),
        (3575, "a store whose broker stopped as an origin with no items"),
        (8909, "the same, and it then accepts some"),
    ];
    for (seed, corner) in corners {
        let report = Plan::generate(seed, false).run();
        assert!(report.breaches.is_empty(), "{corner}: {report}");
    }
}

#[test]
fn the_promise_holds_in_rare_corners_of_the_past() {
    let corners = [
        (3812, "an origin that dies while its link to a new neighbour is half open"),
        (4813, "a history that asks a journal for a few items, and then loses it"),
        (5983, "a new store that hears late that an absent origin was alive"),
        (9287, "a restored backup of an origin that had accepted nothing"),
        (10037, "a released session that a quick restart brings back"),
        (15177, "a history of an origin that only the client has heard of lately"),
        (15191, "a crash in the middle of a backfill"),
        (15776, "a history that starts before the cursors of a client that has just moved"),
        (19655, "refused items that another broker accepts"),
        (
            17591,
            "a restart with two sessions' parts of one batch in the buffer, cut at different places",
        ),
        (
            11481,
            "a link that is cut after a store's advertisement, and before its broker joins the tree",
        ),
        (13171, "a file that comes and goes at a broker with no room for it"),
        (10817, "a search for a file while its provider comes back"),
        (2711, "a subscription that is made after a living origin was given up"),
        (5061, "a narrower store that gets items while its answer is on a thin link"),
    ];
    for (seed, corner) in corners {
        let report = Plan::from_seed(seed).run();
        assert!(report.breaches.is_empty(), "{corner}: {report}");
    }
}

/// How many gaps a session gets if it resumes at broker 0, after some brokers have restarted while it
/// was away. The clock of broker 0 is so many days ahead.
fn gaps_after_restarts(days_ahead: i64, has_restarted: impl Fn(usize) -> bool) -> u64 {
    let mut plan = Plan::generate(2, false);
    plan.skews.insert(Node::Broker(0), days_ahead * 86_400_000_000);
    plan.steps.retain(|(_, step)| {
        matches!(step, Step::Client(_, PlannedCall::Leave) | Step::Settled | Step::End)
    });
    let interest = Interest { lowest: 0, highest: 9, colour: None, is_costly: false };
    let mut steps = vec![
        (1, Step::Client(1, PlannedCall::Subscribe { interest, with_history: false })),
        (2, Step::Client(1, PlannedCall::Detach)),
        (6, Step::Client(1, PlannedCall::Resume(0))),
    ];
    for broker in 0..plan.brokers.len() {
        steps.push((0, Step::Start(broker)));
        if has_restarted(broker) {
            steps.extend([(3, Step::Crash { broker, is_silent: false }), (4, Step::Start(broker))]);
        }
    }
    plan.steps.extend(steps.into_iter().map(|(second, step)| (Duration::from_secs(second), step)));
    plan.steps.sort_by_key(|(time, _)| *time);
    plan.run().tally.gaps
}

#[test]
fn a_resume_gets_a_gap_only_if_every_broker_has_restarted_whatever_their_clocks_say() {
    for days_ahead in [-1, 0, 1] {
        assert_eq!(gaps_after_restarts(days_ahead, |broker| broker == 0), 0);
        assert_eq!(gaps_after_restarts(days_ahead, |_| true), 1);
    }
}
