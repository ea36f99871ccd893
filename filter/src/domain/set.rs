//! Sets of values, as sorted half-open spans of the one order.

use std::slice;
use std::sync::Arc;

use super::{Point, PointRef, Text};

/// The points from `start` up to, and without, `end`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Span {
    pub(crate) start: Point,
    pub(crate) end: Point,
}

impl Span {
    pub(crate) const EVERYTHING: Self = Self { start: Point::Absent, end: Point::End };
    pub(crate) const ABSENT: Self = Self { start: Point::Absent, end: Point::Bool(false) };
    pub(crate) const PRESENT: Self = Self { start: Point::Bool(false), end: Point::End };
    pub(crate) const LISTS: Self = Self { start: Point::List, end: Point::End };

    pub(crate) fn only(point: Point) -> Self {
        Self { end: point.next(), start: point }
    }

    pub(crate) fn numbers() -> Self {
        Self { start: Point::float(f64::MIN), end: Point::String(Text::new("")) }
    }

    pub(crate) fn starting_with(prefix: &str) -> Self {
        Self { start: Point::String(Text::new(prefix)), end: Point::after_prefix(prefix) }
    }

    /// Every value of the same type as `point`.
    pub(crate) fn type_of(point: &Point) -> Self {
        match point {
            Point::Absent => Self::ABSENT,
            Point::Bool(_) => Self { start: Point::Bool(false), end: Point::float(f64::MIN) },
            Point::Number { .. } => Self::numbers(),
            Point::String(_) => Self { start: Point::String(Text::new("")), end: Point::List },
            Point::List | Point::End => Self::LISTS,
        }
    }

    /// Whether this holds exactly one point.
    pub(crate) fn is_single(&self) -> bool {
        match (self.start.view(), self.end.view()) {
            (Point::String(start), Point::String(end)) => end.strip_suffix(&[0]) == Some(start),
            _ => self.start.next() == self.end,
        }
    }

    #[inline(always)]
    pub(crate) fn contains(&self, value: &PointRef<'_>) -> bool {
        !self.start.is_after(value) && self.end.is_after(value)
    }

    #[inline]
    pub(crate) fn encloses(&self, other: &Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    /// Grows just enough to enclose `other`.
    pub(crate) fn widen(&mut self, other: &Self) {
        if other.start < self.start {
            self.start = other.start.clone();
        }
        if other.end > self.end {
            self.end = other.end.clone();
        }
    }

    /// Takes the later start and the earlier end, even if they then cross.
    pub(crate) fn narrow(&mut self, other: &Self) {
        if other.start > self.start {
            self.start = other.start.clone();
        }
        if other.end < self.end {
            self.end = other.end.clone();
        }
    }
}

/// Spans in ascending order, none empty and no two touching. Equal sets are therefore equal values.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum ValueSet {
    /// The usual set, which needs no allocation.
    One(Span),
    /// No spans, or several.
    Many(Arc<[Span]>),
}

impl ValueSet {
    #[inline]
    pub(crate) fn spans(&self) -> &[Span] {
        match self {
            Self::One(span) => slice::from_ref(span),
            Self::Many(spans) => spans,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.spans().is_empty()
    }

    pub(crate) fn is_everything(&self) -> bool {
        matches!(self, Self::One(Span { start: Point::Absent, end: Point::End }))
    }

    pub(crate) fn allows_absent(&self) -> bool {
        matches!(self.spans().first(), Some(Span { start: Point::Absent, .. }))
    }

    /// The least span that encloses the set. That of the empty set is itself empty.
    pub(crate) fn hull(&self) -> Span {
        let start = self.spans().first().map_or(Point::End, |first| first.start.clone());
        Span { start, end: self.spans().last().map_or(Point::End, |last| last.end.clone()) }
    }

    #[inline(always)]
    pub(crate) fn contains(&self, value: &PointRef<'_>) -> bool {
        match self {
            Self::One(span) => span.contains(value),
            Self::Many(_) => self.reaching(value).is_some_and(|span| !span.start.is_after(value)),
        }
    }

    #[inline]
    pub(crate) fn encloses(&self, other: &Span) -> bool {
        self.reaching(&other.start.view()).is_some_and(|span| span.encloses(other))
    }

    #[inline]
    pub(crate) fn meets(&self, other: &Span) -> bool {
        self.reaching(&other.start.view()).is_some_and(|span| span.start < other.end)
    }

    /// Whether this holds a point from `first` up to, and with, `last`.
    #[inline]
    pub(crate) fn has_any_between(&self, first: &Point, last: &Point) -> bool {
        self.reaching(&first.view()).is_some_and(|span| span.start <= *last)
    }

    #[inline]
    pub(crate) fn ends_before(&self, end: &Point) -> bool {
        self.spans().last().is_none_or(|last| last.end < *end)
    }

    /// The first span that ends after `value`.
    #[inline]
    fn reaching(&self, value: &PointRef<'_>) -> Option<&Span> {
        let spans = self.spans();
        spans.get(spans.partition_point(|span| !span.end.is_after(value)))
    }

    pub(crate) fn is_superset(&self, other: &Self) -> bool {
        other.spans().iter().all(|span| self.encloses(span))
    }

    pub(crate) fn intersects(&self, other: &Self) -> bool {
        let is_smaller = self.spans().len() < other.spans().len();
        let (few, many) = if is_smaller { (self, other) } else { (other, self) };
        few.spans().iter().any(|span| many.meets(span))
    }

    pub(crate) fn complement(&self) -> Self {
        self.gaps().collect()
    }

    pub(crate) fn union<'a>(sets: impl Iterator<Item = &'a Self>) -> Self {
        sets.flat_map(Self::spans).cloned().collect()
    }

    pub(crate) fn intersection<'a>(sets: impl Iterator<Item = &'a Self>) -> Self {
        sets.flat_map(Self::gaps).collect::<Self>().complement()
    }

    /// What lies before, between and after the spans. The first and the last may be empty.
    fn gaps(&self) -> impl Iterator<Item = Span> {
        let starts = [&Point::Absent].into_iter().chain(self.spans().iter().map(|span| &span.end));
        let ends = self.spans().iter().map(|span| &span.start).chain([&Point::End]);
        starts.zip(ends).map(|(start, end)| Span { start: start.clone(), end: end.clone() })
    }

    pub(crate) fn weight(&self) -> usize {
        self.spans().iter().map(|span| 1 + span.start.weight() + span.end.weight()).sum()
    }
}

impl From<Span> for ValueSet {
    fn from(span: Span) -> Self {
        if span.start < span.end { Self::One(span) } else { Self::Many(Arc::default()) }
    }
}

/// The union of any spans, in any order.
impl FromIterator<Span> for ValueSet {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        let mut spans: Vec<_> = spans.into_iter().filter(|span| span.start < span.end).collect();
        spans.sort_by(|left, right| left.start.cmp(&right.start));
        spans.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.widen(next);
            }
            touches
        });
        match <[Span; 1]>::try_from(spans) {
            Ok([span]) => Self::One(span),
            Err(spans) => Self::Many(spans.into()),
        }
    }
}
