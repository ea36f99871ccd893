//! `Filter::matches` against the oracle.

use eddy_filter::Value;
use proptest::collection::vec;
use proptest::prelude::*;

use crate::generate::{MANY_NAMES, NAMES, cases, comparison, expression, item, text_of, unwieldy};
use crate::oracle::{Expression, Item, Term, encoded};

/// Checks the negation too, since that tells false from unknown.
fn agree(expression: Expression, items: &[Item]) -> Result<(), TestCaseError> {
    for expression in [expression.clone(), Expression::Not(Box::new(expression))] {
        let filter = expression.parsed();
        for item in items {
            let expected = expression.matches(item);
            prop_assert_eq!(filter.matches(&encoded(item)), expected, "{} on {:?}", filter, item);
        }
    }
    Ok(())
}

fn agree_on_pattern(pattern: String, texts: Vec<String>) -> Result<(), TestCaseError> {
    let items: Vec<_> = texts.into_iter().map(|text| Item::from([("a", text.into())])).collect();
    agree(Expression::Like(Term::Name("a"), pattern), &items)
}

proptest! {
    #![proptest_config(cases(1000))]

    #[test]
    fn any_filter_means_what_the_oracle_says(
        expression in expression(NAMES, 4),
        items in vec(item(NAMES), 16),
    ) {
        agree(expression, &items)?;
    }

    #[test]
    fn integers_compare_exactly_with_nearby_floats(
        integer in (any::<i64>(), 0..16_u32).prop_map(|(bits, shift)| bits >> shift),
        symbol in comparison(),
    ) {
        let float = integer as f64;
        let mut near = [float.next_down(), float, float.next_up()].map(Value::Float).to_vec();
        near.extend((-1..=1).map(|step| Value::Int(integer.saturating_add(step))));
        let items: Vec<_> = near.iter().map(|value| Item::from([("a", value.clone())])).collect();
        for value in near {
            agree(Expression::Compare(Term::Name("a"), symbol, Term::Constant(value)), &items)?;
        }
    }

    #[test]
    fn patterns_mean_what_the_oracle_says(
        pattern in text_of(&["a", "a", "é", "%", "%", "_", "!%", "!_", "!!"], 7),
        texts in vec(text_of(&["a", "a", "a", "é", "é", "%", "_", "!"], 7), 24),
    ) {
        agree_on_pattern(pattern, texts)?;
    }
}

proptest! {
    #![proptest_config(cases(100))]

    #[test]
    fn unwieldy_filters_mean_what_the_oracle_says(
        expression in unwieldy(),
        items in vec(item(MANY_NAMES), 16),
    ) {
        agree(expression, &items)?;
    }

    #[test]
    fn long_sections_with_wildcards_are_found(
        stretch in text_of(&["a", "b", "_"], 200),
        padding in text_of(&["a", "b"], 70),
    ) {
        let fitting = stretch.replace('_', "é");
        let texts = [fitting.replacen('b', "c", 1), fitting];
        let texts = texts.map(|text| format!("{padding}{text}{padding}"));
        agree_on_pattern(format!("%{stretch}%"), texts.into())?;
    }
}
