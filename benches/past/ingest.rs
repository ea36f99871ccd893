//! How fast a store takes items, in turns with the release's.

use std::path::Path;
use std::time::Instant;

use crate::processes::{Broker, folder, median};

const ROUNDS: usize = 5;

pub async fn run(binary: &Path, released: Option<&Path>, items: i64) {
    let builds = [("this build", Some(binary)), ("the release", released)];
    let builds = Vec::from_iter(builds.iter().filter_map(|&(name, path)| Some((name, path?))));
    for place in ["on disk", "in memory"] {
        let mut times = vec![Vec::new(); builds.len()];
        for _ in 0..ROUNDS {
            for ((_, binary), times) in builds.iter().zip(&mut times) {
                let folder = folder();
                let mut flags = vec!["--store", "", "--set", "store.size=16GiB"];
                if place == "on disk" {
                    flags.extend(["--data-dir", folder.path().to_str().unwrap()]);
                }
                let broker = Broker::start(binary, "a", &flags).await;
                let began = Instant::now();
                broker.publish(0..items).await;
                broker.until_it_stores(items).await;
                times.push(began.elapsed());
            }
        }
        for ((name, _), times) in builds.iter().zip(times) {
            let rate = items as f64 / median(times).as_secs_f64();
            println!("{items} items into a store {place}, {name}: {rate:.0} a second");
        }
    }
}
