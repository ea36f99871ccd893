//! `eddy topology`, `replay` and `experiment`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use eddy_lab::{Experiment, Script};
use serde_json::{Value as Json, json};

use crate::process::{file, run};

const CONFIG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/config");

fn config_files(folder: &str, extension: &str) -> Vec<PathBuf> {
    let all = std::fs::read_dir(format!("{CONFIG}/{folder}")).unwrap().map(|e| e.unwrap().path());
    let files = Vec::from_iter(all.filter(|path| path.extension().unwrap() == extension));
    assert!(!files.is_empty());
    files
}

fn public(path: &str) -> String {
    format!("{}/{path}", std::env::var("EDDY_PUBLIC_DATA").expect("EDDY_PUBLIC_DATA is not set"))
}

/// The summaries of a live run and a simulated one, which must both keep the promise.
async fn replay_both_ways(arguments: &[&str]) -> [Json; 2] {
    let arguments = [&["replay", "--json"], arguments].concat();
    let both = [run(&arguments).await, run(&[&arguments[..], &["--simulate"]].concat()).await];
    both.map(|finished| finished.lines().remove(0))
}

#[tokio::test]
async fn a_disconnected_topology_is_described_with_a_warning_that_names_its_parts() {
    let (_folder, path) = file("parts.edges", "a b\nb a\nb c\nc c\nx y\n");
    let finished = run(&["topology", &path, "--json"]).await;
    finished.expect(0, r#"("a", "b", "c")"#);
    finished.expect(0, r#"("x", "y")"#);
    let summary = &finished.lines()[0];
    let counts = ["nodes", "links", "components", "self_loops"].map(|key| summary[key].clone());
    assert_eq!((json!(counts), &summary["roots"][0]), (json!([5, 3, 2, 1]), &json!("b")));
}

#[tokio::test]
async fn one_script_gives_the_same_counts_live_and_simulated() {
    let script = "
        topology ring 4
        0s feed attach b0
        0s phone attach b2
        0s phone subscribe n > 50
        0s feed publish count 300 rate 100
        0s link b0 b3 delay 20ms
        0.6s link b0 b1 down
        1s phone drop
        1.2s broker b2 crash
        1.5s phone attach b1
        2s broker b2 start
        2.5s link b0 b1 up";
    let (_folder, path) = file("ring.eddy", script);
    for summary in replay_both_ways(&[&path]).await {
        let keys = ["published", "delivered", "duplicates", "out_of_order", "gaps", "lost"];
        assert_eq!(
            json!(keys.map(|key| &summary[key])),
            json!([300, 250, 0, 0, 0, 0]),
            "{summary}"
        );
        assert_eq!(summary["clients"]["phone"]["received"], 250);
    }
}

#[tokio::test]
async fn a_seed_gives_the_same_bytes_and_another_does_not() {
    let script = format!("{CONFIG}/scripts/churn.eddy");
    let files_with = async |seed| {
        let folder = tempfile::tempdir().unwrap();
        let flags = ["--simulate", "--let", "length=20s", "--seed", seed, "--out"];
        let arguments = [&["replay", &script], &flags[..], &[folder.path().to_str().unwrap()]];
        run(&arguments.concat()).await.expect(0, "report.html");
        let read = |name| std::fs::read(folder.path().join(name)).unwrap();
        ["summary.json", "deliveries.csv", "report.html"].map(read)
    };
    let first = files_with("7").await;
    assert!(first == files_with("7").await && first[1] != files_with("8").await[1]);
}

#[tokio::test]
async fn a_typo_names_its_line_and_starts_nothing() {
    let (folder, path) = file("typo.eddy", "topology ring 3\n0s app attach b0\n60m app detatch\n");
    let out = folder.path().join("out");
    let finished = run(&["replay", &path, "--out", out.to_str().unwrap()]).await;
    finished.expect(2, "typo.eddy: line 3: ");
    finished.expect(2, "the nearest is detach");
    assert!(!out.exists(), "a live run would have made this for its logs");
}

#[tokio::test]
async fn an_experiment_writes_its_sheets_plots_and_report() {
    let sweep = "measures = ['satisfaction']\nsweep = [{ variable = 'brokers', values = [2, 3] }]";
    let text = format!("script = '{CONFIG}/scripts/schemes.eddy'\nrepetitions = 2\n{sweep}");
    let (folder, path) = file("small.toml", text);
    let out = folder.path().join("out");
    run(&["experiment", &path, "--out", out.to_str().unwrap()]).await.expect(0, "from 4 runs");
    let mut names = Vec::from_iter(out.read_dir().unwrap().map(|entry| entry.unwrap().file_name()));
    names.sort();
    assert_eq!(names, ["brokers-satisfaction.svg", "report.html", "runs.csv", "summary.csv"]);
}

#[test]
fn the_scripts_in_config_keep_the_promise() {
    for path in config_files("scripts", "eddy") {
        let script = Script::load(&path, &BTreeMap::new(), 0).unwrap();
        let summary = script.simulate(&mut |_| {}).unwrap().summary;
        assert!(
            summary.promise_kept && summary.delivered + summary.downloads > 0,
            "{path:?}: {summary:#?}"
        );
        assert_eq!([script.warnings(), &summary.warnings].concat(), [""; 0], "{path:?}");
    }
}

#[test]
fn the_experiments_in_config_load() {
    for path in config_files("experiments", "toml") {
        assert_eq!(Experiment::load(&path).unwrap().warnings(), [""; 0], "{path:?}");
    }
}

#[tokio::test]
#[ignore = "needs the public data, in the folder that EDDY_PUBLIC_DATA names"]
async fn churn_on_geant_measures_the_same_live_and_simulated() {
    let script = format!("{CONFIG}/scripts/churn.eddy");
    let topology = format!("topology={}", public("zoo/graphml/Geant2012.graphml"));
    let both = replay_both_ways(&[&script, "--let", &topology, "--let", "length=30s"]).await;
    for key in ["satisfaction", "hop_distance"] {
        let [live, simulated] = both.each_ref().map(|run| run["measures"][key].as_f64().unwrap());
        assert!((live / simulated - 1.0).abs() < 0.1, "{key}: {live} and {simulated}");
    }
}

#[tokio::test]
async fn a_links_rate_holds_items_up_both_live_and_simulated() {
    let script =
        "topology line 2\nlinks rate 800kbit\n0s feed attach b0\n0s app attach b1\n0s app subscribe
        0s feed publish count 100 size 1000";
    let (_folder, path) = file("thin.eddy", script);
    for summary in replay_both_ways(&[&path]).await {
        assert_eq!(summary["delivered"], 100);
        assert!(summary["measures"]["latency_max_ms"].as_f64().unwrap() > 1000.0, "{summary}");
    }
}
