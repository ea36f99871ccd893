//! Frames between linked brokers, apart from requests.

use serde::{Deserialize, Serialize};

use super::{Advertisement, Broadcast, Claims, Notice, Probe, Unicast};
use crate::{Batch, BatchHeader, BrokerId, FilterId, PathContinuity, Position, Timestamp};

/// Between two brokers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Peer {
    /// Confirms this connection as the link. The broker with the lower id sends it once it has both
    /// hellos, so that two brokers which dial each other keep the same one of their two
    /// connections.
    Linked,
    /// One broker's link state, flooded to all.
    State(LinkState),
    /// Asks the receiver to forward the items that match a filter.
    AddFilter {
        /// The sender's number for it.
        id: FilterId,
        /// Its text.
        filter: String,
    },
    /// Withdraws one filter.
    RemoveFilter(FilterId),
    /// Withdraws all filters: for the sender, the link has left the tree.
    ClearFilters,
    /// Asks for a `Synced` once every broker on the receiver's side of the link has the filters
    /// sent so far.
    Sync(u64),
    /// Answers each `Sync` up to this number.
    Synced(u64),
    /// Live items.
    Publications(Publications),
    /// Says that every wanted item of an origin, up to a position, has been sent down this path.
    Watermark {
        /// The origin.
        origin: BrokerId,
        /// The position.
        upto: Position,
        /// The path that the watermark has taken, and from which position that has dropped nothing.
        trail: PathContinuity,
    },
    /// Announces an origin, or a change in its state.
    Notice(Notice),
    /// Asks an origin for the position after which a path delivers every wanted item.
    Probe(Probe),
    /// Announces sessions that have resumed at a broker.
    Claims(Claims),
    /// A unicast message, for one broker.
    Letter(Unicast),
    /// A broadcast message, for the brokers that subscribe to its topic.
    Bulletin(Broadcast),
    /// A kind from a later version.
    #[serde(other)]
    Unknown,
}

/// A broker and its links. From these, all brokers derive the same tree.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LinkState {
    /// The broker.
    pub id: BrokerId,
    /// Rises with each change, so that the newest state wins.
    pub revision: u64,
    /// Its name.
    pub name: String,
    /// When it started. Of two brokers with one name, the older keeps it.
    pub started: Timestamp,
    /// The broker with the highest priority is the tree's root.
    pub priority: i64,
    /// The brokers that it has links with.
    pub neighbours: Vec<Neighbour>,
    /// Its stores.
    pub stores: Vec<Advertisement>,
}

/// One end's view of a link.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Neighbour {
    /// The other end.
    pub id: BrokerId,
    /// What using the link costs. The higher of the two ends' figures counts.
    pub cost: u32,
}

/// Live items on their way down the tree.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Publications {
    /// The batch header: the items' origin and positions.
    pub lot: BatchHeader,
    /// The path that the items have taken, and from which position that has dropped nothing.
    pub trail: PathContinuity,
    /// How many links they have crossed, this one included.
    pub hops: u16,
    /// The items.
    #[serde(skip)]
    pub items: Batch,
}
