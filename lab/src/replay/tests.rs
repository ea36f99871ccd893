//! The verdict, on records that have been tampered with.

use std::time::Duration;

use eddy_client::{Gap, Loss, Source};

use super::connectivity::Connectivity;
use super::verdict::verdict;
use super::{Measure, Verdict};
use crate::client::{Arrival, GapEvent, Record};
use crate::script::Script;
use crate::step::LinkChange;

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
    let verdict = verdict(&script, &replay.record, &Connectivity::new(script.topology()));
    assert!(!verdict.is_kept() && verdict.breaches[0].starts_with("app"), "{verdict:?}");
    Verdict { breaches: Vec::new(), ..verdict }
}

/// The counts of the verdict on a stream of 100 items in ten seconds, with more lines in its script.
/// The first link is down during `outage`, in seconds. Before `tamper`, the promise must be kept.
#[track_caller]
fn verdict_on_stream(more: &str, outage: [u64; 2], tamper: impl FnOnce(&mut Record)) -> Verdict {
    let [down, up] = outage;
    let script = Script::of(&format!(
        "topology line 3
        0s feed attach b0
        0s app attach b2
        0s app subscribe
        0s feed publish count 100 rate 10 size 1KiB
        {down}s link b0 b1 down
        {up}s link b0 b1 up
        {more}
        120s end"
    ));
    let mut replay = script.simulate(&mut |_| {}).unwrap();
    assert!(replay.summary.promise_kept, "{:?}", replay.summary.verdict);
    let mut connectivity = Connectivity::new(script.topology());
    connectivity.change_link(0, LinkChange::Down, replay.zero + Duration::from_secs(down));
    connectivity.change_link(0, LinkChange::Up, replay.zero + Duration::from_secs(up));
    tamper(&mut replay.record);
    Verdict { breaches: Vec::new(), ..verdict(&script, &replay.record, &connectivity) }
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
            record.subscriptions[0].gaps.push(GapEvent { gap: Gap::Lost(loss), at, position: 7 });
        });
        let expected = Verdict { gaps: 1, false_gaps: 1, missing_in_gaps: 1, ..Verdict::default() };
        assert_eq!(verdict, expected);
    }
}

#[test]
fn a_call_that_never_returns_is_unanswered() {
    let expected = Verdict { unanswered: 1, ..Verdict::default() };
    assert_eq!(verdict_after(|record| record.subscriptions[0].returned = None), expected);
    assert_eq!(verdict_after(|record| record.requests[0].ended = None), expected);
}

#[test]
fn an_item_with_no_answer_is_unanswered_though_later_ones_have_one() {
    let verdict = verdict_on_stream("", [20, 21], |record| record.items[3].is_answered = false);
    assert_eq!(verdict, Verdict { unanswered: 1, ..Verdict::default() });
}

#[test]
fn a_request_for_one_item_must_not_get_more() {
    let verdict = verdict_after(|record| record.requests[0].options.is_first = true);
    assert_eq!(verdict, Verdict { unwanted: 1, ..Verdict::default() });
}

#[test]
fn order_holds_across_a_publishers_connections_to_one_broker_but_not_to_two() {
    for (broker, out_of_order) in [("b0", 1), ("b1", 0)] {
        let reconnect = format!("4.92s feed drop \n 4.95s feed attach {broker}");
        let verdict = verdict_on_stream(&reconnect, [20, 21], |record| stream(record).swap(49, 50));
        assert_eq!(verdict, Verdict { out_of_order, ..Verdict::default() });
    }
}

#[test]
fn a_gap_must_stand_where_the_items_are_missing_and_state_enough() {
    let with_gap = |change: fn(&mut GapEvent)| {
        let tamper = |record: &mut Record| record.subscriptions[0].gaps.iter_mut().for_each(change);
        verdict_on_stream("set journal.size 16KiB", [2, 9], tamper)
    };
    let missing = with_gap(|_| {}).missing_in_gaps;
    assert!(missing > 1);
    assert_eq!(with_gap(|event| event.position += 1).lost, missing);
    assert_eq!(with_gap(|event| event.position -= 1).lost, missing);
    let understated = with_gap(|event| {
        event.gap = Gap::Lost(Loss::Overflow { broker: "b0".into(), at_most: 1 });
    });
    assert_eq!(understated.lost, 1);
}

#[test]
fn a_broker_may_be_reported_lost_only_after_a_long_outage() {
    for (up, false_gaps) in [(30, 1), (100, 0)] {
        let verdict = verdict_on_stream("", [20, up], |record| {
            let gap = Gap::Lost(Loss::BrokerLost { broker: "b0".into() });
            let event = GapEvent { gap, at: Duration::from_secs(110), position: 100 };
            record.subscriptions[0].gaps = vec![event];
        });
        assert_eq!(verdict, Verdict { gaps: 1, false_gaps, ..Verdict::default() });
    }
}

#[test]
fn a_repair_must_not_bring_an_item_from_long_before_the_call() {
    let verdict = verdict_on_stream("100s app subscribe", [20, 21], |record| {
        let old = Arrival { source: Source::Journal, ..stream(record)[0] };
        record.subscriptions[1].arrivals.push(old);
    });
    assert_eq!(verdict, Verdict { unwanted: 1, ..Verdict::default() });
}

#[test]
fn skipping_idle_time_changes_no_outcome_and_saves_most_of_the_work() {
    let script = Script::of(
        "topology ring 5
        set cache.items 20
        0s feed attach b0
        0s phone attach b2
        0s phone subscribe
        0s desk attach b3
        0s desk subscribe
        1s feed publish count 12 rate 0.005 ttl 90s
        300s link b0 b1 silent
        500s link b0 b4 down
        700s link b0 b1 up
        900s phone drop
        1100s phone attach b4
        1300s broker b3 crash
        1500s broker b3 start
        1700s link b0 b4 up
        40m end",
    );
    let [awake, asleep] =
        [false, true].map(|skips| script.simulate_with(skips, &mut |_| {}).unwrap().summary);
    assert!(asleep.promise_kept && asleep.delivered == 24, "{asleep:#?}");
    assert_eq!((&awake.verdict, &awake.clients), (&asleep.verdict, &asleep.clients));
    assert_eq!(awake.control.unwrap().tree_changes, asleep.control.unwrap().tree_changes);
    // A link or a client is dialled again after a random pause of up to a second or so.
    for (measure, tolerance) in
        [(Measure::DelayMax, 2.0), (Measure::DelayMean, 0.5), (Measure::AbsorptionTime, 0.5)]
    {
        let [exact, quick] = [&awake, &asleep].map(|run| run.measures[&measure].unwrap());
        assert!((exact - quick).abs() < tolerance, "{measure:?}: {exact} and {quick}");
    }
    assert!(asleep.broker_events < awake.broker_events.map(|events| events / 3));
}
