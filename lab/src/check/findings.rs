//! What the checker found.

use std::collections::BTreeMap;
use std::fmt::Display;

/// One way in which the promise broke.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Breach {
    /// Which part of it.
    pub point: Point,
    /// What happened.
    pub what: String,
}

/// The points of the promise. The sixth, fairness, counts as [`Bounds`](Self::Bounds).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    /// Matching items come once, in their publisher's order.
    Live,
    /// What is missing has a gap, and every gap has a cause.
    NoSilentLoss,
    /// A request gets what is held, once each, and ends.
    Past,
    /// Items and filters cross no link needlessly.
    Economy,
    /// Nothing outgrows its limit, is left behind, or keeps others waiting.
    Bounds,
}

/// The kinds of breach that are counted apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Duplicate,
    OutOfOrder,
    Unwanted,
    FalseGap,
    Lost,
    Unanswered,
    Other,
}

/// Items that a subscription did not get, though that is no breach. An item is *due* if it had the
/// time and a path to arrive.
#[derive(Default)]
pub(crate) struct Excused {
    pub due_in_gaps: u64,
    pub not_due_in_gaps: u64,
    /// Those that were not due, and that no gap stands for.
    pub not_due: u64,
    /// Those that were due, but were lost along with every broker that knew of their origin.
    pub untraceable: u64,
}

pub(crate) struct Findings {
    /// The first breaches, up to `most_described`.
    pub breaches: Vec<Breach>,
    pub excused: Excused,
    counts: BTreeMap<Kind, u64>,
    most_described: usize,
    /// The point that the rule which is running belongs to.
    pub(super) point: Point,
}

impl Findings {
    pub(super) fn new(most_described: usize) -> Self {
        let (breaches, excused, counts) = Default::default();
        Self { breaches, excused, counts, most_described, point: Point::Live }
    }

    /// Notes a breach by a client's call or by a broker.
    pub(super) fn add(&mut self, kind: Kind, who: impl Display, what: impl Display) {
        *self.counts.entry(kind).or_default() += 1;
        if self.breaches.len() < self.most_described {
            self.breaches.push(Breach { point: self.point, what: format!("{who}: {what}") });
        }
    }

    pub fn count(&self, kind: Kind) -> u64 {
        self.counts.get(&kind).copied().unwrap_or(0)
    }
}
