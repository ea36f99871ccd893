//! What a client and its broker say to each other, apart from requests.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Identity, StoreChange, Welcome};
use crate::{Batch, BatchHeader, Cursor, Generation, Moment, Selection, SubscriptionId};

/// From a client to its broker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FromClient {
    /// Items. On one connection, their sequence numbers are consecutive.
    Publish {
        /// Whether they were sent before, on a connection that did not acknowledge them.
        resent: bool,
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
    /// A subscription that the session has already. It is answered as `Subscribe` is.
    Restore {
        /// The client's number for it.
        id: SubscriptionId,
        /// The filter's text.
        filter: String,
        /// When it was made, or a little before, by the clock in the broker's welcome.
        since: Moment,
    },
    /// Follows the last `Restore`. `Resumed` answers it.
    Resume(Box<Resume>),
    /// The client has what was delivered up to these cursors, so brokers may let go of it.
    Received(Vec<Cursor>),
    /// Keep the session as a detached one if the connection drops.
    Keep,
    /// Adds or removes a store, with the client's number for that. `StoresChanged` answers it.
    ChangeStores(u64, StoreChange),
    /// Asks for an `Echo` with the same number.
    Echo(u64),
    /// Asks what the broker's clients have lately requested. `Demand` answers it, with this number.
    Demand(u64),
    /// A kind from a later version.
    #[serde(other)]
    Unknown,
}

/// Where a returning client stands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resume {
    /// How far it has got with each origin that it knows.
    pub cursors: Vec<Cursor>,
    /// Who those origins are, for a broker that has not heard of them and may be a successor.
    pub origins: Vec<Identity>,
    /// How much of its window is taken by items that its app has yet to read.
    pub unread_bytes: usize,
    /// Whether it has just been started from a token, and so has not watched the overlay meanwhile.
    pub is_from_token: bool,
    /// How long it has been away.
    pub away: Duration,
    /// How long its last broker said that it would keep the session.
    pub session_ttl: Duration,
    /// The last generation that began with a subscription still unconfirmed. An earlier one's broker
    /// may have confirmed it too late, so its buffer is of no use.
    pub trusts_from: Generation,
}

/// From a broker to its client.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ToClient {
    /// The handshake is done.
    Welcome(Box<Welcome>),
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
    /// The session is taken over. What it missed follows, and then live items.
    Resumed,
    /// Origins that the client may not know yet.
    Origins(Vec<Identity>),
    /// Nothing more matches up to these cursors.
    Watermarks(Vec<Cursor>),
    /// Matching items may be missing at this point of the stream.
    Gap {
        /// From which subscriptions.
        subscriptions: Vec<SubscriptionId>,
        /// Why.
        loss: Loss,
        /// The client's cursor beyond the gap, if it concerns one origin.
        cursor: Option<Cursor>,
    },
    /// The broker has refused all that it had not accepted, up to a sequence number.
    RefusedAll {
        /// That number.
        upto: u64,
        /// Why.
        reason: String,
    },
    /// A change of stores has been made, or has not for a reason.
    StoresChanged(u64, Option<String>),
    /// Answers an `Echo`.
    Echo(u64),
    /// Takes the place of a `Status`, with the reason.
    NoStatus(String),
    /// A list of [`Demand`](crate::status::Demand) as JSON, or the reason for refusing it.
    Demand(u64, Result<String, String>),
    /// A kind from a later version.
    #[serde(other)]
    Unknown,
}

/// Why live items may be missing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Loss {
    /// No buffer had the items, and their broker's journal had moved on.
    Overflow {
        /// The name of the broker that accepted them.
        broker: String,
        /// How many items it accepted in that stretch, matching or not.
        at_most: u64,
    },
    /// A broker that had accepted items has restarted, or stayed out of reach.
    BrokerLost {
        /// Its name.
        broker: String,
    },
    /// The client stayed away for longer than its session was kept.
    Expired,
    /// A reason from a later version.
    #[serde(other)]
    Unknown,
}

impl fmt::Display for Loss {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Overflow { broker, at_most } => write!(
                formatter,
                "up to {at_most} items published at broker {broker:?} are missing: the subscriber \
                 fell further behind than its buffer and that broker's journal.size reach"
            ),
            Self::BrokerLost { broker } => write!(
                formatter,
                "the last items published at broker {broker:?} may be missing: it restarted, or \
                 stayed out of reach, before all of them were known to have arrived"
            ),
            Self::Expired => formatter.write_str(
                "the session expired (session.ttl), so items published while it was away may be \
                 missing; those that journals still hold follow",
            ),
            Self::Unknown => formatter
                .write_str("items may be missing, for a reason that this version does not know"),
        }
    }
}

/// Items for one client. An item that several of its subscriptions want is sent once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Deliveries {
    /// Who accepted the items, and where they stand. This is also the client's new cursor.
    pub lot: BatchHeader,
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
    /// The buffer that a broker kept while the subscriber was away or behind.
    Buffer,
    /// The journal of the broker that accepted it.
    Journal,
    /// A store.
    Store,
    /// A source from a later version.
    #[serde(other)]
    Unknown,
}

impl fmt::Display for Source {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}
