//! Measures Eddy beside other brokers. `benches/peers/run` builds and starts this.
//!
//! Each broker is a process of its own on loopback, and the clients run in this one, each on its own
//! connection. The systems take their rounds in turns, and every item's number is checked.

mod calls;
mod cases;
mod durable;
#[path = "../../growth/flights.rs"]
mod flights;
mod late;
mod latest;
#[path = "../../../tests/commands/link.rs"]
#[allow(dead_code, reason = "no case cuts a link")]
mod link;
mod load;
mod matching;
mod replicated;
mod server;
#[path = "../../mqtt/share.rs"]
mod share;
mod stream;
mod systems;
mod table;
mod tally;
mod work;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Parser, Subcommand, ValueEnum};

use self::cases::Case;

#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run cases, and print their medians and ratios
    Measure(Plan),
    /// Be a Zenoh router, linked to another if one is given
    Zenoh { peer: Option<String> },
    /// Likewise, with its low-latency transport
    ZenohLowLatency { peer: Option<String> },
    /// Be a bare TCP relay, which subscribes to another if one is given
    Relay { peer: Option<String> },
}

#[derive(Args)]
struct Plan {
    /// The cases [default: all]
    cases: Vec<Case>,
    #[command(flatten)]
    programs: Programs,
    /// Another eddy binary to measure in turns with the first, such as the last release's
    #[arg(long)]
    baseline: Option<PathBuf>,
    /// Rounds for each system
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Only the systems whose names start so. May repeat
    #[arg(long)]
    only: Vec<String>,
    /// A JSON array of flights to match, in place of generated ones
    #[arg(long)]
    flights: Option<PathBuf>,
}

#[derive(Args, Clone)]
struct Programs {
    /// The eddy binary
    #[arg(long)]
    eddy: PathBuf,
    /// The nats-server binary
    #[arg(long)]
    nats_server: PathBuf,
    /// Eddy's `threads` setting, in place of the default
    #[arg(long)]
    threads: Option<usize>,
}

#[tokio::main]
async fn main() -> Result<()> {
    match Arguments::parse().command {
        Command::Zenoh { peer } => systems::zenoh::route(peer, false).await,
        Command::ZenohLowLatency { peer } => systems::zenoh::route(peer, true).await,
        Command::Relay { peer } => systems::relay::relay(peer).await,
        Command::Measure(plan) => {
            let cases = if plan.cases.is_empty() { Case::value_variants() } else { &plan.cases };
            table::print_header();
            for case in cases {
                case.run(&plan).await?;
            }
            Ok(())
        }
    }
}
