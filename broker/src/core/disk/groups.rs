//! What is saved of a group, and how it reads its jobs from its store.

use eddy_protocol::{Batch, Ranges, Timestamp};
use serde::{Deserialize, Serialize};

use super::search::Scan;

/// A group, apart from its failed jobs. A job's *number* is that of its item in the group's store.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct GroupRow {
    pub name: String,
    pub filter: String,
    pub store: u64,
    pub created: Timestamp,
    pub start: JobStart,
    pub attempts: u32,
    /// The store has been read up to this number.
    pub next: u64,
    /// The jobs below `next` that are not done. Each range has the numbers from its start, up to its end.
    pub open: Ranges,
    /// How often each of those has failed, if it has.
    pub failures: Vec<(u64, u32)>,
    pub done: u64,
    pub gaps: u64,
    /// The store's `dropped_below` and `gaps` as of the group's last gap.
    pub store_losses: (u64, u64),
    /// A gap that no member has been told of.
    pub untold_gap: Option<String>,
}

/// A stored item is a job if it was accepted from one time on, or published from another on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct JobStart {
    pub accepted: Timestamp,
    pub published: Option<Timestamp>,
    /// And the unplaced items from this number on. When those were accepted is unknown, and their publishers' clocks may
    /// be wrong.
    pub unplaced_from: u64,
}

/// A copy of a job's item.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct JobItem {
    pub item: Batch,
    pub accepted: Timestamp,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct GroupWrite {
    pub id: u64,
    /// `None` deletes the group, with its failed jobs.
    pub row: Option<GroupRow>,
    /// The failed jobs that have changed. `None` removes one.
    pub failed: Vec<(u64, Option<JobItem>)>,
}

/// One read for a group: some jobs that it has had before, and then the next new ones.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct JobRead {
    /// The group's id, and a number by which it knows the answer.
    pub asker: (u64, u64),
    pub scan: Scan,
    pub start: JobStart,
    pub again: Vec<u64>,
    pub next: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct JobsFound {
    pub jobs: Vec<(u64, JobItem)>,
    /// How many of `again` were looked for.
    pub again: usize,
    pub next: u64,
    /// The store's `dropped_below`.
    pub dropped_below: u64,
}
