//! Filters built in code: they mean what was asked, also once their text has travelled.

use eddy_filter::{Attributes, Filter, Value, attr};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::filter;
use crate::generate::{NAMES, cases, exact, item, text_of};
use crate::oracle::{Expression, Term, encoded};

fn built(expression: &Expression) -> Filter {
    use Term::{Constant, Name};
    match expression {
        Expression::Compare(Name(name), symbol, Constant(value)) => {
            let (name, value) = (attr(name), value.clone());
            match *symbol {
                "=" | "==" => name.eq(value),
                "<>" | "!=" => name.ne(value),
                "<" => name.lt(value),
                "<=" => name.le(value),
                ">" => name.gt(value),
                _ => name.ge(value),
            }
        }
        Expression::Between(Name(name), Constant(low), Constant(high)) => {
            attr(name).between(low.clone(), high.clone())
        }
        Expression::In(Name(name), values) => attr(name).is_in(values.clone()),
        Expression::Like(Name(name), pattern) => attr(name).like(pattern),
        Expression::IsNull(Name(name)) => attr(name).is_null(),
        Expression::Not(inner) => !built(inner),
        Expression::And(parts) => Filter::all(parts.iter().map(built)),
        Expression::Or(parts) => Filter::any(parts.iter().map(built)),
        other => other.parsed(),
    }
}

/// Text that would change a filter if it were spliced into one.
fn injection_text() -> impl Strategy<Value = String> {
    const PIECES: &[&str] = &[
        "'", "\"", "[", "]", "%", "_", "!", "\\", " OR ", "true", "null", ")", ",", "1", ".", "a",
        "é", "\n", "\0",
    ];
    text_of(PIECES, 4)
}

/// Whether a built filter matches, which has to be the same here and at a broker.
fn matches(built: &Filter, item: &Attributes) -> bool {
    assert_eq!(built.matches(item), filter(built.text()).matches(item), "{built}");
    built.matches(item)
}

proptest! {
    #![proptest_config(cases(500))]

    #[test]
    fn a_built_filter_means_what_the_oracle_says(
        expression in exact(NAMES),
        items in vec(item(NAMES), 8),
    ) {
        let built = built(&expression);
        for item in &items {
            prop_assert_eq!(matches(&built, &encoded(item)), expression.matches(item), "{}", built);
        }
    }

    #[test]
    fn users_text_stays_text(
        name in injection_text(),
        text in injection_text(),
        other in injection_text(),
    ) {
        let named = attr(&name);
        for held in [text.clone(), format!("{text}{other}"), format!("{other}{text}"), other] {
            let item = Attributes::new().with(&name, &held);
            prop_assert_eq!(matches(&named.eq(&text), &item), held == text);
            prop_assert_eq!(matches(&named.is_in([&text]), &item), held == text);
            prop_assert_eq!(matches(&named.starts_with(&text), &item), held.starts_with(&text));
            prop_assert_eq!(matches(&named.ends_with(&text), &item), held.ends_with(&text));
            prop_assert_eq!(matches(&named.contains_text(&text), &item), held.contains(&text));
            let list = Attributes::new().with(&name, [&held]);
            prop_assert_eq!(matches(&named.contains(&text), &list), held == text);
        }
    }

    #[test]
    fn floats_are_written_without_loss(float in any::<f64>()) {
        let equal = attr("a").eq(float);
        prop_assert!(matches(&equal, &Attributes::new().with("a", float)));
        prop_assert!(!matches(&equal, &Attributes::new().with("a", float.next_up())));
    }
}

#[test]
fn values_that_the_language_cannot_write_still_compare() {
    let (a, five) = (attr("a"), Attributes::new().with("a", 5));
    assert!(matches(&a.between(f64::NEG_INFINITY, f64::INFINITY), &five));
    for never in [a.gt(f64::INFINITY), a.ne(f64::NAN), a.eq([5]), a.is_in(Vec::<Value>::new())] {
        assert!(!matches(&never, &five));
        assert!(matches(&!never.clone(), &five));
        assert!(!matches(&!never, &Attributes::new()));
    }
}

#[test]
fn joining_keeps_each_part_whole() {
    assert_eq!(filter("a OR b").and(filter("c")).text(), "(a OR b) AND c");
    assert_eq!(filter("a").or(filter("b")).not().text(), "NOT (a OR b)");
}

#[test]
fn the_empty_filter_joins_as_true() {
    let nothing = Attributes::new();
    assert!(matches(&Filter::all([]), &nothing));
    assert!(!matches(&Filter::any([]), &nothing));
    assert!(!matches(&!Filter::everything(), &nothing));
    assert!(matches(&filter(" ").or(filter("a")), &nothing));
    assert_eq!(filter(" ").and(filter("a")).text(), "a");
}
