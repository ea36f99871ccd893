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
    let audit = |at| {
        let requests = (1..=items).map(|topic| format!("48s audit{at} request topic = {topic}\n"));
        format!("48s audit{at} attach b{at}\n{}", String::from_iter(requests))
    };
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
        {}
        50s end",
        ["ring 5", "line 5", "star 5"][seed as usize % 3],
        String::from_iter(demand),
        String::from_iter((0..5).map(audit)),
    );
    let script = Folder::new().load_seeded(script, seed).unwrap();
    let summary = script.simulate(&mut |_| {}).unwrap().summary;
    let found = [0, 1, 2, 3, 4].map(|at| summary.clients[&format!("audit{at}")].responses);
    assert_eq!(found, [items; 5], "seed {seed}");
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

/// The fetch takes from about 21 s to 25 s. Later b2 asks too, and would copy whatever b1 has.
#[test]
fn a_fetch_that_is_cut_short_leaves_no_part_to_hide_the_whole() {
    let faults = [
        ("link b0 b1 down", "link b0 b1 up"),
        ("broker b0 crash", "broker b0 start"),
        ("broker b1 crash \n 26s link b0 b1 down \n 27s broker b1 start", "link b0 b1 up"),
    ];
    for ((fault, repair), at) in faults.into_iter().flat_map(|pair| [(pair, 22), (pair, 23)]) {
        let script = Folder::new().load(format!(
            "topology line 3
            durable
            store b0 topic = 1
            set cache.placement none
            set journal.size 0
            set manager.algorithm holistic
            set manager.interval 1s
            0s link b0 b1 delay 200ms
            0s feed attach b0
            0s feed publish topic=1 count 2000 size 2KiB
            20s requests rate 20 first topics 1 at b1 until 22s
            {at}s {fault}
            35s requests rate 20 first topics 1 at b2 until 45s
            130s {repair}
            200s near attach b1
            200s near request topic = 1
            200s far attach b2
            200s far request topic = 1
            210s end"
        ));
        let summary = script.unwrap().simulate(&mut |_| {}).unwrap().summary;
        let answers = ["near", "far"].map(|client| summary.clients[client].responses);
        assert_eq!(answers, [2000; 2], "{fault} at {at} s");
    }
}

#[test]
fn a_copy_is_fetched_from_a_whole_store_though_a_smaller_one_is_nearer() {
    let summary = replay(
        "topology line 4
        store b0 topic = 1
        store b3 topic = 1
        set store.items 2 at b3
        set cache.placement none
        set journal.size 0
        set manager.algorithm holistic
        set manager.capacity 0 at b1
        set manager.interval 1s
        0s feed attach b0
        0s feed publish topic=1 count 10
        1s requests rate 20 first topics 1 at b2 until 9s
        9s audit attach b2
        9s audit request topic = 1
        10s end",
    );
    assert_eq!(
        (measure(&summary, Measure::CopiesFetched), summary.clients["audit"].responses),
        (1.0, 10)
    );
}

#[test]
fn managers_make_up_the_least_number_of_copies_and_keep_it() {
    // Demand alone would fill every broker but b0 with the first two topics, and leave the third at b0.
    let run = |algorithm: &str, copies: usize| {
        replay(&format!(
            "topology ring 4
            store b0 topic = 1
            store b0 topic = 2
            store b0 topic = 3
            set cache.placement none
            set manager.algorithm {algorithm}
            set manager.capacity 2
            set manager.capacity 3 at b0
            set manager.pin false
            set manager.interval 500ms
            set manager.copies {copies}
            warmup 45s
            0s feed attach b0
            0s feed publish topics 3
            1s feed leave
            1s requests rate 100 first topics 2 at b1..b3 until 40s
            40s broker b0 crash
            46s late attach b2
            46s late request --first topic = 3
            50s end"
        ))
    };
    for algorithm in ALGORITHMS {
        let answered =
            [1, 2].map(|copies| measure(&run(algorithm, copies), Measure::StoreHitRatio));
        assert_eq!(answered, [0.0, 1.0], "{algorithm}");
    }
}

#[test]
fn managers_rearrange_copies_to_make_up_the_least_number_and_a_run_warns_if_they_cannot() {
    // The only free slot is at b2, which has the one copy of the third topic already.
    let run = |algorithm: &str, copies: usize| {
        let script = format!(
            "topology line 3
            set manager.algorithm {algorithm}
            set manager.copies {copies}
            set manager.capacity 2
            set manager.pin false
            set manager.interval 1s
            store b0..b1 topic = 1
            store b0..b1 topic = 2
            store b2 topic = 3
            0s feed attach b0
            0s feed publish topics 3
            60s end"
        );
        let summary = Folder::new().load(script).unwrap().simulate(&mut |_| {}).unwrap().summary;
        (measure(&summary, Measure::CopiesFetched), summary.warnings)
    };
    for algorithm in ALGORITHMS {
        assert_eq!(run(algorithm, 2), (2.0, Vec::new()), "{algorithm}");
        let (fetched, warnings) = run(algorithm, 3);
        assert!(
            fetched == 1.0 && warnings[0].contains("fewer than manager.copies"),
            "{algorithm}: {fetched} {warnings:?}"
        );
    }
}
