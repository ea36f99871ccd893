//! Timing a stream of items through any system.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{sleep, timeout};

use crate::Programs;
use crate::load::Load;
use crate::systems::{Publisher, System};
use crate::tally::{Progress, Tally};

const TIMEOUT: Duration = Duration::from_secs(60);

type Inbox = UnboundedReceiver<Result<Progress>>;

/// Items published a second, from the first publication until every subscriber has the last.
pub async fn throughput<S: System>(programs: &Programs, load: Load) -> Result<f64> {
    let (system, mut publisher, mut progress) = open::<S>(programs, load, false).await?;
    let start = Instant::now();
    let publishing = tokio::spawn(async move {
        for number in 1..=load.count {
            publisher.publish(number, load.body(number)).await?;
        }
        publisher.push().await.map(|()| publisher)
    });
    let mut end = start;
    for _ in 0..load.subscribers {
        end = end.max(arrival(&mut progress).await?);
    }
    let _publisher = publishing.await??;
    system.check().await?;
    Ok(load.count as f64 / (end - start).as_secs_f64())
}

/// The median and 99th percentile in microseconds, with one item a millisecond.
pub async fn latency<S: System>(programs: &Programs, load: Load) -> Result<[f64; 2]> {
    let (_system, mut publisher, mut progress) = open::<S>(programs, load, true).await?;
    let timing = tokio::spawn(async move {
        let mut times = Vec::new();
        for number in 1..=load.count {
            sleep(Duration::from_millis(1)).await;
            let sent = Instant::now();
            publisher.publish(number, load.body(number)).await?;
            publisher.push().await?;
            times.push(arrival(&mut progress).await? - sent);
        }
        anyhow::Ok(times)
    });
    let mut times = timing.await??;
    times.sort();
    Ok([50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e6))
}

/// Starts a system, and probes it until every subscription is live.
async fn open<S: System>(
    programs: &Programs,
    load: Load,
    is_for_latency: bool,
) -> Result<(S, S::Publisher, Inbox)> {
    let mut system = S::start(programs, load).await?;
    let (tallies, mut progress) = Tally::for_each(load, is_for_latency);
    for tally in tallies {
        system.subscribe(tally).await?;
    }
    let mut publisher = system.publisher(is_for_latency).await?;
    let probing = async {
        let mut ready = 0;
        while ready < load.subscribers {
            publisher.publish(0, load.body(0)).await?;
            publisher.push().await?;
            sleep(Duration::from_millis(50)).await;
            ready += std::iter::from_fn(|| progress.try_recv().ok()).count();
        }
        anyhow::Ok(())
    };
    timeout(TIMEOUT, probing).await.context("no probe came")??;
    Ok((system, publisher, progress))
}

pub async fn arrival(progress: &mut Inbox) -> Result<Instant> {
    match timeout(TIMEOUT, progress.recv()).await.ok().flatten().context("items were lost")?? {
        Progress::Arrived(time) => Ok(time),
        Progress::Ready => anyhow::bail!("a probe came late"),
    }
}
