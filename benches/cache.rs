//! How long a selective request takes against a cache of a million items, and how many items the
//! broker looks at for it. Run it with `cargo bench --bench cache`.

use std::time::{Duration, Instant};

use eddy_broker::{Server, Settings};
use eddy_client::{Client, Item};

const ITEMS: i64 = 1_000_000;
const REPEATS: u64 = 21;

const FILTERS: [&str; 5] = [
    "n = 500000",
    "sensor = 'sensor-04711'",
    "celsius > 49.99",
    "sensor LIKE 'sensor-0471%' AND celsius < 0",
    // No index helps here, which shows what a scan costs.
    "n * 2 = 1000000",
];

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut settings = Settings::default();
    settings.set("listen", "127.0.0.1:0")?;
    settings.set("cache.size", "1GiB")?;
    let server = Server::bind(settings).await?;
    let address = server.address();
    tokio::spawn(server.run(std::future::pending()));
    let client = eddy_client::connect(address).await?;
    fill(&client).await?;

    println!("{:<45} {:>8} {:>9} {:>10}", "filter", "matches", "examined", "median");
    for filter in FILTERS {
        let examined_before = client.status().await?.cache.examined;
        let (mut times, mut matches) = (Vec::new(), 0);
        for _ in 0..REPEATS {
            let start = Instant::now();
            matches = client.request(filter).await?.collect().await?.len();
            times.push(start.elapsed());
        }
        times.sort();
        let examined = (client.status().await?.cache.examined - examined_before) / REPEATS;
        println!("{filter:<45} {matches:>8} {examined:>9} {:>10.2?}", times[times.len() / 2]);
    }
    Ok(())
}

async fn fill(client: &Client) -> eddy_client::Result<()> {
    let mut everything = client.subscribe("").await?;
    tokio::spawn(async move { while everything.next().await.is_some() {} });
    for n in 0..ITEMS {
        let sensor = format!("sensor-{:05}", n * 7919 % 50_000);
        let celsius = (n * 104_729 % 100_000) as f64 / 1000.0 - 50.0;
        client
            .publish(Item::new().with("n", n).with("sensor", sensor).with("celsius", celsius))
            .await?;
    }
    client.flush().await?;
    loop {
        let cache = client.status().await?.cache;
        if cache.unindexed <= 4096 {
            println!("{} items in {} MiB\n", cache.items, cache.bytes >> 20);
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
