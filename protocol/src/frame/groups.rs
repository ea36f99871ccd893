//! The conversation between a group's *home*, which is the broker that keeps its cursor, and each of its *members*.
//!
//! Frames between the two may be lost while the overlay changes. So each side numbers what it sends, and a member
//! reports at least every [`Report::INTERVAL`]. When a number is missing, the member joins anew, and the jobs that it
//! had are given out again.
//!
//! These types are plumbing between Eddy's own crates, and may change in any release.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Batch, BrokerId, Timestamp};

/// Which stored items a group begins with.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct GroupStart {
    /// Those that were accepted within this time before now.
    pub age: Option<Duration>,
    /// And those that were published at this time or later.
    pub since: Option<Timestamp>,
}

/// Asks to be a member. It is repeated until it is answered, and creates the group if there is none.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Join {
    /// Counts the member's joins, so that frames about an earlier one are ignored.
    pub join: u64,
    /// The group's name.
    pub name: String,
    /// Its filter's text.
    pub filter: String,
    /// Its start, if it has to be created. A member that has been in it before gives the age of its first join.
    pub start: GroupStart,
    /// How many times a job may fail, if the member sets that.
    pub attempts: Option<u32>,
    /// How long the member may take over a job.
    pub lease: Duration,
    /// The most jobs that it may have at once.
    pub in_flight: u32,
    /// Whether a store may be added for a new group. The member's broker sets this.
    pub may_add_store: bool,
}

/// Which join a frame belongs to, and its place among its sender's frames.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    /// [`Join::join`].
    pub join: u64,
    /// Drawn at random when a home takes a group up. Jobs' numbers mean nothing under another epoch.
    pub epoch: u64,
    /// Counts the sender's frames since the join, from 1.
    pub serial: u64,
}

/// What a member has done since its last report. A job is named by its number.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// The jobs that it has acknowledged.
    pub done: Vec<u64>,
    /// Those that it gives back as failed: each with its count of deliveries, and any pause that it asks for.
    pub retried: Vec<(u64, u32, Option<Duration>)>,
    /// Those that it is still working on.
    pub extended: Vec<u64>,
    /// Whether its app has asked for a job since a lease was revoked.
    pub is_ready: bool,
}

impl Report {
    /// The longest time between two reports.
    pub const INTERVAL: Duration = Duration::from_secs(1);
}

/// From a member to its home.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ToHome {
    /// `Joined`, `Waiting` or `Refused` answers it.
    Join(Join),
    /// The first makes the home start to send jobs.
    Report(Stamp, Report),
    /// The member has gone. The flag is set if it was lost, so that a job may have been the cause.
    Leave(bool),
}

impl ToHome {
    pub(super) fn heap_bytes(&self) -> usize {
        match self {
            Self::Join(join) => join.name.len() + join.filter.len(),
            Self::Report(_, Report { done, retried, extended, .. }) => {
                size_of_val(&done[..]) + size_of_val(&retried[..]) + size_of_val(&extended[..])
            }
            Self::Leave(_) => 0,
        }
    }
}

/// From a home, or from the member's own broker, to a member.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ToMember {
    /// The join has been taken.
    Joined(Stamp),
    /// It cannot be taken yet, for this reason.
    Waiting(String),
    /// The member cannot be in the group, for this reason.
    Refused(String),
    /// This join is over, and the member must make another.
    Reset(u64),
    /// For a member that has joined.
    Update(Stamp, Update),
}

/// What a home tells a member.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Update {
    /// Items that are leased to it, each with its number and how many times it has been delivered.
    Jobs(Vec<(u64, u32)>, Batch),
    /// Its reports up to this serial have taken effect, on disk if the home has a data folder.
    Confirmed(u64),
    /// These jobs are no longer leased to it.
    Revoked(Vec<u64>),
    /// Jobs may have been lost, for this reason.
    Gap(String),
}

/// What a client asks of a group's home.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum GroupCommand {
    /// Gives its status.
    Describe,
    /// Lists its failed jobs, from this number on.
    Failed(u64),
    /// Gives its failed jobs out again.
    RetryFailed,
    /// Drops its failed jobs.
    DiscardFailed,
    /// Deletes it.
    Remove,
}

/// The groups whose home a broker is.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GroupList {
    /// The broker.
    pub home: BrokerId,
    /// Its name.
    pub home_name: String,
    /// Rises with each change, so that the newest list wins.
    pub revision: u64,
    /// The groups.
    pub groups: Vec<ListedGroup>,
}

/// One entry of a [`GroupList`].
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ListedGroup {
    /// Its name.
    pub name: String,
    /// Its filter's text.
    pub filter: String,
    /// When it was created, by its home's clock. Of two homes, the one with the earlier time keeps the group.
    pub created: Timestamp,
}
