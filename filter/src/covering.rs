//! Whether one list of cases covers another, and whether two overlap.
//!
//! A case is a box, with a set of values along each attribute. A predicate counts as one more
//! attribute, true or false independently of all others. That admits items that cannot exist, which
//! can only turn a covering into "no" and a disjointness into "yes": the safe directions.

use crate::condition::{Circle, Condition};

/// How many of a case's circles are tried for lying in another, which keeps covering linear.
const MOST_CIRCLES: usize = 4;

/// The weight that one call may spend on pairs of cases, which takes a few milliseconds.
const BUDGET: usize = 250_000;

/// Whether every item in one of the `narrow` cases is in one of the `wide` ones.
pub(crate) fn covers(wide: &[Condition], narrow: &[Condition], budget: &mut Budget) -> bool {
    if let [wide] = wide {
        // This is linear, so it is counted but never cut short.
        return narrow.iter().all(|narrow| {
            budget.0 = budget.0.saturating_sub(wide.terms().len());
            encloses(wide, narrow)
        });
    }
    narrow.iter().all(|narrow| {
        wide.binary_search(narrow).is_ok()
            || together_enclose(wide, narrow, budget).unwrap_or(false)
    })
}

/// Whether some item could be in a case of each list.
pub(crate) fn overlaps(left: &[Condition], right: &[Condition]) -> bool {
    if let ([one], many) | (many, [one]) = (left, right) {
        return many.iter().any(|case| meet(case, one));
    }
    let mut budget = Budget::default();
    left.iter().any(|left| {
        let weight = left.weight();
        right.iter().any(|right| budget.spend(weight).is_none() || meet(left, right))
    })
}

/// Whether some item could be in both cases. The time that it takes is in proportion to the weight
/// of `left`.
pub(crate) fn meet(left: &Condition, right: &Condition) -> bool {
    left.terms().iter().all(|term| match (term, right.term_on(term.subject())) {
        (_, None) => true,
        (Condition::Within(_, set), Some(Condition::Within(_, other))) => set.intersects(other),
        (test, Some(other)) => test == other,
    })
}

fn encloses(wide: &Condition, narrow: &Condition) -> bool {
    wide.terms().iter().all(|term| implies(narrow, term))
}

fn implies(case: &Condition, term: &Condition) -> bool {
    match (term, case.term_on(term.subject())) {
        (Condition::Within(_, set), Some(Condition::Within(_, other))) => set.is_superset(other),
        (test, other) if Some(test) == other => true,
        (test, _) => Circle::in_term(test).is_some_and(|wide| {
            case.circles().take(MOST_CIRCLES).any(|narrow| wide.encloses(narrow))
        }),
    }
}

/// Cuts the `wide` cases out of `narrow` one by one, to see if anything is left. `None` if the
/// budget runs out first.
fn together_enclose(wide: &[Condition], narrow: &Condition, budget: &mut Budget) -> Option<bool> {
    let mut remainders = vec![(narrow.clone(), wide)];
    'remainders: while let Some((remainder, untried)) = remainders.pop() {
        let weight = remainder.weight();
        let mut first_met = None;
        for (position, case) in untried.iter().enumerate() {
            budget.spend(weight)?;
            if encloses(case, &remainder) {
                continue 'remainders;
            }
            first_met = first_met.or_else(|| meet(&remainder, case).then_some(position));
        }
        let Some(position) = first_met else { return Some(false) };

        // Split off what lies outside the case: the part that fails its first term, then the part
        // that meets the first and fails the second, and so on.
        let mut inside = remainder;
        for term in untried[position].terms() {
            budget.spend(inside.weight() + term.weight())?;
            if !implies(&inside, term) {
                let outside = Condition::all([inside.clone(), opposite(term)]);
                remainders.push((outside, &untried[position + 1..]));
                inside = Condition::all([inside, term.clone()]);
            }
        }
    }
    Some(true)
}

/// The term that holds exactly where `term` does not.
fn opposite(term: &Condition) -> Condition {
    match term {
        Condition::Within(name, set) => Condition::within(name, set.complement()),
        Condition::Test(predicate, outcome) => Condition::Test(predicate.clone(), !outcome),
        Condition::All(_) | Condition::Any(_) => unreachable!("a case holds only terms"),
    }
}

pub(crate) struct Budget(pub(crate) usize);

impl Default for Budget {
    fn default() -> Self {
        Self(BUDGET)
    }
}

impl Budget {
    fn spend(&mut self, weight: usize) -> Option<()> {
        self.0 = self.0.checked_sub(weight.max(1))?;
        Some(())
    }
}
