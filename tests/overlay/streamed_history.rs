//! Histories that are larger than the client's buffer, and histories with an end time.

use std::time::SystemTime;

use eddy_client::{Client, Gap, Incomplete, Store, Subscription};

use crate::harness::{Broker, add_store, chain, expect, next_gap, number};
use crate::support::soon;

/// Several times what a request may have in flight.
const STORED: i64 = 50_000;

async fn overlay_with_past() -> [Broker; 3] {
    let [a, b, c] = chain(&[("cache.size", "64KiB"), ("journal.size", "64KiB")]).await;
    add_store(&b, Store::new("")).await;
    b.publish(0..STORED).await;
    [a, b, c]
}

async fn streamed(broker: &Broker) -> (Client, Subscription) {
    let builder = Client::builder().broker(&broker.address).history_buffer(1000);
    let client = builder.connect().await.unwrap();
    let history = soon(client.history("")).await.unwrap();
    assert!((1..1000).contains(&history.history_len()));
    (client, history)
}

#[tokio::test]
async fn a_large_history_comes_whole_and_then_what_was_published_meanwhile() {
    let [a, b, _c] = overlay_with_past().await;
    let (_client, mut history) = streamed(&a).await;
    b.publish(STORED..STORED + 10).await;
    let mut past = Vec::new();
    while let Some(event) = soon(history.next_past()).await {
        past.push(number(&event.into_item().unwrap()));
    }
    assert_eq!((past, history.is_in_history()), (Vec::from_iter(0..STORED), false));
    expect(&mut history, STORED..STORED + 10).await;
}

#[tokio::test]
async fn a_history_continues_across_a_move() {
    let [a, b, c] = overlay_with_past().await;
    let (client, mut history) = streamed(&a).await;
    expect(&mut history, 0..100).await;
    soon(client.move_to(&c.address)).await.unwrap();
    // The caches keep only the latest of these, which must not overtake the others.
    b.publish(STORED..STORED + 5000).await;
    expect(&mut history, 100..STORED + 5000).await;
}

#[tokio::test]
async fn a_history_continues_from_a_token() {
    let [a, b, c] = overlay_with_past().await;
    let (client, mut history) = streamed(&a).await;
    expect(&mut history, 0..100).await;
    let token = serde_json::to_string(&soon(client.detach()).await.unwrap()).unwrap();
    b.publish(STORED..STORED + 10).await;
    let resumed = eddy_client::resume(&c.address, serde_json::from_str(&token).unwrap());
    expect(&mut soon(resumed).await.unwrap().1[0], 100..STORED + 10).await;
}

#[tokio::test]
async fn a_history_that_began_without_a_store_has_a_gap_though_the_store_is_forgotten_before_it_ends()
 {
    let [a, b, c] = chain(&[("cache.placement", "none")]).await;
    add_store(&b, Store::new("n >= 0")).await;
    add_store(&c, Store::new("n < 0")).await;
    c.publish(-5..0).await;
    b.publish(0..STORED).await;
    drop(c);
    a.status_when(|status| status.brokers.len() == 2).await;
    let (client, mut history) = streamed(&a).await;
    soon(client.forget("c")).await.unwrap();
    soon(client.move_to(&b.address)).await.unwrap();
    expect(&mut history, 0..STORED).await;
    assert!(matches!(next_gap(&mut history).await, Gap::History(Incomplete::Missing(_))));
}

#[tokio::test]
async fn a_history_with_an_end_time_has_only_what_was_published_before_it() {
    let broker = Broker::alone(&[]).await;
    add_store(&broker, Store::new("")).await;
    broker.publish(0..3).await;
    let until = SystemTime::now();
    broker.publish(3..6).await;
    let mut history = soon(broker.client().await.history("").until(until)).await.unwrap();
    broker.publish(6..9).await;
    expect(&mut history, 0..3).await;
    assert_eq!(soon(history.next()).await, None);
}
