//! Measures Eddy beside other brokers. `benches/peers/run` builds and starts this.
//!
//! Each broker is a process of its own on loopback, with its default settings. One publisher and
//! one subscriber, each on its own connection, run in this process. The clock runs from the first
//! publication until the subscriber has the last item, and every item's number is checked.

mod durable;
mod eddy;
mod nats;
mod server;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use clap::Parser;

#[derive(Parser)]
struct Arguments {
    /// The eddy binary
    #[arg(long)]
    eddy: PathBuf,
    /// The nats-server binary
    #[arg(long)]
    nats_server: PathBuf,
    /// Measure publishing to disk, beside JetStream
    #[arg(long)]
    durable: bool,
    /// Items in a round
    #[arg(long, default_value_t = 2_000_000)]
    count: u64,
    /// Bytes in each item's body
    #[arg(long, default_value_t = 128, value_parser = clap::value_parser!(u32).range(8..))]
    size: u32,
    /// Rounds for each broker, taken in turns
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
}

/// What is sent in one round.
#[derive(Clone, Copy)]
struct Load {
    count: u64,
    size: usize,
}

impl Load {
    fn body(self, number: u64) -> Bytes {
        let mut body = vec![0; self.size];
        body[..8].copy_from_slice(&number.to_le_bytes());
        body.into()
    }

    fn check(self, number: u64, body: &[u8]) -> Result<()> {
        let is_right = body.len() == self.size && body[..8] == number.to_le_bytes();
        ensure!(is_right, "item {number} was lost or is out of order");
        Ok(())
    }

    /// Runs the two sides as tasks, and returns the items a second.
    async fn time(
        self,
        publish: impl Future<Output = Result<()>> + Send + 'static,
        receive: impl Future<Output = Result<()>> + Send + 'static,
    ) -> Result<f64> {
        let start = Instant::now();
        let (receiver, publisher) = (tokio::spawn(receive), tokio::spawn(publish));
        let both =
            async { tokio::try_join!(async { publisher.await? }, async { receiver.await? }) };
        tokio::time::timeout(Duration::from_secs(120), both).await.context("items were lost")??;
        Ok(self.count as f64 / start.elapsed().as_secs_f64())
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let load = Load { count: arguments.count, size: arguments.size as usize };
    if arguments.durable {
        return to_disk(&arguments, load).await;
    }
    let (mut eddy, mut nats) = (Vec::new(), Vec::new());
    for _ in 0..arguments.rounds {
        eddy.push(eddy::throughput(&arguments.eddy, load).await.context("eddy")?);
        nats.push(nats::throughput(&arguments.nats_server, load).await.context("nats")?);
    }
    println!("{} items of {} bytes, none lost; items a second:", load.count, load.size);
    let ratio = report("eddy", eddy) / report("nats", nats);
    println!("eddy / nats: {ratio:.2}");
    Ok(())
}

async fn to_disk(arguments: &Arguments, load: Load) -> Result<()> {
    // A sync for each item is so slow that a hundredth of them is plenty.
    let few = Load { count: load.count.div_ceil(100), ..load };
    let (mut eddy, mut lazy, mut always) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..arguments.rounds {
        eddy.push(durable::eddy(&arguments.eddy, load).await.context("eddy")?);
        lazy.push(durable::jetstream(&arguments.nats_server, load, "2m").await.context("nats")?);
        always
            .push(durable::jetstream(&arguments.nats_server, few, "always").await.context("nats")?);
    }
    println!("{} items of {} bytes to disk, none lost; items a second:", load.count, load.size);
    let eddy = report("eddy, sync before each acknowledgement", eddy);
    let ratio = eddy / report("jetstream, sync every two minutes     ", lazy);
    report("jetstream, sync at each write         ", always);
    println!("eddy / jetstream as it comes: {ratio:.2}");
    Ok(())
}

fn report(name: &str, mut rates: Vec<f64>) -> f64 {
    rates.sort_by(f64::total_cmp);
    let (least, median, most) = (rates[0], rates[rates.len() / 2], rates[rates.len() - 1]);
    println!("{name}  median {median:>9.0}  least {least:>9.0}  most {most:>9.0}");
    median
}
