//! The office: billing, and the map of the fleet.

use eddy_client::{Client, Jobs};

use crate::Outcome;
use crate::vehicle::Position;

/// Bills so many trips. Any number of these may run, at any brokers, and each trip goes to one of them.
pub async fn bill(mut trips: Jobs, count: usize) -> Outcome {
    for _ in 0..count {
        let trip = trips.next().await.ok_or("the office has closed")??;
        let Position { veh, km, .. } = trip.deserialize()?;
        println!("billed vehicle {veh} for {km} km");
        trip.ack();
    }
    Ok(())
}

/// Prints where each vehicle is now. A real map would go on reading, and get every change.
pub async fn show_fleet(office: &Client) -> Outcome {
    let (mut positions, mut fleet) =
        (office.history("kind = 'position'").latest_by("veh").await?, Vec::new());
    while let Some(event) = positions.next_past().await {
        let Position { veh, km, .. } = event.into_item()?.deserialize()?;
        fleet.push(format!("{veh} at km {km}"));
    }
    fleet.sort();
    println!("the fleet: {}", fleet.join(", "));
    Ok(())
}
