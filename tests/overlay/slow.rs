//! Readers that stall, or hold others back.

use std::time::Duration;

use eddy_client::{Client, Event, Gap, Subscription};

use crate::gate::Gate;
use crate::harness::{Broker, chain, converged, expect, next_gap, number};
use crate::support::soon;

const QUICK_STALL: [(&str, &str); 3] =
    [("flow.window", "16KiB"), ("flow.queue", "16KiB"), ("session.stall", "200ms")];

async fn small_subscriber(broker: &Broker) -> Subscription {
    let builder = Client::builder().broker(&broker.address).receive_buffer(16 << 10);
    builder.connect().await.unwrap().subscribe("").await.unwrap()
}

#[tokio::test]
async fn a_stalled_reader_lets_others_go_on_and_then_gets_everything() {
    let [a, b] = chain(&QUICK_STALL).await;
    let (mut stalled, mut other) = (small_subscriber(&b).await, a.subscribe("").await);
    tokio::join!(a.publish(0..50_000), expect(&mut other, 0..50_000));
    let status = b.status_when(|status| status.sessions.lagging == 1).await;
    assert_eq!(status.sessions.queued_bytes, 0);
    expect(&mut stalled, 0..50_000).await;
    b.status_when(|status| status.sessions.lagging == 0 && status.cache.buffered_items == 0).await;
}

#[tokio::test]
async fn a_reader_that_stalls_past_every_buffer_gets_a_gap_for_just_what_is_missing() {
    let small = [("cache.items", "1000"), ("journal.size", "0")];
    let broker = Broker::alone(&[&QUICK_STALL[..], &small].concat()).await;
    let mut stalled = small_subscriber(&broker).await;
    broker.publish(0..50_000).await;
    assert!(broker.status().await.cache.buffered_items <= 750);
    let (mut expected, mut may_skip, mut gaps) = (0, false, 0);
    while expected < 50_000 {
        match soon(stalled.next()).await.unwrap() {
            Event::Gap(_) => (may_skip, gaps) = (true, gaps + 1),
            Event::Item(item) => {
                assert!(number(&item) == expected || may_skip && number(&item) > expected);
                (expected, may_skip) = (number(&item) + 1, false);
            }
        }
    }
    assert!(gaps > 0);
}

/// Reads an item every few milliseconds until `others` is done, and returns how many.
async fn read_slowly(subscription: &mut Subscription, others: impl Future) -> i64 {
    let mut read = 0;
    let reading = async {
        loop {
            expect(subscription, [read]).await;
            read += 1;
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::select! {
        () = reading => {}
        _ = others => {}
    }
    read
}

#[tokio::test]
async fn a_reader_that_is_far_slower_than_others_is_left_behind_and_loses_nothing() {
    let [a, b, c] = chain(&QUICK_STALL).await;
    // At this reader's pace the run would take minutes, and only `a` sees that others wait.
    let (mut slow, mut fast) = (small_subscriber(&c).await, a.subscribe("").await);
    let others = async { tokio::join!(a.publish(0..100_000), expect(&mut fast, 0..100_000)) };
    let read = read_slowly(&mut slow, others).await;
    assert!(read < 25_000);
    expect(&mut slow, read..100_000).await;
    assert!(b.link("c").await.traffic.repairs_sent > 0);
}

#[tokio::test]
async fn a_slow_reader_with_nobody_waiting_keeps_holding_its_publisher_back() {
    let [a, b] = chain(&[QUICK_STALL[0], QUICK_STALL[1], ("session.stall", "500ms")]).await;
    let mut slow = small_subscriber(&b).await;
    let publisher = a.client().await;
    let publishing = crate::harness::publish(&publisher, 0..50_000);
    let watched = tokio::time::timeout(Duration::from_secs(2), publishing);
    let read = read_slowly(&mut slow, watched).await;
    assert!((publisher.acknowledged() as i64) < read + 10_000);
    assert_eq!(b.status().await.cache.buffered_items, 0);
}

#[tokio::test]
async fn a_stalled_peer_gets_a_bounded_queue_and_repairs_the_rest() {
    let long_timeout = [&QUICK_STALL[..], &[("overlay.link_timeout", "1h")]].concat();
    let a = Broker::start("a", &[], &long_timeout).await;
    let link = Gate::to(&a.address).await;
    let b = Broker::start("b", &[&link.address], &long_timeout).await;
    converged(&[&a, &b], 1).await;
    let mut subscription = b.subscribe("").await;
    a.publish(0..1).await;
    link.hold();
    a.publish(1..100_000).await;
    assert!(a.link("b").await.queued_bytes < 256 << 10);
    link.open(&a.address);
    expect(&mut subscription, 0..100_000).await;
}

#[tokio::test]
async fn an_unread_subscription_does_not_starve_its_sibling_for_ever() {
    let broker = Broker::alone(&QUICK_STALL).await;
    let builder = Client::builder().broker(&broker.address).receive_buffer(16 << 10);
    let client = builder.timeout(Duration::from_secs(1)).connect().await.unwrap();
    let mut unread = client.subscribe("n < 5000").await.unwrap();
    let mut read = client.subscribe("n = 5000").await.unwrap();
    broker.publish(0..5001).await;
    expect(&mut read, [5000]).await;
    assert_eq!(next_gap(&mut unread).await, Gap::Unread);
}

#[tokio::test]
async fn what_a_stalled_reader_has_lost_takes_no_memory() {
    let small = [("cache.items", "40"), ("journal.size", "0")];
    let broker = Broker::alone(&[&QUICK_STALL[..], &small].concat()).await;
    let _stalled = small_subscriber(&broker).await;
    broker.publish(0..5000).await;
    let publisher = broker.client().await;
    for n in 0..2000 {
        crate::harness::publish(&publisher, n..n + 1).await;
    }
    broker.status_when(|status| status.sessions.queued_batches < 100).await;
}

#[tokio::test]
async fn a_history_ends_while_another_subscription_of_its_client_is_left_unread() {
    let broker = Broker::alone(&QUICK_STALL).await;
    let client = Client::builder().broker(&broker.address).receive_buffer(16 << 10);
    let client = client.connect().await.unwrap();
    let mut unread = client.subscribe("").await.unwrap();
    broker.publish(0..5000).await;
    let mut history = soon(client.history("n < 3")).await.unwrap();
    expect(&mut history, 0..3).await;
    expect(&mut unread, 0..5000).await;
}
