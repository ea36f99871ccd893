//! Cache managers in the simulator: what they gain, and that no fault makes them lose a copy.

use eddy_lab::{Measure, Summary};

use crate::{Folder, replay};

const ALGORITHMS: [&str; 4] = ["cooperative", "holistic", "holistic-all", "myopic"];

/// Copies that are placed for one order of popularity, which is reversed at 3 s.
fn reversal(algorithm: &str, known: &str, more: &str) -> Summary {
    replay(&format!(
        "topology ring 5
        plan best capacity 5 {known}
        set cache.placement none
        set manager.algorithm {algorithm}
        set manager.capacity 5
        set manager.pin false
        set manager.interval 500ms
        set manager.memory 4s
        warmup 20s
        0s feed attach b0
        0s feed publish topics 12
        1s requests rate 300 first topics 12 zipf 1 until 3s
        3s requests rate 300 first topics 12 zipf -1
        30s end
        {more}"
    ))
}

fn measure(summary: &Summary, measure: Measure) -> f64 {
    summary.measures[&measure].unwrap()
}

#[test]
fn each_algorithm_follows_a_reversal_and_answers_every_request_meanwhile() {
    let hops = |summary: &Summary| measure(summary, Measure::HopDistance);
    let fresh = hops(&reversal("off", "from 3s", ""));
    assert!(hops(&reversal("off", "until 3s", "")) > 1.5 * fresh);
    for algorithm in ALGORITHMS {
        let summary = reversal(algorithm, "until 3s", "");
        assert!(hops(&summary) < 1.1 * fresh, "{algorithm}: {} to {fresh}", hops(&summary));
        assert_eq!((summary.delivered, summary.incomplete_requests), (summary.requests, 0));
    }
}

#[test]
fn a_gain_within_the_margin_moves_nothing() {
    let copies_fetched = |margin: &str| {
        let summary = replay(&format!(
            "topology line 2
            store b0 topic = 1
            store b0 topic = 2
            store b1 topic = 2
            set cache.placement none
            set manager.algorithm holistic
            set manager.capacity 2 at b0
            set manager.capacity 1 at b1
            set manager.pin false
            set manager.margin {margin}
            0s feed attach b0
            0s feed publish topics 2
            1s requests rate 100 first topics 2 zipf 0.4 at b1
            90s end"
        ));
        measure(&summary, Measure::CopiesFetched)
    };
    // The first topic is asked for 32% more often than the second.
    assert_eq!(["10%", "50%"].map(copies_fetched), [1.0, 0.0]);
}

/// No cache or journal keeps anything, so an item whose last copy went could never be had again. The
/// demand keeps turning over, and managers take each other for gone long before the links do.
fn survives(faults: &str, seed: u64) -> f64 {
    let (items, algorithm) = (6, ALGORITHMS[seed as usize % ALGORITHMS.len()]);
    let demand = (0..8).map(|turn| {
        let (from, zipf) = (1 + 4 * turn, ["2/-2", "-2/2"][turn % 2]);
        format!("{from}s requests rate 100 first topics {items} zipf {zipf} until {}s\n", from + 4)
    });
    let script = format!(
        "topology {}
        plan random capacity 3
        set cache.placement none
        set journal.size 0
        set manager.algorithm {algorithm}
        set manager.capacity 3
        set manager.pin false
        set manager.interval 200ms
        set manager.memory 1s
        0s feed attach b0
        0s feed publish topics {items}
        {}
        {faults}
        48s audit attach b{}
        {}
        50s end",
        ["ring 5", "line 5", "star 5"][seed as usize % 3],
        String::from_iter(demand),
        seed % 5,
        String::from_iter((1..=items).map(|topic| format!("48s audit request topic = {topic}\n"))),
    );
    let script = Folder::new().load_seeded(script, seed).unwrap();
    let summary = script.simulate(&mut |_| {}).unwrap().summary;
    assert_eq!(summary.clients["audit"].responses, items, "seed {seed}: {summary:#?}");
    measure(&summary, Measure::CopiesFetched)
}

const PARTITIONS: &str = "
    2s churn links every 3s down 3s silent until 33s
    2s churn links every 4s down 2s until 33s";

#[test]
fn no_last_copy_goes_in_partitions() {
    let moved: f64 = (0..24).map(|seed| survives(PARTITIONS, seed)).sum();
    assert!(moved > 240.0, "only {moved} copies moved");
}

#[test]
fn no_last_copy_goes_in_crashes_and_partitions() {
    let faults = format!("durable {PARTITIONS}\n2s churn brokers every 2s down 2s until 33s");
    let moved: f64 = (0..24).map(|seed| survives(&faults, seed)).sum();
    assert!(moved > 240.0, "only {moved} copies moved");
}
