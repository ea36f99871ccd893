//! Replicas, histories and migration at full size, on real broker processes. Every item's number is checked.
//!
//! `cargo bench --bench past` runs them all. Name some to run only those.

mod converge;
mod history;
mod ingest;
#[path = "../../tests/commands/link.rs"]
mod link;
mod migrate;
mod processes;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

#[derive(Parser)]
struct Options {
    /// The parts to run [default: all]
    parts: Vec<Part>,
    /// The build to measure
    #[arg(long, default_value = env!("CARGO_BIN_EXE_eddy"))]
    binary: PathBuf,
    /// The release's binary, which `migrate` needs and `ingest` compares with
    #[arg(long, env = "EDDY_RELEASED_BINARY")]
    released: Option<PathBuf>,
    /// What to multiply the numbers of stored items by
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// Cargo passes this to every benchmark.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Converge,
    History,
    Alternate,
    Migrate,
    Ingest,
}

#[tokio::main]
async fn main() {
    let Options { parts, binary, released, scale, .. } = Options::parse();
    let scaled = |items: i64| (items as f64 * scale) as i64;
    for part in if parts.is_empty() { Part::value_variants() } else { &parts } {
        match (part, released.as_deref()) {
            (Part::Converge, _) => converge::run(&binary, scaled(1_000_000)).await,
            (Part::History, _) => history::whole(&binary, scaled(5_000_000)).await,
            (Part::Alternate, _) => history::every_other(&binary, scaled(2_400_000)).await,
            (Part::Migrate, Some(old)) => migrate::run(&binary, old, scaled(1_000_000)).await,
            (Part::Migrate, None) => println!("migrate needs --released"),
            (Part::Ingest, old) => ingest::run(&binary, old, scaled(1_000_000)).await,
        }
    }
}
