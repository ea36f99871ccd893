//! Links and brokers that fail under a subscription.

use std::time::Duration;

use eddy_client::{Client, Gap, Loss, Reach, Source};

use crate::gate::Gate;
use crate::harness::{Broker, Overrides, converged, expect, expect_from, item, next_gap, publish};
use crate::support::soon;

/// Two brokers, with a gate in their link.
async fn pair(overrides: Overrides<'_>) -> (Broker, Gate, Broker) {
    let a = Broker::start("a", &[], overrides).await;
    let link = Gate::to(&a.address).await;
    let b = Broker::start("b", &[&link.address], overrides).await;
    converged(&[&a, &b], 1).await;
    (a, link, b)
}

async fn partition(link: &Gate, a: &Broker, b: &Broker) {
    link.hold();
    for broker in [a, b] {
        broker.status_when(|status| status.brokers.len() == 1).await;
    }
}

const QUICK: (&str, &str) = ("overlay.link_timeout", "500ms");

#[tokio::test]
async fn what_was_published_in_a_partition_comes_from_the_journal_when_it_heals() {
    let (a, link, b) = pair(&[QUICK]).await;
    let mut early = b.subscribe("n < 100 OR n >= 200").await;
    partition(&link, &a, &b).await;
    // This makes `a` an origin that `b` has never heard of.
    a.publish(0..300).await;
    link.open(&a.address);
    expect_from(&mut early, Source::Journal, 0..100).await;
    expect_from(&mut early, Source::Journal, 200..300).await;
    a.publish(300..301).await;
    expect_from(&mut early, Source::Live, 300..301).await;
    assert_eq!(b.link("a").await.traffic.repairs_received, 200);
}

#[tokio::test]
async fn a_journal_that_has_moved_on_makes_a_gap_in_the_right_place() {
    let (a, link, b) = pair(&[QUICK, ("journal.size", "1KiB")]).await;
    let mut subscription = b.subscribe("").await;
    a.publish(0..1).await;
    expect(&mut subscription, [0]).await;
    partition(&link, &a, &b).await;
    a.publish(1..1001).await;
    a.publish(1001..1002).await;
    let kept = a.status().await.journal.items as i64;
    link.open(&a.address);
    let overflow = Loss::Overflow { broker: "a".into(), at_most: 1001 - kept as u64 };
    assert_eq!(next_gap(&mut subscription).await, Gap::Lost(overflow));
    expect_from(&mut subscription, Source::Journal, 1002 - kept..1002).await;
}

#[tokio::test]
async fn an_origin_that_stays_away_is_a_gap_and_its_items_still_come_if_it_returns() {
    let (a, link, b) = pair(&[QUICK, ("overlay.forget_after", "200ms")]).await;
    let mut subscription = b.subscribe("").await;
    a.publish(0..1).await;
    expect(&mut subscription, [0]).await;
    partition(&link, &a, &b).await;
    a.publish(1..5).await;
    let lost = Gap::Lost(Loss::BrokerLost { broker: "a".into() });
    assert_eq!(next_gap(&mut subscription).await, lost);
    link.open(&a.address);
    expect(&mut subscription, 1..5).await;
}

#[tokio::test]
async fn a_lone_broker_that_restarts_makes_a_gap_only_if_it_crashed() {
    let first = Broker::alone(&[]).await;
    let gate = Gate::to(&first.address).await;
    let client = eddy_client::connect(&gate.address).await.unwrap();
    let mut subscription = client.subscribe("n >= 0").await.unwrap();
    publish(&client, 0..2).await;
    publish(&client, -2..0).await;
    first.stop().await;

    let second = Broker::alone(&[]).await;
    gate.open(&second.address);
    publish(&client, 2..4).await;
    expect(&mut subscription, 0..4).await;
    drop(second);

    let third = Broker::alone(&[]).await;
    gate.open(&third.address);
    let lost = Gap::Lost(Loss::BrokerLost { broker: "a".into() });
    assert_eq!(next_gap(&mut subscription).await, lost);
    publish(&client, 4..5).await;
    expect(&mut subscription, [4]).await;
}

#[tokio::test]
async fn items_that_two_brokers_accepted_are_delivered_once() {
    let (a, _link, b) = pair(&[]).await;
    let mut subscription = b.subscribe("").await;
    let one_way = Gate::to(&a.address).await;
    let publisher =
        Client::builder().brokers([&one_way.address, &b.address]).connect().await.unwrap();
    one_way.hold_answers();
    for n in 0..100 {
        publisher.publish(item(n)).await.unwrap();
    }
    expect(&mut subscription, 0..100).await;
    assert_eq!(publisher.acknowledged(), 0);
    drop(one_way);

    publish(&publisher, 100..101).await;
    expect(&mut subscription, [100]).await;
    assert_eq!((a.status().await.items_accepted, b.status().await.items_accepted), (100, 101));
    assert_eq!(b.request("", Reach::All).await, Vec::from_iter(0..101));
}

#[tokio::test]
async fn a_client_that_is_closed_with_no_broker_says_what_was_not_acknowledged() {
    let broker = Broker::alone(&[]).await;
    let builder = Client::builder().broker(&broker.address).timeout(Duration::from_millis(500));
    let client = builder.connect().await.unwrap();
    publish(&client, 0..2).await;
    broker.stop().await;
    client.publish(item(2)).await.unwrap();
    let error = soon(client.close()).await.unwrap_err();
    assert!(error.to_string().contains("gave up reconnecting"), "{error}");
    assert_eq!(client.acknowledged(), 2);
}

#[tokio::test]
async fn the_widest_reach_finds_what_nobody_subscribed_to() {
    let (a, _link, b) = pair(&[]).await;
    a.publish(0..5000).await;
    assert!(b.request("n >= 10", Reach::Flood).await.is_empty());
    assert_eq!(b.request("n >= 10", Reach::All).await, Vec::from_iter(10..5000));
}
