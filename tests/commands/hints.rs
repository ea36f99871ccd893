//! Hints on filters, and records that need a flag to be published.

use serde_json::json;

use crate::process::{Broker, file, run};

#[tokio::test]
async fn slips_get_a_hint_from_check_match_and_sub_and_keep_their_meaning() {
    let checked = run(&["filter", "check", "retry-count > 2"]).await;
    checked.expect(0, "hint: `retry-count` is a subtraction");
    assert_eq!(checked.stdout, "ok\n");

    let (_folder, path) =
        file("a.jsonl", r#"{"net":"ak","qty":"25","at":"2026-03-01T11:00:00+02:00"}"#);
    for (filter, matches, words) in [
        ("net = ak", 0, "as in 'ak'"),
        ("qty > 10", 0, "CAST(qty AS FLOAT)"),
        ("qyt IS NOT NULL OR nett = 'ak'", 0, "did you mean `net`"),
        ("at > '2026-03-01T10:00:00Z'", 1, "TIMESTAMP(at)"),
    ] {
        let matched = run(&["filter", "match", filter, "--file", &path]).await;
        matched.expect(0, words);
        assert_eq!(matched.lines().len(), matches, "{filter}");
    }
    let right = run(&[
        "filter",
        "match",
        "TIMESTAMP(at) > TIMESTAMP('2026-03-01T10:00:00Z')",
        "--file",
        &path,
    ])
    .await;
    assert_eq!((right.stdout.as_str(), right.stderr.as_str()), ("", ""));

    let broker = Broker::start(&["--store", ""]).await;
    broker.run(&["pub", "--file", &path]).await.expect(0, "");
    let mut subscriber = broker.spawn(&["sub", "qty > 10 AND net = ak", "--hints"]);
    assert!(subscriber.said_up_to("CAST(qty AS FLOAT)").await.matches("as in 'ak'").count() == 1);
}

#[tokio::test]
async fn a_record_with_too_many_attributes_is_told_how_to_travel_whole() {
    let ring = Vec::from_iter((0..1100).map(|n| [n, n]));
    let polygon = json!({"type": "Feature", "properties": {"name": "Crete"}, "geometry": {"coordinates": [ring]}});
    let order = json!({"properties": {"name": "order"}, "lines": vec![json!({"a": 1, "b": 2, "c": 3, "d": 4}); 260]});
    for record in [polygon, order] {
        let (broker, (_folder, path)) =
            (Broker::start(&["--store", ""]).await, file("a.json", record.to_string()));
        broker.run(&["pub", "--file", &path]).await.expect(2, "With --attributes");
        broker.run(&["pub", "--file", &path, "--attributes", "properties"]).await.expect(0, "");
        let item = &broker.run(&["request"]).await.lines()[0];
        assert_eq!(item["attributes"], json!({"properties.name": record["properties"]["name"]}));
        assert_eq!(item["body"], record.to_string());
    }
}
