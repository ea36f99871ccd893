//! Eddy's wire protocol: ids, items, frames and the codec.
//!
//! Brokers and the client SDK share these types. `docs/protocol.md` specifies the bytes.

mod access;
#[doc(hidden)]
pub mod backup;
mod batch;
mod codec;
mod coverage;
mod dial;
mod encoding;
#[doc(hidden)]
pub mod file;
mod flow;
pub mod frame;
mod id_set;
mod ids;
mod item;
#[doc(hidden)]
pub mod latest;
#[doc(hidden)]
pub mod mqtt;
mod path;
mod position;
mod receive_window;
mod refusal;
pub mod report;
pub mod status;
mod summary;
mod time;
pub mod transport;
mod wire;

pub use access::{AccessToken, TokenHash};
pub use batch::{Batch, BatchBuilder, Selection};
pub use codec::{Codec, CodecError};
#[doc(hidden)]
pub use coverage::{Coverage, Ranges};
pub use encoding::{seal, unseal};
pub use flow::{Heartbeat, Window};
pub use frame::Frame;
pub use id_set::{IdRun, IdSet};
pub use ids::{
    BrokerId, FilterDigest, FilterId, Generation, ItemId, PublisherId, RecordId, RequestId, Secret,
    SessionId, SubscriptionId,
};
pub use item::{ItemError, ItemRef, Limits};
#[doc(hidden)]
pub use path::{Path, Urgency};
pub use position::{BatchHeader, Cursor, PathContinuity, PathStamp, Position};
#[doc(hidden)]
pub use receive_window::{ReceiveWindow, WindowMemory};
pub use refusal::Refusal;
#[doc(hidden)]
pub use summary::Summary;
pub use time::{Clock, Moment, Now, Timestamp};
pub use wire::{Progress, Wire};

/// Earlier names of these types, kept so that code written against them still compiles.
pub use self::{BatchHeader as Lot, PathContinuity as Trail};

/// The newest protocol version that this build speaks.
pub const VERSION: u16 = 1;

/// The oldest protocol version that this build speaks.
pub const OLDEST_VERSION: u16 = 1;

/// Where a broker listens, and clients look, unless told otherwise.
pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7440";
