//! How far cache-aware routes end above their lower bound, on networks too large to search in full.
//!
//! The Topology Zoo's networks are run too if `EDDY_PUBLIC_DATA` names a folder with `zoo/graphml`.

use std::path::Path;
use std::time::Instant;

use eddy_lab::topology::Topology;
use eddy_placement::{RouteQuery, WeightedGraph};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

const ROUTES: u32 = 2000;

fn main() {
    println!("| Topology | Greatest chance | Mean gap | Worst gap | Time for a route |");
    run("torus 10x10", ".".as_ref());
    let Some(data) = std::env::var_os("EDDY_PUBLIC_DATA") else { return };
    for network in ["Geant2012.graphml", "Interoute.graphml"] {
        run(network, &Path::new(&data).join("zoo/graphml"));
    }
}

fn run(spec: &str, folder: &Path) {
    let topology = Topology::load(spec, folder, 0).unwrap();
    let brokers = 0..topology.nodes().len();
    let links = |at| topology.neighbours(at).iter().map(|&far| (far, 1)).collect();
    let atlas = &WeightedGraph::new(brokers.clone().map(links).collect());
    let mut random = Xoshiro256PlusPlus::seed_from_u64(0);
    for greatest in [0.1, 0.5, 1.0] {
        let gap = |_| {
            let chances = brokers.clone().map(|_| Some(random.random_range(0.0..greatest)));
            let chances = &Vec::from_iter(chances);
            let store = random.random_range(brokers.clone());
            let from = (store + random.random_range(1..brokers.end)) % brokers.end;
            let route = RouteQuery { atlas, stores: &[store], chances }.route(from);
            (route.cost / route.lower_bound - 1.0) * 100.0
        };
        let start = Instant::now();
        let gaps = Vec::from_iter((0..ROUTES).map(gap));
        let (each, mean) = (start.elapsed() / ROUTES, gaps.iter().sum::<f64>() / f64::from(ROUTES));
        let worst = gaps.into_iter().fold(0.0, f64::max);
        println!("| {spec} | {greatest} | {mean:.2}% | {worst:.1}% | {each:.0?} |");
    }
}
