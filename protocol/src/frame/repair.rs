//! What brokers say to find holes and fill them, and to hand a session over.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Migration;
use crate::{
    Batch, BatchHeader, BrokerId, Generation, Moment, PathStamp, Position, RecordId, SessionId,
    Timestamp,
};

/// Who an origin is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    /// The origin.
    pub origin: BrokerId,
    /// Its name.
    pub name: String,
    /// When it started. A later broker with its name is its successor.
    pub started: Timestamp,
}

/// Word that a broker has accepted items. It is flooded, and outlives the broker.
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
    /// How long ago the sender gave it up, if it has.
    pub lost_for: Option<Duration>,
}

/// Goes up the tree to an origin, behind the asker's filters. A [`ProbeReply`] answers it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Probe {
    /// The origin.
    pub origin: BrokerId,
    /// Who asks.
    pub asker: BrokerId,
    /// Rises with each of the asker's probes.
    pub serial: u64,
    /// The path so far.
    pub path: PathStamp,
    /// How many links it has crossed.
    pub hops: u16,
}

/// Sessions that have resumed at one broker. It goes down the tree, and each broker that has an
/// earlier record of one answers with a [`Manifest`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claims {
    /// Where they have resumed.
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
    /// What it says.
    pub message: Message,
}

/// What a [`Unicast`] says.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    /// From an origin, in answer to a [`Probe`].
    Mark(ProbeReply),
    /// Asks for items that were missed.
    Fetch(Fetch),
    /// Answers a [`Fetch`].
    Slice(Slice),
    /// Answers [`Claims`].
    Manifest(Box<Manifest>),
    /// The client has what a record holds up to these positions. With none, the record may go.
    Release(RecordId, Option<Vec<(BrokerId, Position)>>),
    /// To an origin that is stopping: the sender needs nothing more of it.
    Settled,
    /// Asks for a `Report`.
    Survey,
    /// A [`Report`](crate::report::Report), as JSON so that it can gain fields freely.
    Report(String),
    /// What a broker that knows none of the kinds below makes of them, when it passes a letter on.
    Illegible,
    /// To the chair: the round of its call, and what the sender's best change would gain.
    Bid(u64, Option<f32>),
    /// From the chair: the receiver may change its copies in this round.
    Turn(u64),
    /// To the chair: the round's turn is over, and whether it changed anything.
    Done(u64, bool),
    /// Asks the receiver to take a store over.
    Bequest(Box<Migration>),
    /// Answers the bequest with this serial: whether the store may go.
    Inherited(u64, bool),
    /// A kind from a later version.
    #[serde(other)]
    Unknown,
}

impl Message {
    /// Whether it goes along the tree. The others take a shortest path over all links.
    pub fn follows_tree(&self) -> bool {
        match self {
            // There they stay ahead of the `Synced` that follows them.
            Self::Mark(_) | Self::Manifest(_) => true,
            // Managers' bulletins come that way, so no broker on it is too old to pass these on.
            Self::Bid(..) | Self::Turn(_) | Self::Done(..) => true,
            Self::Bequest(_) | Self::Inherited(..) => true,
            _ => false,
        }
    }
}

/// A reading of an origin's monotonic clock, which means nothing to another of its runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Reading {
    /// The position at which the run started.
    pub run: Position,
    /// The reading.
    pub moment: Moment,
}

/// An origin's word that what comes down a path after a position has met the asker's filters.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProbeReply {
    /// The probe's.
    pub serial: u64,
    /// The path that the probe took.
    pub path: PathStamp,
    /// The origin's position when it came.
    pub upto: Position,
    /// The origin's clock then.
    pub clock: Reading,
}

/// Asks for an origin's items in a range, from its journal or from a session's buffer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fetch {
    /// The asker's number for it.
    pub id: u64,
    /// Whose items.
    pub origin: BrokerId,
    /// The range starts after this position.
    pub after: Position,
    /// It ends with this one.
    pub upto: Position,
    /// The record whose buffer to read. With none, the journal.
    pub record: Option<RecordId>,
    /// Items that the journal took before this reading of its own clock are not wanted.
    pub not_before: Option<Reading>,
    /// Only items that match one of these are wanted. With no list, all are.
    pub filters: Option<Vec<String>>,
}

/// The start of what a [`Fetch`] asked for. The asker fetches the rest when it has room.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Slice {
    /// The fetch's.
    pub id: u64,
    /// The start of the range is not to be had here.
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
    /// The position of the last.
    pub upto: Position,
    /// They are no more than this many. Positions leap at a restart, so they do not say.
    pub at_most: u64,
    /// They were all accepted at least this long ago.
    pub age: Duration,
}

/// One batch of a [`Slice`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// Where it stands.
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
    /// For each origin, the buffer starts after one position and ends with another.
    pub ranges: Vec<(BrokerId, Position, Position)>,
    /// The origins of which it has anything for the client: items, holes or gaps.
    pub pending: Vec<BrokerId>,
}
