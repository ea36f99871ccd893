//! The control traffic between brokers after one link fails, in the simulator.

use std::fmt::Write;

use eddy_lab::topology::Topology;
use eddy_lab::{Script, Summary};

/// How many brokers publish, each an item a second. Every broker has a subscriber to one of them.
const PUBLISHERS: usize = 10;

/// Fails the root's busiest link. The traffic of a run without the failure is subtracted.
pub fn after_a_link_fails(brokers: usize) {
    let shape = format!("waxman {brokers}");
    let topology = Topology::load(&shape, ".".as_ref(), 0).unwrap();
    let mut script = format!("topology {shape}\nwarmup 3s\n8s end\n");
    for (n, node) in topology.nodes().iter().enumerate() {
        let (broker, topic) = (&node.name, n % PUBLISHERS);
        writeln!(script, "0s c{n} attach {broker}\n0s c{n} subscribe topic = {topic}").unwrap();
        if n < PUBLISHERS {
            writeln!(script, "0s c{n} publish topic={topic} count 8 rate 1").unwrap();
        }
    }
    let quiet = replay(&script);
    let root = &topology.nodes()[topology.centres()[0]].name;
    let of_root = quiet.links.iter().filter(|link| link.between.contains(root));
    let [a, b] = &of_root.max_by_key(|link| link.items).unwrap().between;
    let failed = replay(&format!("{script}4s link {a} {b} down"));
    let [before, after] = [&quiet, &failed].map(|run| run.control.unwrap());
    let (frames, bytes) = (after.frames - before.frames, after.bytes - before.bytes);
    println!(
        "{brokers} brokers, {} links: a failure costs {frames} frames and {bytes} bytes; \
         without one, {} frames a second",
        topology.links().len(),
        before.frames / 5,
    );
}

fn replay(script: &str) -> Summary {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, script).unwrap();
    let script = Script::load(file.path(), &Default::default(), 0).unwrap();
    let summary = script.simulate(&mut |_| {}).unwrap().summary;
    assert!(summary.promise_kept, "{:?}", summary.verdict);
    summary
}
