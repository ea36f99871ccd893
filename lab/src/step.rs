//! The steps of a replay. Scripts and workloads are expanded into these. Brokers and links are
//! numbered as in the topology.

use std::time::Duration;

use eddy_client::{Attributes, Item};
pub(crate) use eddy_deploy::internal::{BrokerChange, LinkChange};

use crate::client::{Call, Publication};

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Client(usize, Call),
    Link(usize, LinkChange),
    Broker(usize, BrokerChange),
}

/// The body and the time to live that a series of items share.
#[derive(Clone, Debug, Default)]
pub(crate) struct Payload {
    pub body: bytes::Bytes,
    pub ttl: Option<Duration>,
}

impl Payload {
    pub fn publish(&self, attributes: Attributes) -> Call {
        let item = Item::from(attributes).body(self.body.clone());
        let item = self.ttl.into_iter().fold(item, Item::ttl);
        Call::Publish(Publication::new(item, self.body.len(), None))
    }
}

/// Steps as they are gathered, and the clients that take them.
#[derive(Debug, Default)]
pub(crate) struct Timeline {
    pub steps: Vec<(Duration, Step)>,
    pub clients: indexmap::IndexSet<String>,
}

impl Timeline {
    /// Keeps a mistyped rate from filling the memory.
    pub const MOST_STEPS: usize = 10_000_000;

    pub fn push(&mut self, time: Duration, step: Step) -> Result<(), String> {
        Self::check_count(self.steps.len() as f64 + 1.0)?;
        self.steps.push((time, step));
        Ok(())
    }

    pub fn check_count(steps: f64) -> Result<(), String> {
        match steps <= Self::MOST_STEPS as f64 {
            true => Ok(()),
            false => Err(format!("this takes the script past {} steps", Self::MOST_STEPS)),
        }
    }

    /// The number of the client with a name, and whether it is new.
    pub fn client(&mut self, name: String) -> (usize, bool) {
        self.clients.insert_full(name)
    }
}
