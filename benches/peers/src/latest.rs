//! A last-value store on disk takes many updates of the same keys, and then a late joiner reads its state.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use eddy_client::{Item, Store};

use crate::load::Load;
use crate::systems::eddy;
use crate::{Programs, durable};

const KEYS: u64 = 100_000;

/// The microseconds for an update, the megabytes of the data folder, and the milliseconds until the joiner has the state.
pub async fn eddy(programs: &Programs, load: Load) -> Result<[f64; 3]> {
    let folder = durable::folder()?;
    let server =
        eddy::serve(programs, &["--data-dir", folder.path().to_str().context("a path")?]).await?;
    let client = eddy_client::connect(&server.address).await?;
    client.add_store(Store::new("").latest_by("key")).await?;
    let update = async |number: u64| {
        client
            .publish(Item::new().with("key", (number % KEYS) as i64).body(load.body(number)))
            .await
    };
    let start = Instant::now();
    for number in 1..=load.count {
        update(number).await?;
    }
    client.flush().await?;
    // A request waits for the store to catch up.
    let last = client.request("key = 0").latest_by("key").await?.collect().await?;
    ensure!(last.is_complete() && last[0].body() == load.body(load.count), "the store is behind");
    let micros = start.elapsed().as_secs_f64() * 1e6 / load.count as f64;
    let (store, bytes) = (
        client.status().await?.stores.remove(0),
        folder.path().join("eddy.redb").metadata()?.len(),
    );
    ensure!(store.items == KEYS, "the store has {} items", store.items);

    tokio::time::sleep(Duration::from_secs(1)).await;
    let start = Instant::now();
    let mut state =
        eddy_client::connect(&server.address).await?.history("").latest_by("key").await?;
    let mut expect = async |number| {
        ensure!(
            state.next().await.context("it ended")?.into_item()?.body() == load.body(number),
            "{number} is missing"
        );
        Ok(())
    };
    for number in (load.count - KEYS + 1..=load.count).rev() {
        expect(number).await?;
    }
    let millis = start.elapsed().as_secs_f64() * 1e3;
    for number in load.count + 1..=load.count + 100 {
        update(number).await?;
        expect(number).await?;
    }
    Ok([micros, bytes as f64 / 1e6, millis])
}
