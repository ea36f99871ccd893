//! Messages for repair and for handing sessions over, and the [`Unicast`] envelope.
//!
//! A *hole* is a range of an origin's positions in which a subscriber may have missed items.
//! *Repair* fetches that range from the origin's journal, or from a session's buffer.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Migration;
use crate::{
    Batch, BatchHeader, BrokerId, Generation, Moment, PathStamp, Position, RecordId, SessionId,
    Timestamp,
};

/// An origin's id, name and start time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    /// The origin.
    pub origin: BrokerId,
    /// Its name.
    pub name: String,
    /// When it started. A later broker with its name is its successor.
    pub started: Timestamp,
}

/// Announces that a broker has accepted items, and so is an origin. It is flooded to all brokers,
/// which keep it after the origin has gone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    /// The broker.
    pub identity: Identity,
    /// The position at which its latest run started. With a data folder a broker is the same origin
    /// in each run, and this rises. Without one it is zero.
    pub run: Position,
    /// Its last position and how long ago it began a clean stop, if it has.
    pub end: Option<(Position, Duration)>,
    /// How long it has been out of the sender's reach.
    pub absent_for: Duration,
    /// How long ago the sender declared the origin lost, if it has.
    pub lost_for: Option<Duration>,
}

/// Asks an origin for its current position. A probe travels along the tree behind the asker's
/// filters, so the whole path has those filters by the time that it arrives. A [`ProbeReply`]
/// answers it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Probe {
    /// The origin.
    pub origin: BrokerId,
    /// Who asks.
    pub asker: BrokerId,
    /// Rises with each of the asker's probes.
    pub serial: u64,
    /// The stamp of the path that the probe has taken so far.
    pub path: PathStamp,
    /// How many links it has crossed.
    pub hops: u16,
}

/// Sessions that have resumed at one broker. It goes down the tree, and each broker that has an
/// earlier record of one answers with a [`Manifest`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claims {
    /// The broker at which they have resumed.
    pub claimant: BrokerId,
    /// How many links this has crossed.
    pub hops: u16,
    /// The sessions.
    pub sessions: Vec<(SessionId, Generation)>,
}

/// A message for one broker, which others pass on. It may be lost while the overlay changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Unicast {
    /// The sender.
    pub from: BrokerId,
    /// The broker that it is for.
    pub to: BrokerId,
    /// How many links it has crossed.
    pub hops: u16,
    /// The content.
    pub message: Message,
}

/// The content of a [`Unicast`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    /// A probe reply: an origin's answer to a [`Probe`].
    Mark(ProbeReply),
    /// Asks for items that were missed.
    Fetch(Fetch),
    /// Answers a [`Fetch`].
    Slice(Slice),
    /// Answers [`Claims`].
    Manifest(Box<Manifest>),
    /// Tells the broker that holds a session's old record that the client has its items up to these
    /// positions. With no positions, the whole record may be deleted.
    Release(RecordId, Option<Vec<(BrokerId, Position)>>),
    /// To an origin that is stopping: the sender needs nothing more of it.
    Settled,
    /// Asks for a `Report`.
    Survey,
    /// A [`Report`](crate::report::Report), as JSON so that it can gain fields freely.
    Report(String),
    /// Takes the number that is `Unknown` to brokers which know no kind after `Report`. They
    /// forward any later kind as this one, and the receiver ignores it.
    Illegible,
    /// To the coordinator: the round that it called, and the gain of the sender's best change, if
    /// it has one.
    Bid(u64, Option<f32>),
    /// From the coordinator: the receiver may change its replicas in this round.
    Turn(u64),
    /// To the coordinator: the sender has finished its turn in this round, and whether it changed
    /// anything.
    Done(u64, bool),
    /// Asks the receiver to be the target of a store's migration.
    Bequest(Box<Migration>),
    /// Answers the [`Migration`] with this serial: whether the sender of that may delete its store.
    Inherited(u64, bool),
    /// A kind from a later version.
    #[serde(other)]
    Unknown,
}

