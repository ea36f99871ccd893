//! A late joiner reads what a store in memory holds. The clock runs from its call until it has the last.

use std::time::Instant;

use anyhow::Result;
use async_nats::jetstream::consumer::push::OrderedConfig;
use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::jetstream::{self, stream};
use futures_util::StreamExt;
use tempfile::TempDir;

use crate::load::Load;
use crate::server::Server;
use crate::stream::arrival;
use crate::systems::{eddy, nats};
use crate::tally::Tally;
use crate::{Programs, durable};

pub async fn eddy(programs: &Programs, load: Load) -> Result<f64> {
    let server = eddy::serve(programs, &["--store", "", "--set", "store.size=1GiB"]).await?;
    let client = eddy_client::connect(&server.address).await?;
    eddy::fill_store(&client, load).await?;
    time(load, |mut tally| async move {
        let mut items = client.request(eddy::filter(load)).await?;
        while let Some(item) = items.next().await {
            tally.note(item.body());
        }
        Ok(())
    })
    .await
}

/// An ordered push consumer, which acknowledges nothing.
pub async fn pushed(programs: &Programs, load: Load) -> Result<f64> {
    let (_kept, stream) = jetstream(programs, load).await?;
    time(load, |mut tally| async move {
        let ordered = OrderedConfig { deliver_subject: "late".into(), ..Default::default() };
        let messages = stream.create_consumer(ordered).await?.messages().await?;
        let mut messages = messages.take(load.count as usize);
        while let Some(message) = messages.next().await {
            tally.note(&message?.payload);
        }
        Ok(())
    })
    .await
}

/// A pull consumer that acknowledges nothing, and asks for large batches.
pub async fn pulled(programs: &Programs, load: Load) -> Result<f64> {
    let (_kept, stream) = jetstream(programs, load).await?;
    time(load, |mut tally| async move {
        let (ack_policy, memory_storage) = (AckPolicy::None, true);
        let config = pull::Config { ack_policy, memory_storage, ..Default::default() };
        let consumer = stream.create_consumer(config).await?;
        let messages = consumer.stream().max_messages_per_batch(20_000).messages().await?;
        let mut messages = messages.take(load.count as usize);
        while let Some(message) = messages.next().await {
            tally.note(&message?.payload);
        }
        Ok(())
    })
    .await
}

/// A filled stream in memory, with the server and folder that must outlive it.
async fn jetstream(programs: &Programs, load: Load) -> Result<((Server, TempDir), stream::Stream)> {
    let folder = tempfile::tempdir()?;
    let settings = format!("jetstream {{ store_dir: {:?} }}", folder.path());
    let server = nats::serve(programs, &settings).await?;
    let roomy = async_nats::ConnectOptions::new().subscription_capacity(2 * load.count as usize);
    let context = jetstream::new(roomy.connect(&server.address).await?);
    let (name, storage) = ("quake".into(), stream::StorageType::Memory);
    let stream =
        context.create_stream(stream::Config { name, storage, ..Default::default() }).await?;
    durable::fill(&context, load).await?;
    Ok(((server, folder), stream))
}

async fn time<F>(load: Load, read: impl FnOnce(Tally) -> F) -> Result<f64>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let ((mut tallies, mut progress), start) = (Tally::for_each(load, None), Instant::now());
    tokio::spawn(read(tallies.remove(0))).await??;
    Ok(load.count as f64 / (arrival(&mut progress).await?.1 - start).as_secs_f64())
}
