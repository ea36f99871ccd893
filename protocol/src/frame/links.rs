//! Frames that fit flows to their paths: timing, and fetches that are answered as a stream.
//!
//! These types are plumbing between Eddy's own crates, and may change in any release.

use serde::{Deserialize, Serialize};

use super::{Fetch, Slice};
use crate::{BrokerId, Moment, Position};

/// Measures a connection's delay, and says how much has arrived. It also serves as a heartbeat.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Timing {
    /// About how many bytes the sender has sent. It rises with each timing frame.
    pub offset: u64,
    /// The sender's clock.
    pub sent: Moment,
    /// Whether to echo it at once. Otherwise the next heartbeat does.
    pub wants_reply: bool,
    /// Whether it may have had to wait behind items.
    pub is_queued: bool,
    /// The offset of the last timing frame that the sender has received, and the sender's clock then.
    pub echo: Option<(u64, Moment)>,
}

/// A unicast message about a *fetch stream*, in which a holder sends slice after slice under credit.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StreamFrame {
    /// The sender.
    pub from: BrokerId,
    /// The broker that it is for.
    pub to: BrokerId,
    /// How many links it has crossed.
    pub hops: u16,
    /// The content.
    pub message: StreamMessage,
}

/// The content of a [`StreamFrame`]. A stream has the id of the fetch that opened it.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum StreamMessage {
    /// To the holder: opens a stream, or gives it credit. One that gives no more credit is answered with
    /// an empty part, which shows whether any were lost.
    Pull {
        /// What the asker has yet to receive.
        fetch: Fetch,
        /// The bytes of items that it has received.
        received: u64,
        /// The holder may start another slice while it has sent fewer than this.
        limit: u64,
    },
    /// To the asker.
    Part(StreamPart),
    /// To the holder: nothing more is wanted of the stream with this id.
    Stop(u64),
}

/// A slice of a stream, or a piece of one.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StreamPart {
    /// Where the part before it ended.
    pub after: Position,
    /// Whether it starts where the stream does, and so would also answer a plain fetch.
    pub is_first: bool,
    /// Whether the stream ends with it.
    pub is_last: bool,
    /// The items. Only a first part reports missing ones.
    pub slice: Slice,
}

impl Slice {
    /// The size of its items, which is what it takes of a stream's credit.
    #[doc(hidden)]
    pub fn item_bytes(&self) -> usize {
        self.entries.iter().map(|entry| entry.items.bytes().len()).sum()
    }
}
