//! The tests that do not come down to one attribute being in a set of values.
//!
//! Covering knows only that a predicate is the same as itself.

use std::cmp::Ordering;

use super::{Condition, Operand, Pattern};
use crate::AttributesRef;
use crate::domain::{Point, PointRef, Span, Text, ValueSet};
use crate::value::Raw;

/// Something that holds of an item or does not. Most do not hold of an absent operand.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Predicate {
    /// A list holds a constant. The indexes look inside this one.
    Has { list: Text, element: Point },
    /// A list holds a value that is taken from the item.
    InList { list: Text, element: Operand },
    /// Two values that are both taken from the item compare so.
    Compare(Operand, Comparison, Operand),
    /// The result of arithmetic, or its absence, is in the set.
    Computed(Operand, ValueSet),
    /// A string fits a pattern that is more than a prefix.
    Like(Operand, Pattern),
    /// An `OR` that was too large to multiply out.
    Unexpanded(Condition),
}

impl Predicate {
    pub(crate) fn holds(&self, attributes: AttributesRef<'_>) -> bool {
        match self {
            Self::Has { list, element } => has(attributes, list, element.view()),
            Self::InList { list, element } => has(attributes, list, element.point(attributes)),
            Self::Compare(left, comparison, right) => left
                .point(attributes)
                .compare_alike(right.point(attributes))
                .is_some_and(|ordering| comparison.accepts(ordering)),
            Self::Computed(operand, set) => set.contains(&operand.point(attributes)),
            Self::Like(operand, pattern) => match operand.point(attributes) {
                Point::String(text) => str::from_utf8(text).is_ok_and(|text| pattern.matches(text)),
                _ => false,
            },
            Self::Unexpanded(condition) => condition.holds(attributes),
        }
    }

    pub(crate) fn cost(&self) -> usize {
        /// Getting an operand's value, and applying an operator to it.
        const OPERAND_STEPS: usize = 4;
        /// Reading through a short string or list.
        const SCAN_STEPS: usize = 8;
        match self {
            Self::Computed(operand, _) => OPERAND_STEPS * operand.weight(),
            Self::Compare(..) => OPERAND_STEPS * self.weight(),
            Self::Has { .. } | Self::InList { .. } | Self::Like(..) => {
                SCAN_STEPS + OPERAND_STEPS * self.weight()
            }
            Self::Unexpanded(condition) => condition.cost(),
        }
    }

    pub(crate) fn weight(&self) -> usize {
        match self {
            Self::Has { list, element } => 1 + list.weight() + element.weight(),
            Self::InList { list, element } => list.weight() + element.weight(),
            Self::Compare(left, _, right) => left.weight() + right.weight(),
            Self::Computed(operand, set) => operand.weight() + set.weight(),
            Self::Like(operand, pattern) => operand.weight() + pattern.weight(),
            Self::Unexpanded(condition) => condition.weight(),
        }
    }
}

fn has(attributes: AttributesRef<'_>, list: &Text, wanted: PointRef<'_>) -> bool {
    let Some(Raw::List(mut elements)) = attributes.raw(list.as_bytes()) else { return false };
    elements.any(|element| Point::of(Some(element)) == wanted)
}

/// One of `= <> < <= > >=`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    pub(crate) fn accepts(self, ordering: Ordering) -> bool {
        match self {
            Self::Equal => ordering.is_eq(),
            Self::NotEqual => ordering.is_ne(),
            Self::Less => ordering.is_lt(),
            Self::LessOrEqual => ordering.is_le(),
            Self::Greater => ordering.is_gt(),
            Self::GreaterOrEqual => ordering.is_ge(),
        }
    }

    /// The comparison that says the same once its sides are swapped.
    pub(crate) fn mirrored(self) -> Self {
        match self {
            Self::Equal | Self::NotEqual => self,
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
        }
    }

    /// The values that make this true when they stand to the left of `constant`.
    pub(crate) fn values_against(self, constant: Point) -> ValueSet {
        let (alike, equal) = (Span::type_of(&constant), Span::only(constant));
        let below = Span { start: alike.start, end: equal.start.clone() };
        let above = Span { start: equal.end.clone(), end: alike.end };
        [(Ordering::Less, below), (Ordering::Equal, equal), (Ordering::Greater, above)]
            .into_iter()
            .filter_map(|(ordering, span)| self.accepts(ordering).then_some(span))
            .collect()
    }

    pub(crate) fn symbol(self) -> &'static str {
        match self {
            Self::Equal => "=",
            Self::NotEqual => "<>",
            Self::Less => "<",
            Self::LessOrEqual => "<=",
            Self::Greater => ">",
            Self::GreaterOrEqual => ">=",
        }
    }
}
