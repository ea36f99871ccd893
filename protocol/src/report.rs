//! What a broker tells another's dashboard: its status, and samples of what its tables hold.

use serde::{Deserialize, Serialize};

use crate::status::Status;

/// One broker's report.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// Its status, without the lists that describe the whole overlay.
    pub status: Status,
    /// How long it had run when it reported, for working out rates.
    pub uptime_millis: u64,
    /// The filters of its tree links.
    pub covering: Vec<Covering>,
    /// Some of its detached sessions.
    pub detached: Vec<Detached>,
}

/// Some of the filters of one link. Long ones are cut short.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Covering {
    /// The broker at its other end.
    pub peer: String,
    /// A sample of the filters that are wanted from that broker, before covering.
    pub before: Vec<String>,
    /// A sample of the filters that were sent to that broker, which cover the rest.
    pub after: Vec<String>,
}

/// A session without a connection.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Detached {
    /// The start of its id.
    pub session: String,
    /// Some of its filters.
    pub filters: Vec<String>,
    /// The batches, holes and gaps that wait for it.
    pub queued_batches: usize,
    /// How much longer it is kept.
    pub expires_in_seconds: u64,
}
