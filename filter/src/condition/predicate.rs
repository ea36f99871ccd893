//! The tests that do not come down to one attribute being in a set of values.
//!
//! Covering knows only that a predicate is the same as itself, and which circles lie in which.

use std::cmp::Ordering;

use super::{Circle, Condition, Operand, Pattern, TopicFilter, array};
use crate::AttributesRef;
use crate::domain::{Point, Span, Text, ValueSet};
use crate::function::point_of;

/// Something that holds of an item or does not. Most do not hold of an absent operand.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Predicate {
    /// A list or a [path](array) holds one of these values. The indexes look inside this one.
    Has { list: Text, values: Span },
    /// A list or a path holds a value that is taken from the item.
    InList { list: Text, element: Operand },
    /// Two values that are both taken from the item compare so.
    Compare(Operand, Comparison, Operand),
    /// The result of arithmetic or of a function, or its absence, is in the set.
    Computed(Operand, ValueSet),
    /// A string fits a pattern that is more than a prefix.
    Like(Operand, Pattern),
    /// A string matches a topic filter.
    Topic(Operand, TopicFilter),
    /// A place lies in a circle.
    Circle(Circle),
    /// An element of an array meets a condition.
    AnyElement(Text, Condition),
    /// An `OR` that was too large to multiply out.
    Unexpanded(Condition),
}

impl Predicate {
    pub(crate) fn holds(&self, attributes: AttributesRef<'_>) -> bool {
        match self {
            Self::Has { list, values } => array::any_value(attributes, list.as_bytes(), |one| {
                values.contains(&Point::of(Some(one)))
            }),
            Self::InList { list, element } => {
                let wanted = element.value(attributes);
                let wanted = point_of(&wanted);
                wanted != Point::List
                    && array::any_value(attributes, list.as_bytes(), |one| {
                        Point::of(Some(one)) == wanted
                    })
            }
            Self::Compare(left, comparison, right) => point_of(&left.value(attributes))
                .compare_alike(point_of(&right.value(attributes)))
                .is_some_and(|ordering| comparison.accepts(ordering)),
            Self::Computed(operand, set) => set.contains(&point_of(&operand.value(attributes))),
            Self::Like(operand, pattern) => {
                is_text_that(operand, attributes, |text| pattern.matches(text))
            }
            Self::Topic(operand, filter) => {
                is_text_that(operand, attributes, |text| filter.matches(text))
            }
            Self::Circle(circle) => circle.holds(attributes),
            Self::AnyElement(array, condition) => {
                array::any_element(attributes, array.as_bytes(), condition)
            }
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
            Self::Has { .. }
            | Self::InList { .. }
            | Self::Like(..)
            | Self::Topic(..)
            | Self::Circle(_) => SCAN_STEPS + OPERAND_STEPS * self.weight(),
            Self::AnyElement(_, condition) => {
                // A few elements. Arrays within those share the same attributes, so nesting does not multiply without end.
                let each = condition.cost();
                SCAN_STEPS * SCAN_STEPS + each + (3 * each).min(4096)
            }
            Self::Unexpanded(condition) => condition.cost(),
        }
    }

    pub(crate) fn weight(&self) -> usize {
        match self {
            Self::Has { list, values } => 1 + list.weight() + values.start.weight(),
            Self::Topic(operand, filter) => operand.weight() + filter.weight(),
            Self::Circle(_) => 2,
            Self::AnyElement(array, condition) => 1 + array.weight() + condition.weight(),
            Self::InList { list, element } => list.weight() + element.weight(),
            Self::Compare(left, _, right) => left.weight() + right.weight(),
            Self::Computed(operand, set) => operand.weight() + set.weight(),
            Self::Like(operand, pattern) => operand.weight() + pattern.weight(),
            Self::Unexpanded(condition) => condition.weight(),
        }
    }
}

fn is_text_that(
    operand: &Operand,
    attributes: AttributesRef<'_>,
    test: impl Fn(&str) -> bool,
) -> bool {
    operand.value(attributes).is_some_and(|value| value.raw().as_str().is_some_and(test))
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
