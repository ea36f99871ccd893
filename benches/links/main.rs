//! Long and thin links, and costly clients, on real broker processes with default settings. Every item's
//! number is checked.
//!
//! `cargo bench --bench links` runs every part. Name some to run only those.

mod costly;
mod files;
mod filters;
mod items;
#[path = "../../tests/commands/link.rs"]
#[allow(dead_code, reason = "the command tests use the rest")]
mod link;
mod long;
mod memory;
#[path = "../past/processes.rs"]
#[allow(dead_code, reason = "the past benchmark uses the rest")]
mod processes;
mod thin;
mod tree;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

#[derive(Parser)]
struct Options {
    /// The parts to run [default: all]
    parts: Vec<Part>,
    /// The build to measure
    #[arg(long, default_value = env!("CARGO_BIN_EXE_eddy"))]
    binary: PathBuf,
    /// A square matrix of round trips in milliseconds, which `tree` needs
    #[arg(long)]
    matrix: Option<PathBuf>,
    /// Cargo passes this to every benchmark.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    OneHop,
    ThreeHops,
    CatchUp,
    Thin,
    Files,
    Costly,
    Filters,
    Detached,
    IdleStores,
    Memory,
    Tree,
}

#[tokio::main]
async fn main() {
    let Options { parts, binary, matrix, .. } = Options::parse();
    for part in if parts.is_empty() { Part::value_variants() } else { &parts } {
        match (part, &matrix) {
            (Part::OneHop, _) => long::flows(&binary, 1).await,
            (Part::ThreeHops, _) => long::flows(&binary, 3).await,
            (Part::CatchUp, _) => long::catch_up(&binary).await,
            (Part::Thin, _) => thin::run(&binary).await,
            (Part::Files, _) => files::run(&binary).await,
            (Part::Costly, _) => costly::run(&binary).await,
            (Part::Filters, _) => filters::subscribe(&binary).await,
            (Part::Detached, _) => filters::detached(&binary).await,
            (Part::IdleStores, _) => filters::idle_stores(&binary).await,
            (Part::Memory, _) => memory::run(&binary).await,
            (Part::Tree, Some(matrix)) => tree::run(matrix),
            (Part::Tree, None) => println!("tree needs --matrix"),
        }
    }
}
