//! Cache-aware routes in the simulator.

use eddy_lab::{Measure, Summary};

use crate::replay;

/// On a ring of five with its store at b0, b2 is two hops away by b1 and three by b3. Only b3 caches,
/// and its own clients keep the one item there.
fn beside_a_cache(routing: &str, more: &str) -> Summary {
    replay(&format!(
        "topology ring 5
        store b0
        set cache.placement none at b0 at b1 at b2 at b4
        set routing.algorithm {routing}
        set routing.interval 1s
        warmup 5s
        0s feed attach b0
        0s feed publish topics 1
        1s requests rate 20 first at b3 until 4s
        1s requests rate 20 first at b2
        10s end
        {more}"
    ))
}

fn hops_and_store_hits(summary: &Summary) -> [f64; 2] {
    assert_eq!((summary.delivered, summary.incomplete_requests), (summary.requests, 0));
    [Measure::HopDistance, Measure::StoreHitRatio].map(|key| summary.measures[&key].unwrap())
}

#[test]
fn a_request_takes_a_longer_path_for_a_cache_that_will_answer() {
    assert_eq!(hops_and_store_hits(&beside_a_cache("shortest", "")), [2.0, 1.0]);
    assert_eq!(hops_and_store_hits(&beside_a_cache("cache-aware", "")), [1.0, 0.0]);
}

#[test]
fn a_detour_is_given_up_when_one_of_its_links_goes() {
    let summary = beside_a_cache("cache-aware", "4.5s link b2 b3 down");
    assert_eq!(hops_and_store_hits(&summary), [2.0, 1.0]);
}

/// Neighbours send requests by way of each other, and slow links keep many under way at once. Requests
/// for one item share a branch, so two that joined each other's would never end.
#[test]
fn detours_that_cross_do_not_wait_for_each_other() {
    let slow = (0..6).map(|n| format!("0s link b{n} b{} delay 20ms\n", (n + 1) % 6));
    let slow = String::from_iter(slow);
    let store_hits = |routing| {
        let summary = replay(&format!(
            "topology ring 6
            store b0
            set cache.replacement lru
            set cache.items 3
            set routing.algorithm {routing}
            set routing.interval 1s
            warmup 4s
            {slow}
            0s feed attach b0
            0s feed publish topics 4
            1s requests rate 1500 first topics 4 at b2 at b3 at b4
            8s end"
        ));
        hops_and_store_hits(&summary)[1]
    };
    assert!(store_hits("cache-aware") < store_hits("shortest"));
}
