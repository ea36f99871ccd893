//! MQTT beside Mosquitto and FlashMQ, each a process on loopback. `docs/performance.md` has the method.

mod load;
mod share;

use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use clap::Parser;
use tokio::process::{Child, Command};

use self::load::{Case, Client};

const IDLE_CLIENTS: usize = 10_000;

#[derive(Parser)]
struct Options {
    /// Mosquitto's binary
    #[arg(long)]
    mosquitto: Option<PathBuf>,

    /// FlashMQ's binary
    #[arg(long)]
    flashmq: Option<PathBuf>,

    #[arg(long, default_value_t = 3)]
    rounds: usize,

    /// Eddy's threads, in every case
    #[arg(long, default_value_t = 1)]
    threads: usize,

    /// Only the cases whose names have this text
    #[arg(default_value = "")]
    only: String,

    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

fn free_port() -> io::Result<u16> {
    Ok(std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// Starts a broker, and returns its address for MQTT. Eddy gets some more settings. The peers have room for all that the load
/// generator has under way.
async fn start(
    name: &str,
    binary: &Path,
    folder: &Path,
    for_eddy: &str,
) -> io::Result<(Child, String)> {
    let port = free_port()?;
    let (mut command, address, file) =
        (Command::new(binary), format!("127.0.0.1:{port}"), folder.join("settings"));
    let settings = match name {
        "Mosquitto" => format!(
            "listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 0\nmax_inflight_messages 128\n"
        ),
        "FlashMQ" => format!(
            "thread_count 1\nallow_anonymous true\nclient_max_write_buffer_size 67108864\nmax_qos_msg_pending_per_client 65534\n\
             max_qos_bytes_pending_per_client 67108864\nlisten {{\nprotocol mqtt\ninet_protocol ip4\ninet4_bind_address 127.0.0.1\nport {port}\ntcp_nodelay true\n}}\n"
        ),
        _ => format!("{for_eddy}mqtt.listen = '{address}'\n"),
    };
    std::fs::write(&file, settings)?;
    let child = command
        .args((name == "Eddy").then_some("broker"))
        .arg("-c")
        .arg(file)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()?;
    for _ in 0..500 {
        if Client::connect(&address, "probe", false, None).await.is_ok() {
            return Ok((child, address));
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Err(io::Error::other(format!("{name} did not start")))
}

fn resident_kib(child: &Child) -> io::Result<f64> {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", child.id().unwrap_or_default()))?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB")?.parse().ok());
    line.ok_or(io::ErrorKind::NotFound.into())
}

/// The memory for each client, which has one subscription.
async fn idle(broker: &Child, address: &str, is_persistent: bool) -> io::Result<f64> {
    let (before, began, mut clients) =
        (resident_kib(broker)?, std::time::Instant::now(), Vec::new());
    for number in 0..IDLE_CLIENTS {
        clients.push(
            Client::connect(
                address,
                &format!("d{number}"),
                is_persistent,
                Some((&format!("devices/{number}/#"), 1)),
            )
            .await?,
        );
    }
    eprintln!("connected and subscribed in {:.1?}", began.elapsed());
    tokio::time::sleep(Duration::from_secs(1)).await;
    Ok((resident_kib(broker)? - before) / IDLE_CLIENTS as f64)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let (Options { mosquitto, flashmq, rounds, threads, only, .. }, folder) =
        (Options::parse(), tempfile::tempdir()?);
    rlimit::increase_nofile_limit(2 * IDLE_CLIENTS as u64)?;
    let systems = [
        ("Eddy", Some(env!("CARGO_BIN_EXE_eddy").into())),
        ("Mosquitto", mosquitto),
        ("FlashMQ", flashmq),
    ];
    let systems =
        Vec::from_iter(systems.into_iter().filter_map(|(name, binary)| Some((name, binary?))));
    let native = format!("127.0.0.1:{}", free_port()?);
    let for_eddy = format!("listen = '{native}'\nthreads = {threads}\n");
    let cases = [(1, 1), (1000, 1), (1, 1000)].into_iter().flat_map(|(publishers, subscribers)| {
        (0..3).map(move |qos| Case { publishers, subscribers, qos })
    });
    for case in cases {
        let title = format!("{} to {} at QoS {}", case.publishers, case.subscribers, case.qos);
        let mut rates = vec![Vec::new(); if title.contains(&only) { systems.len() } else { 0 }];
        let mut shares = Vec::new();
        for _ in 0..rounds {
            for ((name, binary), rates) in systems.iter().zip(&mut rates) {
                let (mut broker, address) = start(name, binary, folder.path(), &for_eddy).await?;
                let rate =
                    tokio::task::LocalSet::new().run_until(load::measure(&address, case)).await;
                rates.extend(rate.inspect_err(|error| eprintln!("{title}, {name}: {error}")));
                if let Some(process) = broker.id().filter(|_| *name == "Eddy") {
                    let client = eddy_client::connect(&native).await.map_err(io::Error::other)?;
                    shares.push(share::routing_share(&client, process).await?);
                }
                broker.kill().await?;
            }
        }
        shares.sort_by(f64::total_cmp);
        if let Some(share) = shares.get(shares.len() / 2) {
            println!("{title}: routing takes {share:.0}% of Eddy's processor time");
        }
        for ((name, _), mut rates) in
            systems.iter().zip(rates).filter(|(_, rates)| !rates.is_empty())
        {
            rates.sort_by(f64::total_cmp);
            let [least, median, most] =
                [0, rates.len() / 2, rates.len() - 1].map(|at| rates[at] / 1000.0);
            println!(
                "{title}, {name}: {median:.0} thousand deliveries a second ({least:.0} to {most:.0})"
            );
        }
    }
    for (title, is_persistent) in [("idle, clean", false), ("idle, persistent", true)]
        .into_iter()
        .filter(|(title, _)| title.contains(&only))
    {
        for (name, binary) in &systems {
            let (mut broker, address) = start(name, binary, folder.path(), &for_eddy).await?;
            println!(
                "{title}, {name}: {:.1} KiB a client",
                idle(&broker, &address, is_persistent).await?
            );
            broker.kill().await?;
        }
    }
    Ok(())
}
