//! A broker's memory use.

use std::time::Instant;

use crate::cluster::Broker;
use crate::stream::item;

/// The memory of idle clients, each with a subscription of its own.
pub async fn idle_clients(count: usize) {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let broker = Broker::start("a", &[]).await;
    let (before, mut clients) = (broker.memory("VmRSS"), Vec::new());
    for n in 0..count {
        let client = eddy_client::connect(&broker.address).await.unwrap();
        clients.push(client.subscribe(format!("n = {n}")).await.unwrap());
    }
    let each = (broker.memory("VmRSS") - before) * 1024.0 / count as f64;
    println!("{count} idle clients: {each:.1} KiB each");
}

/// One publisher flat out, to one subscriber.
pub async fn sustained_load(count: u64) {
    let broker = Broker::start("a", &[]).await;
    let subscriber = eddy_client::connect(&broker.address).await.unwrap();
    let mut items = subscriber.subscribe("n >= 0").await.unwrap();
    let (publisher, start) = (eddy_client::connect(&broker.address).await.unwrap(), Instant::now());
    tokio::spawn(async move {
        for n in 0..count {
            publisher.publish(item(n)).await.unwrap();
        }
        publisher.close().await.unwrap();
    });
    for _ in 0..count {
        items.next().await.unwrap().into_item().unwrap();
    }
    let settings = eddy_broker::Settings::default();
    let buffers = (settings.cache.size_bytes + settings.journal.size_bytes) >> 20;
    let (took, peak) = (start.elapsed(), broker.memory("VmHWM"));
    println!(
        "{count} items in {took:.1?}: peak {peak:.0} MiB, with {buffers} MiB of cache and journal"
    );
}
