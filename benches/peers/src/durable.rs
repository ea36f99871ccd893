//! Publishing to disk: Eddy with a data folder and a store, beside JetStream's file store.
//!
//! The clock runs until the last item is acknowledged and in the store or stream, whose count is
//! then checked. Eddy syncs before every acknowledgement. JetStream is run both as it comes, syncing
//! every two minutes, and syncing at every write.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use async_nats::jetstream::context::PublishAckFuture;
use async_nats::jetstream::{self, stream};
use eddy_client::Item;

use crate::Programs;
use crate::load::Load;
use crate::systems::{eddy, nats};

/// Acknowledgements that the JetStream publisher may be waiting for.
const IN_FLIGHT: usize = 4000;

pub fn folder() -> Result<tempfile::TempDir> {
    Ok(tempfile::tempdir_in("target")?)
}

pub async fn eddy(programs: &Programs, load: Load) -> Result<f64> {
    let folder = folder()?;
    let path = folder.path().to_str().context("a path")?;
    let server = eddy::serve(programs, &["--store", "kind = 'quake'", "--data-dir", path]).await?;
    let client = eddy_client::connect(&server.address).await?;
    let start = Instant::now();
    for number in 0..load.count {
        client.publish(Item::new().with("kind", "quake").body(load.body(number))).await?;
    }
    client.flush().await?;
    while client.status().await?.stores[0].items < load.count {
        ensure!(start.elapsed() < Duration::from_secs(120), "items were lost");
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    Ok(load.count as f64 / start.elapsed().as_secs_f64())
}

pub async fn jetstream(programs: &Programs, load: Load, sync_interval: &str) -> Result<f64> {
    let folder = folder()?;
    let settings =
        format!("jetstream {{ store_dir: {:?}, sync_interval: {sync_interval:?} }}", folder.path());
    let server = nats::serve(programs, &settings).await?;
    let mut context = jetstream::new(async_nats::connect(&server.address).await?);
    context.set_timeout(Duration::from_secs(120));
    let config = stream::Config {
        name: "quake".into(),
        storage: stream::StorageType::File,
        ..Default::default()
    };
    let mut stream = context.create_stream(config).await?;

    let start = Instant::now();
    fill(&context, load).await?;
    let rate = load.count as f64 / start.elapsed().as_secs_f64();
    ensure!(stream.info().await?.state.messages == load.count, "items were lost");
    Ok(rate)
}

/// Publishes to the stream `quake`, and waits for every acknowledgement.
pub async fn fill(context: &jetstream::Context, load: Load) -> Result<()> {
    let mut waiting = VecDeque::<PublishAckFuture>::new();
    for number in 1..=load.count {
        if waiting.len() == IN_FLIGHT {
            waiting.pop_front().context("it is full")?.await?;
        }
        waiting.push_back(context.publish("quake", load.body(number)).await?);
    }
    for acknowledgement in waiting {
        acknowledgement.await?;
    }
    Ok(())
}
