//! Publishing to disk: Eddy with a data folder and a store, beside JetStream's file store.
//!
//! The clock runs until the last item is acknowledged and in the store or stream, whose count is
//! then checked. Eddy syncs before every acknowledgement. JetStream is run both as it comes, syncing
//! every two minutes, and syncing at every write.

use std::collections::VecDeque;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use async_nats::jetstream::context::PublishAckFuture;
use async_nats::jetstream::{self, stream};
use eddy_client::Item;

use crate::Load;
use crate::server::{Says, Server};

/// Acknowledgements that the JetStream publisher may be waiting for.
const IN_FLIGHT: usize = 4000;

fn folder() -> Result<tempfile::TempDir> {
    Ok(tempfile::tempdir_in("target")?)
}

pub async fn eddy(program: &Path, load: Load) -> Result<f64> {
    let folder = folder()?;
    let path = folder.path().to_str().context("a path")?;
    let arguments =
        ["broker", "--listen", "127.0.0.1:0", "--store", "kind = 'quake'", "--data-dir", path];
    let server = Server::start(program, &arguments, Says::OnStdout("listening on")).await?;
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

pub async fn jetstream(program: &Path, load: Load, sync_interval: &str) -> Result<f64> {
    let folder = folder()?;
    let settings = folder.path().join("nats.conf");
    std::fs::write(
        &settings,
        format!("jetstream {{ store_dir: {:?}, sync_interval: {sync_interval:?} }}", folder.path()),
    )?;
    let arguments =
        ["--addr", "127.0.0.1", "--port", "-1", "--config", settings.to_str().context("a path")?];
    let server =
        Server::start(program, &arguments, Says::OnStderr("Listening for client connections on"))
            .await?;
    let mut context = jetstream::new(async_nats::connect(&server.address).await?);
    context.set_timeout(Duration::from_secs(120));
    let config = stream::Config {
        name: "quake".into(),
        storage: stream::StorageType::File,
        ..Default::default()
    };
    let mut stream = context.create_stream(config).await?;

    let (start, mut waiting) = (Instant::now(), VecDeque::<PublishAckFuture>::new());
    for number in 0..load.count {
        if waiting.len() == IN_FLIGHT {
            waiting.pop_front().context("it is full")?.await?;
        }
        waiting.push_back(context.publish("quake", load.body(number)).await?);
    }
    for acknowledgement in waiting {
        acknowledgement.await?;
    }
    let rate = load.count as f64 / start.elapsed().as_secs_f64();
    ensure!(stream.info().await?.state.messages == load.count, "items were lost");
    Ok(rate)
}
