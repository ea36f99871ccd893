//! What a filter is compiled to, and how it is evaluated.
//!
//! A [`Condition`] is plainly true or false of an item, and has no `NOT` above its terms:
//! [`compile`](crate::compile) has already dealt with negation and with the third truth value.

pub(crate) mod array;
mod cases;
mod circle;
mod like;
mod operand;
mod predicate;
mod topic;

use std::sync::Arc;

pub(crate) use circle::Circle;
pub(crate) use like::Pattern;
pub(crate) use operand::{Operand, Operator};
pub(crate) use predicate::{Comparison, Predicate};
pub(crate) use topic::TopicFilter;

use crate::AttributesRef;
use crate::domain::{Point, Text, ValueSet};
use crate::function::{derived, point_of};

/// A condition on an item's attributes. `Within` and `Test` are its *terms*.
///
/// The parts of a group are sorted, which puts the cheap ones first. No two terms of a group have
/// the same [`Subject`], and no group holds one of its own kind.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Condition {
    /// The attribute, which may be [derived], is in the set, which is neither empty nor everything.
    Within(Text, ValueSet),
    /// The predicate has this outcome.
    Test(Arc<Predicate>, bool),
    All(Arc<[Condition]>),
    Any(Arc<[Condition]>),
}

/// What a term is about. Subjects sort as their terms do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Subject<'a> {
    Attribute(&'a Text),
    Predicate(&'a Predicate),
    Group(&'a Condition),
}

/// How the parts of a group are joined.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Junction {
    All,
    Any,
}

impl Condition {
    pub(crate) fn constant(holds: bool) -> Self {
        if holds { Self::All(Arc::default()) } else { Self::Any(Arc::default()) }
    }

    pub(crate) fn within(name: &Text, set: impl Into<ValueSet>) -> Self {
        let set = set.into();
        if set.is_empty() || set.is_everything() {
            return Self::constant(set.is_everything());
        }
        Self::Within(name.clone(), set)
    }

    pub(crate) fn test(predicate: Predicate, outcome: bool) -> Self {
        Self::Test(Arc::new(predicate), outcome)
    }

    pub(crate) fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::join(Junction::All, parts.into_iter().collect())
    }

    pub(crate) fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::join(Junction::Any, parts.into_iter().collect())
    }

    /// Joins conditions, and merges those with one subject: a chain of 10,000 `OR`s on one attribute
    /// comes out as a single set.
    pub(crate) fn join(junction: Junction, parts: Vec<Self>) -> Self {
        let decisive = Self::constant(junction == Junction::Any);
        let mut flat: Vec<_> = parts.iter().flat_map(|part| part.parts(junction)).collect();
        flat.sort();
        flat.dedup();

        let mut joined = Vec::with_capacity(flat.len());
        for alike in flat.chunk_by(|left, right| left.subject() == right.subject()) {
            let sets = alike.iter().filter_map(|term| term.set());
            let merged = match (alike, junction) {
                ([only], _) => (*only).clone(),
                ([Self::Within(name, _), ..], Junction::All) => {
                    Self::within(name, ValueSet::intersection(sets))
                }
                ([Self::Within(name, _), ..], Junction::Any) => {
                    Self::within(name, ValueSet::union(sets))
                }
                _both_outcomes_of_a_test => return decisive,
            };
            if merged == decisive {
                return decisive;
            }
            joined.push(merged);
        }
        match (<[Self; 1]>::try_from(joined), junction) {
            (Ok([only]), _) => only,
            (Err(parts), Junction::All) => Self::All(parts.into()),
            (Err(parts), Junction::Any) => Self::Any(parts.into()),
        }
    }

    /// The parts of a group of this kind. Anything else is its own only part.
    #[inline]
    fn parts(&self, junction: Junction) -> &[Self] {
        match (self, junction) {
            (Self::All(parts), Junction::All) | (Self::Any(parts), Junction::Any) => parts,
            _ => std::slice::from_ref(self),
        }
    }

    pub(crate) fn subject(&self) -> Subject<'_> {
        match self {
            Self::Within(name, _) => Subject::Attribute(name),
            Self::Test(predicate, _) => Subject::Predicate(predicate),
            Self::All(_) | Self::Any(_) => Subject::Group(self),
        }
    }

    pub(crate) fn set(&self) -> Option<&ValueSet> {
        if let Self::Within(_, set) = self { Some(set) } else { None }
    }

    /// Whether an item meets this condition.
    pub(crate) fn holds(&self, attributes: AttributesRef<'_>) -> bool {
        match self {
            Self::Test(predicate, outcome) => predicate.holds(attributes) == *outcome,
            Self::Any(parts) => parts.iter().any(|part| part.holds(attributes)),
            // The usual filter is a few of these terms, and takes one call for all of them.
            Self::Within(..) | Self::All(_) => {
                self.parts(Junction::All).iter().all(|part| match part {
                    Self::Within(name, set) => match attributes.raw(name.as_bytes()) {
                        None if derived::is_derived(name.as_bytes()) => {
                            is_derived_within(attributes, name, set)
                        }
                        value => set.contains(&Point::of(value)),
                    },
                    other => other.holds(attributes),
                })
            }
        }
    }

    /// The most that evaluating this takes, as [`Filter::cost`](crate::Filter::cost) counts it.
    pub(crate) fn cost(&self) -> usize {
        /// Finding an attribute, and its value's place in a set.
        const LOOKUP_STEPS: usize = 4;
        match self {
            Self::Within(name, _) => LOOKUP_STEPS + derived::cost(name.as_bytes()),
            Self::Test(predicate, _) => LOOKUP_STEPS + predicate.cost(),
            Self::All(parts) | Self::Any(parts) => parts.iter().map(Self::cost).sum(),
        }
    }

    /// Roughly the steps that it takes to copy or compare this: one for each term, value or range.
    /// The bounds on expanding and on covering are counted in it.
    pub(crate) fn weight(&self) -> usize {
        match self {
            Self::Within(name, set) => name.weight() + set.weight(),
            Self::Test(predicate, _) => predicate.weight(),
            Self::All(parts) | Self::Any(parts) => parts.iter().map(Self::weight).sum(),
        }
    }
}

#[inline(never)]
fn is_derived_within(attributes: AttributesRef<'_>, name: &Text, set: &ValueSet) -> bool {
    set.contains(&point_of(&derived::read(attributes, name.as_bytes())))
}
