//! `covers` and `overlaps`: never contradicted by an item, and exact where they promise to be.

use eddy_filter::{Filter, Value};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::filter;
use crate::generate::{
    MANY_NAMES, NAMES, cases, exact, expression, family, item, unwieldy, witnesses,
};
use crate::oracle::{Expression, Item};

/// A filter, and which of some items the oracle says that it matches.
struct Sampled {
    filter: Filter,
    matched: Vec<bool>,
}

impl Sampled {
    fn all(expressions: &[Expression], items: &[Item]) -> Vec<Self> {
        let sampled = expressions.iter().map(|expression| Self {
            filter: expression.parsed(),
            matched: items.iter().map(|item| expression.matches(item)).collect(),
        });
        sampled.collect()
    }

    fn seems_to_cover(&self, other: &Self) -> bool {
        self.matched.iter().zip(&other.matched).all(|(wide, narrow)| *wide || !narrow)
    }

    fn shares_an_item_with(&self, other: &Self) -> bool {
        self.matched.iter().zip(&other.matched).any(|(left, right)| *left && *right)
    }
}

fn pairs<T>(all: &[T]) -> impl Iterator<Item = (&T, &T)> {
    all.iter().flat_map(move |left| all.iter().map(move |right| (left, right)))
}

fn never_contradicted(family: &[Expression], items: &[Item]) -> Result<(), TestCaseError> {
    for (left, right) in pairs(&Sampled::all(family, items)) {
        let (a, b) = (&left.filter, &right.filter);
        prop_assert!(!a.covers(b) || left.seems_to_cover(right), "{a} does not cover {b}");
        prop_assert!(a.overlaps(b) || !left.shares_an_item_with(right), "{a} overlaps {b}");
    }
    Ok(())
}

/// Every way in which `a` and `b` can be a witness or absent.
fn every_item() -> Vec<Item> {
    let values: Vec<_> = witnesses().into_iter().map(Some).chain([None]).collect();
    let entry = |name, value: &Option<Value>| Some((name, value.clone()?));
    pairs(&values).map(|(a, b)| entry("a", a).into_iter().chain(entry("b", b)).collect()).collect()
}

proptest! {
    #![proptest_config(cases(40))]

    #[test]
    fn no_item_contradicts_an_answer(
        family in family(expression(NAMES, 3), 16),
        items in vec(item(NAMES), 300),
    ) {
        never_contradicted(&family, &items)?;
    }

    #[test]
    fn no_item_contradicts_an_answer_past_the_size_bound(
        family in family(unwieldy(), 3),
        items in vec(item(MANY_NAMES), 100),
    ) {
        never_contradicted(&family, &items)?;
    }

    #[test]
    fn answers_are_exact_for_comparisons_ranges_sets_and_prefixes(
        family in family(exact(&["a", "b"]), 16),
    ) {
        for (left, right) in pairs(&Sampled::all(&family, &every_item())) {
            let (a, b) = (&left.filter, &right.filter);
            prop_assert_eq!(a.covers(b), left.seems_to_cover(right), "{} over {}", a, b);
            prop_assert_eq!(a.overlaps(b), left.shares_an_item_with(right), "{} with {}", a, b);
        }
    }
}

#[test]
fn a_wider_filter_covers_a_narrower_one_and_not_the_reverse() {
    for (wide, narrow) in [
        ("", "a IS NOT NULL"),
        ("a > 4", "a BETWEEN 5 AND 6 AND b = 1"),
        ("a >= 9007199254740992", "a >= 9007199254740993"),
        ("a IN (1, 2, 3)", "a = 1 OR a = 3.0"),
        ("a LIKE 'ab%'", "a LIKE 'abc%z'"),
        ("NOT a = 1", "a <> 1"),
        ("'x' IN tags", "'x' IN tags AND 'y' IN tags"),
        ("a LIKE '%z'", "a LIKE '%z' AND b > c"),
        ("(a < 5 AND b > 0) OR (a >= 5 AND b > 1)", "a BETWEEN 0 AND 9 AND b = 2"),
        ("a = 1", "a = 1 AND a = 2"),
    ] {
        assert!(filter(wide).covers(&filter(narrow)), "{wide} covers {narrow}");
        assert!(!filter(narrow).covers(&filter(wide)), "{narrow} does not cover {wide}");
    }
}

#[test]
fn all_the_numbers_do_not_cover_an_absent_attribute_or_a_string() {
    let numbers = filter("a < 5 OR a >= 5");
    assert!(!numbers.covers(&Filter::everything()));
    assert!(!numbers.covers(&filter("a IS NOT NULL")));
    assert!(!numbers.overlaps(&filter("a = '5'")));
}

#[test]
fn long_lists_of_alternatives_are_still_compared_exactly() {
    let alternatives = |step: usize, offset: usize| {
        let terms = (0..4000).step_by(step).map(|id| format!("a = {id} AND b = {}", id + offset));
        filter(&terms.collect::<Vec<_>>().join(" OR "))
    };
    assert!(alternatives(1, 0).covers(&alternatives(2, 0)));
    assert!(!alternatives(2, 0).covers(&alternatives(1, 0)));
    assert!(!alternatives(1, 0).overlaps(&alternatives(400, 1)));
}

#[test]
fn five_two_way_choices_are_compared_exactly() {
    let choices = |least: i32| {
        Filter::all((0..5).map(|id| filter(&format!("a{id} > {least} OR b{id} > {least}"))))
    };
    assert!(choices(0).covers(&choices(1)));
    assert!(!choices(1).covers(&choices(0)));
    assert!(!choices(0).overlaps(&filter("a4 = 0 AND b4 = 0")));
}
