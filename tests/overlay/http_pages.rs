//! What web pages need of the HTTP port: origins, tickets, histories, and errors that arrive.

use eddy_client::Store;
use serde_json::{Value as Json, json};

use crate::harness::{Broker, add_store, chain};
use crate::http_client::{get, post, send};
use crate::secure::settings;

const ITEM: &str = r#"{"attributes": {"n": 1}}"#;

#[tokio::test]
async fn a_listed_origin_is_told_that_it_may_read_and_no_other_is() {
    let broker =
        Broker::with(settings(r#"http_origins = ["HTTPS://App.example.org:443/"]"#, &[])).await;
    let (listed, allowed) = (
        ["origin: https://app.example.org", "sec-fetch-site: cross-site"],
        "access-control-allow-origin: https://app.example.org",
    );
    let preflight = send(&broker, "OPTIONS /publish", &listed, "").await;
    assert!(
        preflight.status == 204
            && preflight.head.contains(allowed)
            && preflight.head.contains("last-event-id")
    );
    let refused = get(&broker, "/subscribe?filter=(", &listed).await;
    assert!(refused.status == 400 && refused.head.contains(allowed));
    assert!(get(&broker, "/subscribe", &listed).await.head.contains("x-accel-buffering: no"));
    // A proxy may pass the page's own host on, or put the broker's in its place.
    for host in ["host: app.example.org", "host: 127.0.0.1:1"] {
        post(&broker, ITEM, &[listed[0], host]).await.expect(200, "").await;
    }
    for origin in [
        "http://app.example.org",
        "https://app.example.org:444",
        "https://app.example.org.evil.example",
        "null",
    ] {
        let answer = send(&broker, "OPTIONS /publish", &[&format!("origin: {origin}")], "").await;
        assert!(answer.status == 403 && !answer.head.contains("access-control"), "{origin}");
    }
    for bad in ["*", "https://*.example.org", "example.org", "https://example.org/app", "null"] {
        assert!(eddy_broker::Settings::default().set("http_origins", bad).is_err(), "{bad}");
    }
}

#[tokio::test]
async fn a_ticket_has_its_users_rights_at_any_broker_until_it_expires_or_the_user_goes() {
    let with_users = |users| Broker::with(settings("", users));
    let users = [("ada", "publish = 'n < 5'\nreceive = true"), ("bob", "")];
    let (a, b, without_ada) =
        (with_users(&users).await, with_users(&users).await, with_users(&users[1..]).await);
    let issue = async |query: &str| {
        let answer = send(&a, &format!("POST /ticket{query}"), &["authorization: Bearer ada"], "")
            .await
            .lines()
            .await;
        answer[0]["ticket"].as_str().unwrap().to_owned()
    };
    let ticket = issue("").await;
    let bearer = format!("authorization: Bearer {ticket}");
    let mut stream = get(&b, &format!("/subscribe?ticket={ticket}&filter=n > 0"), &[]).await;
    post(&b, ITEM, &[&bearer]).await.expect(200, "").await;
    stream.expect_items(1..2).await;
    post(&b, r#"{"attributes": {"n": 9}}"#, &[&bearer]).await.expect(403, "").await;
    send(&b, "POST /ticket", &[&bearer], "").await.expect(403, "only a token").await;
    get(&without_ada, "/request", &[&bearer]).await.expect(401, "not one of any user's").await;

    let altered = format!(
        "{}{}{}",
        &ticket[..40],
        if &ticket[40..41] == "A" { "B" } else { "A" },
        &ticket[41..]
    );
    for (wrong, words) in [
        (altered, "not one of"),
        ("ada".into(), "POST /ticket"),
        (issue("?ttl=1ns").await, "expired"),
    ] {
        get(&a, &format!("/request?ticket={wrong}"), &[]).await.expect(401, words).await;
    }
    send(&a, "POST /ticket?ttl=2h", &["authorization: Bearer ada"], "")
        .await
        .expect(400, "at most 1h")
        .await;
    send(&a, "POST /ticket", &[], "").await.expect(401, "").await;
}

#[tokio::test]
async fn a_history_that_is_resumed_after_any_event_at_any_broker_gives_each_item_once() {
    let brokers: [Broker; 2] = chain(&[]).await;
    add_store(&brokers[0], Store::new("")).await;
    brokers[0].publish(0..3000).await;
    let (mut last, mut next, mut published) = (String::new(), 0, 3000);
    for (round, step) in [0, 1, 700, 2298, 1, 1, 30, 200, 150].into_iter().enumerate() {
        let path = format!("/subscribe?history=true&filter=n >= 0&last_event_id={last}");
        let mut stream = get(&brokers[round % 2], &path, &[]).await;
        brokers[1].publish(published..published + 50).await;
        last = match step {
            0 => stream.event().await.1,
            _ => stream.expect_items(next..next + step).await.replace("last-event-id: ", ""),
        };
        (next, published) = (next + step, published + 50);
    }
    assert!(last.starts_with("1."));
    // The header is what an `EventSource` adds to its first URL.
    let mut stream = get(
        &brokers[0],
        "/subscribe?since=1h&last_event_id=x",
        &[&format!("last-event-id: {last}")],
    )
    .await;
    stream.expect_items(next..published).await;
    get(&brokers[0], "/subscribe?since=1h&history=false", &[])
        .await
        .expect(400, "history=false")
        .await;
}

#[tokio::test]
async fn an_empty_history_goes_live_and_since_leaves_older_items_out() {
    let a = Broker::alone(&[]).await;
    post(&a, ITEM, &["eddy-published: 2020-01-01"]).await.expect(200, "").await;
    let mut stream = get(&a, "/subscribe?since=1h", &[]).await;
    a.publish(2..4).await;
    stream.expect_items(2..4).await;
}

#[tokio::test]
async fn a_repeated_post_with_a_time_does_not_bring_an_older_value_back() {
    let [a, b] = chain(&[]).await;
    add_store(&a, Store::new("").latest_by("key")).await;
    for (broker, n) in [(&a, 1), (&a, 2), (&b, 1)] {
        let headers = [format!("idempotency-key: {n}"), format!("eddy-published: 2026-03-0{n}")];
        post(
            broker,
            &json!({"attributes": {"key": 0, "n": n}}).to_string(),
            &[&headers[0], &headers[1]],
        )
        .await
        .expect(200, "")
        .await;
    }
    assert_eq!(get(&b, "/request?latest_by=key", &[]).await.lines().await[0]["attributes"]["n"], 2);
}

#[tokio::test]
async fn a_caller_that_sends_everything_before_it_reads_gets_the_error_and_the_count() {
    let body = [ITEM.repeat(100), r#"{"n": 1}"#.into(), ITEM.repeat(1_000_000)].concat();
    post(&Broker::alone(&[]).await, &body, &[]).await.expect(400, r#""published":100"#).await;
}

#[tokio::test]
async fn a_url_may_have_64_kib() {
    let a = Broker::alone(&[]).await;
    for (bytes, status) in [(65_534, 200), (65_535, 414)] {
        assert_eq!(get(&a, &format!("{:+<bytes$}", "/request?filter="), &[]).await.status, status);
    }
}

#[tokio::test]
async fn hints_come_from_a_sample_of_items() {
    let a = Broker::alone(&[]).await;
    add_store(&a, Store::new("")).await;
    a.publish(0..5).await;
    get(&a, "/hints?filter=N > 1", &[]).await.expect(200, "did you mean `n`").await;
    get(&a, "/hints?filter=n > 1", &[]).await.expect(200, r#"{"hints":[]}"#).await;
}

/// A route names its parameters when it is given an unknown one.
#[tokio::test]
async fn the_openapi_description_has_the_routes_and_parameters_that_are_served() {
    let a = Broker::alone(&[]).await;
    let description: Json = get(&a, "/openapi.json", &[]).await.text().await.parse().unwrap();
    let paths = description["paths"].as_object().unwrap();
    let advice = get(&a, "/nothing", &[]).await.text().await;
    assert!(
        advice
            .split([' ', ','])
            .filter(|word| word.starts_with('/') && word.len() > 4)
            .all(|route| paths.contains_key(route)),
        "{advice}"
    );
    for (path, methods) in paths.iter().filter(|(path, _)| !path.contains('{')) {
        let (method, operation) = methods.as_object().unwrap().iter().next().unwrap();
        let answer =
            send(&a, &format!("{} {path}?unknown=1", method.to_uppercase()), &[], ITEM).await;
        let in_query = operation["parameters"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|one| one["in"] == "query");
        let mut described = Vec::from_iter(in_query.map(|one| one["name"].as_str().unwrap()));
        let expected = match (path.as_str(), described.is_empty()) {
            // This broker has no data folder.
            ("/backup", _) => 409,
            (_, true) => 200,
            (_, false) => 400,
        };
        assert_eq!(answer.status, expected, "{path}");
        if !described.is_empty() {
            let error = answer.text().await;
            let mut served = Vec::from_iter(error.split('`').skip(3).step_by(2));
            served.sort_unstable();
            described.sort_unstable();
            assert_eq!(served, described, "{path}");
        }
    }
}
