//! Positions in an origin's numbering. An *origin* is a broker that has accepted items from
//! publishers, which it numbers in order. A broker that restarts without a data folder is a new
//! origin.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Batch, BrokerId, Selection};

/// How many items an origin had accepted at some point. Its first item is at position 1.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Position(pub u64);

impl Position {
    /// Before the first item.
    pub const START: Self = Self(0);

    /// Beyond every item.
    pub const END: Self = Self(u64::MAX);

    /// The position so many items on.
    #[must_use]
    pub fn plus(self, items: u64) -> Self {
        Self(self.0.saturating_add(items))
    }

    /// The position so many items back.
    #[must_use]
    pub fn minus(self, items: u64) -> Self {
        Self(self.0.saturating_sub(items))
    }

    /// How many items lie after `earlier`, up to here.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// How far a client has got with one origin: it has every item up to there that it wants, or has
/// been told of a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// The origin.
    pub origin: BrokerId,
    /// The position that the client has reached.
    pub position: Position,
    /// Whether the client knows that the origin has gone.
    pub ended: bool,
}

/// Locates a batch in two numberings: its origin's positions, and its publisher's sequence numbers.
/// The two advance together, so the header stays valid for any subset of the batch's items.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BatchHeader {
    /// The broker that accepted the batch.
    pub origin: BrokerId,
    /// The position of its last item.
    pub upto: Position,
    /// That item's sequence number.
    pub last: u64,
    /// The first sequence number of the publisher's connection. The origin accepted every item from
    /// there to `last`, in order, so one run of ids describes all that went before.
    pub stint: u64,
    /// Whether the publisher had sent these items before, so that they may have another origin too.
    pub resent: bool,
}

impl BatchHeader {
    /// The position of the item with this sequence number.
    pub fn position(&self, sequence: u64) -> Position {
        self.upto.minus(self.last.saturating_sub(sequence))
    }

    /// The position just before the first of `items`.
    pub fn start_of(&self, items: &Batch) -> Position {
        items.first().map_or(self.upto, |first| self.position(first.id.sequence).minus(1))
    }

    /// The header for the part of the batch that ends at `position`.
    #[must_use]
    pub fn cut_at(self, position: Position) -> Self {
        let cut = self.upto.since(position);
        Self { upto: self.upto.minus(cut), last: self.last.saturating_sub(cut), ..self }
    }

    /// Those of `items` that lie after one position, up to another.
    pub fn between(&self, items: &Batch, after: Position, upto: Position) -> Selection {
        let inside = |sequence| (after.plus(1)..=upto).contains(&self.position(sequence));
        items.selection(|item| inside(item.id.sequence))
    }
}

/// Identifies one path through the tree, for as long as every link on it stays in the tree. Each
/// end of a link draws a random number whenever the link joins or leaves the tree, and a path's
/// stamp is the sum of the numbers along it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathStamp(pub u64);

impl std::ops::Add for PathStamp {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.wrapping_add(other.0))
    }
}

/// The path that a frame has taken from its origin, and since when that path has dropped nothing.
/// The receiver uses both to detect items that it has missed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathContinuity {
    /// The path's stamp.
    pub path: PathStamp,
    /// No broker on the path has dropped an item after this position.
    pub unbroken_after: Position,
}
