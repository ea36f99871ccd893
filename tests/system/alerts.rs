//! The alert rules, under `promtool`.

use std::collections::BTreeSet;

use crate::dashboard::with_http;
use crate::process::{Broker, file, run};
use crate::{output_of, tool};

const RULES: &str = include_str!("../../config/alerts.yml");
const CASES: &str = include_str!("alerts.yml");

fn words_starting<'a>(text: &'a str, start: &str) -> BTreeSet<&'a str> {
    let words = text.split(|one: char| !one.is_ascii_alphanumeric() && one != '_');
    words.filter(|word| word.starts_with(start) && *word != start).collect()
}

#[tokio::test]
async fn every_rule_fires_when_it_should_and_not_before() {
    let root = env!("CARGO_MANIFEST_DIR");
    output_of(&["promtool", "check", "rules", &format!("{root}/config/alerts.yml")]).await;
    output_of(&["promtool", "test", "rules", &format!("{root}/tests/system/alerts.yml")]).await;
    assert_eq!(words_starting(RULES, "Eddy"), words_starting(CASES, "Eddy"));
}

#[tokio::test]
async fn a_broker_that_uses_every_feature_has_every_metric_that_the_rules_name() {
    let (folder, config) = file("broker.toml", "");
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    std::fs::write(&config, run(&["certificate", "localhost", "--dir", &path("")]).await.stdout)
        .unwrap();
    let (data, ca) = (path("data"), path("ca.pem"));
    let features =
        ["--data-dir", &data, "--mqtt", "127.0.0.1:0", "--set", "manager.algorithm=holistic"];
    let (mut a, url) = with_http(&[&["--config", &config], &features[..]].concat()).await;
    a.run(&["sub", "", "--group", "work", "--count", "0", "--ca", &ca]).await.lines();
    let b = Broker::start(&["--config", &config, "--store", "", "--peer", &a.address]).await;
    a.process.until_it_says("link up").await;
    a.run(&["request", "--ca", &ca]).await.lines();
    drop(b);
    a.process.until_it_says("link down").await;

    let url = format!("{}/metrics", url.replace("http:", "https:"));
    let metrics = output_of(&["curl", "-sS", "--noproxy", "*", "--cacert", &ca, &url]).await;
    let (named, given) = (words_starting(RULES, "eddy_"), words_starting(&metrics, "eddy_"));
    assert_eq!(&named - &given, BTreeSet::new());
    let mut promtool = tool(&["promtool", "check", "metrics"]);
    promtool.write(&metrics).await;
    promtool.finish().await.expect(0, "");
}
