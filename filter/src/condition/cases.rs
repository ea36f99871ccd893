//! A condition as a list of *cases*: an item meets it if it meets all the terms of any one case.
//! Covering and both indexes work on this form.
//!
//! This is disjunctive normal form. Multiplying out can grow exponentially, so it has a budget,
//! counted in `Condition::weight`. An `OR` that would exceed the budget stays whole, as one opaque
//! term. Either way the meaning is unchanged.

use super::{Circle, Condition, Junction, Predicate, Subject};
use crate::domain::{Text, ValueSet};

/// The weight that any filter may spend. It pays for five two-way `OR`s multiplied together.
const BASE_BUDGET: usize = 512;
/// What a filter may spend on top, for each unit of its own weight. It pays for spreading a few
/// terms over an `OR` of any length.
const BUDGET_PER_WEIGHT: usize = 4;

impl Condition {
    /// The same condition as a list of cases, or `None` if it is one already.
    pub(crate) fn expanded(&self) -> Option<Self> {
        let is_term = |part: &Self| matches!(part, Self::Within(..) | Self::Test(..));
        if self.cases().iter().flat_map(Self::terms).all(is_term) {
            return None;
        }
        Some(expand(self, &mut (BASE_BUDGET + BUDGET_PER_WEIGHT * self.weight())))
    }

    /// The cases of an expanded condition, in sorted order.
    #[inline]
    pub(crate) fn cases(&self) -> &[Self] {
        self.parts(Junction::Any)
    }

    /// The terms of a case, in sorted order.
    #[inline]
    pub(crate) fn terms(&self) -> &[Self] {
        self.parts(Junction::All)
    }

    /// The term of a case that is about `subject`.
    pub(crate) fn term_on(&self, subject: Subject<'_>) -> Option<&Self> {
        let terms = self.terms();
        terms.binary_search_by(|term| term.subject().cmp(&subject)).ok().map(|found| &terms[found])
    }

    /// The circles to which a case confines places.
    pub(crate) fn circles(&self) -> impl Iterator<Item = &Circle> {
        // Terms are sorted by their kind, and circles come after those that a case may have many of.
        let is_earlier = |term: &Self| match term {
            Self::Test(predicate, _) => !matches!(
                **predicate,
                Predicate::Circle(_) | Predicate::AnyElement(..) | Predicate::Unexpanded(_)
            ),
            _ => true,
        };
        self.terms()[self.terms().partition_point(is_earlier)..].iter().filter_map(Circle::in_term)
    }

    /// The set to which a case confines an attribute.
    pub(crate) fn set_on(&self, name: &Text) -> Option<&ValueSet> {
        self.term_on(Subject::Attribute(name))?.set()
    }
}

fn expand(condition: &Condition, budget: &mut usize) -> Condition {
    match condition {
        Condition::Any(parts) => Condition::any(parts.iter().map(|part| expand(part, budget))),
        Condition::All(parts) => expand_all(parts, budget),
        term => term.clone(),
    }
}

fn expand_all(parts: &[Condition], budget: &mut usize) -> Condition {
    let (choices, terms): (Vec<_>, Vec<_>) =
        parts.iter().partition(|part| matches!(part, Condition::Any(_)));
    let mut product = Product::of(Condition::all(terms.into_iter().cloned()));
    let mut left_whole = Vec::new();
    for choice in choices {
        let factor = Product::of(expand(choice, budget));
        match budget.checked_sub(product.cost_of_multiplying(&factor)) {
            Some(rest) => {
                *budget = rest;
                product = product.times(&factor.condition);
            }
            None => left_whole.push(choice.clone()),
        }
    }
    if left_whole.is_empty() {
        return product.condition;
    }

    // Every case gets a copy of the opaque terms, and that too has to be paid for.
    let rest = Product::of(opaque(left_whole.iter()));
    match budget.checked_sub(product.cost_of_multiplying(&rest)) {
        Some(remaining) => {
            *budget = remaining;
            product.times(&rest.condition).condition
        }
        None => opaque(parts.iter()),
    }
}

/// One case that holds all of `parts`, with each `OR` among them as an opaque term.
fn opaque<'a>(parts: impl Iterator<Item = &'a Condition>) -> Condition {
    Condition::all(parts.map(|part| match part {
        Condition::Any(_) => Condition::test(Predicate::Unexpanded(part.clone()), true),
        term => term.clone(),
    }))
}

/// An expanded condition that remembers its weight.
struct Product {
    condition: Condition,
    weight: usize,
}

impl Product {
    fn of(condition: Condition) -> Self {
        Self { weight: condition.weight(), condition }
    }

    fn cost_of_multiplying(&self, other: &Self) -> usize {
        let copies = |of: &Self, by: &Self| of.weight.saturating_mul(by.condition.cases().len());
        copies(self, other).saturating_add(copies(other, self))
    }

    fn times(&self, factor: &Condition) -> Self {
        Self::of(Condition::any(self.condition.cases().iter().flat_map(|left| {
            factor.cases().iter().map(|right| Condition::all([left.clone(), right.clone()]))
        })))
    }
}
