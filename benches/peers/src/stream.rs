//! Timing a stream of items through any system.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::sync::Notify;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::Programs;
use crate::load::Load;
use crate::systems::{Publisher, System};
use crate::tally::{Progress, Tally};

const TIMEOUT: Duration = Duration::from_secs(60);

type Inbox = UnboundedReceiver<Result<Progress>>;

/// Items published a second, from the first publication until every subscriber has the last.
pub async fn throughput<S: System>(programs: &Programs, load: Load) -> Result<f64> {
    Ok(run_flat_out::<S>(programs, load).await?.0)
}

/// As [`throughput`], with the system still running.
pub async fn run_flat_out<S: System>(programs: &Programs, load: Load) -> Result<(f64, S)> {
    let (system, mut publisher, mut progress) = open::<S>(programs, load, None).await?;
    let start = Instant::now();
    let publishing = tokio::spawn(async move {
        for number in 1..=load.count {
            publisher.publish(number, load.body(number)).await?;
        }
        publisher.push().await.map(|()| publisher)
    });
    let mut end = start;
    for _ in 0..load.subscriptions() {
        end = end.max(arrival(&mut progress).await?.1);
    }
    let _publisher = publishing.await??;
    system.check().await?;
    Ok((load.count as f64 / (end - start).as_secs_f64(), system))
}

/// Items a second from many publishers. Each sends its next item once the subscriber has its last, so none can batch.
pub async fn singles<S: System>(programs: &Programs, load: Load) -> Result<f64> {
    let (mut system, _, mut progress) = open::<S>(programs, load, Some(1)).await?;
    let (mut publishers, mut tasks) = (Vec::new(), JoinSet::new());
    for _ in 0..load.publishers {
        publishers.push(system.publisher(true).await?);
    }
    // A publisher may not know of the subscription as soon as it has connected.
    sleep(Duration::from_millis(500)).await;
    let arrived: Arc<[Notify]> = publishers.iter().map(|_| Notify::new()).collect();
    let start = Instant::now();
    for (first, mut publisher) in (1..).zip(publishers) {
        let arrived = arrived.clone();
        tasks.spawn(async move {
            for number in (first..=load.count).step_by(load.publishers) {
                publisher.publish(number, load.body(number)).await?;
                publisher.push().await?;
                arrived[number as usize % load.publishers].notified().await;
            }
            anyhow::Ok(publisher)
        });
    }
    let counting = tokio::spawn(async move {
        for _ in 0..load.count {
            arrived[arrival(&mut progress).await?.0 as usize % load.publishers].notify_one();
        }
        anyhow::Ok(start.elapsed())
    });
    Ok(load.count as f64 / counting.await??.as_secs_f64())
}

/// The median and 99th percentile in microseconds at a steady rate, from when each item was due to be published. So a
/// system that holds its publisher up is charged for the wait.
pub async fn latency_under_load<S: System>(
    programs: &Programs,
    load: Load,
    rate: f64,
) -> Result<[f64; 2]> {
    /// One item in so many is timed. It is a prime, so that it keeps step with no batch.
    const TIMED: u64 = 97;
    let (_system, mut publisher, mut progress) = open::<S>(programs, load, Some(TIMED)).await?;
    let (start, runtime) = (Instant::now(), tokio::runtime::Handle::current());
    let due = move |number: u64| start + Duration::from_secs_f64(number as f64 / rate);
    // It has a thread of its own, since tokio's timers count whole milliseconds.
    let publishing = tokio::task::spawn_blocking(move || {
        runtime.block_on(async {
            for number in 1..=load.count {
                if let Some(wait) = due(number).checked_duration_since(Instant::now()) {
                    publisher.push().await?;
                    std::thread::sleep(wait);
                }
                publisher.publish(number, load.body(number)).await?;
            }
            publisher.push().await.map(|()| publisher)
        })
    });
    let (mut times, mut last) = (Vec::new(), 0);
    while last < load.count {
        let (number, time) = arrival(&mut progress).await?;
        times.push(time.saturating_duration_since(due(number)));
        last = number;
    }
    publishing.await??;
    Ok(percentiles(times))
}

fn percentiles(mut times: Vec<Duration>) -> [f64; 2] {
    times.sort();
    [50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e6)
}

/// The median and 99th percentile in microseconds, with one item a millisecond.
pub async fn latency<S: System>(programs: &Programs, load: Load) -> Result<[f64; 2]> {
    let (_system, mut publisher, mut progress) = open::<S>(programs, load, Some(1)).await?;
    let timing = tokio::spawn(async move {
        let mut times = Vec::new();
        for number in 1..=load.count {
            sleep(Duration::from_millis(1)).await;
            let sent = Instant::now();
            publisher.publish(number, load.body(number)).await?;
            publisher.push().await?;
            times.push(arrival(&mut progress).await?.1 - sent);
        }
        anyhow::Ok(times)
    });
    Ok(percentiles(timing.await??))
}

/// Starts a system, and probes it until every subscription is live.
async fn open<S: System>(
    programs: &Programs,
    load: Load,
    timed: Option<u64>,
) -> Result<(S, S::Publisher, Inbox)> {
    let mut system = S::start(programs, load).await?;
    let (mut tallies, mut progress) = Tally::for_each(load, timed);
    for _ in 0..load.subscribers {
        system
            .subscribe(tallies.split_off(tallies.len() - load.subscriptions() / load.subscribers))
            .await?;
    }
    let mut publisher = system.publisher(timed == Some(1)).await?;
    let probing = async {
        let mut ready = 0;
        while ready < load.subscriptions() {
            for key in 0..load.keys {
                publisher.publish(key, load.body(0)).await?;
            }
            publisher.push().await?;
            // The probes must all have come before the clock starts.
            while let Ok(Some(_)) = timeout(Duration::from_millis(100), progress.recv()).await {
                ready += 1;
            }
        }
        anyhow::Ok(())
    };
    timeout(TIMEOUT, probing).await.context("no probe came")??;
    Ok((system, publisher, progress))
}

/// The number of the next item that is reported, and when it came.
pub async fn arrival(progress: &mut Inbox) -> Result<(u64, Instant)> {
    match timeout(TIMEOUT, progress.recv()).await.ok().flatten().context("items were lost")?? {
        Progress::Arrived(number, time) => Ok((number, time)),
        Progress::Ready => anyhow::bail!("a probe came late"),
    }
}
