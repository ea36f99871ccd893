//! The run of thesis 5.7.1, and harder ones: the publisher is at `b`, in the middle of a chain.

use std::time::Duration;

use nix::sys::signal::Signal;
use tokio::time::{Instant, sleep};

use crate::cluster::chain;
use crate::stream::{RATE, Reader, publish};

const SECONDS: u64 = 50;
const LEAVES_AT: u64 = 15;
const AWAY: Duration = Duration::from_secs(15);

pub async fn run() {
    tokio::join!(away(1, false), away(2, false), away(RATE, false));
    away(RATE, true).await;
    moves(100).await;
}

async fn away(rate: u64, kills_old_broker: bool) {
    let [mut a, b, c] = chain().await;
    let client = eddy_client::connect(&a.address).await.unwrap();
    let mut subscription = client.subscribe("n >= 0").await.unwrap();
    let publisher = publish(&b.address, rate, rate * SECONDS).await;
    let mut reader = Reader::default();
    reader.read_up_to(rate * LEAVES_AT, &mut subscription).await;
    let token = client.detach().await.unwrap();
    sleep(AWAY / 2).await;
    if kills_old_broker {
        a.end(Signal::SIGKILL).await;
    }
    sleep(AWAY / 2).await;

    let back = Instant::now();
    let (_client, mut subscriptions) = eddy_client::resume(&c.address, token).await.unwrap();
    reader.read_up_to(rate * (LEAVES_AT + AWAY.as_secs()) - 1, &mut subscriptions[0]).await;
    let caught_up = back.elapsed();
    reader.read_up_to(rate * SECONDS, &mut subscriptions[0]).await;
    publisher.await.unwrap();
    let old = if kills_old_broker { ", old broker killed" } else { "" };
    println!("away 15 s of 50 at {rate}/s{old}: {reader}; caught up in {caught_up:.0?}");
}

async fn moves(count: u32) {
    let brokers = chain().await;
    let client = eddy_client::connect(&brokers[0].address).await.unwrap();
    let mut subscription = client.subscribe("n >= 0").await.unwrap();
    let publisher = publish(&brokers[1].address, RATE, RATE * SECONDS).await;
    let mut reader = Reader::default();
    let roam = async {
        for broker in brokers.iter().cycle().skip(1).take(count as usize) {
            sleep(Duration::from_secs(SECONDS - 2) / count).await;
            client.move_to(&broker.address).await.unwrap();
        }
    };
    tokio::join!(roam, reader.read_up_to(RATE * SECONDS, &mut subscription));
    publisher.await.unwrap();
    println!("{count} moves at {RATE}/s: {reader}; longest pause {:.0?}", reader.longest_pause);
}
