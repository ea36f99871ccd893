//! Replacing the brokers of a running overlay, one at a time.

use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::Value as Json;

use crate::process::{Broker, Process, numbers, records};
use crate::support::{converged, status, status_when};
use crate::version::Version::{self, New, Old};
use crate::version::stop;

const BROKERS: usize = 3;

/// What each publisher is given before a broker stops, and again while it is down. Publishers are
/// held to this many items a second, so that they are still at work when the next step comes.
const BATCH: i64 = 1000;

const ITEMS_EACH: i64 = 2 * BATCH * BROKERS as i64;

/// Starts a broker with a data folder and a store of everything, which dials all those before it.
async fn start(version: Version, folder: &Path, address: &str, earlier: &[Broker]) -> Broker {
    let name = format!("b{}", earlier.len());
    let data = folder.join(&name);
    let mut flags = vec!["--name", &name, "--data-dir", data.to_str().unwrap(), "--store", ""];
    flags.extend(earlier.iter().flat_map(|peer| ["--peer", &peer.address]));
    version.broker_at(address, &flags).await
}

/// Waits for the links, and then for backfills, since one that a stop cuts short counts as a gap.
async fn until_settled(brokers: &[Broker]) {
    converged(&Vec::from_iter(brokers.iter().map(|broker| &*broker.address)), BROKERS).await;
    for broker in brokers {
        status_when(&broker.address, |status| !status.stores[0].filling).await;
    }
}

/// Gives each publisher its next batch, and waits until this broker has stored some more items.
async fn feed(publishers: &mut [Process], written: &mut i64, watched: &Broker) {
    let before = status(&watched.address).await.stores[0].items;
    for publisher in publishers {
        publisher.write(&records(*written..*written + BATCH)).await;
    }
    *written += BATCH;
    status_when(&watched.address, |status| status.stores[0].items > before + BATCH as u64).await;
}

#[track_caller]
fn assert_each_item_once_and_in_order(lines: &[Json]) {
    assert_eq!(lines.len(), BROKERS * ITEMS_EACH as usize);
    for publisher in 0..BROKERS {
        let own = lines.iter().filter(|line| line["attributes"]["from"] == publisher).cloned();
        assert_eq!(numbers(&Vec::from_iter(own)), Vec::from_iter(0..ITEMS_EACH), "{publisher}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_upgrade_under_load_delivers_and_stores_every_item_once() {
    let folder = tempfile::tempdir().unwrap();
    let mut brokers = Vec::new();
    for _ in 0..BROKERS {
        brokers.push(start(Old, folder.path(), "127.0.0.1:0", &brokers).await);
    }
    until_settled(&brokers).await;

    let (total, rate) = ((BROKERS as i64 * ITEMS_EACH).to_string(), BATCH.to_string());
    let (mut subscribers, mut publishers) = (Vec::new(), Vec::new());
    for (index, broker) in brokers.iter().enumerate() {
        let (client, from) = (Old.client(broker), format!("from={index}"));
        subscribers.push(tokio::spawn(client.subscribe(&["--count", &total]).await.finish()));
        publishers.push(client.spawn(&["pub", &from, "--file", "-", "--rate", &rate]));
    }

    let mut written = 0;
    // One is killed, so that the new binary also opens a folder that was not closed.
    let signals: [_; BROKERS] = [Signal::SIGTERM, Signal::SIGKILL, Signal::SIGTERM];
    for (index, signal) in signals.into_iter().enumerate() {
        feed(&mut publishers, &mut written, &brokers[index]).await;
        stop(&mut brokers[index], signal).await;
        feed(&mut publishers, &mut written, &brokers[(index + 1) % BROKERS]).await;
        let address = &brokers[index].address;
        brokers[index] = start(New, folder.path(), address, &brokers[..index]).await;
        until_settled(&brokers).await;
    }

    for publisher in publishers {
        publisher.finish().await.expect(0, "reconnecting");
    }
    for subscriber in subscribers {
        assert_each_item_once_and_in_order(&subscriber.await.unwrap().lines());
    }
    for broker in &brokers {
        let mut stored = Old.client(broker).run(&["request"]).await.lines();
        stored.sort_by_key(|line| line["attributes"]["n"].as_i64());
        assert_each_item_once_and_in_order(&stored);
        let store = &status(&broker.address).await.stores[0];
        assert_eq!((store.items, store.gaps), (stored.len() as u64, 0));
    }
}
