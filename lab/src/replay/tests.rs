//! The verdict, on records that have been tampered with.

use std::time::Duration;

use eddy_client::{Gap, Loss};

use super::Verdict;
use super::connectivity::Connectivity;
use super::record::{Arrival, Record};
use super::verdict::judge;
use crate::script::Script;

const SCRIPT: &str = "
    topology line 3
    0s feed attach b0
    0s app attach b2
    0s app subscribe n <= 8
    1s feed publish count 10 rate 100
    2s app request n <= 3
    20s end";

/// The counts of the verdict, which must have found a breach.
#[track_caller]
fn verdict_after(tamper: impl FnOnce(&mut Record)) -> Verdict {
    let script = Script::of(SCRIPT);
    let mut replay = script.simulate(&mut |_| {}).unwrap();
    assert_eq!((&replay.summary.verdict, replay.summary.delivered), (&Verdict::default(), 11));
    tamper(&mut replay.record);
    let verdict = judge(&script, &replay.record, &Connectivity::new(script.topology()));
    assert!(!verdict.is_kept() && verdict.breaches[0].starts_with("app"), "{verdict:?}");
    Verdict { breaches: Vec::new(), ..verdict }
}

fn stream(record: &mut Record) -> &mut Vec<Arrival> {
    &mut record.subscriptions[0].arrivals
}

#[test]
fn a_missing_item_is_lost_wherever_it_was_in_the_stream() {
    for place in [0, 4, 7] {
        let verdict = verdict_after(|record| _ = stream(record).remove(place));
        assert_eq!(verdict, Verdict { lost: 1, ..Verdict::default() });
    }
    let verdict = verdict_after(|record| stream(record).clear());
    assert_eq!(verdict, Verdict { lost: 8, ..Verdict::default() });
}

#[test]
fn a_repeat_is_caught_in_a_stream_and_in_an_answer() {
    let expected = Verdict { duplicates: 1, ..Verdict::default() };
    assert_eq!(verdict_after(|record| stream(record).extend_from_within(2..3)), expected);
    assert_eq!(verdict_after(|all| all.requests[0].arrivals.extend_from_within(..1)), expected);
}

#[test]
fn a_swap_is_out_of_order() {
    let verdict = verdict_after(|record| stream(record).swap(2, 3));
    assert_eq!(verdict, Verdict { out_of_order: 1, ..Verdict::default() });
}

#[test]
fn an_item_that_does_not_match_is_unwanted() {
    let verdict = verdict_after(|record| {
        let stray = Arrival { id: record.items[9].id, ..stream(record)[0] };
        stream(record).push(stray);
    });
    assert_eq!(verdict, Verdict { unwanted: 1, ..Verdict::default() });
}

#[test]
fn a_gap_with_no_cause_does_not_excuse_a_loss() {
    let (broker, at) = (|| "b0".to_owned(), Duration::from_secs(10));
    let overflow = Loss::Overflow { broker: broker(), at_most: 1 };
    for loss in [Loss::BrokerLost { broker: broker() }, overflow, Loss::Expired] {
        let verdict = verdict_after(|record| {
            stream(record).pop();
            record.subscriptions[0].gaps.push((at, Gap::Lost(loss)));
        });
        let expected = Verdict { gaps: 1, false_gaps: 1, missing_in_gaps: 1, ..Verdict::default() };
        assert_eq!(verdict, expected);
    }
}

#[test]
fn a_call_that_never_returns_is_unanswered() {
    let expected = Verdict { unanswered: 1, ..Verdict::default() };
    assert_eq!(verdict_after(|record| record.subscriptions[0].returned = None), expected);
    assert_eq!(verdict_after(|record| record.requests[0].is_complete = None), expected);
}
