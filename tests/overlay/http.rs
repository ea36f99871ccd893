//! The HTTP routes.

use eddy_client::Client;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::json;
use tokio::io::AsyncReadExt;

use crate::harness::{Broker, chain, item, publish};
use crate::http_client::{get, post};
use crate::secure::{USERS, publish_pairs, settings, until_status};
use crate::support::soon;

const ITEM: &str = r#"{"attributes": {"n": 1, "net": "ak"}}"#;

#[tokio::test]
async fn what_is_published_comes_back_live_and_on_request_and_can_be_published_again() {
    let [a, b] = chain(&[]).await;
    let mut stream = get(&b, "/subscribe?filter=at.x > 0", &[]).await;
    let items = r#"{"attributes": {"at": {"x": 1}, "big": 9007199254740993}, "body": "é\n"}
        {"attributes": {"at.x": 0}}{"attributes": {"at.x": 2, "tags": ["a"]}, "body_base64": "/w=="}"#;
    assert_eq!(post(&a, items, &[]).await.lines().await, [json!({"published": 3})]);
    let (first, second) = (stream.data().await.0, stream.data().await.0);
    assert_eq!(first["attributes"], json!({"at.x": 1, "big": 9007199254740993_i64}));
    let fields = [&first["body"], &first["hops"], &second["body_base64"], &second["source"]];
    assert_eq!(json!(fields), json!(["é\n", 1, "/w==", "live"]));

    let past = get(&a, "/request?filter=at.x = 2&reach=fld&since=1h", &[]).await.text().await;
    post(&a, &past, &[]).await.expect(200, r#"{"published":1}"#).await;
    let again = stream.data().await.0;
    assert!(again["attributes"] == second["attributes"] && again["id"] != second["id"]);
    assert_eq!(get(&a, "/request?reach=all", &[]).await.lines().await.len(), 4);
    assert_eq!(get(&a, "/request?first", &[]).await.lines().await.len(), 1);
}

#[tokio::test]
async fn a_stream_resumes_from_any_event_at_any_broker() {
    let brokers: [Broker; 3] = chain(&[]).await;
    let publishers = [brokers[0].client().await, brokers[2].client().await];
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let (_, mut id) = get(&brokers[1], "/subscribe?filter=n >= 0", &[]).await.event().await;
    let (mut sent, mut got) = ([0; 2], [0; 2]);
    for round in (0..40).rev() {
        for (from, publisher) in publishers.iter().enumerate() {
            let count = random.random_range(1..20);
            for n in (sent[from]..sent[from] + count).flat_map(|n| [n, -1]) {
                publisher.publish(item(n).with("from", from as i64)).await.unwrap();
            }
            sent[from] += count;
        }
        let (broker, header) =
            (&brokers[random.random_range(0..3)], format!("last-event-id: {id}"));
        let mut stream = get(broker, "/subscribe?filter=n >= 0", &[&header]).await;
        let waiting = sent.iter().sum::<i64>() - got.iter().sum::<i64>();
        for _ in 0..if round == 0 { waiting } else { random.random_range(0..=waiting) } {
            let (data, next) = stream.data().await;
            let from = data["attributes"]["from"].as_u64().unwrap_or_else(|| panic!("{data}"));
            assert_eq!(data["attributes"]["n"], got[from as usize], "{data}");
            (got[from as usize], id) = (got[from as usize] + 1, next);
        }
    }
    assert_eq!(got, sent);
}

#[tokio::test]
async fn a_stream_that_cannot_resume_without_loss_says_so_with_a_gap() {
    let broker = Broker::alone(&[("journal.size", "1KiB"), ("session.linger", "0s")]).await;
    let (mut stream, client) = (get(&broker, "/subscribe", &[]).await, broker.client().await);
    publish(&client, 0..1).await;
    let last = stream.expect_items(0..1).await;
    drop(stream);
    until_status(&broker, |status| status.subscriptions == 0).await;
    publish(&client, 1..1000).await;
    let (data, _) = get(&broker, "/subscribe", &[&last]).await.data().await;
    assert!(data["gap"]["reason"].as_str().unwrap().contains("journal.size"), "{data}");
}

#[tokio::test]
async fn bad_requests_get_their_cause() {
    let broker = Broker::alone(&[("limits.item_size", "100"), ("limits.attributes", "2")]).await;
    let gets = [
        ("/subscribe?filter=n >", 400, "expected"),
        ("/subscribe?fitler=n", 400, "unknown field `fitler`"),
        ("/request?reach=far", 400, "sub, fld, all or summary"),
        ("/request?limit=-1", 400, "limit"),
        ("/publish", 405, "takes POST"),
        ("/nothing", 404, "/subscribe"),
    ];
    for (path, status, words) in gets {
        get(&broker, path, &[]).await.expect(status, words).await;
    }
    get(&broker, "/subscribe", &["last-event-id: 9f2c:17"])
        .await
        .expect(400, "Last-Event-ID")
        .await;
    let posts = [
        (String::new(), 400, "there is no item"),
        (format!("{ITEM}{{\"n\": 2}}{ITEM}"), 400, "item 2: unknown field `n`"),
        (format!("{ITEM}{ITEM}{{\"attri"), 400, r#"item 3: it is cut short","published":2"#),
        (format!("[{ITEM},"), 400, r#"item 2: the array is cut short","published":1"#),
        (json!({"body": "a".repeat(101)}).to_string(), 413, "limits.item_size"),
        (json!({"attributes": {"a": 1, "b": 2, "c": 3}}).to_string(), 400, "attributes"),
    ];
    for (body, status, words) in posts {
        post(&broker, &body, &[]).await.expect(status, words).await;
    }
    assert_eq!(broker.status().await.items_accepted, 4);
}

#[tokio::test]
async fn every_route_is_under_the_callers_rights() {
    let broker = Broker::with(settings("", &USERS)).await;
    let [alaska, sensor, watcher, nobody] = ["alaska", "sensor", "watcher", "nobody"]
        .map(|user| format!("authorization: Bearer {user}"));
    for path in ["/subscribe", "/request", "/status", "/metrics", "/overlay"] {
        get(&broker, path, &[]).await.expect(401, "needs an access token").await;
        get(&broker, path, &[&nobody]).await.expect(401, "no user").await;
        get(&broker, path, &[&sensor]).await.expect(403, "may not").await;
    }
    post(&broker, ITEM, &[]).await.expect(401, "").await;
    post(&broker, ITEM, &[&alaska]).await.expect(403, "may not publish").await;
    post(&broker, &ITEM.replace("ak", "ci"), &[&sensor]).await.expect(403, "only items").await;
    let metrics = get(&broker, "/metrics", &[&watcher]).await.text().await;
    for (reason, count) in [("no_token", 6), ("wrong_token", 5), ("rights", 7)] {
        assert!(metrics.contains(&format!("{{reason=\"{reason}\"}} {count}\n")), "{metrics}");
    }
    get(&broker, "/healthz", &[]).await.expect(200, "ok").await;

    let admin =
        Client::builder().broker(&broker.address).access_token("admin").connect().await.unwrap();
    let mut own = get(&broker, "/subscribe", &[&alaska]).await;
    let (_, anothers) =
        get(&broker, "/subscribe", &["authorization: bearer admin"]).await.event().await;
    publish_pairs(&admin, 0..5).await;
    own.expect_items(0..5).await;
    let resumed = [alaska.as_str(), &format!("last-event-id: {anothers}")];
    get(&broker, "/subscribe", &resumed).await.expect_items(0..5).await;
    let past = get(&broker, "/request?reach=all", &[&alaska]).await.lines().await;
    assert!(past.len() == 5 && past.iter().all(|line| line["attributes"]["net"] == "ak"));
}

#[tokio::test]
async fn a_page_from_another_origin_can_neither_publish_nor_read() {
    let broker = Broker::alone(&[]).await;
    let own = format!("host: {}", broker.http);
    let foreign: [&[&str]; 5] = [
        &[&own, "origin: https://example.org"],
        &[&own, "origin: http://127.0.0.1:1"],
        &[&own, "origin: null"],
        &[&own, "sec-fetch-site: same-site"],
        &[
            "host: rebound.example.org",
            "origin: http://rebound.example.org",
            "sec-fetch-site: same-origin",
        ],
    ];
    for headers in foreign {
        post(&broker, ITEM, headers).await.expect(403, "").await;
        for path in ["/subscribe", "/request", "/status"] {
            get(&broker, path, headers).await.expect(403, "").await;
        }
    }
    let status = broker.status().await;
    assert_eq!((status.items_accepted, status.refusals["origin"]), (0, 20));
    post(&broker, ITEM, &[&own, &format!("origin: http://{}", broker.http)])
        .await
        .expect(200, "")
        .await;
    get(&broker, "/", &["host: [::1]", "sec-fetch-site: cross-site"])
        .await
        .expect(200, "<title>")
        .await;
}

#[tokio::test]
async fn http_connections_are_held_to_the_limits_on_number_and_time() {
    let full = Broker::alone(&[("limits.connections", "1")]).await;
    let _occupant = get(&full, "/subscribe", &[]).await;
    get(&full, "/healthz", &[]).await.expect(503, "limits.connections").await;

    let short_timeout = Broker::alone(&[("limits.handshake", "100ms")]).await;
    let mut idle = tokio::net::TcpStream::connect(&short_timeout.http).await.unwrap();
    assert_eq!(soon(idle.read(&mut [0])).await.unwrap(), 0);
}

#[tokio::test]
async fn a_survey_has_every_brokers_filters_and_absent_subscribers() {
    let [a, _b, c] = chain(&[]).await;
    let (client, mut kept) = (c.client().await, Vec::new());
    for filter in ["n > 1", "n > 2", "n > 3"] {
        kept.push(client.subscribe(filter).await.unwrap());
    }
    client.detach().await.unwrap();
    let far = soon(async {
        loop {
            let reports = a.handle.survey().await;
            if let Some(far) = reports.into_iter().find(|report| !report.detached.is_empty()) {
                break far;
            }
        }
    });
    let far = far.await;
    assert_eq!((far.status.name.as_str(), far.status.links[0].filters_wanted), ("c", 3));
    assert_eq!(far.covering[0].before, ["n > 1", "n > 2", "n > 3"]);
    assert_eq!(far.covering[0].after, ["n > 1"]);
    assert_eq!(far.detached[0].filters, far.covering[0].before);
}
