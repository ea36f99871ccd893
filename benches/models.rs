//! Sets each analytical model beside real cores in the simulator, and prints the tables of
//! `docs/models.md`. The figures do not depend on the machine.
//!
//! `cargo bench --bench models` runs all three. Name `survival`, `cache` or `paths` after `--` to run one.

use std::fmt::Write;
use std::time::Duration;

use eddy_lab::model::{CacheTree, Method, Popularity, Survival, TopologyPaths};
use eddy_lab::topology::Topology;
use eddy_lab::{Measure, Script, Summary};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;

fn main() {
    let named = Vec::from_iter(std::env::args().skip(1).filter(|word| !word.starts_with('-')));
    for (name, compare) in [("survival", survival as fn()), ("cache", cache), ("paths", paths)] {
        if named.is_empty() || named.iter().any(|word| word == name) {
            compare();
        }
    }
}

/// Runs a script, which may name `edges` as its topology.
fn simulate(script: &str, edges: &str) -> Summary {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("model.eddy");
    std::fs::write(&file, script).unwrap();
    std::fs::write(folder.path().join("edges"), edges).unwrap();
    let summary =
        Script::load(&file, &Default::default(), 0).unwrap().simulate(&mut |_| {}).unwrap().summary;
    assert!(summary.promise_kept, "{:?}", summary.verdict);
    summary
}

fn with_error(predicted: Option<f64>, measured: f64) -> String {
    predicted.map_or("too large".into(), |value| {
        format!("{value:.2} ({:+.0}%)", (value / measured - 1.0) * 100.0)
    })
}

fn survival() {
    const RATE: f64 = 2.0;
    println!(
        "| Brokers | Cache | Intensity | Real cores | `chain` | `simulation` |\n|--:|--:|--:|--:|--:|--:|"
    );
    let cases = [
        (1, 15, 2.0),
        (1, 15, 0.1),
        (2, 15, 0.1),
        (2, 15, 0.5),
        (2, 15, 2.0),
        (4, 15, 0.1),
        (4, 15, 0.5),
        (4, 15, 2.0),
        (4, 5, 0.1),
        (4, 5, 0.5),
        (8, 5, 0.1),
        (16, 15, 0.1),
    ];
    for (brokers, cache, intensity) in cases {
        // The model gives each item subscribers of its own, so few cached items may share a topic.
        let (topics, warmup) = (20 * cache, if intensity < 0.5 { 300 } else { 60 });
        let summary = simulate(
            &format!(
                "topology star {brokers}
                set cache.items {cache}
                set cache.placement sel
                set cache.replacement prt
                set cache.request sub
                warmup {warmup}s
                0s publishers rate {RATE} topics {topics}
                0s subscribers intensity {intensity} topics {topics}
                {}s end",
                4 * warmup
            ),
            "",
        );

        let measured = summary.measures[&Measure::SurvivalTime].unwrap();
        let model = Survival::new(brokers, cache, intensity, RATE, Duration::from_secs(1)).unwrap();
        let [chain, simulation] = [Method::Chain, Method::Simulation].map(|method| {
            with_error(model.solve_by(method).ok().and_then(|outcome| outcome.mean_s), measured)
        });
        println!("| {brokers} | {cache} | {intensity} | {measured:.2} | {chain} | {simulation} |");
    }
}

