//! The analytical models: against known values, plain oracles, and real cores in the simulator.

use std::time::Duration;

use eddy_lab::Measure;
use eddy_lab::model::{CacheTree, Method, PlanePaths, Popularity, Survival, TopologyPaths};
use eddy_lab::topology::Topology;

use crate::replay;

const SECOND: Duration = Duration::from_secs(1);

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!(
        (found - expected).abs() <= tolerance,
        "{found} is not within {tolerance} of {expected}"
    );
}

fn tree(items: u64, zipf: f64, arity: u64) -> CacheTree {
    CacheTree::new(Popularity::zipf(items, zipf).unwrap(), arity).unwrap()
}

#[test]
fn one_broker_keeps_items_as_long_as_little_s_law_says_by_every_method() {
    let model = Survival::new(1, 15, 2.0, 1.0, SECOND).unwrap();
    let [chain, simulation, bounds] = [Method::Chain, Method::Simulation, Method::Bounds]
        .map(|method| model.solve_by(method).unwrap());
    for outcome in [&chain, &simulation, &bounds] {
        assert_near(outcome.mean_cached_s.unwrap(), 17.35, 0.005);
        assert_near(outcome.never_cached, 0.1353, 0.0001);
    }
    for (key, time) in &simulation.quantiles_s {
        assert_near(chain.quantiles_s[key], *time, 0.08 * time);
    }
}

#[test]
fn one_slot_is_emptied_by_the_next_item_that_is_cached() {
    let outcome = Survival::new(1, 1, 1.0, 2.0, SECOND).unwrap().solve();
    assert_near(outcome.quantiles_s["p50"], 2_f64.ln() / (2.0 * (1.0 - (-1_f64).exp())), 1e-3);
}

#[test]
fn a_model_that_is_too_large_falls_back_and_says_how() {
    let outcome = Survival::new(1_000, 100_000, 2.0, 1.0, SECOND).unwrap().solve();
    assert_eq!(
        (outcome.method, outcome.mean_s, outcome.bounds_s),
        (Method::Bounds, None, [1e5, 1e8])
    );
}

#[test]
fn survival_at_several_brokers_is_near_that_of_real_cores() {
    let summary = replay(
        "topology line 3
        set cache.items 5
        set cache.placement sel
        set cache.replacement prt
        set cache.request sub
        warmup 30s
        0s publishers rate 2 topics 100
        0s subscribers intensity 0.4 topics 100
        330s end",
    );
    let [all, cached, share] =
        [Measure::SurvivalTime, Measure::AbsorptionTime, Measure::CachedShare]
            .map(|measure| summary.measures[&measure].unwrap());
    assert_near(all, cached * share, 0.02 * all);
    let model = Survival::new(3, 5, 0.4, 2.0, SECOND).unwrap();
    assert_near(model.solve_by(Method::Simulation).unwrap().mean_s.unwrap(), all, 0.1 * all);
    assert_near(model.solve_by(Method::Chain).unwrap().mean_s.unwrap(), all, 0.35 * all);
}

#[test]
fn the_best_split_beats_the_edge_as_in_the_paper() {
    let best = tree(100, 1.0, 4).best_split(4, 1024).unwrap();
    assert_near(best.edge_hops.unwrap(), 2.95, 0.005);
    assert!(best.hops < 2.195, "{best:?}");
    assert!(
        best.sizes.iter().zip([64, 16, 4, 1]).map(|(size, caches)| size * caches).sum::<u64>()
            <= 1024
    );
}

#[test]
fn the_best_split_is_the_best_of_all() {
    for (zipf, arity, budget) in
        [(1.0, 2, 30), (0.6, 3, 80), (1.4, 3, 25), (0.0, 2, 60), (1.0, 1, 12), (0.8, 4, 500)]
    {
        let tree = tree(30, zipf, arity);
        let splits = (0..=30).flat_map(|edge| (0..=30).map(move |middle| (edge, middle)));
        let hops = splits.filter_map(|(edge, middle)| {
            let top = u64::checked_sub(budget, (edge * arity + middle) * arity)?;
            Some(tree.solve(&[edge, middle, top]).unwrap().hops)
        });
        assert_near(tree.best_split(3, budget).unwrap().hops, hops.fold(f64::MAX, f64::min), 1e-6);
    }
}

#[test]
fn classes_of_items_give_what_single_items_do() {
    // Che's approximation for one cache, with every item by itself.
    let weights = Vec::from_iter((1..=20_000).map(|rank| f64::from(rank).powf(-0.8)));
    let kept = |time: f64| weights.iter().map(move |weight| 1.0 - (-weight * time).exp());
    let (mut short, mut long) = (0.0, 1e6);
    for _ in 0..50 {
        let middle = f64::midpoint(short, long);
        *(if kept(middle).sum::<f64>() < 1_000.0 { &mut short } else { &mut long }) = middle;
    }
    let hit = kept(long).zip(&weights).map(|(kept, weight)| kept * weight).sum::<f64>()
        / weights.iter().sum::<f64>();
    for popularity in [Popularity::zipf(20_000, 0.8), Popularity::from_weights(weights.clone())] {
        let outcome = CacheTree::new(popularity.unwrap(), 2).unwrap().solve(&[1_000]).unwrap();
        assert_near(outcome.levels[0].hit, hit, 1e-4);
    }
}

