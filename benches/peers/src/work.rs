//! Three workers empty a queue on disk: an Eddy group, beside a JetStream work queue.
//!
//! The clock runs from when they start until the broker says that every job is done. Each must have come once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use async_nats::jetstream::consumer::pull;
use async_nats::jetstream::{self, stream};
use futures_util::StreamExt;
use tokio::task::JoinSet;

use crate::load::Load;
use crate::systems::{eddy, nats};
use crate::{Programs, durable};

const WORKERS: usize = 3;
/// The jobs that each worker may have at once.
const IN_FLIGHT: usize = 1000;

/// How many times each job has come.
#[derive(Clone)]
struct Counts(Arc<[AtomicU8]>);

impl Counts {
    fn new(load: Load) -> Self {
        Self((0..load.count).map(|_| AtomicU8::new(0)).collect())
    }

    fn note(&self, body: &[u8]) -> Result<()> {
        let number = u64::from_le_bytes(*body.first_chunk().context("a body has a number")?);
        self.0[number as usize - 1].fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    /// The jobs a second since `start`, once `is_done` says so.
    async fn rate(
        &self,
        start: Instant,
        mut is_done: impl AsyncFnMut() -> Result<bool>,
    ) -> Result<f64> {
        while !is_done().await? {
            ensure!(start.elapsed() < Duration::from_secs(120), "the queue is not being emptied");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let rate = self.0.len() as f64 / start.elapsed().as_secs_f64();
        ensure!(
            self.0.iter().all(|count| count.load(Ordering::Relaxed) == 1),
            "jobs were lost or repeated"
        );
        Ok(rate)
    }
}

pub async fn eddy(programs: &Programs, load: Load) -> Result<f64> {
    let folder = durable::folder()?;
    let server = eddy::serve(
        programs,
        &["--store", "", "--data-dir", folder.path().to_str().context("a path")?],
    )
    .await?;
    let client = eddy_client::connect(&server.address).await?;
    eddy::fill_store(&client, load).await?;
    let (counts, mut workers, start) = (Counts::new(load), JoinSet::new(), Instant::now());
    for _ in 0..WORKERS {
        let (worker, counts) = (eddy_client::connect(&server.address).await?, counts.clone());
        let mut jobs = worker.history("").group("work").in_flight(IN_FLIGHT as u32).await?;
        workers.spawn(async move {
            while let Some(job) = jobs.next().await.transpose()? {
                counts.note(job.body())?;
                job.ack();
            }
            anyhow::Ok(())
        });
    }
    counts.rate(start, async || Ok(client.groups().await?[0].done == load.count)).await
}

pub async fn jetstream(programs: &Programs, load: Load) -> Result<f64> {
    let folder = durable::folder()?;
    let server =
        nats::serve(programs, &format!("jetstream {{ store_dir: {:?} }}", folder.path())).await?;
    let context = jetstream::new(async_nats::connect(&server.address).await?);
    let config = stream::Config {
        name: "quake".into(),
        retention: stream::RetentionPolicy::WorkQueue,
        ..Default::default()
    };
    let mut queue = context.create_stream(config).await?;
    durable::fill(&context, load).await?;
    let (counts, mut workers, start) = (Counts::new(load), JoinSet::new(), Instant::now());
    let max_ack_pending = (WORKERS * IN_FLIGHT) as i64;
    queue
        .create_consumer(pull::Config {
            durable_name: Some("work".into()),
            max_ack_pending,
            ..Default::default()
        })
        .await?;
    for _ in 0..WORKERS {
        let (worker, counts) =
            (jetstream::new(async_nats::connect(&server.address).await?), counts.clone());
        let consumer: jetstream::consumer::PullConsumer =
            worker.get_consumer_from_stream("work", "quake").await?;
        let mut jobs = consumer.stream().max_messages_per_batch(IN_FLIGHT).messages().await?;
        workers.spawn(async move {
            while let Some(job) = jobs.next().await.transpose()? {
                counts.note(&job.payload)?;
                job.ack().await.map_err(|error| anyhow::anyhow!(error))?;
            }
            anyhow::Ok(())
        });
    }
    counts.rate(start, async || Ok(queue.info().await?.state.messages == 0)).await
}
