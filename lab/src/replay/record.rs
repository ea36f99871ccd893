//! What the clients of a replay did and saw, as plain facts. Times run from the start of the stage,
//! which is a little before the script's zero.

use std::sync::Arc;
use std::time::Duration;

use eddy_client::{Filter, Gap, ItemId, Source};
use foldhash::HashMap;

use crate::step::Publication;

#[derive(Default)]
pub(crate) struct Record {
    /// In the order of publication.
    pub items: Vec<Published>,
    /// Each item's place among those.
    pub places: HashMap<ItemId, usize>,
    pub subscriptions: Vec<Subscribed>,
    pub requests: Vec<Requested>,
    pub clients: Vec<ClientRecord>,
    /// The calls that failed, each with its client and the cause.
    pub failures: Vec<(usize, String)>,
}

pub(crate) struct Published {
    pub id: ItemId,
    pub publication: Arc<Publication>,
    pub client: usize,
    pub at: Duration,
    /// Its client's stay when it was published, if the client had a broker.
    pub stay: Option<usize>,
    /// The broker that acknowledged it, and when.
    pub accepted: Option<(usize, Duration)>,
    /// Whether it was acknowledged within that stay, and so has its place in the publisher's order.
    pub is_ordered: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub id: ItemId,
    pub at: Duration,
    pub source: Source,
    pub hops: u16,
    /// The broker that handed it over.
    pub broker: usize,
}

pub(crate) struct Subscribed {
    pub client: usize,
    pub filter: Filter,
    pub called: Duration,
    pub returned: Option<Duration>,
    pub ended: Option<Duration>,
    pub arrivals: Vec<Arrival>,
    pub gaps: Vec<(Duration, Gap)>,
}

pub(crate) struct Requested {
    pub client: usize,
    pub filter: Filter,
    pub began: Duration,
    pub arrivals: Vec<Arrival>,
    /// Once it has ended.
    pub is_complete: Option<bool>,
}

#[derive(Clone, Default)]
pub(crate) struct ClientRecord {
    pub stays: Vec<Stay>,
    /// Whether it waits for a broker: to connect, to acknowledge, or to answer.
    pub is_busy: bool,
    /// Whether calls of the script, or their items, are yet to reach one.
    pub has_calls_left: bool,
}

/// One connection, for as long as it worked.
#[derive(Clone, Copy)]
pub(crate) struct Stay {
    pub broker: usize,
    /// When the script had it move or come back, if that is how the stay began.
    pub sent: Option<Duration>,
    pub from: Duration,
    /// The end of time, while it lasts.
    pub to: Duration,
}

impl Record {
    pub fn new(clients: usize) -> Self {
        Self { clients: vec![ClientRecord::default(); clients], ..Self::default() }
    }

    pub fn item(&self, id: ItemId) -> Option<&Published> {
        Some(&self.items[*self.places.get(&id)?])
    }

    pub fn is_idle(&self) -> bool {
        self.clients.iter().all(|client| !client.is_busy)
    }
}
