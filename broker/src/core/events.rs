//! What one subsystem tells those after it.
//!
//! A subsystem may call only those before it. To reach a later one it raises an event, and
//! `dispatch` hands that on once the present step has returned.

use eddy_protocol::frame::{Close, Fetch, ProbeReply, RetentionLimits, Slice};
use eddy_protocol::{Batch, BatchHeader, BrokerId, Moment, RecordId};

use super::disk::{Extent, StoreId};
use super::ids::{ConnectionId, PositionRange, Subscriber};

pub enum Event {
    /// `record` is the session record that used the connection, if a client or a consumer did. `bytes` are
    /// those that it had sent and received.
    ConnectionClosed {
        connection: ConnectionId,
        record: Option<RecordId>,
        reason: Close,
        bytes: [u64; 2],
    },
    /// A session's reader is too slow, and has stopped holding publishers back.
    ReaderLagging(RecordId),

    /// A connection has become a link to another broker.
    LinkUp(ConnectionId),
    /// The spanning tree has been derived anew.
    TreeChanged {
        /// Whether a broker has come within reach.
        has_grown: bool,
        /// The links that have joined the tree (`true`), and then those that have left it.
        links: Vec<(ConnectionId, bool)>,
    },

    /// Every broker on the tree has acknowledged what was sent before this waiter began to wait.
    RoundAcknowledged(RoundWaiter),

    /// A batch that had to wait has passed the accept gate.
    Accepted(Accepted),
    /// The accept gate has refused a publisher's items up to a sequence number.
    Refused { publisher: ConnectionId, upto: u64, reason: String },
    /// This broker's copy of an origin's live stream has skipped a range.
    ItemsMissed { origin: BrokerId, range: PositionRange },
    /// An origin has answered a probe. Live items after `missed` will arrive in full.
    ProbeAnswered { origin: BrokerId, reply: ProbeReply, missed: PositionRange },
    /// A new origin is known, or a known one has restarted or begun to stop.
    OriginAnnounced,
    /// An origin is given up: nothing more will come from it, or from its journal.
    OriginLost(BrokerId),
    /// An origin was given up so long ago that no session can ask about it.
    OriginForgotten(BrokerId),
    /// An operator has said, at a time, to give up what is missing of the brokers with a name.
    BrokerForgotten { name: String, given: Moment },
    /// A consumer's fetch is over. It has no slice if the broker that was asked has gone out of reach.
    Fetched { consumer: ConnectionId, from: BrokerId, fetch: Fetch, slice: Option<Slice> },

    /// A commit that changed a store is done.
    Committed(StoreId, Extent),
    /// A commit has failed, and will be tried again.
    CommitFailed,

    /// A copy that the manager was fetching could not be completed, and has been removed.
    CopyFailed { filter: String, cause: String },
    /// A store has caught up with one that wants to migrate to it, or has failed to.
    MigrationChecked { store: StoreId, migration: InboundMigration, has_all_items: bool },
}

/// Who waits for the whole tree to acknowledge a round of filter changes.
#[derive(Clone, Copy)]
pub enum RoundWaiter {
    /// A subscription, which is then confirmed.
    Subscriber(Subscriber),
    /// A resuming session, for its filters.
    Filters(RecordId),
    /// A resuming session, for its claim.
    Claim(RecordId),
    /// This broker, for its notice as an origin.
    Announcement,
}

/// A publisher's batch that has its positions, and may be forwarded and acknowledged.
pub struct Accepted {
    pub publisher: ConnectionId,
    pub header: BatchHeader,
    pub items: Batch,
}

/// Another broker's request that a store here take the place of one of its own.
#[derive(Clone, Copy)]
pub struct InboundMigration {
    pub from: BrokerId,
    /// That broker's number for the migration.
    pub serial: u64,
    /// The limits of the store that wants to leave.
    pub limits: RetentionLimits,
}
