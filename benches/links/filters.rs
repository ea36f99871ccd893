//! How the cost of filters and of detached sessions grows with their number.

use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};

use crate::items::{publish, subscribe_to_all};
use crate::processes::{Broker, median};

/// Each has a number in place of `#`.
const KINDS: [&str; 5] = ["n = #", "n <> #", "a# IS NULL", "name LIKE '%-#'", "n * 2 + x = #"];

/// The filters are subscribed to at the end of a chain of three.
pub async fn subscribe(binary: &Path) {
    for kind in KINDS {
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..3 {
            for (count, own) in [10_000, 100_000].into_iter().zip(&mut times) {
                let a = Broker::with_defaults(binary, "a", &[]).await;
                let b = Broker::with_defaults(binary, "b", &["--peer", &a.address]).await;
                let c = Broker::with_defaults(binary, "c", &["--peer", &b.address]).await;
                c.status_when(|status| status.brokers.len() == 3).await;
                let (filters, began) =
                    ((0..count).map(|n| kind.replace('#', &n.to_string())), Instant::now());
                let _all = subscribe_to_all(&c.client, filters).await;
                own.push(began.elapsed());
            }
        }
        let [few, many] = times.map(median);
        println!(
            "{kind}: 10,000 in {few:.2?}, 100,000 in {many:.2?}, {:.1} times",
            many.div_duration_f64(few)
        );
    }
}

/// No item matches any store.
pub async fn idle_stores(binary: &Path) {
    const ITEMS: i64 = 30_000;
    for count in [1, 64] {
        let broker = Broker::with_defaults(binary, "a", &[]).await;
        for number in 0..count {
            broker
                .client
                .add_store(eddy_client::Store::new(format!("topic = {number}")))
                .await
                .unwrap();
        }
        let began = Instant::now();
        for n in 0..ITEMS {
            publish(&broker.client, n..n + 1, 8).await;
        }
        println!(
            "an item and its acknowledgement, beside {count} idle stores: {:?}",
            began.elapsed() / ITEMS as u32
        );
    }
}

pub async fn detached(binary: &Path) {
    const ITEMS: i64 = 1_000_000;
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..3 {
        for (count, own) in [1, 20_000].into_iter().zip(&mut times) {
            let broker = Broker::with_defaults(binary, "a", &[]).await;
            let leave = async |_| {
                let client = eddy_client::connect(&broker.address).await.unwrap();
                let _subscription = client.subscribe("n >= 0").await.unwrap();
                client.detach().await.unwrap()
            };
            let mut tokens: Vec<_> =
                stream::iter(0..count).map(leave).buffered(100).collect().await;
            broker.status_when(|status| status.sessions.detached == count).await;
            tokio::time::sleep(Duration::from_millis(500)).await;
            let began = Instant::now();
            publish(&broker.client, 0..ITEMS, 8).await;
            own.push(began.elapsed() / ITEMS as u32);
            let (_client, mut resumed) =
                eddy_client::resume(&broker.address, tokens.remove(count / 2)).await.unwrap();
            crate::items::expect(&mut resumed[0], 0..ITEMS).await;
        }
    }
    let [one, many] = times.map(median);
    println!(
        "an item: {one:?} with one detached session, {many:?} with 20,000, {:.2} times",
        many.div_duration_f64(one)
    );
}
