//! Measuring a running overlay from outside, by what its subscribers really receive.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use eddy_client::{Builder, Client, Error, Event, Item, Subscription, attr};
use serde::Serialize;
use tokio::task::JoinSet;
use tokio::time::timeout;

/// How many items are sent one at a time to measure latency, and the longest that this may take.
const PROBES: u64 = 1000;
const LONGEST_PROBING: Duration = Duration::from_secs(3);

/// A subscriber stops waiting when it has received nothing for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// How many items a subscriber takes between looks at the clock and at the shared count.
const READ_BATCH: u64 = 4096;

/// A load to put on an overlay. Its items have an attribute `bench`, which is new in each run.
#[derive(Clone, Debug)]
pub struct Bench {
    /// How the publisher connects.
    pub publisher: Builder,
    /// How each subscriber connects. There must be at least one.
    pub subscribers: Vec<Builder>,
    /// How many items to publish.
    pub count: u64,
    /// The bytes in each one's body.
    pub body_bytes: usize,
}

/// What came of a [`Bench`], as `eddy bench --json` prints it.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Figures {
    /// Items that the broker acknowledged.
    pub published: u64,
    /// How many subscribers there were.
    pub subscribers: usize,
    /// The bytes in each body.
    pub size: usize,
    /// Items that came, over all subscribers.
    pub delivered: u64,
    /// Items that did not.
    pub missing: u64,
    /// Items that came after a later one, or again. They do not count as delivered.
    pub out_of_order: u64,
    /// Gap events.
    pub gaps: u64,
    /// From the first publication to the last delivery.
    pub seconds: f64,
    /// Items acknowledged per second, up to the last acknowledgement.
    pub published_per_second: f64,
    /// Items delivered per second, over all subscribers.
    pub delivered_per_second: f64,
    /// The median time from a call to publish until the first subscriber has the item, when idle.
    pub latency_p50_us: Option<f64>,
    /// Likewise, the 99th percentile.
    pub latency_p99_us: Option<f64>,
}

/// One subscriber's part of the figures.
#[derive(Default)]
struct Tally {
    delivered: u64,
    out_of_order: u64,
    gaps: u64,
    /// The last sequence number that came.
    upto: u64,
    last_arrival: Option<Instant>,
}

impl Bench {
    /// Times single items, and then a stream of them. `delivered` counts the stream as it comes.
    pub async fn run(self, delivered: Arc<AtomicU64>) -> Result<Figures, Error> {
        let (run, body) = (i64::from(rand::random::<u32>()), Bytes::from(vec![0; self.body_bytes]));
        let item = move |n: u64| {
            let item = Item::new().with("bench", run).with("n", n as i64).with("kind", "load");
            item.with("level", (n % 100) as f64 / 10.0).body(body.clone())
        };
        let mut subscriptions = Vec::new();
        for builder in self.subscribers {
            let filter = attr("bench").eq(run).and(attr("n").ge(0));
            subscriptions.push(builder.connect().await?.subscribe(filter).await?);
        }
        let publisher = self.publisher.connect().await?;
        let (latencies, probes) = probe(&publisher, &mut subscriptions, &item).await?;

        let (start, count, mut readers) = (Instant::now(), self.count, JoinSet::new());
        let mut figures =
            Figures { subscribers: subscriptions.len(), size: self.body_bytes, ..<_>::default() };
        for subscription in subscriptions {
            readers.spawn(read(
                subscription,
                probes,
                probes.saturating_add(count),
                delivered.clone(),
            ));
        }
        for n in 0..count {
            publisher.publish(item(n)).await?;
        }
        publisher.close().await?;
        figures.published = publisher.acknowledged() - probes;
        figures.published_per_second = figures.published as f64 / start.elapsed().as_secs_f64();
        figures.add(&readers.join_all().await, start);
        [figures.latency_p50_us, figures.latency_p99_us] = [50, 99].map(|percent| {
            Some(latencies.get(latencies.len() * percent / 100)?.as_nanos() as f64 / 1000.0)
        });
        Ok(figures)
    }
}

impl Figures {
    /// Whether every subscriber got every item, once and in order.
    pub fn is_whole(&self) -> bool {
        self.missing + self.out_of_order + self.gaps == 0
    }

    fn add(&mut self, tallies: &[Tally], start: Instant) {
        for tally in tallies {
            self.delivered += tally.delivered;
            self.missing += self.published.saturating_sub(tally.delivered);
            self.out_of_order += tally.out_of_order;
            self.gaps += tally.gaps;
        }
        if let Some(end) = tallies.iter().filter_map(|tally| tally.last_arrival).max() {
            self.seconds = (end - start).as_secs_f64();
            self.delivered_per_second = self.delivered as f64 / self.seconds;
        }
    }
}

/// Publishes an item every millisecond. Returns their latencies, sorted, and how many items it
/// sent.
async fn probe(
    publisher: &Client,
    subscriptions: &mut [Subscription],
    item: impl Fn(u64) -> Item,
) -> Result<(Vec<Duration>, u64), Error> {
    let (began, mut times, mut sent) = (Instant::now(), Vec::new(), 0);
    while sent < PROBES && began.elapsed() < LONGEST_PROBING {
        tokio::time::sleep(Duration::from_millis(1)).await;
        let (item, start) = (item(sent), Instant::now());
        sent = publisher.publish(item).await?.sequence;
        for (place, subscription) in subscriptions.iter_mut().enumerate() {
            match timeout(IDLE_TIMEOUT, subscription.next()).await {
                Ok(Some(Event::Item(_))) => times.extend((place == 0).then(|| start.elapsed())),
                // A probe was lost. The stream that follows counts the losses.
                _ => return publisher.flush().await.map(|()| (Vec::new(), sent)),
            }
        }
    }
    times.sort();
    Ok((times, sent))
}

/// Reads the items with sequence numbers above `after`, up to `last`.
async fn read(mut events: Subscription, after: u64, last: u64, delivered: Arc<AtomicU64>) -> Tally {
    let mut tally = Tally { upto: after, ..Tally::default() };
    while tally.upto < last
        && let Ok(Some(first)) = timeout(IDLE_TIMEOUT, events.next()).await
    {
        let before = tally.delivered;
        let waiting = std::iter::from_fn(|| events.try_next()).take(READ_BATCH as usize);
        for event in [first].into_iter().chain(waiting) {
            match event {
                Event::Item(item) => tally.note(item.id().sequence, after),
                Event::Gap(_) => tally.gaps += 1,
            }
        }
        if tally.delivered > before {
            tally.last_arrival = Some(Instant::now());
            delivered.fetch_add(tally.delivered - before, Ordering::Relaxed);
        }
        tokio::task::yield_now().await;
    }
    tally
}

impl Tally {
    fn note(&mut self, sequence: u64, last_probe: u64) {
        self.delivered += u64::from(sequence > self.upto);
        self.out_of_order += u64::from(sequence <= self.upto && sequence > last_probe);
        self.upto = self.upto.max(sequence);
    }
}
