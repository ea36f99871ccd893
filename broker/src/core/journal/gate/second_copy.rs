//! With `journal.copies = 2`, a batch is accepted only once a neighbour holds it.
//!
//! This gate goes around the broker's other one. Batches wait at its *entry* until a neighbour has a
//! whole copy of the journal. They then pass the other gate and get their positions, and wait at its
//! *exit* until the copy has them. So a copy never has a batch that the disk has refused, and a batch
//! at the exit keeps its positions whichever neighbour ends up with it.

use std::collections::{BTreeMap, VecDeque};

use eddy_protocol::{Moment, Position};

use super::Submission;
use crate::core::events::Accepted;
use crate::core::ids::ConnectionId;

/// What came of a batch at the other gate. A publisher must hear of its batches in order.
pub enum Passed {
    Accepted(Accepted),
    Refused { publisher: ConnectionId, upto: u64, reason: String },
}

#[derive(Default)]
pub struct SecondCopy {
    /// Publishers' windows bound it, since those with a batch here get no credit.
    entry: VecDeque<Submission>,
    /// How many batches each publisher has at the entry.
    entering: BTreeMap<ConnectionId, usize>,
    /// Each with the position that a copy must reach, and the time at which it came.
    exit: VecDeque<(Position, Moment, Passed)>,
    exit_bytes: usize,
}

impl SecondCopy {
    pub fn push_entry(&mut self, submission: Submission) {
        *self.entering.entry(submission.publisher).or_default() += 1;
        self.entry.push_back(submission);
    }

    /// The next batch for the other gate, unless the exit has `most_bytes` already.
    pub fn pop_entry(&mut self, most_bytes: usize) -> Option<Submission> {
        let next = self.entry.pop_front_if(|_| self.exit_bytes < most_bytes)?;
        match self.entering.get_mut(&next.publisher) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = self.entering.remove(&next.publisher),
        }
        Some(next)
    }

    pub fn has_entering(&self, publisher: ConnectionId) -> bool {
        self.entering.contains_key(&publisher)
    }

    /// Drops a publisher's batches that have no positions yet.
    pub fn remove_entering(&mut self, publisher: ConnectionId) {
        if self.entering.remove(&publisher).is_some() {
            self.entry.retain(|submission| submission.publisher != publisher);
        }
    }

    pub fn clear_entry(&mut self) {
        self.entry.clear();
        self.entering.clear();
    }

    pub fn push_exit(&mut self, passed: Passed, now: Moment) {
        let upto = match &passed {
            Passed::Accepted(batch) => {
                self.exit_bytes += batch.items.cost();
                batch.header.upto
            }
            Passed::Refused { .. } => self.exit.back().map_or(Position::START, |(upto, ..)| *upto),
        };
        self.exit.push_back((upto, now, passed));
    }

    /// The next batch that may leave, if a copy reaches up to `copied`.
    pub fn pop_exit(&mut self, copied: Position) -> Option<Passed> {
        let (.., passed) = self.exit.pop_front_if(|(upto, ..)| *upto <= copied)?;
        if let Passed::Accepted(batch) = &passed {
            self.exit_bytes -= batch.items.cost();
        }
        Some(passed)
    }

    /// The batches at the exit that end after a position, each with the time at which it came.
    pub fn exiting_after(&self, after: Position) -> impl Iterator<Item = (&Accepted, Moment)> {
        let later = self.exit.range(self.exit.partition_point(|(upto, ..)| *upto <= after)..);
        later.filter_map(|(_, came, passed)| match passed {
            Passed::Accepted(batch) => Some((batch, *came)),
            Passed::Refused { .. } => None,
        })
    }

    pub fn has_exiting(&self) -> bool {
        !self.exit.is_empty()
    }

    /// The publishers whose batches wait at either end. Some come more than once.
    pub fn publishers(&self) -> impl Iterator<Item = ConnectionId> {
        let exiting = self.exiting_after(Position::START).map(|(batch, _)| batch.publisher);
        self.entering.keys().copied().chain(exiting)
    }
}
