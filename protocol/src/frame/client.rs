//! Frames between a client and its broker, apart from requests.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Identity, StoreChange, Welcome};
use crate::{Batch, BatchHeader, Cursor, Generation, Moment, Selection, SubscriptionId};

/// From a client to its broker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FromClient {
    /// Publishes items. On one connection, their sequence numbers are consecutive.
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
    /// Re-registers a subscription of a session that is being resumed. It is answered as
    /// `Subscribe` is.
    Restore {
        /// The client's number for it.
        id: SubscriptionId,
        /// The filter's text.
        filter: String,
        /// When the subscription was made, or a little before, by [`Welcome::clock`].
        since: Moment,
    },
    /// Resumes the session. It follows the last `Restore`, and `Resumed` answers it.
    Resume(Box<Resume>),
    /// Acknowledges deliveries up to these cursors, so that brokers may discard them.
    Received(Vec<Cursor>),
    /// Asks the broker to treat a dropped connection as a detach, and so to keep the session for
    /// its full time to live.
    Keep,
    /// Adds or removes a store. `StoresChanged` answers it, with the same number.
    ChangeStores(u64, StoreChange),
    /// Asks for an `Echo` with the same number.
    Echo(u64),
    /// Asks what the broker's clients have lately requested. `Demand` answers it, with this number.
    Demand(u64),
    /// A kind from a later version.
    #[serde(other)]
    Unknown,
}

/// The state from which a returning client resumes its session.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resume {
    /// The client's cursor for each origin that it knows.
    pub cursors: Vec<Cursor>,
    /// The identities of those origins. The new broker may not have heard of them, and may itself
    /// be the successor of one.
    pub origins: Vec<Identity>,
    /// How much of its window is taken by items that its app has yet to read.
    pub unread_bytes: usize,
    /// Whether the client has just been started from a token, and so has seen nothing of the
    /// overlay since the token was made.
    pub is_from_token: bool,
    /// How long it has been away.
    pub away: Duration,
    /// How long its last broker said that it would keep the session.
    pub session_ttl: Duration,
    /// The earliest generation whose buffer may be used: the last that began while a subscription
    /// was still unconfirmed. An earlier generation's buffer may lack that subscription's items.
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
    /// The session has been handed over to this broker. The items that it missed follow, and then
    /// live items.
    Resumed,
    /// Origins that the client may not know yet.
    Origins(Vec<Identity>),
    /// Advances the client's cursors: no further item up to them matches its subscriptions.
    Watermarks(Vec<Cursor>),
    /// Matching items may be missing at this point of the stream.
    Gap {
        /// The subscriptions that are affected.
        subscriptions: Vec<SubscriptionId>,
        /// Why.
        loss: Loss,
        /// The client's cursor beyond the gap, if it concerns one origin.
        cursor: Option<Cursor>,
    },
    /// The broker has refused every item that it had not yet accepted, up to a sequence number.
    RefusedAll {
        /// The sequence number of the last item refused.
        upto: u64,
        /// Why.
        reason: String,
    },
    /// Answers the `ChangeStores` with this number. It has a reason if the change was refused.
    StoresChanged(u64, Option<String>),
    /// Answers an `Echo`.
    Echo(u64),
    /// Refuses a `Status` request, with the reason.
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
        /// How many items that broker accepted in the missing range, matching or not.
        at_most: u64,
    },
    /// A broker that had accepted items has restarted, stayed out of reach, or been restored from a
    /// backup.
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
                 stayed out of reach, before all of them were known to have arrived, or its data \
                 folder was restored from a backup"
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
    /// The batch header: the items' origin and positions. It also gives the client's new cursor.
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
    /// The journal of the broker that accepted it, or a neighbour's copy of that.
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
