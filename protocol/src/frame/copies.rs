//! The extensions by which a neighbour keeps a second copy of an origin's journal.
//!
//! These types are plumbing between Eddy's own crates, and may change in any release.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Entry;
use crate::{BrokerId, Position, RecordId};

/// The neighbours at which an origin may have copies. The origin floods it to all brokers whenever it
/// changes, so that they know whom they must hear from if the origin is lost.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CopyList {
    /// The origin.
    pub origin: BrokerId,
    /// The position at which its run started. The list says nothing of other runs.
    pub run: Position,
    /// Rises with each change, so that the newest list wins.
    pub revision: u64,
    /// The origin's position. Every item that it acknowledges later is in one of the neighbours' copies.
    pub upto: Position,
    /// Each neighbour, with the id under which it states its copy once this link has ended.
    pub neighbours: Vec<(BrokerId, RecordId)>,
    /// The neighbour that has the whole journal, if one has. The others may drop their copies.
    pub whole_at: Option<BrokerId>,
}

/// The next part of an origin's journal, for a neighbour to keep.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CopyPart {
    /// The positions after its start and up to its end, of which `entries` has every item.
    pub range: Range<Position>,
    /// The items, in order.
    pub entries: Vec<Entry>,
}
