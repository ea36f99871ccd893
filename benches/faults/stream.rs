//! A numbered stream of 128-byte items, and a reader that checks it.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use eddy_client::{Event, Item, Subscription};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};

use crate::support::soon;

pub const RATE: u64 = 20_000;

pub fn item(n: u64) -> Item {
    Item::new().with("n", n as i64).body(vec![0; 128])
}

/// Publishes so many items, evenly at a rate.
pub async fn publish(address: &str, per_second: u64, count: u64) -> JoinHandle<()> {
    let client = eddy_client::connect(address).await.unwrap();
    let start = Instant::now();
    tokio::spawn(async move {
        for n in 0..count {
            let due = start + Duration::from_micros(n * 1_000_000 / per_second);
            if due > Instant::now() {
                sleep_until(due).await;
            }
            client.publish(item(n)).await.unwrap();
        }
        client.close().await.unwrap();
    })
}

/// Panics at a repeat, or at an item that is missing or out of order with no gap before it.
#[derive(Default)]
pub struct Reader {
    pub next: u64,
    pub longest_pause: Duration,
    last_item: Option<Instant>,
    sources: BTreeMap<String, u64>,
    gaps: u64,
    may_skip: bool,
}

impl Reader {
    /// Reads one event. Cancelling this loses nothing.
    pub async fn read(&mut self, subscription: &mut Subscription) {
        let item = match subscription.next().await.unwrap() {
            Event::Item(item) => item,
            Event::Gap(_) => return (self.gaps, self.may_skip) = (self.gaps + 1, true),
        };
        let n = item.get("n").unwrap().as_i64().unwrap() as u64;
        assert!(n == self.next || self.may_skip && n > self.next, "{n} came for {}", self.next);
        (self.next, self.may_skip) = (n + 1, false);
        *self.sources.entry(item.source().to_string()).or_default() += 1;
        let now = Instant::now();
        self.longest_pause =
            self.longest_pause.max(now - self.last_item.replace(now).unwrap_or(now));
    }

    pub async fn read_up_to(&mut self, count: u64, subscription: &mut Subscription) {
        while self.next < count {
            soon(self.read(subscription)).await;
        }
    }
}

impl fmt::Display for Reader {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { next, sources, gaps, .. } = self;
        write!(
            formatter,
            "{} of {next} items {sources:?}, {gaps} gaps",
            sources.values().sum::<u64>()
        )
    }
}
