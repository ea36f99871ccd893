//! Back-pressure, and what is queued when things stop.

use eddy_client::{Client, Item};

use crate::harness::{Broker, chain, expect, item, next};
use crate::support::soon;

const SMALL_QUEUES: &[(&str, &str)] =
    &[("flow.window", "16KiB"), ("flow.queue", "16KiB"), ("session.stall", "1h")];

async fn small_client(broker: &Broker) -> Client {
    let builder = Client::builder().broker(&broker.address);
    builder.receive_buffer(16 << 10).publish_buffer(16 << 10).connect().await.unwrap()
}

#[tokio::test]
async fn a_slow_reader_holds_its_publisher_back_and_loses_nothing() {
    const ITEMS: i64 = 5000;
    let [a, _b, c] = chain(SMALL_QUEUES).await;
    let mut slow = small_client(&c).await.subscribe("n >= 0").await.unwrap();
    let publisher = small_client(&a).await;
    let publish = async {
        for n in 0..ITEMS {
            publisher.publish(item(n).body(vec![0; 1000])).await.unwrap();
        }
    };
    let read = async {
        for n in 0..ITEMS {
            expect(&mut slow, [n]).await;
            let ahead = publisher.acknowledged() as i64 - n;
            assert!(ahead < 400, "the publisher is {ahead} items ahead");
            tokio::task::yield_now().await;
        }
    };
    soon(async { tokio::join!(publish, read) }).await;
}

#[tokio::test]
async fn a_full_queue_holds_back_only_those_who_feed_it() {
    let broker = Broker::alone(SMALL_QUEUES).await;
    let _unread = small_client(&broker).await.subscribe("n < 0").await.unwrap();
    let feeder = small_client(&broker).await;
    tokio::spawn(
        async move { while feeder.publish(item(-1).body(vec![0; 1000])).await.is_ok() {} },
    );
    broker.status_when(|status| status.items_accepted >= 32).await;

    let mut other = broker.subscribe("n >= 0").await;
    tokio::join!(broker.publish(0..20_000), expect(&mut other, 0..20_000));
}

#[tokio::test]
async fn an_item_larger_than_every_window_gets_through() {
    let [a, b] = chain(SMALL_QUEUES).await;
    let mut subscription = small_client(&b).await.subscribe("").await.unwrap();
    let publisher = small_client(&a).await;
    let body: Vec<u8> = (0..1 << 20).map(|position: u32| (position % 251) as u8).collect();
    for _ in 0..3 {
        publisher.publish(Item::new().body(body.clone())).await.unwrap();
        assert!(next(&mut subscription).await.body() == body);
    }
}

#[tokio::test]
async fn dropping_a_client_still_sends_what_it_had_queued() {
    let broker = Broker::alone(&[]).await;
    let mut subscription = broker.subscribe("").await;
    let client = broker.client().await;
    for n in 0..50_000 {
        client.publish(item(n)).await.unwrap();
    }
    drop(client);
    expect(&mut subscription, 0..50_000).await;
}

#[tokio::test]
async fn a_stopping_broker_passes_on_all_that_it_acknowledged() {
    let [a, b] = chain(&[]).await;
    let mut subscription = small_client(&b).await.subscribe("").await.unwrap();
    a.publish(0..50_000).await;
    tokio::join!(a.stop(), expect(&mut subscription, 0..50_000));
}
