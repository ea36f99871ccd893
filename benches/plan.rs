//! How far each placement algorithm ends above the lower bound, and how long the default takes.
//!
//! The Topology Zoo's networks are run too if `EDDY_PUBLIC_DATA` names a folder with `zoo/graphml`.

use std::path::Path;
use std::time::Instant;

use eddy_lab::topology::Topology;
use eddy_placement::{Algorithm, Network, Problem, Unit};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

/// Zipf's law with an exponent, and whether each rate is then scaled by a random share.
type Popularity = (f64, bool);

fn main() {
    let names = Algorithm::ALL.map(|(name, _)| name).join(" | ");
    println!("| Topology | Items | Capacity | Zipf | Time of best | {names} |");
    for shape in ["ring 30", "torus 6x6"] {
        for exponent in [0.0, 0.8] {
            run(shape, ".".as_ref(), 1000, 100, (exponent, false));
        }
    }
    let Some(data) = std::env::var_os("EDDY_PUBLIC_DATA") else { return };
    let zoo = Path::new(&data).join("zoo/graphml");
    for network in ["Abilene.graphml", "Geant2012.graphml"] {
        for capacity in [10, 15] {
            run(network, &zoo, 100, capacity, (0.8, true));
        }
    }
    run("Interoute.graphml", &zoo, 1000, 100, (0.8, true));
}

fn run(spec: &str, folder: &Path, items: u32, capacity: u64, (exponent, varies): Popularity) {
    let topology = Topology::load(spec, folder, 0).unwrap();
    let brokers = 0..topology.nodes().len();
    let neighbours = Vec::from_iter(brokers.clone().map(|at| topology.neighbours(at).to_vec()));
    let mut random = Xoshiro256PlusPlus::seed_from_u64(0);
    let unit = |rank: u32| {
        let share = |_| if varies { random.random() } else { 1.0 };
        let rates = brokers.clone().map(share).map(|share| share / f64::from(rank).powf(exponent));
        Unit { size: 1, rates: rates.collect() }
    };
    let (network, units) = (Network::new(&neighbours).unwrap(), (1..=items).map(unit).collect());
    let problem = Problem::new(network, units, capacity, None).unwrap();

    let start = Instant::now();
    let best = problem.plan(Algorithm::Best, 0).unwrap();
    let (took, bound) = (start.elapsed().as_secs_f64(), best.lower_bound.unwrap());
    let others = Algorithm::ALL[1..].iter().map(|&(_, other)| problem.plan(other, 0).unwrap());
    let above = |plan: eddy_placement::Plan| format!("{:.1}", (plan.cost / bound - 1.0) * 100.0);
    let cells = Vec::from_iter([best].into_iter().chain(others).map(above)).join(" | ");
    println!("| {spec} | {items} | {capacity} | {exponent} | {took:.1} s | {cells} |");
}
