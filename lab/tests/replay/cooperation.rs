//! Summaries, and the policies that place answers, on overlays small enough to count every hop.

use eddy_lab::{Measure, Summary};

use crate::{assert_measures, replay};

/// A store at b0 has topics 1 to 9, and a client at each other broker has that broker's name.
fn with_store(topology: &str, brokers: usize, lines: &str) -> Summary {
    let clients = String::from_iter((1..brokers).map(|n| format!("0s c{n} attach b{n}\n")));
    replay(&format!(
        "topology {topology}\nstore b0\n0s feed attach b0\n0s feed publish topics 9\n{clients}{lines}"
    ))
}

/// First requests for topic 1, a second apart, from the clients at some brokers.
fn first_requests(brokers: &[usize]) -> String {
    let line = |(broker, time)| format!("{time}s c{broker} request --first topic = 1\n");
    brokers.iter().zip(1..).map(line).collect()
}

fn hits(summary: &Summary) -> Vec<u64> {
    summary.by_broker.values().map(|broker| broker.hits).collect()
}

#[test]
fn lcd_moves_a_copy_one_link_nearer_with_each_request() {
    let summary = with_store(
        "line 5",
        5,
        &("set cache.placement lcd\n".to_owned() + &first_requests(&[4; 6])),
    );
    assert_eq!(hits(&summary), [0, 1, 1, 1, 2]);
    assert_measures(&summary, &[(Measure::HopDistance, (4 + 3 + 2 + 1) as f64 / 6.0)]);
}

#[test]
fn cl4m_caches_at_the_most_central_broker_between_the_answer_and_the_asker() {
    let summary = with_store(
        "line 7",
        7,
        &("set cache.placement cl4m\n".to_owned() + &first_requests(&[6, 2, 6])),
    );
    // The first leaves a copy at the middle only. The second does not come that far, and so goes to the store.
    assert_eq!(hits(&summary), [0, 0, 0, 1, 0, 0, 0]);
    assert_measures(&summary, &[(Measure::HopDistance, (6 + 2 + 3) as f64 / 3.0)]);
}

#[test]
fn probcache_takes_each_answer_with_the_chance_for_its_place_on_the_path() {
    let asks = |round: u32| {
        (1..=2000).map(move |n| format!("{}ms c request --first topic = {n}\n", round * 5000 + n))
    };
    let summary = replay(&format!(
        "topology line 5\nstore b0\nset cache.placement probcache\n0s feed attach b0\n0s feed publish topics 2000\n\
         0s c attach b4\n{}",
        String::from_iter(asks(1).chain(asks(2)))
    ));
    // The second request for an item ends at the first cache that took it, of those at b4 to b1.
    let mut left = 2000.0;
    for (hits, chance) in hits(&summary).into_iter().rev().zip([0.10, 0.15, 0.15, 0.10]) {
        assert!((hits as f64 / (left * chance) - 1.0).abs() < 0.2, "{hits} of {left}");
        left -= hits as f64;
    }
}

#[test]
fn a_neighbourhood_keeps_one_copy_and_moves_it_to_where_answers_pass_most() {
    let script =
        "set cache.placement neighbourhood\n".to_owned() + &first_requests(&[3, 3, 3, 3, 3, 1]);
    let summary = with_store("line 4", 4, &script);
    // Each custody moves the copy a link on. The last request shows that b1 and b2 have dropped theirs.
    assert_eq!(hits(&summary), [0, 1, 1, 2]);
    assert_measures(&summary, &[(Measure::HopDistance, (3 + 2 + 1 + 1) as f64 / 6.0)]);
}

#[test]
fn a_request_is_redirected_to_a_neighbour_off_its_path_and_goes_on_if_that_has_lost_the_item() {
    let script = "set cache.placement neighbourhood\nset cache.items 1\n".to_owned()
        + &first_requests(&[1, 2]);
    assert_eq!(hits(&with_store("ring 3", 3, &script)), [0, 1, 0]);

    // The copy is evicted before the neighbour's signal has crossed the link.
    let script = "set cache.placement neighbourhood\nset cache.items 1\n0s link b1 b2 delay 200ms
        2s c1 request --first topic = 1\n3s c1 request --first topic = 2\n3.1s c2 request --first topic = 1";
    let summary = with_store("ring 3", 3, script);
    assert_eq!((hits(&summary), summary.incomplete_requests), (vec![0, 0, 0], 0));
    assert_measures(&summary, &[(Measure::StoreHitRatio, 1.0)]);
    assert!(summary.measures[&Measure::RequestLatencyP99].unwrap() > 400.0);
}

