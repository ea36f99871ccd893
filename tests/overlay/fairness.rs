//! Clients that cost more than their share, and the limits on one user.

use std::time::{Duration, SystemTime};

use eddy_client::{Client, Error, Store};

use crate::gate::Gate;
use crate::harness::{Broker, add_store, chain, converged, expect, publish};
use crate::secure::TestAuthority;
use crate::support::soon;

/// A filter for the items whose `n` is below a number, which is slow to match.
fn costly(below: i64) -> String {
    format!("n{} < {below}", " + n - n".repeat(500))
}

#[tokio::test]
async fn a_client_with_costly_filters_falls_behind_alone_and_gets_every_item() {
    let [a, b] = chain(&[]).await;
    let (mut slow, mut other) = (b.subscribe(&costly(20_000)).await, b.subscribe("").await);
    let watcher = b.client().await;
    let noticed = async {
        while watcher.status_with_details().await.unwrap().1.costly_sessions == 0 {
            tokio::task::yield_now().await;
        }
    };
    tokio::join!(a.publish(0..30_000), expect(&mut other, 0..30_000), soon(noticed));
    expect(&mut slow, 0..20_000).await;
}

#[tokio::test]
async fn a_costly_session_gets_what_it_missed_while_it_was_away() {
    let [a, b] = chain(&[]).await;
    let client = a.client().await;
    let _subscription = client.subscribe(costly(3000)).await.unwrap();
    let token = client.detach().await.unwrap();
    b.publish(0..5000).await;
    let (_client, mut resumed) = eddy_client::resume(&b.address, token).await.unwrap();
    expect(&mut resumed[0], 0..3000).await;
}

#[tokio::test]
async fn detached_sessions_with_one_filter_share_a_backlog_and_each_gets_its_own_part() {
    const SESSIONS: i64 = 40;
    let [a, b] = chain(&[]).await;
    let (publisher, mut tokens) = (a.client().await, Vec::new());
    for number in 0..SESSIONS {
        let client = a.client().await;
        let mut items = client.subscribe("n >= 0").await.unwrap();
        publish(&publisher, number..number + 1).await;
        expect(&mut items, [number]).await;
        tokens.push(client.detach().await.unwrap());
    }
    // Sessions join a cohort at a tick. From then on an item adds one batch, and not one for each.
    let mut next = SESSIONS;
    soon(async {
        loop {
            let before = a.status().await.sessions.queued_batches;
            publish(&publisher, next..next + 1).await;
            next += 1;
            if a.status().await.sessions.queued_batches == before + 1 {
                break;
            }
        }
    })
    .await;
    for (number, token) in (0..).zip(tokens) {
        let broker = if number % 2 == 0 { &a } else { &b };
        let (client, mut resumed) = eddy_client::resume(&broker.address, token).await.unwrap();
        publish(&publisher, next..next + 1).await;
        next += 1;
        expect(&mut resumed[0], number + 1..next).await;
        client.close().await.unwrap();
    }
    a.status_when(|status| status.sessions.queued_batches + status.cache.buffered_items == 0).await;
}

#[tokio::test]
async fn a_store_does_not_count_as_a_connection() {
    let broker = Broker::alone(&[("stores", "n >= 0"), ("limits.connections", "1")]).await;
    add_store(&broker, Store::new("n < 0")).await;
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T, Error>, key: &str) {
    let error = outcome.err().expect("it should be refused").to_string();
    assert!(error.contains(key), "{error}");
}

#[tokio::test]
async fn the_text_of_a_clients_filters_has_a_limit() {
    let broker = Broker::alone(&[("limits.filter_total", "12")]).await;
    let client = broker.client().await;
    let (first, _second) =
        (client.subscribe("n = 1").await.unwrap(), client.subscribe("n = 2").await.unwrap());
    assert_refused(client.subscribe("n = 3").await, "limits.filter_total");
    drop(first);
    client.subscribe("n = 3").await.unwrap();
}

#[tokio::test]
async fn a_users_limits_count_all_its_connections_and_detached_sessions_and_nobody_elses() {
    let ca = TestAuthority::new();
    let broker = ca.start("a", &[], "[limits]\nuser_connections = 2\nuser_subscriptions = 2").await;
    let (first, second) = (ca.client(&broker, "alaska").await, ca.client(&broker, "alaska").await);
    assert_refused(ca.builder(&broker, "alaska").connect().await, "limits.user_connections");
    let _held = (first.subscribe("n = 1").await.unwrap(), first.subscribe("n = 2").await.unwrap());
    let token = first.detach().await.unwrap();
    assert_refused(second.subscribe("n = 3").await, "limits.user_subscriptions");
    ca.client(&broker, "admin").await.subscribe("n = 3").await.unwrap();

    // A session that resumes does not count twice, and one that ends frees its part.
    let (first, mut resumed) = ca.builder(&broker, "alaska").resume(token).await.unwrap();
    ca.client(&broker, "admin")
        .await
        .publish(crate::harness::item(2).with("net", "ak"))
        .await
        .unwrap();
    expect(&mut resumed[1], [2]).await;
    first.close().await.unwrap();
    soon(async { while second.subscribe("n = 3").await.is_err() {} }).await;
}

#[tokio::test]
async fn a_users_filter_text_and_open_requests_have_limits() {
    let ca = TestAuthority::new();
    let broker = ca.start("a", &[], "[limits]\nuser_filter_total = '8'\nuser_requests = 0").await;
    let (first, second) = (ca.client(&broker, "admin").await, ca.client(&broker, "admin").await);
    let _held = first.subscribe("n = 1").await.unwrap();
    assert_refused(second.subscribe("n = 2").await, "limits.user_filter_total");
    let answer = second.request("").await.unwrap().collect().await;
    let refusal =
        answer.map_or_else(|error| error.to_string(), |one| format!("{:?}", one.incomplete));
    assert!(refusal.contains("limits.user_requests"), "{refusal}");
}

#[tokio::test]
async fn a_stream_with_an_end_time_waits_for_items_that_are_held_up_on_a_link() {
    let patient = [("overlay.link_timeout", "1h")];
    let a = Broker::start("a", &[], &patient).await;
    let link = Gate::to(&a.address).await;
    let b = Broker::start("b", &[&link.address], &patient).await;
    converged(&[&a, &b], 1).await;
    let (publisher, client): (_, Client) = (a.client().await, b.client().await);
    publish(&publisher, 0..1).await;
    let end = SystemTime::now() + Duration::from_secs(3);
    let mut items = client.history("").until(end).await.unwrap();
    expect(&mut items, [0]).await;
    link.hold();
    publish(&publisher, 1..100).await;
    assert!(tokio::time::timeout(Duration::from_secs(5), items.next()).await.is_err());
    link.open(&a.address);
    expect(&mut items, 1..100).await;
    assert!(soon(items.next()).await.is_none());
}
