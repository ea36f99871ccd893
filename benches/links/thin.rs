//! A backlog behind a link of 50 kbit/s that drops every 20 s, while others subscribe at the hub.

use std::path::Path;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use crate::items::{expect, publish};
use crate::link::{Link, Speed};
use crate::processes::{Broker, median};

const BYTES_PER_SECOND: u32 = 6250;
const SPEED: Speed = Speed { bytes_per_second: Some(BYTES_PER_SECOND), ..Speed::delayed(50) };
const BETWEEN_DROPS: Duration = Duration::from_secs(20);
const LENGTH: Duration = Duration::from_secs(65);

/// The backlog is 3 MB, far more than can cross meanwhile.
const ITEMS: i64 = 3000;
const BODY_BYTES: usize = 1000;

pub async fn run(binary: &Path) {
    for is_to_leaf in [true, false] {
        let hub = Broker::with_defaults(binary, "hub", &[]).await;
        let link = Link::with_speed(&hub.address, SPEED).await;
        let leaf = Broker::with_defaults(binary, "leaf", &["--peer", &link.address]).await;
        hub.status_when(|status| status.brokers.len() == 2).await;
        let (from, to) = if is_to_leaf { (&hub, &leaf) } else { (&leaf, &hub) };
        let mut items = to.client.subscribe("n >= 0").await.unwrap();
        let other = eddy_client::connect(&hub.address).await.unwrap();
        let (mut arrived, mut times) = (0, Vec::new());
        let reading = async {
            for n in 0..ITEMS {
                expect(&mut items, n..n + 1).await;
                arrived += BODY_BYTES;
            }
        };
        let dropping = async {
            loop {
                sleep(BETWEEN_DROPS).await;
                link.cut();
                sleep(Duration::from_millis(10)).await;
                link.heal();
            }
        };
        let subscribing = async {
            for topic in 0.. {
                let began = Instant::now();
                let _subscription = other.subscribe(format!("topic = {topic}")).await.unwrap();
                times.push(began.elapsed());
                sleep(Duration::from_millis(500)).await;
            }
        };
        let all = async {
            tokio::join!(
                publish(&from.client, 0..ITEMS, BODY_BYTES),
                reading,
                dropping,
                subscribing
            )
        };
        assert!(timeout(LENGTH, all).await.is_err());
        let share = 100.0 * arrived as f64 / LENGTH.as_secs_f64() / f64::from(BYTES_PER_SECOND);
        let (count, longest) = (times.len(), *times.iter().max().unwrap());
        println!(
            "to the {}: {share:.0}% of the link's rate",
            if is_to_leaf { "leaf" } else { "hub" }
        );
        println!(
            "  subscribe at the hub: median {:.2?} and longest {longest:.2?} of {count}",
            median(times)
        );
    }
}
