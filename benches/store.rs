//! A store of five million items on disk: the broker's memory, how soon it is ready, and how long
//! selective requests take beside a tenth of the items. Run it with `cargo bench --bench store`.

use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use eddy_client::{Client, Item};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const REPEATS: i64 = 101;

#[tokio::main]
async fn main() -> Result<()> {
    for items in [500_000, 5_000_000] {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let (mut broker, client) = start(folder.path()).await?;
        let began = Instant::now();
        fill(&client, items).await?;
        let rate = items as f64 / began.elapsed().as_secs_f64();
        println!("{items} items: {rate:.0} a second; peak {} while filling", peak_memory(&broker)?);
        broker.kill().await?;

        let began = Instant::now();
        let (broker, client) = start(folder.path()).await?;
        let (ready, held) = (began.elapsed(), client.status().await?.stores[0].items);
        let size = std::fs::metadata(folder.path().join("eddy.redb"))?.len() >> 20;
        println!("  ready {ready:.2?} after kill -9, with {held} items in a file of {size} MiB");
        let scattered = items / 100;
        time("equality", &client, |n| format!("group = {}", n * 37 % scattered)).await?;
        time("range", &client, |n| format!("rank >= {0} AND rank < {1}", n * 997, n * 997 + 100))
            .await?;
        println!("  peak {} since the restart", peak_memory(&broker)?);
    }
    Ok(())
}

/// The cache is off, so that every request goes to the store.
async fn start(folder: &Path) -> Result<(Child, Client)> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_eddy"));
    command.args(["broker", "--listen", "127.0.0.1:0", "--store", "", "--data-dir"]).arg(folder);
    command.args(["--set", "cache.placement=none", "--set", "log=warn"]);
    let mut broker = command.stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
    let line = BufReader::new(broker.stdout.take().ok_or("no pipe")?).lines().next_line().await?;
    let address = line.ok_or("the broker did not start")?.replace("listening on ", "");
    Ok((broker, eddy_client::connect(address).await?))
}

/// The hundred items of a group, or of a range of ranks, lie all over the store.
async fn fill(client: &Client, items: i64) -> Result<()> {
    for n in 0..items {
        let item =
            Item::new().with("group", n % (items / 100)).with("rank", n * 2_654_435_761 % items);
        client.publish(item.body(vec![0; 128])).await?;
    }
    client.flush().await?;
    // Until the index has caught up.
    loop {
        let before = client.status().await?.stores[0].examined;
        client.request("group = -1").await?.collect().await?;
        if client.status().await?.stores[0].examined - before < 64 {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

async fn time(name: &str, client: &Client, filter: impl Fn(i64) -> String) -> Result<()> {
    let mut times = Vec::new();
    for n in 0..REPEATS {
        let began = Instant::now();
        let answer = client.request(filter(n)).await?.collect().await?;
        times.push(began.elapsed());
        assert_eq!(answer.len(), 100);
    }
    times.sort();
    println!("  100 items by {name}: median {:.2?}", times[times.len() / 2]);
    Ok(())
}

fn peak_memory(broker: &Child) -> Result<String> {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", broker.id().ok_or("it ended")?))?;
    let line = status.lines().find(|line| line.starts_with("VmHWM")).ok_or("no VmHWM")?;
    Ok(format!("{} MiB", line.split_whitespace().nth(1).ok_or("no figure")?.parse::<u64>()? >> 10))
}
