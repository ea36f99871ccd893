//! Named brokers whose links come and go, and what their stores hold.

use std::ops::Range;

use crate::link::Link;
use crate::process::{Broker, numbers};
use crate::support::{converged, status_when};

pub const STORE: &[&str] = &["--store", ""];

/// Starts a broker that caches nothing, so that answers come from stores and journals alone.
pub async fn broker(name: &str, peers: &[&str], flags: &[&str]) -> Broker {
    let mut all = [&["--name", name, "--set", "cache.placement=none"], flags].concat();
    all.extend(peers.iter().flat_map(|peer| ["--peer", peer]));
    Broker::start(&all).await
}

/// Waits until these brokers are one overlay with so many links, and no store of theirs is filling.
pub async fn settled(brokers: &[&Broker], links: usize) {
    converged(&Vec::from_iter(brokers.iter().map(|broker| &*broker.address)), links).await;
    for broker in brokers {
        status_when(&broker.address, |status| status.stores.iter().all(|one| !one.filling)).await;
    }
}

/// Cuts a link, and waits until the brokers at its ends have each lost a link.
pub async fn cut(link: &Link, ends: [&Broker; 2]) {
    link.cut();
    for end in ends {
        status_when(&end.address, |status| status.links.iter().any(|link| !link.up)).await;
    }
}

pub async fn until_it_stores(broker: &Broker, items: u64) {
    status_when(&broker.address, |status| status.stores[0].items == items).await;
}

/// Checks that a request is answered as complete, with each of these items once.
pub async fn expect_answer(broker: &Broker, arguments: &[&str], expected: Range<i64>) {
    let mut found = numbers(&broker.run(&[&["request"], arguments].concat()).await.lines());
    found.sort_unstable();
    let (count, first, last) = (found.len(), found.first(), found.last());
    assert!(found.iter().copied().eq(expected), "{count} items, from {first:?} to {last:?}");
}
