//! `eddy bench`

use serde_json::json;

use crate::process::Broker;
use crate::support::{converged, status};

#[tokio::test]
async fn it_counts_what_subscribers_at_each_broker_receive() {
    let a = Broker::start(&["--name", "a"]).await;
    let b = Broker::start(&["--name", "b", "--peer", &a.address]).await;
    converged(&[&a.address, &b.address], 1).await;
    let places = format!("{},{}", a.address, b.address);
    let load = ["--subscribers", "3", "--count", "5000", "--size", "0", "--json"];
    let finished = a.run(&[&["bench", "--subscribe-at", &places], &load[..]].concat()).await;
    finished.expect(0, "");
    let figures = &finished.lines()[0];
    let counts = ["published", "delivered", "missing", "gaps"].map(|key| &figures[key]);
    assert_eq!(json!(counts), json!([5000, 15_000, 0, 0]));
    let [rate, seconds, p50, p99] =
        ["delivered_per_second", "seconds", "latency_p50_us", "latency_p99_us"]
            .map(|key| figures[key].as_f64().unwrap());
    assert!((rate * seconds - 15_000.0).abs() < 1.0 && 0.0 < p50 && p50 <= p99, "{figures}");
    let status = status(&a.address).await;
    assert_eq!(status.links[0].traffic.items_sent, status.items_accepted);
}

#[tokio::test]
async fn subscribers_that_get_nothing_make_it_incomplete() {
    let (a, apart) = (Broker::start(&[]).await, Broker::start(&[]).await);
    let finished = a.run(&["bench", "--subscribe-at", &apart.address, "-n", "9", "--json"]).await;
    finished.expect(3, "not every subscriber got every item");
    let figures = serde_json::from_str::<serde_json::Value>(&finished.stdout).unwrap();
    let found = ["missing", "delivered_per_second", "latency_p50_us"].map(|key| &figures[key]);
    assert_eq!(json!(found), json!([9, 0.0, null]));
}

#[tokio::test]
async fn an_impossible_load_is_refused() {
    let broker = Broker::start(&[]).await;
    broker.run(&["bench", "--size", "2MiB"]).await.expect(2, "limits.item_size");
    broker.run(&["bench", "--size", "9GiB"]).await.expect(2, "64MiB");
    broker.run(&["bench", "--subscribers", "0"]).await.expect(2, "--subscribers");
}
