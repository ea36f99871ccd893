//! Processes of the `eddy` binary, which end when their handles are dropped.

use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::support::converged;

pub fn eddy(arguments: &[&str]) -> Child {
    let mut command = Command::new(env!("CARGO_BIN_EXE_eddy"));
    command.args(arguments).kill_on_drop(true).stdout(Stdio::piped()).stderr(Stdio::piped());
    command.spawn().unwrap()
}

pub fn signal(process: &Child, signal: Signal) {
    kill(Pid::from_raw(process.id().unwrap() as i32), signal).unwrap();
}

/// A broker with the default settings.
pub struct Broker {
    pub address: String,
    name: String,
    peers: Vec<String>,
    process: Child,
}

impl Broker {
    pub async fn start(name: &str, peers: &[&str]) -> Self {
        Self::start_at("127.0.0.1:0", name, peers).await
    }

    async fn start_at(address: &str, name: &str, peers: &[&str]) -> Self {
        let mut arguments = vec!["broker", "--name", name, "--listen", address, "--set", "log=off"];
        arguments.extend(peers.iter().flat_map(|peer| ["--peer", peer]));
        let mut process = eddy(&arguments);
        let line = BufReader::new(process.stdout.take().unwrap()).lines().next_line().await;
        let address = line.unwrap().unwrap().strip_prefix("listening on ").unwrap().into();
        Self {
            address,
            name: name.into(),
            peers: peers.iter().map(|&p| p.into()).collect(),
            process,
        }
    }

    pub async fn end(&mut self, how: Signal) {
        signal(&self.process, how);
        self.process.wait().await.unwrap();
    }

    pub async fn start_again(&mut self) {
        let peers: Vec<_> = self.peers.iter().map(String::as_str).collect();
        *self = Self::start_at(&self.address, &self.name, &peers).await;
    }

    /// A figure from Linux's account of the process, such as `VmRSS`, in MiB.
    pub fn memory(&self, key: &str) -> f64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process.id().unwrap()));
        let status = status.unwrap();
        let line = status.lines().find(|line| line.starts_with(key)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
    }
}

/// Brokers `a`, `b` and `c` in a row.
pub async fn chain() -> [Broker; 3] {
    let a = Broker::start("a", &[]).await;
    let b = Broker::start("b", &[&a.address]).await;
    let c = Broker::start("c", &[&b.address]).await;
    converged(&[&a.address, &b.address, &c.address], 2).await;
    [a, b, c]
}
