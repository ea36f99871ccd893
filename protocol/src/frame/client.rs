//! What a client and its broker say to each other, apart from requests.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Welcome;
use crate::{Batch, Selection, SubscriptionId};

/// From a client to its broker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FromClient {
    /// New items, in the order of their sequence numbers.
    Publish {
        /// The items.
        #[serde(skip)]
        items: Batch,
    },
    /// Starts a subscription. `Subscribed` or `Rejected` answers it.
    Subscribe {
        /// The client's number for it.
        id: SubscriptionId,
        /// The filter's text.
        filter: String,
    },
    /// Ends a subscription.
    Unsubscribe(SubscriptionId),
    /// Asks for the broker's status.
    Status,
    /// A kind from a later version.
    #[serde(other)]
    Unknown,
}

/// From a broker to its client.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ToClient {
    /// The handshake is done.
    Welcome(Welcome),
    /// The broker has accepted the client's items up to this sequence number, but for any that it
    /// has refused.
    Accepted(u64),
    /// The broker has refused one item.
    Refused {
        /// The item's sequence number.
        sequence: u64,
        /// Why.
        reason: String,
    },
    /// The whole overlay knows of the subscription.
    Subscribed(SubscriptionId),
    /// The broker has refused the subscription.
    Rejected {
        /// Which one.
        id: SubscriptionId,
        /// Why.
        reason: String,
    },
    /// Items for the client's subscriptions.
    Deliver(Deliveries),
    /// A [`Status`](crate::status::Status), as JSON so that it can gain fields freely.
    Status(String),
    /// A kind from a later version.
    #[serde(other)]
    Unknown,
}

/// Items for one client. An item that several of its subscriptions want is sent once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Deliveries {
    /// Where the items come from.
    pub source: Source,
    /// How many links between brokers they crossed.
    pub hops: u16,
    /// Which subscriptions get which of them.
    pub targets: Vec<Target>,
    /// The items.
    #[serde(skip)]
    pub items: Batch,
}

impl Deliveries {
    /// What the frame takes of the client's window.
    pub fn cost(&self) -> usize {
        /// About what a target takes in memory.
        const TARGET_BYTES: usize = 72;
        self.items.cost() + self.targets.len() * TARGET_BYTES
    }
}

/// One subscription's share of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Target {
    /// The subscription.
    pub subscription: SubscriptionId,
    /// The items that match it.
    pub items: Selection,
}

/// Where a delivered item comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Source {
    /// Straight from its publisher.
    Live,
    /// A broker's cache.
    Cache,
    /// A source from a later version.
    #[serde(other)]
    Unknown,
}

impl fmt::Display for Source {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}
