//! A client that arrives after the items were published, and gets them from a cache.
//!
//! Start `eddy broker`, then run `cargo run --example late_joiner [HOST:PORT]`.

use eddy_client::{Client, Item, Order};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let builder = Client::builder().brokers(std::env::args().skip(1));

    // Brokers cache what their subscribers get, so somebody has to be there first.
    let early = builder.clone().connect().await?;
    let _scores = early.subscribe("game = 'final'").await?;
    for minute in [12, 47, 80] {
        early.publish(Item::new().with("game", "final").with("goal", minute)).await?;
    }
    early.flush().await?;

    let late = builder.connect().await?;
    let second_half = late.request("game = 'final' AND goal > 45").await?.collect().await?;
    println!("{} goals so far in the second half", second_half.len());

    let latest = late.request("game = 'final'").order(Order::Newest).limit(1).await?.next().await;
    println!("the latest: {:?}", latest.ok_or("there was no goal")?.attributes());

    // A history gives the past in order, and then goes on live.
    let mut goals = late.history("game = 'final'").await?;
    early.publish(Item::new().with("game", "final").with("goal", 90)).await?;
    for _ in 0..=goals.history_len() {
        let goal = goals.next().await.ok_or("the client was closed")?.into_item()?;
        println!("{:?} ({})", goal.attributes(), goal.source());
    }
    Ok(())
}
