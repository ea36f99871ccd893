//! What clients did and saw. Times count from the start of the run, which in a replay is a little
//! before the script's zero.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use eddy_client::{Filter, Gap, ItemId, Source};
use eddy_protocol::file::FileId;
use eddy_protocol::frame::{Incomplete, SortKey};
use eddy_protocol::{RequestId, Timestamp};
use foldhash::HashMap;

use super::{Content, FileCall, Publication, RequestOptions};
use crate::oracle::Interest;

#[derive(Default)]
pub(crate) struct Record {
    /// In the order of publication.
    pub items: Vec<Published>,
    /// Each item's index in `items`.
    pub item_indices: HashMap<ItemId, usize>,
    pub subscriptions: Vec<Subscribed>,
    pub requests: Vec<Requested>,
    pub transfers: Vec<FileTransfer>,
    pub clients: Vec<ClientRecord>,
    pub failures: Vec<Failure>,
}

pub(crate) struct Published {
    pub id: ItemId,
    pub publication: Arc<Publication>,
    pub client: usize,
    pub at: Duration,
    /// What its client's wall clock read then.
    pub published: Timestamp,
    /// Which of its client's connections was open at the call, if any was.
    pub connection: Option<usize>,
    /// Whether a broker acknowledged or refused it.
    pub is_answered: bool,
    /// Whether the answer came on `connection`. If so, the item went to no other broker.
    pub was_sent_once: bool,
    /// The broker that acknowledged it, and when.
    pub accepted: Option<(usize, Duration)>,
    /// When its client left without waiting for the answer.
    pub abandoned: Option<Duration>,
}

#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub id: ItemId,
    pub at: Duration,
    pub source: Source,
    pub hops: u16,
    /// The broker that delivered it.
    pub broker: usize,
}

pub(crate) struct GapEvent {
    pub gap: Gap,
    pub at: Duration,
    /// How many items the subscription had received before it.
    pub position: usize,
}

pub(crate) struct Subscribed {
    pub client: usize,
    pub filter: Filter,
    pub with_history: bool,
    pub called: Duration,
    pub returned: Option<Duration>,
    pub ended: Option<Duration>,
    pub arrivals: Vec<Arrival>,
    pub gaps: Vec<GapEvent>,
}

pub(crate) struct Requested {
    pub id: RequestId,
    pub client: usize,
    pub filter: Filter,
    pub options: RequestOptions,
    pub began: Duration,
    pub arrivals: Vec<Arrival>,
    pub ended: Option<Ended>,
    /// When its client went away without waiting for the end.
    pub abandoned: Option<Duration>,
}

/// How an answer ended.
pub(crate) struct Ended {
    pub at: Duration,
    pub incomplete: Option<Incomplete>,
    /// How many brokers took part in it.
    pub brokers: usize,
}

/// A call about a file.
pub(crate) struct FileTransfer {
    pub client: usize,
    pub call: FileCall,
    pub began: Duration,
    /// How many of the file's bytes have been stored, or fetched.
    pub bytes: u64,
    /// The file that its search found, and when that had been put.
    pub found: Option<(FileId, Timestamp)>,
    /// When it ended, at which broker, and how.
    pub ended: Option<(Duration, usize, FileOutcome)>,
    /// When its client went away without waiting for the end.
    pub abandoned: Option<Duration>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum FileOutcome {
    /// Of a put or a removal.
    Done,
    /// With the put that has exactly the bytes which came, as an index in the record, if any has.
    Fetched {
        put: Option<usize>,
    },
    /// It is certain if the search was called complete.
    NotFound {
        is_certain: bool,
    },
    Failed(String),
}

impl FileTransfer {
    /// What was put, if it is a put.
    pub fn content(&self) -> Option<&Content> {
        let FileCall::Put(content) = &self.call else { return None };
        Some(content)
    }

    /// How long it took, if it is a download that has finished.
    pub fn download_time(&self) -> Option<Duration> {
        let Some((at, _, FileOutcome::Fetched { .. })) = self.ended else { return None };
        Some(at - self.began)
    }

    /// Why it failed, if it has.
    pub fn failure(&self) -> Option<String> {
        match &self.ended.as_ref()?.2 {
            FileOutcome::Failed(cause) => Some(cause.clone()),
            FileOutcome::NotFound { .. } => {
                Some(format!("no file {:?} was found", self.call.name()))
            }
            FileOutcome::Done | FileOutcome::Fetched { .. } => None,
        }
    }
}

/// A call that returned an error.
pub(crate) struct Failure {
    pub client: usize,
    pub cause: String,
    /// Whether a broker refused items that had been published, as it does when its disk is full.
    pub is_refused_item: bool,
}

#[derive(Clone, Default)]
pub(crate) struct ClientRecord {
    pub connections: Vec<Connection>,
    /// Whether it is waiting for a broker to connect, to acknowledge, or to answer.
    pub is_busy: bool,
    /// Whether it has calls that are not made, or items that are not acknowledged.
    pub has_calls_left: bool,
}

/// One connection to a broker, for as long as it worked.
#[derive(Clone, Copy)]
pub(crate) struct Connection {
    pub broker: usize,
    /// When the client was told to attach there, if the connection began as a hand-over.
    pub hand_over_began: Option<Duration>,
    pub from: Duration,
    /// `Duration::MAX` while it lasts.
    pub to: Duration,
}

impl Record {
    pub fn new(clients: usize) -> Self {
        Self { clients: vec![ClientRecord::default(); clients], ..Self::default() }
    }

    pub fn item(&self, id: ItemId) -> Option<&Published> {
        Some(&self.items[*self.item_indices.get(&id)?])
    }

    pub fn is_idle(&self) -> bool {
        self.clients.iter().all(|client| !client.is_busy)
    }
}

impl Published {
    pub fn sort_key(&self) -> SortKey {
        SortKey { published: self.published, id: self.id }
    }

    /// Whether the oracle takes it for a match.
    pub fn matches(&self, interest: Interest) -> bool {
        self.publication.topic.is_some_and(|topic| interest.matches(topic))
    }
}

impl Requested {
    /// Whether its answer has as many items as it may.
    pub fn is_full(&self) -> bool {
        self.options.most_items().is_some_and(|most| self.arrivals.len() as u64 >= most)
    }

    pub fn is_complete(&self) -> bool {
        self.ended.as_ref().is_some_and(|ended| ended.incomplete.is_none())
    }
}

impl ClientRecord {
    pub fn is_connected(&self) -> bool {
        self.connections.last().is_some_and(|last| last.to == Duration::MAX)
    }

    /// The time from the end of each connection to the start of the next. If there is no next, it
    /// ends at `Duration::MAX`.
    pub fn absences(&self) -> impl Iterator<Item = Range<Duration>> {
        let returns = self.connections.iter().skip(1).map(|next| next.from).chain([Duration::MAX]);
        let absences = self.connections.iter().zip(returns).map(|(last, back)| last.to..back);
        absences.filter(|absence| absence.start < Duration::MAX)
    }
}
