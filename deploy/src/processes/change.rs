//! The faults and repairs that can be applied to a running overlay. Agents get them as JSON.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::topology::Topology;

/// A change to a broker or a link, which is given by its number in the topology.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum OverlayChange {
    /// A change to a broker.
    Broker(usize, BrokerChange),
    /// A change to a link.
    Link(usize, LinkChange),
}

/// What happens to a broker's process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BrokerChange {
    /// It starts, unless it is running.
    Start,
    /// It shuts down cleanly.
    Stop,
    /// It is killed.
    Crash,
}

/// What happens to a link.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum LinkChange {
    /// Its connections break, and new ones are refused.
    Down,
    /// Nothing passes, and nothing is closed.
    Silent,
    /// It works again.
    Up,
    /// It takes this long to cross, one way.
    Delay(Duration),
    /// It carries so many bits a second each way, or with `None` any number.
    Rate(Option<u64>),
    /// It loses this share of its packets.
    Loss(f64),
}

impl LinkChange {
    /// The links that are down when a replay starts: those of a trace that has no contact for them then.
    pub fn down_at_start(topology: &Topology) -> BTreeSet<usize> {
        let Some(trace) = topology.trace() else { return BTreeSet::new() };
        let mut down = BTreeSet::from_iter(0..topology.links().len());
        let first =
            trace.contacts.iter().filter(|contact| contact.during.contains(&Duration::ZERO));
        first.for_each(|contact| _ = down.remove(&contact.link));
        down
    }

    /// The changes that give a link the delay, the rate and the loss that its topology states.
    pub fn all_stated(topology: &Topology, link: usize) -> [Self; 3] {
        let (delay, capacity) = (topology.links()[link].delay, topology.capacity(link));
        [Self::Delay(delay), Self::Rate(capacity.bits_per_second), Self::Loss(capacity.loss)]
    }
}
