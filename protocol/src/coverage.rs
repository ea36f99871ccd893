//! Sets of items, described by where they were accepted.
//!
//! An item's *place* is its origin and its position there. A holder's *coverage* is the set of places
//! for which it has every item that matches its filter.
//!
//! These types are plumbing between Eddy's own crates, and may change in any release.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{BrokerId, Position};

/// A set of one origin's positions. Each range is those after `start`, up to and including `end`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Range<Position>>", into = "Vec<Range<Position>>")]
pub struct Ranges(
    /// In order. They are not empty, and neither overlap nor touch.
    Vec<Range<Position>>,
);

impl Ranges {
    /// Whether it has no position.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The ranges, in order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Range<Position>> {
        self.0.iter().cloned()
    }

    /// The highest position, or the start if there is none.
    pub fn end(&self) -> Position {
        self.0.last().map_or(Position::START, |last| last.end)
    }

    /// The first range that has a position beyond `after`.
    pub fn next_after(&self, after: Position) -> Option<Range<Position>> {
        self.0.get(self.0.partition_point(|range| range.end <= after)).cloned()
    }

    /// Whether it has every position of a range.
    pub fn contains(&self, range: &Range<Position>) -> bool {
        let around = |own: Range<Position>| own.start <= range.start && range.end <= own.end;
        range.is_empty() || self.next_after(range.start).is_some_and(around)
    }

    /// Adds a range.
    pub fn insert(&mut self, mut new: Range<Position>) {
        if new.is_empty() {
            return;
        }
        let first = self.0.partition_point(|range| range.end < new.start);
        let beyond = self.0.partition_point(|range| range.start <= new.end);
        if first < beyond {
            new = new.start.min(self.0[first].start)..new.end.max(self.0[beyond - 1].end);
        }
        self.0.splice(first..beyond, [new]);
    }

    /// Takes a range out.
    pub fn remove(&mut self, gone: &Range<Position>) {
        let first = self.0.partition_point(|range| range.end <= gone.start);
        let beyond = self.0.partition_point(|range| range.start < gone.end);
        if first < beyond && !gone.is_empty() {
            let rest = [self.0[first].start..gone.start, gone.end..self.0[beyond - 1].end];
            self.0.splice(first..beyond, rest.into_iter().filter(|range| !range.is_empty()));
        }
    }

    /// What this has and another lacks.
    #[must_use]
    pub fn without(&self, other: &Self) -> Self {
        let mut rest = self.clone();
        other.iter().for_each(|range| rest.remove(&range));
        rest
    }

    /// What both have.
    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        self.without(&self.without(other))
    }
}

impl From<Vec<Range<Position>>> for Ranges {
    fn from(mut all: Vec<Range<Position>>) -> Self {
        all.sort_unstable_by_key(|range| range.start);
        let mut ranges = Self::default();
        all.into_iter().for_each(|range| ranges.insert(range));
        ranges
    }
}

impl From<Ranges> for Vec<Range<Position>> {
    fn from(ranges: Ranges) -> Self {
        ranges.0
    }
}

/// A set of items: ranges of each origin's positions, and *unplaced sets*.
///
/// An item from a cache, an earlier release or data format 1 has no known place. A store that takes
/// such items names them by a random number, and a store that has copied them all has that number too.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coverage {
    origins: BTreeMap<BrokerId, Ranges>,
    /// The numbers of the unplaced sets.
    pub unplaced: BTreeSet<u64>,
}

impl Coverage {
    /// Every position of each origin, up to the one given for it.
    pub fn up_to(ends: impl IntoIterator<Item = (BrokerId, Position)>) -> Self {
        ends.into_iter().map(|(origin, end)| (origin, Position::START..end)).collect()
    }

    /// Whether it has nothing.
    pub fn is_empty(&self) -> bool {
        self.origins.values().all(Ranges::is_empty) && self.unplaced.is_empty()
    }

    /// Its positions of one origin.
    pub fn of(&self, origin: BrokerId) -> &Ranges {
        static NONE: Ranges = Ranges(Vec::new());
        self.origins.get(&origin).unwrap_or(&NONE)
    }

    /// Each origin of which it has positions, with the highest.
    pub fn ends(&self) -> impl Iterator<Item = (BrokerId, Position)> {
        self.origins.iter().map(|(&origin, ranges)| (origin, ranges.end()))
    }

    /// Every range, by origin and then in order.
    pub fn ranges(&self) -> impl Iterator<Item = (BrokerId, Range<Position>)> {
        self.origins.iter().flat_map(|(&origin, all)| all.iter().map(move |one| (origin, one)))
    }

    /// Adds a range of one origin.
    pub fn insert(&mut self, origin: BrokerId, range: Range<Position>) {
        if !range.is_empty() {
            self.origins.entry(origin).or_default().insert(range);
        }
    }

    /// Takes a range of one origin out.
    pub fn remove(&mut self, origin: BrokerId, range: &Range<Position>) {
        let Some(ranges) = self.origins.get_mut(&origin) else { return };
        ranges.remove(range);
        if ranges.is_empty() {
            self.origins.remove(&origin);
        }
    }

    /// Adds all that another has.
    pub fn add(&mut self, other: &Self) {
        other.ranges().for_each(|(origin, range)| self.insert(origin, range));
        self.unplaced.extend(&other.unplaced);
    }

    /// What either has.
    #[must_use]
    pub fn union(mut self, other: &Self) -> Self {
        self.add(other);
        self
    }

    /// What this has and another lacks.
    #[must_use]
    pub fn without(mut self, other: &Self) -> Self {
        other.ranges().for_each(|(origin, range)| self.remove(origin, &range));
        self.unplaced.retain(|set| !other.unplaced.contains(set));
        self
    }

    /// What both have.
    #[must_use]
    pub fn intersection(self, other: &Self) -> Self {
        let only_here = self.clone().without(other);
        self.without(&only_here)
    }

    /// Its ranges of the origins that pass a test, and no unplaced sets.
    #[must_use]
    pub fn of_origins(&self, mut keep: impl FnMut(BrokerId) -> bool) -> Self {
        let kept = self.origins.iter().filter(|(origin, _)| keep(**origin));
        let origins = kept.map(|(&origin, ranges)| (origin, ranges.clone())).collect();
        Self { origins, unplaced: BTreeSet::new() }
    }

    /// Makes it a scope that also asks a store for all its unplaced items. A store gives those to a scope
    /// with any unplaced set, whatever the set's number.
    #[must_use]
    pub fn with_unplaced(mut self) -> Self {
        self.unplaced.insert(0);
        self
    }

    /// About how much memory it holds.
    pub fn heap_bytes(&self) -> usize {
        let ranges = self.ranges().count() * size_of::<(BrokerId, Ranges, Range<Position>)>();
        ranges + self.unplaced.len() * size_of::<u64>()
    }
}

impl FromIterator<(BrokerId, Range<Position>)> for Coverage {
    fn from_iter<I: IntoIterator<Item = (BrokerId, Range<Position>)>>(ranges: I) -> Self {
        let mut coverage = Self::default();
        ranges.into_iter().for_each(|(origin, range)| coverage.insert(origin, range));
        coverage
    }
}
