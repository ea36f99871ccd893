//! Outboxes, clients that start without a broker, and `Idempotency-Key`.

use std::path::Path;

use eddy_client::{Builder, Client, ConnectionEvent, Error, Reach, Store};

use crate::gate::Gate;
use crate::harness::{Broker, add_store, chain, expect, item, next};
use crate::http_client::post;
use crate::support::soon;

/// Nothing listens on port 1.
const NOWHERE: &str = "127.0.0.1:1";

fn with_outbox(folder: &Path, address: &str) -> Builder {
    Client::builder().broker(address).outbox(folder)
}

#[tokio::test]
async fn items_of_runs_without_a_broker_arrive_in_order_with_their_ids_and_times() {
    let (folder, mut ids) = (tempfile::tempdir().unwrap(), Vec::new());
    for run in 0..3 {
        let client = with_outbox(folder.path(), NOWHERE).connect_in_background().await.unwrap();
        assert!(matches!(
            soon(client.events().next()).await,
            Some(ConnectionEvent::Unreachable { .. })
        ));
        for n in 10 * run..10 * run + 10 {
            ids.push(client.publish(item(n)).await.unwrap());
        }
        let second = with_outbox(folder.path(), NOWHERE).connect_in_background().await;
        assert!(
            matches!(second, Err(Error::LocalFile(reason)) if reason.contains("another client"))
        );
        soon(client.close()).await.unwrap();
        assert_eq!(client.waiting_in_outbox(), ids.len() as u64);
    }
    let (before, a) = (std::time::SystemTime::now(), Broker::alone(&[]).await);
    let mut all = a.subscribe("").await;
    for (n, sent) in [(30, 31), (31, 1)] {
        let client = with_outbox(folder.path(), &a.address).connect().await.unwrap();
        client.publish(item(n)).await.unwrap();
        soon(client.close()).await.unwrap();
        assert_eq!((client.acknowledged(), client.waiting_in_outbox()), (sent, 0));
    }
    for id in ids {
        let item = next(&mut all).await;
        assert!(item.id() == id && item.published() < before);
    }
    expect(&mut all, 30..32).await;
}

#[tokio::test]
async fn an_item_that_the_broker_would_refuse_is_set_aside_and_holds_up_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let client = with_outbox(folder.path(), NOWHERE)
        .outbox_size(20 << 10)
        .connect_in_background()
        .await
        .unwrap();
    for n in 0..5 {
        client
            .publish(item(n).body(vec![b'x'; if n % 2 == 1 { 8 << 10 } else { 0 }]))
            .await
            .unwrap();
    }
    client.publish(item(5).body(vec![b'x'; 8 << 10])).await.unwrap();
    assert!(
        matches!(soon(client.publish(item(6))).await, Err(Error::LocalFile(reason)) if reason.contains("is full"))
    );
    client.close().await.unwrap();

    let a = Broker::alone(&[("limits.item_size", "4KiB")]).await;
    let client = with_outbox(folder.path(), &a.address).connect().await.unwrap();
    assert!(
        matches!(soon(client.close()).await, Err(Error::Refused(reason)) if reason.contains("refused.jsonl"))
    );
    assert_eq!(a.request("", Reach::All).await, [0, 2, 4]);
    let refused = std::fs::read_to_string(folder.path().join("refused.jsonl")).unwrap();
    let numbers = refused
        .lines()
        .map(|line| line.parse::<serde_json::Value>().unwrap()["item"]["attributes"]["n"].as_i64());
    assert!(numbers.eq([1, 3, 5].map(Some)));
}

#[tokio::test]
async fn a_client_in_the_background_sends_what_it_has_queued_once_a_broker_answers() {
    let (a, gate) = (Broker::alone(&[]).await, Gate::shut().await);
    let mut all = a.subscribe("").await;
    let client = Client::builder().broker(&gate.address).connect_in_background().await.unwrap();
    client.publish(item(1)).await.unwrap();
    gate.open(&a.address);
    soon(client.close()).await.unwrap();
    expect(&mut all, [1]).await;
}

#[tokio::test]
async fn a_repeat_with_an_idempotency_key_is_delivered_and_stored_once_at_whatever_broker() {
    let [a, b] = chain(&[]).await;
    add_store(&a, Store::new("")).await;
    let (mut all, body) =
        (b.subscribe("").await, r#"{"attributes":{"n":1}} {"attributes":{"n":2}}"#);
    for broker in [&a, &a, &b] {
        post(broker, body, &["Idempotency-Key: order-7"])
            .await
            .expect(200, r#""published":2"#)
            .await;
    }
    post(&a, r#"{"attributes":{"n":9}}"#, &["Idempotency-Key: \"order-7\""])
        .await
        .expect(422, "another body")
        .await;
    post(&a, body, &["Idempotency-Key: "]).await.expect(400, "Idempotency-Key").await;
    post(&b, r#"{"attributes":{"n":3}}"#, &["Idempotency-Key: order-8"])
        .await
        .expect(200, "1")
        .await;
    expect(&mut all, 1..4).await;
    assert_eq!(b.request("", Reach::All).await, [1, 2, 3]);
    let client = a.client().await;
    let mut history = client.history("").await.unwrap();
    a.publish(4..5).await;
    expect(&mut history, 1..5).await;
    a.status_when(|status| status.stores[0].items == 4).await;
}
