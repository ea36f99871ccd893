//! Last values. The key of item `n` is `n % 10`.

use std::collections::BTreeMap;
use std::ops::Range;

use eddy_client::{Client, Error, Order, Reach, Store};

use super::eventually;
use crate::gate::Gate;
use crate::harness::{Broker, add_store, chain, converged, item, next, number};
use crate::http_client::get;
use crate::support::soon;

async fn update(broker: &Broker, numbers: Range<i64>) {
    let client = broker.client().await;
    for n in numbers {
        client.publish(item(n).with("key", n % 10)).await.unwrap();
    }
    client.close().await.unwrap();
}

async fn state(client: &Client, filter: &str) -> (Vec<i64>, bool) {
    let answer =
        soon(client.request(filter).latest_by("key").await.unwrap().collect()).await.unwrap();
    (answer.iter().map(number).collect(), answer.is_complete())
}

fn newest_first(numbers: Range<i64>) -> (Vec<i64>, bool) {
    (numbers.rev().collect(), true)
}

#[tokio::test]
async fn a_store_keeps_one_item_a_key_and_a_cache_never_answers_with_an_older_one() {
    let [a, b, c] = chain(&[]).await;
    add_store(&a, Store::new("").latest_by("key")).await;
    let cached = c.subscribe("n < 500").await;
    update(&b, 0..1000).await;
    b.publish(5000..5010).await;
    let client = c.client().await;
    assert_eq!(state(&client, "").await, newest_first(990..1000));
    assert_eq!(state(&client, "key = 3").await, (vec![993], true));
    a.status_when(|status| status.stores[0].items == 10).await;
    assert_eq!(get(&c, "/request?latest_by=key", &[]).await.lines().await.len(), 10);
    drop(cached);

    let ordered = client.request("").latest_by("key").order(Order::Oldest).await;
    assert!(matches!(ordered, Err(Error::Invalid(_))));
    assert!(matches!(client.request("").latest_by(" ").await, Err(Error::Invalid(_))));
    a.client().await.remove_latest_store("", "key").await.unwrap();
    assert!(a.status().await.stores.is_empty());
}

#[tokio::test]
async fn a_store_of_every_item_and_journals_answer_too() {
    let [a, b] = chain(&[]).await;
    update(&a, 0..100).await;
    assert_eq!(state(&b.client().await, "").await, newest_first(90..100));
    add_store(&b, Store::new("")).await;
    update(&a, 100..200).await;
    assert_eq!(state(&a.client().await, "").await, newest_first(190..200));
    assert_eq!(b.request("", Reach::All).await.len(), 200);
}

#[tokio::test]
async fn without_a_store_the_state_is_incomplete_once_a_distant_journal_has_dropped_anything() {
    let [a, b] = chain(&[("journal.size", "64KiB")]).await;
    update(&a, 0..20_000).await;
    assert!(!state(&b.client().await, "").await.1);
}

#[tokio::test]
async fn a_late_joiner_gets_the_state_and_then_every_change_through_a_resume() {
    let [a, b] = chain(&[]).await;
    add_store(&a, Store::new("").latest_by("key")).await;
    update(&a, 0..1000).await;
    let client = b.client().await;
    let (joined, ()) = tokio::join!(client.history("").latest_by("key"), update(&a, 1000..20_000));
    let (mut changes, mut state, mut client) = (joined.unwrap(), BTreeMap::new(), client);
    for end in [20_000, 20_100] {
        while state.values().filter(|&&n| n >= end - 10).count() < 10 {
            let n = number(&next(&mut changes).await);
            assert!(state.insert(n % 10, n).is_none_or(|last| last + 10 == n), "{n}");
        }
        let token = serde_json::to_string(&client.detach().await.unwrap()).unwrap();
        update(&b, end..end + 100).await;
        let (resumed, mut subscriptions) =
            eddy_client::resume(&a.address, serde_json::from_str(&token).unwrap()).await.unwrap();
        (client, changes) = (resumed, subscriptions.remove(0));
    }
}

#[tokio::test]
async fn two_replicas_agree_after_a_partition_with_writes_on_both_sides() {
    let a = Broker::alone(&[("overlay.link_timeout", "1s")]).await;
    let gate = Gate::to(&a.address).await;
    let b = Broker::start("b", &[&gate.address], &[("overlay.link_timeout", "1s")]).await;
    converged(&[&a, &b], 1).await;
    for broker in [&a, &b] {
        add_store(broker, Store::new("").latest_by("key")).await;
    }
    gate.hold();
    a.status_when(|status| status.brokers.len() == 1).await;
    update(&a, 0..100).await;
    update(&b, 100..205).await;
    update(&a, 205..208).await;
    gate.open(&a.address);
    converged(&[&a, &b], 1).await;
    let (at_a, at_b) = (a.client().await, b.client().await);
    for client in [&at_a, &at_b] {
        eventually(async || state(client, "").await, |state| *state == newest_first(198..208))
            .await;
        eventually(
            async || client.status_with_details().await.unwrap().1.stores,
            |stores| stores[0].holes.is_empty(),
        )
        .await;
    }
    drop(a);
    eventually(async || state(&at_b, "").await.0, |state| *state == newest_first(198..208).0).await;
}
