//! A vehicle. All that it publishes goes through its outbox, so it need not care whether a broker is in reach.

use std::path::Path;

use eddy_client::{Builder, Client, Item};
use serde::{Deserialize, Serialize};

use crate::Outcome;

#[derive(Serialize, Deserialize)]
pub struct Position {
    pub kind: String,
    pub veh: i64,
    pub km: i64,
}

fn report(kind: &str, veh: i64, km: i64) -> Outcome<Item> {
    Ok(Item::serialize(&Position { kind: kind.into(), veh, km })?)
}

fn builder(veh: i64, outbox: &Path) -> Builder {
    Client::builder()
        .name(&format!("v{veh}"))
        .will(Item::new().with("kind", "lost").with("veh", veh))
        .outbox(outbox)
}

/// Makes a trip where no broker answers, and is switched off.
pub async fn drive_out_of_reach(veh: i64, outbox: &Path) -> Outcome {
    let client = builder(veh, outbox).broker("127.0.0.1:1").connect_in_background().await?;
    for km in 1..=10 * veh {
        client.publish(report("position", veh, km)?).await?;
    }
    client.publish(report("trip", veh, 10 * veh)?).await?;
    println!(
        "vehicle {veh} is out of reach, with {} items in its outbox",
        client.waiting_in_outbox()
    );
    Ok(client.close().await?)
}

/// Starts again near a broker, which gets the trip. Returns the task that carries out the office's orders.
pub async fn come_online(
    veh: i64,
    outbox: &Path,
    address: &str,
) -> Outcome<impl Future<Output = Outcome> + use<>> {
    let client = builder(veh, outbox).broker(address).connect_in_background().await?;
    let mut orders = client.subscribe(format!("kind = 'order' AND veh = {veh}")).await?;
    client.flush().await?;
    Ok(async move {
        while let Some(event) = orders.next().await {
            let order = event.into_item()?;
            client.publish(report("position", veh, order.deserialize::<Position>()?.km)?).await?;
            order.reply(Item::new().with("arrived", true)).await?;
        }
        Ok(())
    })
}
