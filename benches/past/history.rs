//! Reading a large store: all of it in order, its newest items, and every other item.

use std::path::Path;
use std::time::{Duration, Instant};

use eddy_client::Order;

use crate::processes::{Broker, Printed, folder, median};

pub async fn whole(binary: &Path, items: i64) {
    let folder = folder();
    let broker = Broker::storing(binary, "a", folder.path(), &[]).await;
    for part in [0..items / 10, items / 10..items] {
        let stored = part.end;
        broker.publish(part).await;
        broker.until_it_stores(stored).await;
        broker.until_indexed().await;
        println!("the newest 10 of {stored} items: {:.2?}", newest_ten(&broker, stored).await);
    }
    let history = broker.run(&["sub", "--history", "--count", &items.to_string()]).await;
    assert!(history.numbers.iter().copied().eq(0..items), "the history is not in order");
    report("a history", &history, &broker);
}

/// No two of the items have consecutive ids, so each is a run of its own.
pub async fn every_other(binary: &Path, items: i64) {
    let folder = folder();
    let broker = Broker::storing(binary, "a", folder.path(), &[]).await;
    broker.publish(0..items).await;
    let mut answer = broker.run(&["request", "even"]).await;
    answer.numbers.sort_unstable();
    assert!(answer.numbers.iter().copied().eq((0..items).step_by(2)), "the answer is not whole");
    report("a request for every other item", &answer, &broker);
}

async fn newest_ten(broker: &Broker<'_>, stored: i64) -> Duration {
    let mut times = Vec::new();
    for _ in 0..101 {
        let began = Instant::now();
        let mut page = broker.client.request("").order(Order::Newest).limit(10).await.unwrap();
        for n in (stored - 10..stored).rev() {
            assert_eq!(page.next().await.unwrap().get("n").unwrap().as_i64(), Some(n));
        }
        assert!(page.next().await.is_none() && page.is_complete());
        times.push(began.elapsed());
    }
    median(times)
}

fn report(what: &str, printed: &Printed, broker: &Broker<'_>) {
    let Printed { numbers, first_after, took, peak_mib } = printed;
    println!("{what}: {} items in {took:.2?}, the first after {first_after:.2?}", numbers.len());
    println!("  peak {peak_mib} MiB in the client, {} MiB in the broker", broker.peak_mib());
}