fn cache() {
    const REQUESTS: f64 = 200_000.0;
    println!(
        "\n| Arity | Size | Zipf | Rate | Hit, model | Hit, cores | Aggregated, model | Aggregated, cores |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|--:|");
    let cases = [
        (10, 10, 1.0, 100.0),
        (10, 10, 1.0, 10.0),
        (10, 10, 1.0, 500.0),
        (10, 3, 1.0, 100.0),
        (10, 30, 1.0, 100.0),
        (10, 10, 0.5, 100.0),
        (2, 10, 1.0, 100.0),
    ];
    for (arity, size, zipf, rate) in cases {
        // The source is node 0, and the levels follow from the top down.
        let (middle, edge) = (2..2 + arity, 2 + arity..2 + arity + arity * arity);
        let links = (1..edge.end).map(|node: usize| {
            format!("{},{node},15\n", if node == 1 { 0 } else { (node - 2) / arity + 1 })
        });
        let all = rate * edge.len() as f64;
        let seconds = REQUESTS / all;
        let summary = simulate(
            &format!(
                "topology edges
                store 0
                set cache.placement nrt
                set cache.placement none at 0
                set cache.replacement lru
                set cache.items {size}
                warmup {}ms
                0s feed attach 0
                0s feed publish topics 100
                1s requests rate {all} first topics 100 zipf {zipf} at {}..{}
                {}ms end",
                1000.0 + 250.0 * seconds,
                edge.start,
                edge.end - 1,
                1000.0 + 1250.0 * seconds,
            ),
            &String::from_iter(links),
        );
        let tree = CacheTree::new(Popularity::zipf(100, zipf).unwrap(), arity as u64).unwrap();
        let model =
            tree.with_load(rate, Duration::from_millis(30)).unwrap().solve(&[size; 3]).unwrap();
        let counted = [edge, middle, 1..2].map(|level| {
            let brokers = level.map(|node| summary.by_broker[&node.to_string()]);
            brokers.fold([0.0; 2], |[hits, shared], one| {
                [hits + one.hits as f64 / REQUESTS, shared + one.shared as f64 / REQUESTS]
            })
        });
        let predicted =
            [0, 1, 2].map(|level| [model.levels[level].hit, model.levels[level].aggregated]);
        let cell = |levels: [[f64; 2]; 3], which: usize| {
            levels.map(|level| format!("{:.1}", level[which] * 100.0)).join(", ")
        };
        let cells = [cell(predicted, 0), cell(counted, 0), cell(predicted, 1), cell(counted, 1)];
        println!("| {arity} | {size} | {zipf} | {rate} | {} |", cells.join(" | "));
    }
}

fn paths() {
    const ITEMS_PER_BROKER: usize = 200;
    println!(
        "\n| Topology | Locality | Hops, cores | Tree | Shortest paths | Busiest link, cores | Tree |\n|---|--:|--:|--:|--:|--:|--:|"
    );
    for spec in ["tree 3x3", "grid 7x7", "geometric 50 25"] {
        let topology = Topology::load(spec, ".".as_ref(), 0).unwrap();
        let brokers = Vec::from_iter(0..topology.nodes().len());
        for locality in [0.0, 4.0] {
            let (mut script, mut random) =
                (format!("topology {spec}\n"), Xoshiro256PlusPlus::seed_from_u64(0));
            for &from in &brokers {
                writeln!(script, "0s c{from} attach b{from}\n0s c{from} subscribe dest = {from}")
                    .unwrap();
                let hops = topology.hops_from(from);
                let weight = |&to: &usize| {
                    if to == from { 0.0 } else { f64::from(hops[to].unwrap()).powf(-locality) }
                };
                for _ in 0..ITEMS_PER_BROKER {
                    let to = brokers.choose_weighted(&mut random, weight).unwrap();
                    writeln!(script, "1s c{from} publish dest={to}").unwrap();
                }
            }
            let summary = simulate(&script, "");
            let loads =
                || summary.links.iter().map(|link| link.items as f64 / summary.published as f64);
            let (hops, busiest) = (loads().sum::<f64>(), loads().fold(0.0, f64::max));
            let model = TopologyPaths::new(locality, &topology).unwrap();
            let most =
                with_error(model.links.iter().map(|link| link.tree_load).reduce(f64::max), busiest);
            let [tree, shortest] =
                [model.tree_mean_hops, model.mean_hops].map(|mean| with_error(Some(mean), hops));
            println!(
                "| `{spec}` | {locality} | {hops:.2} | {tree} | {shortest} | {busiest:.2} | {most} |"
            );
        }
    }
}
