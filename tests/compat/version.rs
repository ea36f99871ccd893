//! Running either binary.

use std::sync::LazyLock;

use nix::sys::signal::Signal;

use crate::process::{Broker, Client, Finished, numbers, spawn_program};
use crate::support::{converged, soon};

static RELEASED_BINARY: LazyLock<String> = LazyLock::new(|| {
    let path = std::env::var("EDDY_RELEASED_BINARY")
        .expect("EDDY_RELEASED_BINARY must name the release's binary; `.ci/compat` sees to that");
    let read = |path: &str| std::fs::read(path).unwrap_or_else(|error| panic!("{path}: {error}"));
    assert!(read(&path) != read(Version::New.program()), "{path} is today's binary");
    path
});

/// With neither a journal nor a cache, past items can come only from stores and sessions' buffers.
pub const ONLY_STORES: [&str; 4] = ["--set", "journal.size=0", "--set", "cache.placement=none"];

#[derive(Clone, Copy, Debug)]
pub enum Version {
    /// The release.
    Old,
    /// This checkout.
    New,
}

impl Version {
    fn program(self) -> &'static str {
        match self {
            Self::Old => &RELEASED_BINARY,
            Self::New => env!("CARGO_BIN_EXE_eddy"),
        }
    }

    pub async fn run(self, arguments: &[&str]) -> Finished {
        spawn_program(self.program(), arguments, &[]).finish().await
    }

    pub async fn broker(self, flags: &[&str]) -> Broker {
        self.broker_at("127.0.0.1:0", flags).await
    }

    pub async fn broker_at(self, address: &str, flags: &[&str]) -> Broker {
        // The window is so small that every stream stalls unless credit crosses between versions.
        let arguments =
            [&["broker", "--listen", address, "--set", "flow.window=4KiB"], flags].concat();
        Broker::ready(spawn_program(self.program(), &arguments, &[])).await
    }

    pub fn client(self, broker: &Broker) -> Client<'_> {
        Client { program: self.program(), address: &broker.address }
    }
}

/// Brokers of these versions, named `b0`, `b1` and so on, each linked to the one before it.
pub async fn chain<const N: usize>(versions: [Version; N], flags: &[&str]) -> [Broker; N] {
    let mut brokers = Vec::<Broker>::new();
    for (index, version) in versions.into_iter().enumerate() {
        let name = format!("b{index}");
        let mut flags = [&["--name", &name], flags].concat();
        flags.extend(brokers.last().into_iter().flat_map(|last| ["--peer", &last.address]));
        let broker = version.broker(&flags).await;
        brokers.push(broker);
    }
    converged(&Vec::from_iter(brokers.iter().map(|broker| &*broker.address)), N - 1).await;
    brokers.try_into().ok().unwrap()
}

pub async fn stop(broker: &mut Broker, signal: Signal) {
    broker.process.signal(signal);
    soon(broker.process.child.wait()).await.unwrap();
}

/// The sorted attribute `n` of the answer to `eddy request`, which must be complete.
pub async fn requested(client: &Client<'_>, arguments: &[&str]) -> Vec<i64> {
    let mut found = numbers(&client.run(&[&["request"], arguments].concat()).await.lines());
    found.sort_unstable();
    found
}
