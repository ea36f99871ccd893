//! What a stopped subscriber costs, and whether clients that come and go leave anything behind.

use std::time::Duration;

use nix::sys::signal::Signal;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::task::JoinSet;

use crate::cluster::{Broker, chain, eddy, signal};
use crate::stream::{Reader, item};
use crate::support::{soon, status_when};

const PERIOD: Duration = Duration::from_secs(10);
const ROUNDS: usize = 5;

pub async fn stall() {
    for per_second in [None, Some(100_000)] {
        let mut ratios = Vec::new();
        for _ in 0..ROUNDS {
            let (alone, beside) = (flood(per_second, false).await, flood(per_second, true).await);
            ratios.push(beside as f64 / alone as f64);
        }
        ratios.sort_by(f64::total_cmp);
        println!("rate beside a stopped subscriber, over the rate alone: {ratios:.2?}");
    }
}

/// How many items a subscriber gets in the period, from a publisher that goes flat out or at a rate.
async fn flood(per_second: Option<u64>, has_stopped_one: bool) -> u64 {
    let broker = Broker::start("a", &[]).await;
    let mut other = has_stopped_one.then(|| eddy(&["sub", "-b", &broker.address]));
    if let Some(other) = &mut other {
        BufReader::new(other.stderr.take().unwrap()).lines().next_line().await.unwrap();
        signal(other, Signal::SIGSTOP);
    }
    let client = eddy_client::connect(&broker.address).await.unwrap();
    let mut subscription = client.subscribe("n >= 0").await.unwrap();
    let feed = eddy_client::connect(&broker.address).await.unwrap();
    let publisher = match per_second {
        Some(rate) => crate::stream::publish(&broker.address, rate, u64::MAX).await,
        None => tokio::spawn(async move {
            for n in 0.. {
                feed.publish(item(n)).await.unwrap();
            }
        }),
    };
    let mut reader = Reader::default();
    let reading = async {
        loop {
            reader.read(&mut subscription).await;
        }
    };
    let _: Result<(), _> = tokio::time::timeout(PERIOD, reading).await;
    publisher.abort();
    print!("  {reader}; broker's peak {:.0} MiB", broker.memory("VmHWM"));
    if let Some(other) = &mut other {
        signal(other, Signal::SIGCONT);
        print!("; the stopped one then got {}", drain(other, reader.next - 1).await);
    }
    println!();
    reader.next
}

/// Reads the output of `eddy sub` up to an item, and checks that it skips only at gaps.
async fn drain(subscriber: &mut tokio::process::Child, last: u64) -> String {
    let mut lines = BufReader::new(subscriber.stdout.take().unwrap()).lines();
    let (mut next, mut items, mut gaps, mut may_skip) = (0, 0, 0, false);
    while next <= last {
        let line: serde_json::Value =
            soon(lines.next_line()).await.unwrap().unwrap().parse().unwrap();
        let Some(n) = line["attributes"]["n"].as_u64() else {
            (gaps, may_skip) = (gaps + 1, true);
            continue;
        };
        assert!(n == next || may_skip && n > next, "{n} came for {next}");
        (next, items, may_skip) = (n + 1, items + 1, false);
    }
    format!("{items} items and {gaps} gaps")
}

/// Each round is a new client with a filter of its own, in the middle of a chain with an origin.
pub async fn churn() {
    const AT_ONCE: u32 = 10;
    const ROUNDS_PER_SAMPLE: u32 = 20_000;
    let brokers = chain().await;
    crate::stream::publish(&brokers[0].address, 1, 1).await.await.unwrap();
    let mut sizes = vec![brokers[1].memory("VmRSS")];
    for sample in 0..5 {
        let mut clients = JoinSet::new();
        for worker in 0..AT_ONCE {
            let address = brokers[1].address.clone();
            clients.spawn(async move {
                for round in (sample * ROUNDS_PER_SAMPLE + worker..(sample + 1) * ROUNDS_PER_SAMPLE)
                    .step_by(AT_ONCE as usize)
                {
                    let client = eddy_client::connect(&address).await.unwrap();
                    let _subscription = client.subscribe(format!("n = {round}")).await.unwrap();
                    client.close().await.unwrap();
                }
            });
        }
        clients.join_all().await;
        sizes.push(brokers[1].memory("VmRSS"));
    }
    for broker in &brokers {
        status_when(&broker.address, |status| {
            let filters = status.links.iter().map(|link| link.filters_sent + link.filters_received);
            let sessions = status.sessions.attached + status.sessions.detached;
            status.subscriptions + sessions + filters.sum::<usize>() == 0
        })
        .await;
    }
    println!("broker's MiB at each {ROUNDS_PER_SAMPLE} rounds: {sizes:.1?}; every table is empty");
}
