//! Publishing with two copies in memory: three Eddy brokers, beside a stream with two replicas on
//! three JetStream servers. Each is a full mesh, and no broker has a disk to wait for.
//!
//! The clock runs until the last item is acknowledged. The publisher is connected to the broker that
//! takes the items: for JetStream, the stream's leader.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use async_nats::jetstream::{self, stream};

use crate::load::Load;
use crate::server::{Server, free_address};
use crate::systems::{eddy, nats};
use crate::{Programs, durable};

/// How long a cluster may take to form.
const PATIENCE: Duration = Duration::from_secs(60);

/// A stream keeps every item, so the journal and its copy are given room to do the same.
const EDDY_SETTINGS: [&str; 4] = ["--set", "journal.copies=2", "--set", "journal.size=1GiB"];

pub async fn eddy(programs: &Programs, load: Load) -> Result<f64> {
    let mut brokers = Vec::<Server>::new();
    for _ in 0..3 {
        let peers = brokers.iter().flat_map(|broker| ["--peer", &broker.address]);
        let flags = Vec::from_iter(peers.chain(EDDY_SETTINGS));
        brokers.push(eddy::serve(programs, &flags).await?);
    }
    let (client, began) = (eddy_client::connect(&brokers[0].address).await?, Instant::now());
    while client.status().await?.brokers.len() < brokers.len() {
        ensure!(began.elapsed() < PATIENCE, "the brokers did not link");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }

    let start = Instant::now();
    for number in 0..load.count {
        client.publish(eddy::item(number, load.body(number))).await?;
    }
    client.flush().await?;
    let rate = load.count as f64 / start.elapsed().as_secs_f64();
    ensure!(client.status().await?.journal.items == load.count, "items were lost");
    Ok(rate)
}

pub async fn jetstream(programs: &Programs, load: Load) -> Result<f64> {
    let (folder, mut servers) = (durable::folder()?, Vec::new());
    let addresses = [free_address()?, free_address()?, free_address()?];
    let routes = addresses.each_ref().map(|address| format!("nats://{address}"));
    for (number, own) in addresses.iter().enumerate() {
        let store = folder.path().join(number.to_string());
        let settings = format!(
            "server_name: s{number}\njetstream {{ store_dir: {store:?} }}\n\
             cluster {{ name: c, listen: {own:?}, routes: {routes:?} }}"
        );
        servers.push(nats::serve(programs, &settings).await?);
    }
    let leader = create_stream(&servers[0]).await?;
    let leader = &servers[leader.trim_start_matches('s').parse::<usize>()?];
    let mut context = jetstream::new(async_nats::connect(&leader.address).await?);
    context.set_timeout(Duration::from_secs(120));

    let start = Instant::now();
    durable::fill(&context, load).await?;
    let rate = load.count as f64 / start.elapsed().as_secs_f64();
    let messages = context.get_stream("quake").await?.info().await?.state.messages;
    ensure!(messages == load.count, "items were lost");
    Ok(rate)
}

/// Creates the stream once the cluster has formed, and returns the name of its leader.
async fn create_stream(server: &Server) -> Result<String> {
    let (context, began) =
        (jetstream::new(async_nats::connect(&server.address).await?), Instant::now());
    let config = stream::Config {
        name: "quake".into(),
        storage: stream::StorageType::Memory,
        num_replicas: 2,
        ..Default::default()
    };
    loop {
        let leader =
            context.create_stream(config.clone()).await.map_err(anyhow::Error::from).and_then(
                |stream| {
                    let cluster = stream.cached_info().cluster.clone();
                    cluster.and_then(|cluster| cluster.leader).context("the stream has no leader")
                },
            );
        if leader.is_ok() || began.elapsed() > PATIENCE {
            return leader;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
