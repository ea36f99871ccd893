//! A small vehicle fleet that uses all of Eddy's features for apps.
//!
//! Start `eddy broker`, and then `cargo run --example fleet [HOST:PORT]`.

mod office;
mod vehicle;

use std::time::Duration;

use eddy_client::{Client, Error, Item, Store};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Outcome {
    run(std::env::args().nth(1).unwrap_or("127.0.0.1:7440".into())).await
}

async fn run(address: String) -> Outcome {
    let office = Client::builder().broker(&address).name("office").connect().await?;
    office.add_store(Store::new("kind = 'position'").latest_by("veh")).await?;
    let mut lost = office.subscribe("kind = 'lost'").await?;
    let billing =
        tokio::spawn(office::bill(office.subscribe("kind = 'trip'").group("billing").await?, 3));

    let outboxes = tempfile::tempdir()?;
    for veh in 1..=3 {
        let outbox = outboxes.path().join(format!("v{veh}"));
        vehicle::drive_out_of_reach(veh, &outbox).await?;
        tokio::spawn(vehicle::come_online(veh, &outbox, &address).await?);
    }
    billing.await??;
    office::show_fleet(&office).await?;

    let move_to = |veh: i64, km: i64| {
        Item::new()
            .with("kind", "order")
            .with("veh", veh)
            .with("km", km)
            .deadline(Duration::from_secs(5))
    };
    let mut fence = office.subscribe("kind = 'position' AND km BETWEEN 40 AND 49").await?;
    office.call(move_to(1, 45)).await?;
    fence.set_filter("kind = 'position' AND km BETWEEN 50 AND 59").await?;
    office.call(move_to(2, 45)).await?;
    office.call(move_to(3, 55)).await?;
    for _ in 0..2 {
        let position: vehicle::Position =
            fence.next().await.ok_or("the office has closed")?.into_item()?.deserialize()?;
        println!("vehicle {} is inside the fence, at km {}", position.veh, position.km);
    }
    if let Err(error @ Error::NoSubscriber) = office.call(move_to(9, 0)).await {
        println!("vehicle 9: {error}");
    }

    office.kick("v2").await?;
    let will = lost.next().await.ok_or("the office has closed")?.into_item()?;
    println!(
        "vehicle {} is lost",
        will.get("veh").and_then(|veh| veh.as_i64()).unwrap_or_default()
    );
    office.retract("kind IN ('position', 'trip', 'order', 'lost') AND veh = 2").await?;
    office::show_fleet(&office).await?;
    Ok(office.close().await?)
}

#[tokio::test]
async fn the_fleet_ends_with_two_vehicles_where_they_were_sent() -> Outcome {
    let mut settings = eddy_broker::Settings::default();
    settings.set("listen", "127.0.0.1:0")?;
    let server = eddy_broker::Server::bind(settings).await?;
    let address = server.address().to_string();
    tokio::spawn(server.run(std::future::pending()));
    tokio::time::timeout(Duration::from_secs(60), run(address.clone())).await??;

    let client = Client::builder().broker(&address).connect().await?;
    let state = client.request("kind = 'position'").latest_by("veh").await?.collect().await?;
    let places =
        state.iter().map(|item| item.deserialize().map(|at: vehicle::Position| (at.veh, at.km)));
    assert_eq!(places.collect::<Result<Vec<_>, _>>()?, [(3, 55), (1, 45)]);
    Ok(())
}
