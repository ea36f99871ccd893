//! A subscriber that goes away, comes back at another broker, and has missed nothing.
//!
//! Give the addresses of two linked brokers, or none to use the default one for both:
//! `cargo run --example roaming -- 127.0.0.1:7440 127.0.0.1:7441`

use eddy_client::{Item, Token};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let home = std::env::args().nth(1).unwrap_or("127.0.0.1:7440".into());
    let abroad = std::env::args().nth(2).unwrap_or(home.clone());
    let feed = eddy_client::connect(&home).await?;

    let phone = eddy_client::connect(&home).await?;
    // A subscription that has been dropped is not part of the session, so this one is kept.
    let _messages = phone.subscribe("recipient = 'phone'").await?;
    let saved = serde_json::to_string(&phone.detach().await?)?;
    println!("detached from {}", phone.broker_name());

    for body in ["are you there?", "call me"] {
        feed.publish(Item::new().with("recipient", "phone").body(body)).await?;
    }
    feed.flush().await?;

    let token: Token = serde_json::from_str(&saved)?;
    let (phone, mut subscriptions) = eddy_client::resume(&abroad, token).await?;
    println!("resumed at {}", phone.broker_name());
    feed.publish(Item::new().with("recipient", "phone").body("welcome back")).await?;

    for _ in 0..3 {
        let message = subscriptions[0].next().await.ok_or("the stream ended")?.into_item()?;
        println!("{} ({})", String::from_utf8_lossy(message.body()), message.source());
    }
    Ok(phone.close().await?)
}
