//! The brokers and relays that run on one machine, what they can be told, and what they say.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;

use eddy_broker::core::CacheChange;
use serde::{Deserialize, Serialize};

use super::process::{Process, Recipe};
use super::relay::{Relay, Tap};
use crate::step::{BrokerChange, LinkChange};

/// A change to a broker or a link, by its number in the topology.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Cue {
    Broker(usize, BrokerChange),
    Link(usize, LinkChange),
}

/// Word from one broker's process.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum News {
    Listening(SocketAddr),
    /// Where it serves HTTP.
    Serving(SocketAddr),
    Cache(CacheChange),
    Gone,
    /// It has gone without being told to.
    Failed {
        status: String,
        last_words: String,
    },
    /// All that it has logged, from a host that is about to be cleared.
    Log(String),
}

#[derive(Default)]
pub(crate) struct Crew {
    processes: BTreeMap<usize, Process>,
    relays: BTreeMap<usize, Relay>,
}

impl Crew {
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

    pub fn add_broker(&mut self, broker: usize, recipe: Recipe, tell: impl Fn(News) + 'static) {
        self.processes.insert(broker, Process::start(recipe, Box::new(tell)));
    }

    /// Acts on a cue, if it is for one of this crew.
    pub fn cue(&self, cue: Cue) {
        match cue {
            Cue::Broker(broker, change) => self.processes.get(&broker).map(|one| one.order(change)),
            Cue::Link(link, change) => self.relays.get(&link).map(|one| one.change(change)),
        };
    }

    /// Stops or kills every broker, and waits until they have all gone.
    pub async fn end(self, how: BrokerChange) {
        self.processes.values().for_each(|process| process.order(how));
        for process in self.processes.into_values() {
            process.finish().await;
        }
    }
}