#[test]
fn cp_prefers_the_answers_that_pass_often_and_cu_the_others() {
    // During the warm-up topic 1 passes 50 times. Then ten rare topics are each asked for twice, and so is topic 1.
    let hits_with = |admission: &str, topics: &[u32]| {
        let asks = [1; 50].into_iter().chain(topics.iter().flat_map(|&topic| [topic; 2]));
        let asks = asks
            .zip(1..)
            .map(|(topic, time)| format!("{time}s c request --first topic = {topic}\n"));
        let script = format!(
            "topology line 2\nstore b0\nset cache.placement neighbourhood\nset cache.warmup 51s\n\
             set cache.admission {admission}\n0s feed attach b0\n0s feed publish topics 11\n0s c attach b1\n{}",
            String::from_iter(asks)
        );
        hits(&replay(&script))[1]
    };
    let rare = Vec::from_iter(2..12);
    assert_eq!(["all", "popular", "unpopular"].map(|one| hits_with(one, &[1])), [1, 1, 0]);
    let hits = ["all", "popular", "unpopular"].map(|one| hits_with(one, &rare));
    assert!(matches!(hits, [10, 0..=2, 10]), "{hits:?}");
}

#[test]
fn random_shortest_paths_are_all_used_and_none_is_longer() {
    let script = "set routing.algorithm random-shortest\nset cache.placement none\n".to_owned()
        + &first_requests(&[8; 40]);
    let summary = with_store("grid 3x3", 9, &script);
    assert_measures(&summary, &[(Measure::HopDistance, 4.0)]);
    assert!(summary.links.iter().all(|link| link.responses > 0), "{:?}", summary.links);
}

/// Subscribers at b1 and b2 of a star have had topics 1 to 3, and one at b3 topic 4. All have left.
fn after_subscribers_left(lines: &str) -> Summary {
    replay(&format!(
        "topology star 6\nlinks delay 10ms\nset cache.request summary\nset cache.items 3\nset cache.placement none at b0 at b5
         0s one attach b1\n0s two attach b2\n0s three attach b3\n0s feed attach b0\n0s late attach b5
         0s one subscribe topic <= 3\n0s two subscribe topic <= 3\n0s three subscribe topic = 4
         1s feed publish topics 4\n2s one leave\n2s two leave\n2s three leave\n{lines}"
    ))
}

fn lookups(summary: &Summary) -> Vec<u64> {
    summary.by_broker.values().map(|broker| broker.lookups).collect()
}

#[test]
fn a_request_by_summary_goes_only_to_matches_and_gets_no_item_twice() {
    let summary = after_subscribers_left("3s late request topic <= 3");
    assert_eq!((summary.clients["late"].received, lookups(&summary)), (3, vec![1, 1, 1, 0, 0, 1]));
    assert_measures(&summary, &[(Measure::TrafficOverhead, 0.0)]);
    let flooded = after_subscribers_left("3s late request --reach fld topic <= 3");
    assert_measures(&flooded, &[(Measure::TrafficOverhead, 3.0)]);
    assert_eq!(lookups(&after_subscribers_left("3s late request topic = 9")), [0, 0, 0, 0, 0, 1]);
}

#[test]
fn a_summary_follows_what_its_cache_takes_and_evicts() {
    let summary = after_subscribers_left(
        "3s three attach b3\n3s three subscribe topic = 7\n4s feed publish topic=7 count 3
         4.1s late request topic = 7\n10s late request topic = 4",
    );
    assert_eq!((summary.clients["late"].received, lookups(&summary)), (3, vec![1, 0, 0, 1, 0, 2]));
}

#[test]
fn a_first_request_by_summary_goes_to_the_nearest_match() {
    let summary = replay(
        "topology line 6\nset cache.request summary\n0s far attach b0\n0s near attach b5\n0s late attach b3
         0s far subscribe\n0s near subscribe\n1s far publish n=1\n5s late request --first n = 1",
    );
    assert_eq!(lookups(&summary), [0, 0, 0, 1, 1, 1]);
}

#[test]
fn summaries_of_a_busy_cache_keep_to_their_share_of_a_link_and_still_find_its_items() {
    let control_bytes = |reach| {
        let summary = replay(&format!(
            "topology line 2\nset cache.request {reach}\n0s app attach b0\n0s app subscribe\n0s late attach b1
             0s app publish count 60000 rate 1000\n30s late request --first --reach summary n = 29990\n60s end"
        ));
        assert_eq!(summary.clients["late"].received, 1);
        summary.control.unwrap().bytes
    };
    let extra = control_bytes("summary").abs_diff(control_bytes("sub"));
    assert!(extra < 2000 * 30, "{extra}");
}
