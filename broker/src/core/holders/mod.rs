//! Who holds which past items, and who is out of reach and may hold some.
//!
//! A *holder* keeps items by their places: a journal, a copy of one, or a store. Each broker floods a
//! *statement* of its holders' coverage, from which repair, replication and requests choose whom to
//! ask. A statement may be out of date, so a holder's own answer has the last word.

mod absences;
mod carried_origins;
mod lacks;
mod statements;

use std::collections::BTreeMap;

use eddy_protocol::{BrokerId, RecordId};

use self::absences::Absences;
pub use self::lacks::Lacks;
use self::statements::Known;
pub use self::statements::Stated;
use super::context::Context;
use super::journal::Journal;
use super::overlay::Overlay;
use super::transport::Transport;

/// Somebody whom a fetch can ask.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    pub broker: BrokerId,
    /// The number of a store or a journal's copy, as its broker's statement has it. A session's earlier
    /// record serves fetches from its buffer too, under the record's number. A journal has none.
    pub id: Option<RecordId>,
}

impl Holder {
    pub fn journal(origin: BrokerId) -> Self {
        Self { broker: origin, id: None }
    }
}

#[derive(Default)]
pub struct Holders {
    statements: BTreeMap<BrokerId, Known>,
    absences: Absences,
    saved_notices: Vec<carried_origins::SavedNotice>,
    /// Rises whenever a statement or the tree changes.
    revision: u64,
}

/// The holders' tables, with the subsystems that they use.
pub struct HoldersMut<'a> {
    pub holders: &'a mut Holders,
    pub context: &'a mut Context,
    pub transport: &'a mut Transport,
    pub overlay: &'a mut Overlay,
    pub journal: &'a mut Journal,
}

impl Holders {
    /// Rises whenever there may be somebody new to ask.
    pub fn revision(&self) -> u64 {
        self.revision
    }
}
