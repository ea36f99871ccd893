//! What the core asks of its storage, and what it gets back. All of it is plain data: the server
//! carries it out on threads of its own, and the simulator on its virtual clock.

mod files;
mod groups;
mod retractions;
mod search;
mod store;

use std::ops::Range;
use std::time::Duration;

use eddy_protocol::frame::{Absence, Bundle, Forget, Identity, Notice, Statement};
use eddy_protocol::{
    Batch, BatchHeader, BrokerId, Generation, Position, SessionId, SubscriptionId, Timestamp,
};
use serde::{Deserialize, Serialize};

pub(crate) use self::files::SavedFiles;
pub use self::files::{FileChange, FileOutcome, FileTask, ReadFailure};
pub(crate) use self::groups::{GroupRow, GroupWrite, JobItem, JobRead, JobStart, JobsFound};
pub(crate) use self::retractions::{Retracted, RetractionRow, RetractionSet};
pub use self::search::{Found, Search};
pub(crate) use self::search::{Outcome, Progress, Scan, Task};
pub(crate) use self::store::{Extent, Part, StoreId, StoreLimits, StoreRow, StoreWrite};

/// Changes that take effect together or not at all. One is under way at a time, and the next gathers
/// all that comes meanwhile, so the cost of a sync is shared.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Commit {
    pub(crate) journal: Vec<JournalRow>,
    /// The journal's rows up to here are deleted.
    pub(crate) floor: Option<Floor>,
    /// The journal's rows in this range are deleted. Their commit failed, but may have reached the disk.
    pub(crate) refused: Option<Range<Position>>,
    /// All the skipped ranges, if any has changed.
    pub(crate) skipped: Option<Vec<Skipped>>,
    pub(crate) stores: Vec<StoreWrite>,
    pub(crate) removed_stores: Vec<StoreId>,
    pub(crate) checkpoint: Option<Checkpoint>,
    pub(crate) remembered: Option<Remembered>,
    /// The carried requests and answers that have changed, by their ids. `None` removes a row.
    pub(crate) bundles: Vec<(u64, Option<BundleRow>)>,
    /// The retractions that are new or forgotten, by their serials. New ones also apply to the rows of the journal and
    /// of the sessions' buffer.
    pub(crate) retractions: Vec<(u64, Option<RetractionRow>)>,
    pub(crate) groups: Vec<GroupWrite>,
}

/// The state of each store that a commit has changed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Committed(pub(crate) Vec<(StoreId, Extent)>);

/// The positions between the last that the folder has of one run, and the start of the next run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Skipped {
    /// The position at which the run before it started.
    pub run: Position,
    pub range: Range<Position>,
    /// When the next run started.
    pub ended: Timestamp,
    pub usage: Usage,
}

/// Whether a skipped range had items, as it does if the folder was restored from a backup.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Usage {
    /// Nothing suggests that it had.
    Unused,
    /// The folder is a copy, and nothing shows whether the original went on.
    Doubtful,
    /// Somebody has heard of a position inside it, or the folder is from a backup of a running broker.
    Lost,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct JournalRow {
    pub header: BatchHeader,
    pub accepted: Timestamp,
    pub items: Batch,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
/// The last position that the journal has dropped, when that was accepted, and how many items it
/// has dropped in all.
pub(crate) struct Floor {
    pub upto: Position,
    pub accepted: Timestamp,
    pub items: u64,
}

/// The other brokers that this one knows of, which a restart must not make it forget.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Remembered {
    /// The time from which the ages below count back.
    pub saved: Timestamp,
    pub present: Vec<Absence>,
    pub absent: Vec<Absence>,
    /// What the absent brokers' stores were last known to have, or to be meant to.
    pub statements: Vec<Statement>,
    pub forgotten: Vec<(u64, Forget)>,
    /// The other origins' notices, at a broker with stores. They have a row of their own.
    #[serde(skip)]
    pub notices: Vec<Notice>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BundleRow {
    /// The time from which its lifetime counts.
    pub saved: Timestamp,
    pub bundle: Bundle,
}

/// The changes to detached sessions and their buffer since the last one. `None` removes a row.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Checkpoint {
    pub sessions: Vec<(u64, Option<SessionRow>)>,
    pub buffered: Vec<(u64, Option<BufferedRow>)>,
    /// How far each origin's live items had come.
    pub origins: Vec<(BrokerId, Position)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SessionRow {
    pub id: SessionId,
    pub generation: Generation,
    pub expires: Timestamp,
    pub subscriptions: Vec<(SubscriptionId, String, Timestamp)>,
    /// For a record that has been handed over: when, and its subscriptions' digests.
    pub frozen: Option<(Timestamp, Vec<(u64, Duration)>)>,
    pub spans: Vec<Span>,
}

/// The range of one origin's positions for which the saved buffer has all that a session wants.
/// With no `upto`, it ends at the origin's position in the checkpoint. For an origin that has no
/// span, the range starts at the beginning.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub origin: BrokerId,
    pub after: Position,
    pub upto: Option<Position>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BufferedRow {
    pub header: BatchHeader,
    pub hops: u16,
    pub seen: Timestamp,
    pub items: Batch,
}

/// What a broker with a data folder starts from.
#[derive(Clone, Debug)]
pub struct Recovered {
    pub(crate) identity: Identity,
    /// Beyond every position, and every other number, that an earlier run has used.
    pub(crate) start: Position,
    pub(crate) floor: Floor,
    pub(crate) journal: Vec<JournalRow>,
    pub(crate) skipped: Vec<Skipped>,
    pub(crate) stores: Vec<(StoreId, StoreRow, Extent)>,
    pub(crate) checkpoint: Checkpoint,
    pub(crate) remembered: Remembered,
    /// Each file, with the pieces of it that are here.
    pub(crate) files: SavedFiles,
    pub(crate) retractions: Vec<(u64, Option<RetractionRow>)>,
    pub(crate) groups: Vec<GroupWrite>,
    pub(crate) bundles: Vec<(u64, Option<BundleRow>)>,
}

impl Recovered {
    /// The broker's name.
    pub fn name(&self) -> &str {
        &self.identity.name
    }
}
