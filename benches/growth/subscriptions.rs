//! Many subscriptions at one end of a chain of three brokers.

use std::time::{Duration, Instant};

use eddy_client::{Client, Subscription};
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use crate::cluster::chain;
use crate::flights::{self, Kind};
use crate::stream::{Reader, publish};
use crate::support::status;

/// Calls to subscribe that are under way at a time.
const AT_ONCE: usize = 1000;

fn filters(count: usize) -> Vec<String> {
    flights::filters(Kind::Conjunctions, &flights::load(None).unwrap(), count)
}

async fn subscribe_to_all(client: &Client, filters: Vec<String>) -> Vec<Subscription> {
    let calls = stream::iter(filters).map(|filter| client.subscribe(filter));
    calls.buffer_unordered(AT_ONCE).map(Result::unwrap).collect().await
}

pub async fn forward(count: usize) {
    let (brokers, filters) = (chain().await, filters(count));
    let client = eddy_client::connect(&brokers[2].address).await.unwrap();
    let (before, start) = (brokers.each_ref().map(|one| one.memory("VmRSS")), Instant::now());
    let _subscriptions = subscribe_to_all(&client, filters).await;
    let took = start.elapsed();
    let each =
        [2, 1, 0].map(|n| (brokers[n].memory("VmRSS") - before[n]) * 1048576.0 / count as f64);
    let sent = status(&brokers[2].address).await.links[0].filters_sent;
    println!(
        "{count} subscriptions in {took:.2?}, {sent} forwarded; bytes each, from their end: {each:.0?}"
    );
}

/// Withdraws a filter that covers all the others, while a stream of items runs along the chain.
pub async fn uncover(count: usize) {
    let (brokers, filters) = (chain().await, filters(count));
    let client = eddy_client::connect(&brokers[2].address).await.unwrap();
    let wide = client.subscribe("delay >= 0").await.unwrap();
    let _subscriptions = subscribe_to_all(&client, filters).await;
    assert_eq!(status(&brokers[2].address).await.links[0].filters_sent, 1);

    let other = eddy_client::connect(&brokers[2].address).await.unwrap();
    let mut items = other.subscribe("n >= 0").await.unwrap();
    let publisher = publish(&brokers[0].address, 2000, u64::MAX).await;
    let mut reader = Reader::default();
    reader.read_up_to(100, &mut items).await;
    drop(wide);
    // Each link keeps the wide filter until it has all the others, so the far one is done last.
    let (start, mut counts) = (Instant::now(), (0, 0));
    let uncovering = async {
        while counts.0 != counts.1 || counts.0 <= 2 {
            sleep(Duration::from_millis(50)).await;
            let near = status(&brokers[2].address).await.links[0].filters_sent;
            counts = (near, status(&brokers[0].address).await.links[0].filters_received);
        }
    };
    tokio::select! {
        () = uncovering => {}
        () = reader.read_up_to(u64::MAX, &mut items) => {}
    }
    // A pause counts only once an item has ended it.
    reader.read_up_to(reader.next + 1, &mut items).await;
    publisher.abort();
    let (took, pause) = (start.elapsed(), reader.longest_pause);
    println!("{count} uncovered in {took:.2?}; the longest pause in live items was {pause:.1?}");
}
