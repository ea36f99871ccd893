//! Measured link costs and a central root, in the simulator, on a full mesh with real round trips.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use eddy_lab::{Measure, Script, Summary};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

const NODES: usize = 30;

const SETTINGS: [(&str, &str); 4] = [
    ("neither", "set overlay.priority 0\n"),
    ("delay", "set overlay.priority 0\nset overlay.link_cost delay\n"),
    ("central", "set overlay.priority central\n"),
    ("both", "set overlay.priority central\nset overlay.link_cost delay\n"),
];

/// One-way delays in milliseconds.
type Delays = Vec<Vec<f64>>;

/// It takes the first nodes of the matrix.
pub fn run(matrix: &Path) {
    let text = std::fs::read_to_string(matrix).unwrap();
    let row = |line: &str| {
        Vec::from_iter(line.split_whitespace().take(NODES).map(|cell| cell.parse::<f64>().unwrap()))
    };
    let round_trips = Vec::from_iter(text.lines().take(NODES).map(row));
    let mean = |a: usize| {
        Vec::from_iter((0..NODES).map(|b| (round_trips[a][b] + round_trips[b][a]) / 4.0))
    };
    let delays = Vec::from_iter((0..NODES).map(mean));
    let best = best_mean(delays.clone());
    println!("shortest paths: a mean of {best:.1} ms");
    for (name, settings) in SETTINGS {
        let mut script = format!("{settings}warmup 60s\n70s end\n");
        for node in 0..NODES {
            write!(script, "0s c{node} attach n{node}\n0s c{node} subscribe sender <> {node}\n")
                .unwrap();
            writeln!(
                script,
                "50s c{node} publish sender={node}\n61s c{node} publish sender={node}"
            )
            .unwrap();
        }
        let latency = simulate(&delays, &script).measures[&Measure::LatencyMeanMs].unwrap();
        println!("{name}: a mean of {latency:.1} ms, {:.2} times that", latency / best);
    }
    let (mut script, mut random) =
        (format!("{}warmup 60s\n660s end\n", SETTINGS[3].1), Xoshiro256PlusPlus::seed_from_u64(0));
    for second in 0..660 {
        for (a, b) in pairs() {
            let micros = delays[a][b] * 1000.0 * random.random_range(0.8..1.2);
            writeln!(script, "{second}s link n{a} n{b} delay {micros:.0}us").unwrap();
        }
    }
    let changes = simulate(&delays, &script).control.unwrap().tree_changes;
    println!(
        "both, with each delay up to 20% off and drawn each second: {changes} changes of the tree in ten minutes"
    );
}

fn pairs() -> impl Iterator<Item = (usize, usize)> {
    (0..NODES).flat_map(|a| (a + 1..NODES).map(move |b| (a, b)))
}

/// By Floyd and Warshall's algorithm.
fn best_mean(mut delays: Delays) -> f64 {
    for via in 0..NODES {
        for (a, b) in pairs() {
            let shortest = delays[a][b].min(delays[a][via] + delays[via][b]);
            (delays[a][b], delays[b][a]) = (shortest, shortest);
        }
    }
    pairs().map(|(a, b)| delays[a][b]).sum::<f64>() / pairs().count() as f64
}

fn simulate(delays: &Delays, lines: &str) -> Summary {
    let folder = tempfile::tempdir().unwrap();
    let edges = String::from_iter(pairs().map(|(a, b)| format!("n{a} n{b} {:.3}\n", delays[a][b])));
    std::fs::write(folder.path().join("mesh.edges"), edges).unwrap();
    let file = folder.path().join("mesh.eddy");
    std::fs::write(&file, format!("topology mesh.edges\n{lines}")).unwrap();
    let summary =
        Script::load(&file, &BTreeMap::new(), 0).unwrap().simulate(&mut |_| {}).unwrap().summary;
    assert!(summary.promise_kept, "{:?}", summary.verdict);
    summary
}