#[test]
fn every_request_is_hit_or_aggregated_or_reaches_the_source() {
    let loaded = |tree: CacheTree, rate| tree.with_load(rate, Duration::from_millis(30)).unwrap();
    let small = loaded(tree(100, 1.0, 10), 100.0).solve(&[10; 3]).unwrap();
    for (level, percent) in small.levels.iter().zip([7.13, 12.80, 15.89]) {
        assert_near(level.aggregated * 100.0, percent, 0.006);
    }
    let large = loaded(tree(140_000_000, 0.8, 10), 1e5).solve(&[100_000; 5]).unwrap();
    let extreme = loaded(tree(50, 10.0, 1_000), 1e12).solve(&[0, 49, 1, 50]).unwrap();
    for outcome in [small, large, extreme] {
        let ended: f64 = outcome.levels.iter().map(|level| level.hit + level.aggregated).sum();
        assert_near(ended + outcome.source, 1.0, 1e-9);
    }
}

#[test]
fn real_cores_aggregate_as_the_model_says() {
    let summary = replay(
        "topology tree 3x2
        links delay 15ms
        store b0
        set cache.placement nrt
        set cache.placement none at b0
        set cache.replacement lru
        set cache.items 10
        warmup 3s
        0s feed attach b0
        0s feed publish topics 100
        1s requests rate 900 first topics 100 zipf 1 at b4..b12
        23s end",
    );
    let model = tree(100, 1.0, 3)
        .with_load(100.0, Duration::from_millis(30))
        .unwrap()
        .solve(&[10, 10])
        .unwrap();
    for (level, brokers) in model.levels.iter().zip([4..13, 1..4]) {
        let brokers = || summary.by_broker.values().take(brokers.end).skip(brokers.start);
        let requests = 900.0 * 20.0;
        assert_near(
            brokers().map(|broker| broker.shared).sum::<u64>() as f64 / requests,
            level.aggregated,
            0.015,
        );
        assert_near(
            brokers().map(|broker| broker.hits).sum::<u64>() as f64 / requests,
            level.hit,
            0.03,
        );
    }
    let aggregated = model.levels.iter().map(|level| level.aggregated).sum();
    assert_near(summary.measures[&Measure::AggregationRatio].unwrap(), aggregated, 0.02);
}

#[test]
fn mean_distance_is_the_integral_of_its_density() {
    for locality in [0.0, 1.0, 2.0, 2.5, 3.0, 4.0] {
        let distances = (0..99_000).map(|step| 1.0 + (f64::from(step) + 0.5) / 1000.0);
        let moment = |power: f64| distances.clone().map(|x| x.powf(power - locality)).sum::<f64>();
        let paths = PlanePaths::new(locality, 100.0).unwrap();
        assert_near(paths.mean_distance, moment(2.0) / moment(1.0), 1e-3);
        assert_eq!(paths.scalable, locality == 4.0);
    }
}

#[test]
fn a_message_takes_each_shortest_path_equally_often() {
    let paths = |spec, locality| {
        TopologyPaths::new(locality, &Topology::load(spec, ".".as_ref(), 0).unwrap()).unwrap()
    };
    // The weights are 1, 1 and 1/2, so a fifth of the messages take two hops.
    let ring = paths("ring 4", 1.0);
    assert_near(ring.mean_hops, 1.2, 1e-12);
    ring.links.iter().for_each(|link| assert_near(link.load, 0.3, 1e-12));
    // The tree lacks one link, so the quarter of the one-hop messages that would take it go round.
    assert_near(ring.tree_mean_hops, 1.2 + 0.8 / 4.0 * 2.0, 1e-12);
    // Of the 12 ordered pairs, 8 cross the middle link.
    assert_near(paths("line 4", 0.0).links[1].load, 8.0 / 12.0, 1e-12);
}

#[test]
fn a_bad_parameter_is_named() {
    let errors = [
        ("brokers", Survival::new(0, 1, 1.0, 1.0, SECOND).unwrap_err()),
        ("intensity", Survival::new(1, 1, f64::NAN, 1.0, SECOND).unwrap_err()),
        ("stay", Survival::new(1, 1, 1.0, 1.0, Duration::ZERO).unwrap_err()),
        ("zipf", Popularity::zipf(5, -1.0).unwrap_err()),
        ("no item", Popularity::from_weights(vec![0.0]).unwrap_err()),
        ("levels", tree(5, 1.0, 2).best_split(0, 5).unwrap_err()),
        ("range", PlanePaths::new(1.0, 0.5).unwrap_err()),
    ];
    for (name, error) in errors {
        assert!(error.to_string().contains(name), "{error}");
    }
}
