//! Requests for past items, and their responses. Each hop is the same conversation: one end opens
//! the request and grants credit, and the other responds and then ends it.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Source, SourceRoute};
use crate::{Batch, IdRun, RequestId, Timestamp};

/// About a request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// A client asks its broker.
    Ask(RequestId, Query),
    /// A broker forwards a request to its neighbour on the tree.
    Forward {
        /// The request.
        id: RequestId,
        /// What it wants.
        query: Query,
        /// A digest of the sender's tree. If the receiver's differs, brokers may be missed.
        tree: u64,
        /// The ids of the items that brokers nearer the requester have sent already (the thesis's
        /// APID list).
        answered: Vec<IdRun>,
    },
    /// Matching items.
    Respond(RequestId, Responses),
    /// The asker has room for so many more bytes of responses.
    Credit(RequestId, usize),
    /// The asker wants no more.
    Cancel(RequestId),
    /// Nothing more will come.
    End(RequestId, Ending),
    /// A broker forwards a request to the next broker on a source route to a store.
    Seek {
        /// The request's id on this hop.
        id: RequestId,
        /// What it wants.
        query: Query,
        /// The source route from the receiver onward.
        errand: Box<SourceRoute>,
        /// The ids of the items that have been sent already, as in `Forward`.
        answered: Vec<IdRun>,
    },
    /// A kind from a later version.
    #[serde(other)]
    Unknown,
}

impl Request {
    /// The credit that each request starts with, on each hop.
    pub const WINDOW_BYTES: usize = 512 << 10;
}

/// What a request wants.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Query {
    /// The filter's text.
    pub filter: String,
    /// How far to go. With none, the client's broker decides.
    pub reach: Option<Reach>,
    /// Leave out items published before this.
    pub since: Option<Timestamp>,
    /// Stop after so many items.
    pub limit: Option<u64>,
    /// The asker joins the answer to a subscription, so the end must not overtake live items.
    pub joins_live: bool,
    /// Makes this a *first request*: only the latest matching item is wanted, from the first cache
    /// or store on the way that has any.
    pub first: bool,
    /// The asker is a store that is backfilling, or checking a migration. It drops duplicates
    /// itself.
    pub fills: bool,
}

impl Query {
    /// Makes it fit for a broker that knows no summaries, by asking every cache instead. This is plumbing
    /// between Eddy's own crates.
    #[doc(hidden)]
    pub fn avoid_summaries(&mut self) {
        if self.reach == Some(Reach::Summary) {
            self.reach = Some(Reach::Flood);
        }
    }
}

/// Which brokers a request visits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reach {
    /// Those on the way to subscribers whose filters overlap the request's (the thesis's SUB).
    Subscribed,
    /// All of them (FLD).
    Flood,
    /// All of them, and their journals as well as their caches.
    All,
    /// Those whose caches say that they may hold matches, nearest first. A broker of the first release
    /// is asked as by `Flood`.
    Summary,
}

/// Items in answer to a request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Responses {
    /// Where they were held.
    pub source: Source,
    /// How many links they have crossed.
    pub hops: u16,
    /// The items.
    #[serde(skip)]
    pub items: Batch,
}

/// How a request ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ending {
    /// Why items may be missing, if any may.
    pub incomplete: Option<Incomplete>,
    /// How many brokers are known to have answered.
    pub brokers: u32,
}

/// Why an answer may lack items that the brokers within its reach hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Incomplete {
    /// Time ran out.
    TimedOut,
    /// A connection that the request used went down.
    ConnectionLost,
    /// The tree changed while the request was on its way.
    OverlayChanged,
    /// The answer is too large to keep free of duplicates.
    TooManyIds,
    /// The history is too large to sort.
    TooMuchHistory,
    /// A broker would not take the request, for this reason.
    Refused(String),
    /// A store is out of reach, or nobody within reach has a range of items that a store is meant to
    /// keep. The text names the store or the range.
    Missing(String),
    /// A reason from a later version.
    #[serde(other)]
    Unknown,
}

impl fmt::Display for Incomplete {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::TimedOut => "time ran out before the whole answer had been read",
            Self::ConnectionLost => "a connection went down before its broker had answered",
            Self::OverlayChanged => "the overlay changed during the request; ask again",
            Self::TooManyIds => {
                "the answer outgrew a broker's request.remembered_runs; ask for less at a time"
            }
            Self::TooMuchHistory => "the history is too large to sort; ask for less of it",
            Self::Refused(reason) => return write!(formatter, "a broker refused: {reason:?}"),
            Self::Missing(what) => {
                return formatter.write_str(&what.replace(char::is_control, " "));
            }
            Self::Unknown => "a broker gave a reason that this version does not know",
        })
    }
}
