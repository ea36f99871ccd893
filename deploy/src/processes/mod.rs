//! The broker processes and link relays that run on one machine.

mod broker;
mod change;
mod relay;

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;

use eddy_broker::core::CacheChange;
use serde::{Deserialize, Serialize};

use self::broker::Process;
pub(crate) use self::broker::{BrokerCommand, log_tail};
pub use self::change::{BrokerChange, LinkChange, OverlayChange};
use self::relay::Relay;
pub(crate) use self::relay::Tap;

/// What one broker's process reports. Agents send these as JSON.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ProcessEvent {
    Listening(SocketAddr),
    /// Where it serves HTTP.
    Serving(SocketAddr),
    ServingMqtt(SocketAddr),
    Cache(CacheChange),
    Gone,
    /// It has exited unexpectedly.
    Failed {
        status: String,
        #[serde(rename = "last_words")]
        log_tail: String,
    },
    /// Its whole log, which an agent sends before it deletes its folder.
    Log(String),
}

#[derive(Default)]
pub(crate) struct ProcessGroup {
    processes: BTreeMap<usize, Process>,
    relays: BTreeMap<usize, Relay>,
}

impl ProcessGroup {
    /// Opens a link's relay, and returns the address to dial. The relay asks `target` for the other
    /// broker's address at each connection.
    pub fn add_relay(
        &mut self,
        link: usize,
        target: impl Fn() -> Option<String> + 'static,
        tap: Option<Tap>,
    ) -> io::Result<SocketAddr> {
        let relay = Relay::open(Box::new(target), tap)?;
        Ok(self.relays.entry(link).or_insert(relay).address())
    }

    pub fn add_broker(
        &mut self,
        broker: usize,
        command_line: BrokerCommand,
        report: impl Fn(ProcessEvent) + 'static,
    ) {
        self.processes.insert(broker, Process::start(command_line, Box::new(report)));
    }

    /// Applies a change, if its broker or link is in this group.
    pub fn apply(&self, change: OverlayChange) {
        match change {
            OverlayChange::Broker(broker, change) => {
                self.processes.get(&broker).map(|one| one.apply(change))
            }
            OverlayChange::Link(link, change) => {
                self.relays.get(&link).map(|one| one.apply(change))
            }
        };
    }

    /// Stops or kills every broker, and waits until they have all gone.
    pub async fn end(self, how: BrokerChange) {
        self.processes.values().for_each(|process| process.apply(how));
        for process in self.processes.into_values() {
            process.finish().await;
        }
    }
}
