//! Publishes and receives a type of the app's own, with a filter that is built in code.
//!
//! Start `eddy broker`, then run `cargo run --example typed [HOST:PORT]`.

use eddy_client::{Client, Item, attr};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
struct Flight {
    number: String,
    route: Route,
    delay_minutes: i32,
}

#[derive(Debug, Serialize, Deserialize)]
struct Route {
    from: String,
    to: String,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let client = Client::builder().brokers(std::env::args().skip(1)).connect().await?;

    // Whatever a user types here stays text, quotes and all.
    let airport = "O'Hare";
    let filter = attr("route.to").eq(airport).and(attr("delay_minutes").gt(30));
    let mut delayed = client.subscribe(filter).await?;

    let route = Route { from: "Logan".into(), to: airport.into() };
    client
        .publish(Item::serialize(&Flight { number: "ED 1".into(), route, delay_minutes: 45 })?)
        .await?;

    let item = delayed.next().await.ok_or("the client was closed")?.into_item()?;
    println!("{:#?}", item.deserialize::<Flight>()?);
    Ok(())
}