impl Message {
    /// Whether the message is routed along the tree. The others take a shortest path over all
    /// links.
    pub fn follows_tree(&self) -> bool {
        match self {
            // On the tree, these cannot be overtaken by the `Synced` that follows them.
            Self::Mark(_) | Self::Manifest(_) => true,
            // Managers' broadcasts arrive along the tree, so every broker on that path is new
            // enough to forward these.
            Self::Bid(..) | Self::Turn(_) | Self::Done(..) => true,
            Self::Bequest(_) | Self::Inherited(..) => true,
            _ => false,
        }
    }
}

/// A reading of an origin's monotonic clock. It is valid only within the run of the origin that
/// made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Reading {
    /// The position at which the run started.
    pub run: Position,
    /// The reading.
    pub moment: Moment,
}

/// An origin's answer to a [`Probe`]. After position `upto`, the probed path carries every item
/// that matches the asker's filters. Earlier items may have been filtered out on the way.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProbeReply {
    /// The serial of the probe that this answers.
    pub serial: u64,
    /// The path that the probe took.
    pub path: PathStamp,
    /// The origin's position when the probe arrived.
    pub upto: Position,
    /// The origin's clock when the probe arrived.
    pub clock: Reading,
}

/// Asks for an origin's items in a range, from its journal or from a session's buffer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fetch {
    /// The asker's number for it.
    pub id: u64,
    /// The origin whose items are wanted.
    pub origin: BrokerId,
    /// The range starts after this position.
    pub after: Position,
    /// The range ends with this position.
    pub upto: Position,
    /// The session record whose buffer to read. With none, the journal is read.
    pub record: Option<RecordId>,
    /// Items that the journal took before this reading of its own clock are not wanted.
    pub not_before: Option<Reading>,
    /// Only items that match one of these are wanted. With no list, all are.
    pub filters: Option<Vec<String>>,
}

/// The first part of what a [`Fetch`] asked for. The asker fetches the rest when it has room.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Slice {
    /// The id of the fetch that this answers.
    pub id: u64,
    /// The first part of the range, if the sender does not have it.
    pub missing: Option<Missing>,
    /// Apart from that, `entries` has every wanted item up to this position.
    pub upto: Position,
    /// The items, in order.
    pub entries: Vec<Entry>,
}

impl Slice {
    /// The memory that it takes in a queue.
    pub fn cost(&self) -> usize {
        size_of::<Self>() + self.entries.iter().map(|entry| entry.items.cost()).sum::<usize>()
    }
}

/// Items that a journal or a buffer does not have.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Missing {
    /// The position of the last missing item.
    pub upto: Position,
    /// An upper bound on their number. Positions jump at a restart, so it cannot be worked out from
    /// those.
    pub at_most: u64,
    /// They were all accepted at least this long ago.
    pub age: Duration,
}

/// One batch of a [`Slice`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// The batch header: the items' origin and positions.
    pub lot: BatchHeader,
    /// It was accepted at least this long ago.
    pub age: Duration,
    /// The items.
    pub items: Batch,
}

/// What a broker holds for a session that has resumed elsewhere.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// The session.
    pub session: SessionId,
    /// The generation that claimed it.
    pub generation: Generation,
    /// The generation that the sender's record is of.
    pub held_for: Generation,
    /// The sender's number for its record.
    pub record: RecordId,
    /// A digest of each subscription that the record buffered for, and its age when that stopped.
    pub subscriptions: Vec<(u64, Duration)>,
    /// How long ago it stopped buffering.
    pub age: Duration,
    /// The range that the buffer covers for each origin: after the first position, up to the
    /// second.
    pub ranges: Vec<(BrokerId, Position, Position)>,
    /// The origins for which the record has anything to pass to the client: items, holes or gaps.
    pub pending: Vec<BrokerId>,
}
