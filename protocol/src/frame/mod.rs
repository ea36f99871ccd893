//! Every kind of frame that a connection can carry.
//!
//! A variant's position is its number on the wire. These enums are closed: a new kind of frame is an
//! `Extension`, as `CONTRIBUTING.md` describes.

mod apps;
mod bundles;
mod caching;
mod client;
mod copies;
mod files;
#[doc(hidden)]
pub mod groups;
mod handshake;
mod links;
mod management;
mod open;
mod past;
mod peer;
mod repair;
mod request;
mod split;
mod store;

#[doc(hidden)]
pub use apps::{
    AppPeer, Command, Cut, FromApp, Reply, Retraction, Routed, RoutedMessage, SubscriberSearch,
    ToApp,
};
#[doc(hidden)]
pub use bundles::{Bundle, BundleKey, Forwarding, Question, Transfer};
#[doc(hidden)]
pub use caching::{CacheSignal, Noted, PathNotes, Popularity};
pub use client::{Deliveries, FromClient, Loss, Resume, Source, Target, ToClient};
#[doc(hidden)]
pub use copies::{CopyList, CopyPart};
#[doc(hidden)]
pub use files::{Cached, FileFrame, Want};
pub use handshake::{Close, CloseCode, Hello, Role, Welcome};
#[doc(hidden)]
pub use links::{StreamFrame, StreamMessage, StreamPart, Timing};
pub use management::{
    Broadcast, BroadcastBody, HitRates, Migration, Replica, ReplicaReport, RetentionLimits,
};
#[doc(hidden)]
pub use open::{AnyFrame, Capabilities, Extension};
pub use past::Order;
#[doc(hidden)]
pub use past::{
    Absence, Ask, Forget, HistoryAsk, Holding, Paging, Scope, Scoped, SortKey, Statement,
};
pub use peer::{LinkState, Neighbour, Peer, Publications};
pub use repair::{
    Claims, Entry, Fetch, Identity, Manifest, Message, Missing, Notice, Probe, ProbeReply, Reading,
    Slice, Unicast,
};
pub use request::{Ending, Incomplete, Query, Reach, Request, Responses};
use serde::{Deserialize, Serialize};
pub use store::{Advertisement, SourceRoute, StoreChange, StoreSpec};

/// Earlier names of these types, kept so that code written against them still compiles.
pub use self::{
    Broadcast as Bulletin, BroadcastBody as News, HitRates as Chances, Migration as Bequest,
    ProbeReply as Mark, ReplicaReport as Stock, RetentionLimits as Keeping, SourceRoute as Errand,
    Unicast as Letter,
};
use crate::Batch;

/// One frame. Nothing in it is recursive, since the decoder has no limit on depth. Frames are
/// moved from queue to queue, so what is both large and rare is boxed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Frame {
    /// The first frame from a client, and from both ends of a link.
    Hello(Hello),
    /// The last frame on a connection, with the reason.
    Close(Close),
    /// A heartbeat, sent when the connection is otherwise idle. It is not answered.
    Ping,
    /// Returns flow-control credit: the sender of this frame has room for this many more bytes of
    /// live items.
    Credit(usize),
    /// From a client to its broker.
    FromClient(FromClient),
    /// From a broker to its client.
    ToClient(ToClient),
    /// Between two brokers.
    Peer(Peer),
    /// About a request, on any connection.
    Request(Request),
    /// A kind from a later version. It is ignored.
    #[serde(other)]
    Unknown,
}

impl Frame {
    /// The items that the frame carries. They follow its other fields, as they are.
    pub fn items(&self) -> Option<&Batch> {
        match self {
            Self::FromClient(FromClient::Publish { items, .. })
            | Self::ToClient(ToClient::Deliver(Deliveries { items, .. }))
            | Self::Peer(Peer::Publications(Publications { items, .. }))
            | Self::Request(Request::Respond(_, Responses { items, .. })) => Some(items),
            _ => None,
        }
    }

    pub(crate) fn items_mut(&mut self) -> Option<&mut Batch> {
        match self {
            Self::FromClient(FromClient::Publish { items, .. })
            | Self::ToClient(ToClient::Deliver(Deliveries { items, .. }))
            | Self::Peer(Peer::Publications(Publications { items, .. }))
            | Self::Request(Request::Respond(_, Responses { items, .. })) => Some(items),
            _ => None,
        }
    }

    /// The bytes that the frame counts for in a queue or a [`Window`](crate::Window). Control
    /// frames count for nothing.
    pub fn cost(&self) -> usize {
        match self {
            Self::ToClient(ToClient::Deliver(deliveries)) => deliveries.cost(),
            Self::Peer(Peer::Letter(Unicast { message: Message::Slice(slice), .. })) => {
                slice.cost()
            }
            other => other.items().map_or(0, Batch::cost),
        }
    }
}

macro_rules! frame_from {
    ($($group:ident),+) => {$(
        impl From<$group> for Frame {
            fn from(frame: $group) -> Self {
                Self::$group(frame)
            }
        }
    )+};
}
frame_from!(Hello, Close, FromClient, ToClient, Peer, Request);
