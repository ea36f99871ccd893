//! MQTT, against broker processes. `tests/system/mqtt.rs` has other people's clients.
#![cfg(unix)]

mod client;
mod mapping;
mod packets;
#[expect(dead_code, reason = "the command tests use the rest")]
#[path = "../commands/process.rs"]
mod process;
mod rights;
mod roaming;
mod sessions;
#[path = "../support/mod.rs"]
mod support;

use nix::sys::signal::Signal;

use self::client::Client;
use self::support::soon;

struct Broker {
    process: process::Process,
    native: String,
    http: String,
    mqtt: String,
}

impl Broker {
    async fn start(arguments: &[&str]) -> Self {
        let ports = ["--http", "127.0.0.1:0", "--mqtt", "127.0.0.1:0"];
        let process::Broker { mut process, address } =
            process::Broker::start(&[&ports, arguments].concat()).await;
        let (http, mqtt) = (
            process.line().await.replace("http on ", ""),
            process.line().await.replace("mqtt on ", ""),
        );
        Self { process, native: address, http, mqtt }
    }

    /// A client with a clean session that does not outlast it.
    async fn client(&self, id: &str) -> Client {
        Client::connect(&self.mqtt, client::clean(id)).await
    }

    async fn sdk(&self) -> eddy_client::Client {
        soon(eddy_client::connect(&self.native)).await.unwrap()
    }

    async fn end(self, signal: Signal) {
        self.process.signal(signal);
        self.process.finish().await;
    }
}

/// Brokers that are all linked with each other.
async fn mesh<const N: usize>(arguments: &[&str]) -> [Broker; N] {
    let mut brokers = Vec::<Broker>::new();
    for number in 0..N {
        let own = Vec::from_iter(
            brokers
                .iter()
                .map(|peer| format!("--peer={}", peer.native))
                .chain([format!("--name=b{number}")]),
        );
        brokers.push(
            Broker::start(&[arguments, &Vec::from_iter(own.iter().map(String::as_str))].concat())
                .await,
        );
    }
    support::converged(
        &Vec::from_iter(brokers.iter().map(|one| one.native.as_str())),
        N * (N - 1) / 2,
    )
    .await;
    brokers.try_into().ok().unwrap()
}
