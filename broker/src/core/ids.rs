//! Small types that several subsystems share.

use std::ops::Range;

use eddy_protocol::{Position, RecordId, SubscriptionId};

/// A connection, as the core and its driver know it. Numbers are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

/// One subscription of one session record.
pub type Subscriber = (RecordId, SubscriptionId);

/// The positions of one origin after `start`, up to and including `end`. So `contains(&p)` says
/// whether it has the item that follows position `p`.
pub type PositionRange = Range<Position>;

/// A client that waits for a change of stores, and its own number for that change.
pub type StoreWaiter = (ConnectionId, u64);

/// The broker that a slice is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fetcher {
    pub broker: eddy_protocol::BrokerId,
    /// Whether the slice is to be the next part of a stream, and not the answer to a plain fetch.
    pub is_streamed: bool,
}
