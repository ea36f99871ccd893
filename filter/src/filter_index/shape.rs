//! How a case is laid out for the index: along which axes, in which order, and as which boxes.

use std::cmp::Reverse;
use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use crate::condition::{Condition, Operand, Predicate};
use crate::domain::{Point, Span, Text, ValueSet};

/// The most axes that a box has. Only the most selective terms of a longer case get one.
pub(super) const MOST_AXES: usize = 8;
/// How many more rows a case may take than it has spans, when its sets are multiplied together.
const SPARE_ROWS: usize = 16;

/// What one span of a box stands for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Axis {
    /// The value of an attribute that has to be present.
    Required(Text),
    /// The value of an attribute that may be absent.
    Optional(Text),
    /// An element that a list or a path has to hold.
    Element(Text),
    /// A substring that a string has to contain, if it is to fit a pattern.
    Substring(Text),
    /// The fingerprint of any other predicate that has to hold. It narrows covering, not matching.
    Predicate,
}

impl Axis {
    /// The attribute whose value this is.
    pub(super) fn attribute(&self) -> Option<&Text> {
        if let Self::Required(name) | Self::Optional(name) = self { Some(name) } else { None }
    }
}

/// What the cases in one tree have in common.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Shape {
    pub(super) axes: Box<[Axis]>,
    pub(super) fit: Fit,
    /// Along so many of the first axes, each span is a single value.
    pub(super) single_axes: usize,
    /// Whether a row is the only one that its filter has.
    pub(super) is_only_row: bool,
}

impl Shape {
    /// The attributes without which no item meets a case of this shape.
    pub(super) fn required(&self) -> impl Iterator<Item = &Text> {
        self.axes.iter().filter(|axis| matches!(axis, Axis::Required(_))).flat_map(Axis::attribute)
    }
}

/// How closely the boxes follow their case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Fit {
    /// An item in a box meets the case.
    Exact,
    /// An item in a box may not.
    Loose,
    /// Loose, and terms were left out for want of axes.
    Partial,
}

/// A case, ready for the index.
pub(super) struct Layout {
    pub(super) shape: Shape,
    /// A set for each axis. Each way to take one span from every set is a row.
    sets: Vec<ValueSet>,
}

impl Layout {
    pub(super) fn of(case: &Condition, is_only_case: bool) -> Self {
        let mut sides: Vec<_> = case.terms().iter().filter_map(Side::of).collect();
        let mut is_exact = sides.len() == case.terms().len()
            && sides.iter().all(|side| !matches!(side.axis, Axis::Substring(_) | Axis::Predicate));

        // The longest list of values has the first claim on rows, since its hull would say least.
        sides.sort_by_key(|side| (side.selectivity, Reverse(side.set.spans().len())));
        let is_partial = sides.len() > MOST_AXES;
        sides.truncate(MOST_AXES);
        let most_rows = SPARE_ROWS + sides.iter().map(|side| side.set.spans().len()).sum::<usize>();
        let mut rows = 1_usize;
        for side in &mut sides {
            match rows.saturating_mul(side.set.spans().len()) {
                multiplied if multiplied <= most_rows => rows = multiplied,
                _ => {
                    *side = Side::new(side.axis.clone(), side.set.hull().into());
                    is_exact = false;
                }
            }
        }

        // Ties go by name, so that cases on the same attributes share a tree.
        sides.sort_by(|left, right| left.rank().cmp(&right.rank()));
        let single_axes =
            sides.iter().take_while(|side| side.selectivity == Selectivity::Single).count();
        let (axes, sets): (Vec<_>, _) = sides.into_iter().map(|side| (side.axis, side.set)).unzip();
        let fit = match (is_partial, is_exact) {
            (true, _) => Fit::Partial,
            (false, false) => Fit::Loose,
            (false, true) => Fit::Exact,
        };
        Self {
            shape: Shape {
                axes: axes.into(),
                fit,
                single_axes,
                is_only_row: is_only_case && rows == 1,
            },
            sets,
        }
    }

    pub(super) fn rows(&self) -> usize {
        self.sets.iter().map(|set| set.spans().len()).product()
    }

    pub(super) fn for_each_row(&self, mut visit: impl FnMut(&[Span])) {
        let mut spans = Vec::with_capacity(self.sets.len());
        for row in 0..self.rows() {
            let mut rest = row;
            spans.clear();
            for choices in self.sets.iter().map(ValueSet::spans) {
                spans.push(choices[rest % choices.len()].clone());
                rest /= choices.len();
            }
            visit(&spans);
        }
    }
}

/// Where a term that is a test lies: its axis, and its span on that axis. A test that has to
/// fail lies nowhere. Nor does a circle, which other circles cover, and which comes with its own ranges.
pub(super) fn test_span(term: &Condition) -> Option<(Axis, Span)> {
    let Condition::Test(predicate, true) = term else { return None };
    Some(match &**predicate {
        Predicate::Has { list, values } => (Axis::Element(list.clone()), values.clone()),
        Predicate::Circle(_) => return None,
        Predicate::Like(Operand::Attribute(name), pattern) if !pattern.substring().is_empty() => {
            (Axis::Substring(name.clone()), Span::starting_with(pattern.substring()))
        }
        other => {
            let fingerprint = FixedState::default().hash_one(other);
            (Axis::Predicate, Span::only(Point::integer(fingerprint as i64)))
        }
    })
}

/// One side of a box: a term's axis, and its values along that.
struct Side {
    axis: Axis,
    set: ValueSet,
    selectivity: Selectivity,
}

impl Side {
    fn of(term: &Condition) -> Option<Self> {
        Some(match term {
            Condition::Within(name, set) if set.allows_absent() => {
                Self::new(Axis::Optional(name.clone()), set.clone())
            }
            Condition::Within(name, set) => Self::new(Axis::Required(name.clone()), set.clone()),
            test => test_span(test).map(|(axis, span)| Self::new(axis, span.into()))?,
        })
    }

    fn new(axis: Axis, set: ValueSet) -> Self {
        let selectivity = match axis {
            Axis::Predicate => Selectivity::Opaque,
            _ => set.spans().iter().map(Selectivity::of).max().unwrap_or(Selectivity::Single),
        };
        Self { axis, set, selectivity }
    }

    fn rank(&self) -> (Selectivity, Option<&Text>) {
        (self.selectivity, self.axis.attribute())
    }
}

/// A guess at how few items a span lets through, from the fewest. The most selective axes come
/// first, and so decide the tree's order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Selectivity {
    Single,
    /// A prefix, or another range of text. Prefixes nest or stand apart, so rows that are sorted by
    /// them keep tight bounds along the next axis too.
    Prefix,
    /// A range of numbers with two ends.
    Bounded,
    /// A truth value, absence, or a range with one end.
    Half,
    /// A whole type or more.
    Whole,
    Opaque,
}

impl Selectivity {
    fn of(span: &Span) -> Self {
        let alike = Span::type_of(&span.start);
        match (span.start == alike.start, span.end >= alike.end) {
            (true, true) if *span != Span::ABSENT => Self::Whole,
            (false, false) if span.is_single() => Self::Single,
            (false, false) if matches!(span.start, Point::String(_)) => Self::Prefix,
            (false, false) => Self::Bounded,
            _ => Self::Half,
        }
    }
}
