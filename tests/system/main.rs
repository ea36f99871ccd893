//! Eddy among the programs that operators use. These tests need root, and what `.ci/run` installs:
//! `cargo test --test system`.
#![cfg(target_os = "linux")]

mod alerts;
mod browser;
mod chart;
mod clocks;
mod cluster;
mod dashboard;
mod deploy;
mod kubernetes;
mod mqtt;
mod network;
mod packages;
mod pages;
#[expect(dead_code, reason = "the command tests use the rest")]
#[path = "../commands/process.rs"]
mod process;
mod sandbox;
#[path = "../support/mod.rs"]
mod support;
mod tools;

const EDDY: &str = env!("CARGO_BIN_EXE_eddy");

/// Starts a program of the system's.
fn tool(words: &[&str]) -> process::Process {
    process::spawn_program("/usr/bin/env", words, &[("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")])
}

/// Starts a program in the tests' own environment, whose `PATH` has cargo, pip and the Kubernetes tools.
fn developer_tool(words: &[&str]) -> process::Process {
    let variables: Vec<_> =
        std::env::vars().filter(|(name, _)| !name.starts_with("EDDY_")).collect();
    let variables: Vec<_> = variables.iter().map(|(name, value)| (&**name, &**value)).collect();
    process::spawn_program("/usr/bin/env", words, &variables)
}

/// Runs a program of the system's that must succeed, and returns what it prints.
async fn output_of(words: &[&str]) -> String {
    let finished = tool(words).finish().await;
    assert_eq!(finished.code, Some(0), "{words:?}: {finished:#?}");
    finished.stdout
}
