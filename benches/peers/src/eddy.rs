//! Eddy. Each item has two attributes besides its body, the filter tests both, and the broker
//! caches what it delivers.

use std::path::Path;

use anyhow::{Context, Result};
use eddy_client::Item;

use crate::Load;
use crate::server::{Says, Server};

pub async fn throughput(program: &Path, load: Load) -> Result<f64> {
    let arguments = ["broker", "--listen", "127.0.0.1:0"];
    let server = Server::start(program, &arguments, Says::OnStdout("listening on")).await?;
    let publisher = eddy_client::connect(&server.address).await?;
    let subscriber = eddy_client::connect(&server.address).await?;
    let mut items = subscriber.subscribe("kind = 'quake' AND mag >= 4.5").await?;

    let publish = async move {
        for number in 0..load.count {
            let mag = 4.5 + (number % 40) as f64 / 10.0;
            let item = Item::new().with("kind", "quake").with("mag", mag).body(load.body(number));
            publisher.publish(item).await?;
        }
        Ok(publisher.flush().await?)
    };
    let receive = async move {
        for number in 0..load.count {
            load.check(number, items.next().await.context("it ended")?.into_item()?.body())?;
        }
        Ok(())
    };
    load.time(publish, receive).await
}
