//! The brokers and relays that run on one machine, what they can be told, and what they say.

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

/// Word from one broker's process.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ProcessEvent {
    Listening(SocketAddr),
    /// Where it serves HTTP.
    Serving(SocketAddr),
    Cache(CacheChange),
    Gone,
    /// It has gone without being told to.
    Failed {
        status: String,
        #[serde(rename = "last_words")]
        log_tail: String,
    },
    /// All that it has logged, from a host that is about to be cleared.
    Log(String),
}

#[derive(Default)]
pub(crate) struct ProcessGroup {
    processes: BTreeMap<usize, Process>,
    relays: BTreeMap<usize, Relay>,
}

impl ProcessGroup {
    /// Opens a link's relay to wherever `target` says at the time, and returns the address to dial.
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

    /// Acts on a cue, if it is for one of this crew.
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
