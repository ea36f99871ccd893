//! The status of clients and of groups.

use serde::{Deserialize, Serialize};

/// One client of a broker, or one session that the broker keeps for a client that is away.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ClientStatus {
    /// The start of its session's id, which stays the same when it moves.
    pub id: String,
    /// The name that it has given itself, if any.
    pub name: Option<String>,
    /// Its user, if the broker has users.
    pub user: Option<String>,
    /// Where it is connected from. A client that is away has none.
    pub address: Option<String>,
    /// How many subscriptions it has.
    pub subscriptions: usize,
    /// The first of their filters, as narrowed by its user's rights. Long ones are cut short.
    pub filters: Vec<String>,
    /// The groups that it is a member of.
    pub groups: Vec<String>,
    /// How many batches of items the broker has yet to send it.
    pub lag_batches: usize,
    /// How long the oldest of those has waited.
    pub lag_seconds: f64,
    /// How many items the broker holds that it has not acknowledged, sent or not. Some may be wanted only by others, and
    /// those that would have to be fetched from a journal or a store are not counted.
    pub pending_items: usize,
    /// How long ago the oldest item that it has not acknowledged was accepted.
    pub pending_seconds: f64,
    /// Whether it is connected, but reads so slowly that publishers no longer wait for it.
    pub lagging: bool,
    /// Whether it has asked for its session to be kept while it is away.
    pub kept: bool,
    /// If it is away: how much longer its session is kept.
    pub expires_in_seconds: Option<u64>,
}

/// One group.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct GroupStatus {
    /// Its name.
    pub name: String,
    /// Its filter.
    pub filter: String,
    /// The name of the broker that keeps it.
    pub home: String,
    /// Whether that broker is out of reach, or did not answer. The numbers below are then zero.
    pub away: bool,
    /// How many members it has.
    pub members: usize,
    /// How many jobs wait for a member. If its store has a wider filter, this also counts the items that are yet to be
    /// matched.
    pub lag: u64,
    /// How long ago the oldest job that is not done was accepted.
    pub lag_seconds: f64,
    /// How many jobs are leased to members.
    pub in_flight: u64,
    /// How many jobs have been acknowledged.
    pub done: u64,
    /// How many jobs have used up their attempts, and are kept.
    pub failed: u64,
    /// How many times a job may fail.
    pub attempts: u32,
    /// How many times jobs may have been lost.
    pub gaps: u64,
}
