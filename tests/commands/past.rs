//! Order, pages and time ranges, and what the commands say of brokers that are out of reach.

use serde_json::json;

use crate::process::{Broker, file, numbers, run};
use crate::support::converged;

#[tokio::test]
async fn request_gives_pages_in_order_within_a_time_range() {
    let broker = Broker::start(&["--store", ""]).await;
    broker.publish(0..5).await;
    let request = async |flags: &[&str]| broker.run(&[&["request"], flags].concat()).await;
    let page =
        request(&["--order", "newest", "--limit", "2", "--since", "2020-01-01"]).await.lines();
    assert_eq!(numbers(&page), [4, 3]);
    let cursor = page[1]["cursor"].as_str().unwrap();
    assert_eq!(numbers(&request(&["--after", cursor]).await.lines()), [2, 1, 0]);
    assert!(request(&["--until", "1h"]).await.lines().is_empty());
    assert!(request(&[]).await.lines()[0].get("cursor").is_none());
    request(&["--after", cursor, "--order", "oldest"]).await.expect(2, "opposite order");
}

#[tokio::test]
async fn bad_times_and_cursors_are_refused_before_connecting() {
    let cases: [(&[&str], _); 6] = [
        (&["request", "--since", "yesterday"], "a date such as"),
        (&["request", "--until", "2026-03-01T10:00:00"], "has no zone"),
        (&["request", "--since", "2026-03-02", "--until", "2026-03-01"], "is after until"),
        (&["sub", "--history", "--since", "1m", "--until", "1h"], "is after until"),
        (&["sub", "--until", "1h"], "--history"),
        (&["request", "--after", "9f2c41d07be35a18:17"], "expected the `cursor`"),
    ];
    for (arguments, words) in cases {
        run(&[arguments, &["-b", "127.0.0.1:0"]].concat()).await.expect(2, words);
    }
}

#[tokio::test]
async fn a_large_history_continues_from_its_session_file_and_ends_at_its_time() {
    let broker = Broker::start(&["--store", ""]).await;
    broker.publish(0..60_000).await;
    let (_folder, session) = file("session", "");
    let begin = ["sub", "--history", "--until", "0s", "--session", &session, "--count", "100"];
    assert_eq!(numbers(&broker.run(&begin).await.lines()), Vec::from_iter(0..100));
    broker.publish(-5..0).await;
    let rest = broker.run(&["sub", "--session", &session]).await;
    assert_eq!(numbers(&rest.lines()), Vec::from_iter(100..60_000));
}

#[tokio::test]
async fn a_broker_out_of_reach_is_named_until_it_is_forgotten() {
    let hub = Broker::start(&["--name", "hub"]).await;
    let edge = Broker::start(&["--name", "edge", "--peer", &hub.address, "--store", "n > 0"]).await;
    converged(&[&hub.address, &edge.address], 1).await;
    edge.publish(1..2).await;
    let mut subscriber = hub.subscribe(&[]).await;
    hub.run(&["forget", "edge"]).await.expect(1, "within reach");
    hub.run(&["forget", "nobody"]).await.expect(1, "nobody");
    drop(edge);

    let warning = "broker \"edge\" is out of reach;";
    subscriber.until_it_says(warning).await;
    let idle = hub.run(&["sub", "--idle", "10ms"]).await;
    assert_eq!((idle.code, idle.stderr.matches(warning).count()), (Some(0), 2), "{idle:?}");
    hub.run(&["request", "n < 0"]).await.expect(0, warning);
    let partial = hub.run(&["request", "n > 0"]).await;
    partial.expect(3, "The answer is incomplete");
    assert!(!partial.stderr.contains("store add"), "{partial:?}");
    let absent = &hub.run(&["status"]).await.lines()[0]["absent"][0];
    assert_eq!((&absent["name"], &absent["stores"]), (&json!("edge"), &json!(["n > 0"])));

    hub.run(&["forget", "edge"]).await.expect(0, "");
    subscriber.until_it_says("no broker is out of reach").await;
    hub.run(&["request", "n > 0"]).await.expect(0, "No past item matches");
}

#[tokio::test]
async fn resuming_at_an_unrelated_overlay_names_the_brokers_that_the_session_came_from() {
    let (home, other) = (Broker::start(&["--name", "home"]).await, Broker::start(&[]).await);
    home.publish(0..1).await;
    let (_folder, session) = file("session", "");
    home.run(&["sub", "--session", &session, "--count", "0"]).await.expect(0, "");
    let resumed = other.run(&["sub", "--session", &session, "--idle", "10ms"]).await;
    assert!(resumed.stderr.contains("broker \"home\" is out of reach"), "{resumed:?}");
}
