//! Subscriptions, covering, and the routing of live items.

use std::sync::atomic::{AtomicBool, Ordering};

use eddy_client::status::Status;
use eddy_client::{Item, Source, attr};
use futures_util::future::try_join_all;

use crate::gate::Gate;
use crate::harness::{Broker, chain, converged, expect, item, next, overlay, publish};
use crate::support::soon;

fn tables_are_empty(status: &Status) -> bool {
    let no_filters = status.links.iter().all(|link| link.filters_sent + link.filters_received == 0);
    no_filters && status.subscriptions + status.pending_requests + status.sessions.attached == 0
}

#[tokio::test]
async fn an_item_arrives_whole_with_its_source_and_hops() {
    let [a, _b, c] = chain(&[]).await;
    let mut subscription = c.subscribe("'urgent' IN tags").await;
    let sent = Item::new().with("tags", ["urgent", "é"]).with("mag", 4.5).body(vec![0, 255]);
    let id = a.client().await.publish(sent.clone()).await.unwrap();

    let got = next(&mut subscription).await;
    assert_eq!((got.id(), got.attributes()), (id, sent.attributes().view()));
    assert_eq!((got.body(), got.source(), got.hops()), (&[0, 255][..], Source::Live, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_catches_an_item_published_the_moment_that_subscribe_returns() {
    let [first, _b, _c, _d, last] = chain(&[]).await;
    let (subscriber, publisher) = (first.client().await, last.client().await);
    for n in 0..1000 {
        let mut subscription = subscriber.subscribe(attr("n").eq(n)).await.unwrap();
        publisher.publish(item(n)).await.unwrap();
        expect(&mut subscription, [n]).await;
    }
}

#[tokio::test]
async fn a_covered_filter_waits_for_the_acknowledgement_of_its_cover() {
    let a = Broker::alone(&[]).await;
    let gate = Gate::to(&a.address).await;
    let b = Broker::start("b", &[&gate.address], &[]).await;
    converged(&[&a, &b], 1).await;

    gate.hold();
    let client = b.client().await;
    let both = tokio::spawn(futures_util::future::select(
        client.subscribe("n >= 0"),
        client.subscribe("n = 1"),
    ));
    b.status_when(|status| status.subscriptions == 2).await;
    // The answer to this follows any acknowledgement that the broker has sent.
    client.status().await.unwrap();
    tokio::task::yield_now().await;
    assert!(!both.is_finished());

    gate.open(&a.address);
    soon(both).await.unwrap();
}

#[tokio::test]
async fn a_broker_that_falls_silent_cannot_hang_a_subscribe() {
    let quick = &[("overlay.link_timeout", "1s")];
    let a = Broker::alone(quick).await;
    let gate = Gate::to(&a.address).await;
    let b = Broker::start("b", &[&gate.address], quick).await;
    converged(&[&a, &b], 1).await;

    gate.hold();
    let _subscription = b.subscribe("n = 1").await;
    assert_eq!(b.status().await.brokers, ["b"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn narrow_filters_are_covered_by_a_wide_one_and_miss_nothing_when_it_leaves() {
    let [a, b, c] = chain(&[]).await;
    let wide = c.subscribe("group >= 0").await;
    let mut narrow = Vec::new();
    for group in 0..50 {
        narrow.push(c.subscribe(&format!("group = {group}")).await);
    }
    assert_eq!((c.link("b").await.filters_sent, b.link("a").await.filters_sent), (1, 1));

    // The stream goes on from before the wide one leaves until after it is withdrawn everywhere.
    let (publisher, withdrawn) = (a.client().await, AtomicBool::new(false));
    let stream = async {
        let mut n = 0;
        while !withdrawn.load(Ordering::Relaxed) {
            for group in 0..50 {
                publisher.publish(item(n).with("group", group)).await.unwrap();
            }
            publisher.flush().await.unwrap();
            n += 1;
        }
        n
    };
    let leave = async {
        c.status_when(|status| status.links[0].traffic.items_received > 1000).await;
        drop(wide);
        a.status_when(|status| status.links[0].filters_received == 50).await;
        withdrawn.store(true, Ordering::Relaxed);
    };
    let (rounds, ()) = tokio::join!(stream, leave);
    for subscription in &mut narrow {
        expect(subscription, 0..rounds).await;
    }

    drop((narrow, publisher));
    for broker in [a, b, c].iter() {
        broker.status_when(tables_are_empty).await;
    }
}

#[tokio::test]
async fn equal_filters_are_counted() {
    let [a, b] = chain(&[]).await;
    let (first, mut second) = (b.subscribe("n < 5").await, b.subscribe("n < 5").await);
    drop(first);
    b.status_when(|status| status.subscriptions == 1).await;
    a.publish(0..10).await;
    expect(&mut second, 0..5).await;
    assert_eq!(b.link("a").await.filters_sent, 1);
}

#[tokio::test]
async fn an_item_crosses_a_link_once_and_only_toward_those_who_want_it() {
    let [hub, b, c, d] = overlay(&[(1, 0), (2, 0), (3, 0)], &[]).await;
    let (mut low, mut lower) = (c.subscribe("n < 30").await, c.subscribe("n < 10").await);
    let mut high = d.subscribe("n >= 95").await;
    b.publish(0..100).await;
    expect(&mut low, 0..30).await;
    expect(&mut lower, 0..10).await;
    expect(&mut high, 95..100).await;

    let links = hub.status().await.links;
    let traffic = links.iter().map(|link| (link.traffic.items_received, link.traffic.items_sent));
    assert_eq!(traffic.collect::<Vec<_>>(), [(35, 0), (0, 30), (0, 5)]);
}

#[tokio::test]
async fn each_of_one_clients_many_subscriptions_gets_its_own_items() {
    let [a, b] = chain(&[]).await;
    let client = b.client().await;
    let windows = (0..2000).map(|n| client.subscribe(attr("n").between(n, n + 2)));
    let mut subscriptions = soon(try_join_all(windows)).await.unwrap();
    publish(&a.client().await, 0..2002).await;
    for (n, subscription) in (0..).zip(&mut subscriptions) {
        expect(subscription, n..n + 3).await;
        assert_eq!(subscription.try_next(), None);
    }
}
