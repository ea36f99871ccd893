//! What linked brokers say to each other, apart from requests.

use serde::{Deserialize, Serialize};

use super::{Advertisement, Broadcast, Claims, Notice, Probe, Unicast};
use crate::{Batch, BatchHeader, BrokerId, FilterId, PathContinuity, Position, Timestamp};

/// Between two brokers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Peer {
    /// This connection is the link. The broker with the lower id says so, once it has both hellos,
    /// so that two brokers which dial each other keep the same one of their two connections.
    Linked,
    /// What one broker says of itself, flooded to all.
    State(LinkState),
    /// Send me what matches this filter.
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
    /// Answer with `Synced` once every broker on your side has the filters sent so far.
    Sync(u64),
    /// Answers each `Sync` up to this number.
    Synced(u64),
    /// Live items.
    Publications(Publications),
    /// All that is wanted of an origin's items up to a position has come down this path.
    Watermark {
        /// The origin.
        origin: BrokerId,
        /// The position.
        upto: Position,
        /// The way that it has come.
        trail: PathContinuity,
    },
    /// Word of an origin.
    Notice(Notice),
    /// Asks an origin from where on a path can be trusted.
    Probe(Probe),
    /// Sessions have resumed.
    Claims(Claims),
    /// A message for one broker.
    Letter(Unicast),
    /// A message for the brokers that subscribe to it.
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
    /// The broker with the highest is the tree's root.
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
    /// Who accepted them, and where they stand.
    pub lot: BatchHeader,
    /// The way that they have come.
    pub trail: PathContinuity,
    /// How many links they have crossed, this one included.
    pub hops: u16,
    /// The items.
    #[serde(skip)]
    pub items: Batch,
}
