//! What can happen in a replay. Scripts and workloads come down to these, and brokers and links are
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

/// What a run of items have in common.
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
    /// A slip in a rate must not fill the memory.
    pub const MOST_STEPS: usize = 10_000_000;

    pub fn push(&mut self, time: Duration, step: Step) -> Result<(), String> {
        Self::allow(self.steps.len() as f64 + 1.0)?;
        self.steps.push((time, step));
        Ok(())
    }

    pub fn allow(steps: f64) -> Result<(), String> {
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
