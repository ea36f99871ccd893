//! Each measure, on an overlay so small that its value can be worked out by hand.

use eddy_lab::Measure::*;

use crate::{assert_measures, replay};

/// Five items, which only the caches at the far ends of a line hold.
const HELD_AT_BOTH_ENDS: &str = "
    topology line 4
    0s left attach b0
    0s left subscribe
    0s right attach b3
    0s right subscribe
    0s app attach b1
    1s left publish count 5
    5s end
";

#[test]
fn a_second_request_is_answered_at_the_edge_and_skipped_further_on() {
    let summary = replay(&format!(
        "{HELD_AT_BOTH_ENDS}
        2s left unsubscribe
        3s app request
        4s app request"
    ));
    // Each request looks in b1, b2 and b3. The first hits at b3, and the second at b1.
    assert_measures(
        &summary,
        &[
            (Satisfaction, 5.0),
            (HopDistance, 1.0),
            (CacheHitRatio, 2.0 / 6.0),
            (EdgeHitRatio, 0.5),
            (TrafficOverhead, 0.0),
            (DuplicateDroppingRatio, 5.0 / 15.0),
        ],
    );
}

#[test]
fn overhead_is_the_hops_of_the_copies_that_are_dropped() {
    let summary = replay(&format!("{HELD_AT_BOTH_ENDS} 3s app request"));
    let expected = [(HopDistance, 1.0), (TrafficOverhead, 10.0), (DuplicateDroppingRatio, 0.5)];
    assert_measures(&summary, &expected);
}

#[test]
fn hop_distance_is_to_the_nearest_copy_even_when_another_comes_first() {
    let summary = replay(&format!("{HELD_AT_BOTH_ENDS} 2s link b0 b1 delay 100ms\n3s app request"));
    assert_measures(&summary, &[(HopDistance, 1.0), (TrafficOverhead, 5.0), (Satisfaction, 5.0)]);
}

#[test]
fn journals_stay_out_of_the_cache_measures() {
    let summary = replay(
        "topology line 2
        0s feed attach b0
        0s feed publish count 5
        1s app attach b1
        1s app request --reach all",
    );
    assert_eq!((summary.delivered, summary.measures[&HopDistance]), (5, None));
    assert_measures(&summary, &[(Satisfaction, 0.0), (CacheHitRatio, 0.0)]);
}

#[test]
fn latency_load_and_stretch_follow_the_tree_and_leave_out_the_warm_up() {
    let summary = replay(
        "topology ring 5
        warmup 10s
        0s feed attach b2
        0s app attach b3
        0s app subscribe
        0s link b0 b1 delay 10ms
        1s feed publish count 7
        10s feed publish count 19 rate 2
        19.5s link b0 b1 delay 30ms
        19.6s feed publish n=20
        20s end",
    );
    // The root is b0, so items go the long way round: 3 links of 1 ms, the slow one, and loopback twice.
    assert_measures(
        &summary,
        &[
            (PathStretch, 4.0),
            (LatencyP50, 13.1),
            (LatencyP90, 13.1),
            (LatencyP99, 33.1),
            (LatencyMax, 33.1),
            (LinkLoadMax, 2.0),
            (LinkLoadMean, 2.0 * 4.0 / 5.0),
        ],
    );
}

#[test]
fn a_hand_over_lasts_until_the_missed_items_have_come() {
    let hand_over = |missed: u32| {
        let summary = replay(&format!(
            "topology line 2
            0s feed attach b0
            0s app attach b0
            0s app subscribe n <= {missed}
            0s link b0 b1 delay 100ms
            1s app detach
            2s feed publish count 5
            3s app attach b1
            9s end"
        ));
        assert_eq!((summary.clients["app"].hand_overs, summary.delivered), (1, missed.into()));
        summary.measures[&HandOverMax].unwrap()
    };
    // Fetching them takes a round trip more.
    assert!((hand_over(5) - hand_over(0) - 200.0).abs() < 1.0, "{} {}", hand_over(5), hand_over(0));
}

#[test]
fn absorption_ends_with_the_last_copy_and_counts_the_living_up_to_the_end() {
    let summary = replay(
        "topology line 2
        set cache.items 1 at b0
        0s left attach b0
        0s left subscribe
        0s right attach b1
        0s right subscribe n = 1
        1s left publish n=1
        2s left publish n=2
        4s left publish n=3
        8s broker b1 crash
        9s right leave
        10s end",
    );
    // The first lasts at b1 for 7 s, the second for 2 s, and the third has had 6 s by the end.
    assert!((summary.measures[&AbsorptionTime].unwrap() - 5.0).abs() < 0.01, "{summary:#?}");
    assert_measures(&summary, &[(StillCached, 1.0), (CachedShare, 1.0)]);
}

#[test]
fn there_is_no_absorption_time_while_every_item_is_still_cached() {
    let summary =
        replay("topology line 1\n0s a attach b0\n0s a subscribe\n1s a publish n=1\n9s end");
    assert_eq!(summary.measures[&AbsorptionTime], None);
    assert_measures(&summary, &[(StillCached, 1.0)]);
}

#[test]
fn control_traffic_is_that_of_the_window() {
    let frames = |steps: &str| {
        let script = format!("topology line 3\nwarmup 2s\n0s app attach b0\n{steps}\n9s end");
        replay(&script).control.unwrap().frames
    };
    // The filter, a sync and its answer, on each of two links.
    assert_eq!([frames("1s app subscribe"), frames("3s app subscribe")], [0, 6]);
}
