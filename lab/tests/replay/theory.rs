//! The simulator against results that are known.

use eddy_lab::Measure;

use crate::replay;

#[test]
fn one_lru_cache_hits_as_often_as_ches_approximation_says() {
    assert_hit_ratio("lru", 0.157);
}

/// An item of popularity p is cached for a share pT / (1 + pT) of the time, where T fills the cache.
#[test]
fn one_random_cache_hits_as_often_as_the_same_approximation_says() {
    assert_hit_ratio("random", 0.134);
}

/// Over 150,000 requests, chance moves the ratio by about 0.001.
fn assert_hit_ratio(replacement: &str, expected: f64) {
    let summary = replay(&format!(
        "topology line 2
        store b1
        set cache.placement none at b1
        set cache.replacement {replacement} at b0
        set cache.items 100 at b0
        warmup 5s
        0s feed attach b1
        0s feed publish topics 10000
        2s requests rate 500 first topics 10000 zipf 0.8 at b0
        305s end"
    ));
    let hits = summary.measures[&Measure::EdgeHitRatio].unwrap();
    assert!((hits - expected).abs() < 0.005 && summary.incomplete_requests == 0, "{summary:#?}");
}

#[test]
fn one_brokers_absorption_time_is_its_capacity_over_its_rate_of_insertion() {
    for replacement in ["fifo", "lru", "lfu", "prt"] {
        let summary = replay(&format!(
            "topology line 1
            set cache.replacement {replacement}
            set cache.items 100
            warmup 10s
            0s app attach b0
            0s app subscribe topic <= 2
            0s publishers rate 100 topics 4
            300s end"
        ));
        let absorption = summary.measures[&Measure::AbsorptionTime].unwrap();
        assert!((absorption / 2.0 - 1.0).abs() < 0.03, "{replacement}: {absorption}");
    }
}
