//! Subscribes by content, publishes, and reads what matches.
//!
//! Start `eddy broker`, then run `cargo run --example quakes [HOST:PORT]`.

use eddy_client::Item;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let client = eddy_client::Client::builder().brokers(std::env::args().skip(1)).connect().await?;
    let mut strong = client.subscribe("mag >= 4.5").await?;

    for (place, mag) in [("Crete", 5.1), ("Samos", 2.0), ("Adak", 6.3)] {
        client.publish(Item::new().with("place", place).with("mag", mag)).await?;
    }
    client.flush().await?;

    for _ in 0..2 {
        let quake = strong.next().await.ok_or("the client was closed")?.into_item()?;
        println!("{:?}", quake.attributes());
    }
    Ok(client.close().await?)
}
