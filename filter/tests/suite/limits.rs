//! No text makes a filter panic, overflow the stack, or take time or memory out of all proportion.

use eddy_filter::{AttributeIndex, Attributes, Filter, FilterIndex, Limits, ParseErrorKind};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::filter;
use crate::generate::{NAMES, cases, expression, text_of};

/// Does everything that a broker does with a filter.
fn exercise(filter: &Filter) {
    let item = Attributes::new().with("a", 1).with("b", "text");
    let mut index = FilterIndex::from_iter([(0, crate::filter("z = 1")), (1, filter.clone())]);
    let mut found = Vec::new();
    index.matching(item.view(), &mut found);
    assert_eq!(found == [1], filter.matches(&item));
    AttributeIndex::build([item.view()]).candidates(filter);

    // The space defeats the short cut for equal texts.
    let twin = Filter::parse_with(&format!("{filter} "), Limits::WIDEST).unwrap();
    assert!(index.find_covering(&twin).is_some());
    assert!(index.covered_by(&twin).contains(&1));
    index.any_overlapping(&twin);
    index.remove(1);
}

fn read(text: &str) {
    match Filter::parse(text) {
        Ok(filter) => exercise(&filter),
        Err(error) => {
            assert!(text.is_char_boundary(error.offset()));
            assert!(error.to_string().contains('^'));
        }
    }
}

const TOKENS: &[&str] = &[
    "a",
    "b ",
    " ",
    "(",
    ")",
    "[",
    "]",
    "'",
    "\"",
    "'%_'",
    ",",
    ".",
    "1",
    "e",
    "-",
    "+",
    "*",
    "/",
    "=",
    "<",
    ">",
    "!",
    " AND ",
    " OR ",
    " NOT ",
    " IN ",
    " IS ",
    "NULL",
    " LIKE ",
    " ESCAPE ",
    " BETWEEN ",
    "TRUE",
    "é",
    "東",
    "\n",
    "\r",
    "\0",
    "\u{2028}",
    "2024-01-31",
];

proptest! {
    #![proptest_config(cases(3000))]

    #[test]
    fn no_text_causes_a_panic(text in prop_oneof![3 => text_of(TOKENS, 10), 1 => any::<String>()]) {
        read(&text);
    }

    #[test]
    fn no_typo_in_a_good_filter_causes_a_panic(
        expression in expression(NAMES, 2),
        place in any::<Index>(),
        slip in text_of(TOKENS, 2),
    ) {
        let mut text = expression.to_string();
        let place = text.floor_char_boundary(place.index(text.len()));
        read(&text[..place]);
        text.insert_str(place, &slip);
        read(&text);
    }
}

fn chain(count: usize, separator: &str, term: impl Fn(usize) -> String) -> String {
    (0..count).map(term).collect::<Vec<_>>().join(separator)
}

fn nest(depth: usize, opening: &str, core: &str) -> String {
    format!("{}{core}{}", opening.repeat(depth), ")".repeat(depth))
}

fn kind_of_refusal(text: &str) -> ParseErrorKind {
    Filter::parse(text).map(drop).unwrap_err().kind()
}

#[test]
fn a_flat_chain_of_ten_thousand_terms_works() {
    let on_one_name = filter(&chain(10_000, " OR ", |id| format!("a = {id}")));
    let on_many_names = filter(&chain(10_000, " OR ", |id| format!("a{id} = {id}")));
    for chain in [on_one_name, on_many_names] {
        assert!(chain.matches(&Attributes::new().with("a", 9999).with("a9999", 9999)));
        assert!(!chain.matches(&Attributes::new().with("a", -1).with("a9999", -1)));
        assert!(chain.covers(&filter("a = 5 AND a5 = 5")));
        exercise(&chain);
    }
}

#[test]
fn a_filter_may_be_256_kib_long_and_no_longer() {
    let of_length = |bytes: usize| format!("a = '{}'", "é".repeat(bytes / 2 - 3));
    exercise(&filter(&of_length(256 << 10)));
    assert_eq!(kind_of_refusal(&format!("{} ", of_length(256 << 10))), ParseErrorKind::TooLong);
    assert_eq!(kind_of_refusal(&of_length(512 << 10)), ParseErrorKind::TooLong);
}

#[test]
fn a_filter_may_nest_128_deep_and_no_deeper() {
    exercise(&filter(&nest(128, "(", "a")));
    assert_eq!(kind_of_refusal(&nest(129, "(", "a")), ParseErrorKind::TooDeep);
    for opening in ["(", "NOT (", "a IN ((", "-(", "a BETWEEN 1 AND ("] {
        assert_eq!(kind_of_refusal(&opening.repeat(10_000)), ParseErrorKind::TooDeep);
    }
}

/// A test's thread has the same 2 MiB of stack as a broker's.
#[test]
fn the_deepest_filters_that_any_limits_allow_fit_the_stack() {
    let parse =
        |text: &str| Filter::parse_with(text, Limits { bytes: usize::MAX, nesting: usize::MAX });
    let depth = Limits::WIDEST.nesting;
    exercise(&parse(&nest(depth, "a = 1 OR b = 2 AND NOT (", "c")).unwrap());
    exercise(&parse(&nest(depth, "a > 1 OR b > 2 AND (", "c")).unwrap());
    exercise(&parse(&(nest(depth, "a + a * -(", "a") + " > 0")).unwrap());
    let too_deep = parse(&"a OR a AND a NOT IN (1 + 1 * (".repeat(depth + 1));
    assert_eq!(too_deep.unwrap_err().kind(), ParseErrorKind::TooDeep);
}

#[test]
fn long_runs_without_parentheses_do_not_recurse() {
    for (run, end) in [("NOT ", "a"), ("-", "a = 1"), ("a+", "a > 0"), ("a*2-", "a > 0")] {
        exercise(&filter(&(run.repeat(60_000) + end)));
    }
}

#[test]
fn memory_stays_in_proportion_to_the_text() {
    const MOST_BYTES_PER_BYTE: u64 = 200;
    let numbers = chain(3000, ",", |id| id.to_string());
    let pairs = chain(1000, " OR ", |id| format!("x={id} AND y={id}"));
    for text in [
        chain(2000, " AND ", |id| format!("(a{id} OR b{id})")),
        chain(8, " AND ", |id| format!("a{id} IN ({numbers})")),
        chain(100, " OR ", |outer| chain(8, " AND ", |id| format!("(a{outer} > {id} OR b{id})"))),
        chain(5000, " OR ", |id| format!("a{id}")),
        format!("a IN ({numbers}) AND ({pairs})"),
        format!("a LIKE '{}%' AND ({pairs})", "p".repeat(50_000)),
        format!("[{}] = 1 AND ({pairs})", "n".repeat(50_000)),
        format!("a LIKE '{}'", "%a_".repeat(20_000)),
        nest(127, "a OR b AND (", &pairs),
    ] {
        let heap = allocation_counter::measure(|| exercise(&filter(&text)));
        let ratio = heap.bytes_max / text.len() as u64;
        assert!(ratio <= MOST_BYTES_PER_BYTE, "{ratio} times the size of {text:.60}");
    }
}

/// A matcher that backtracks would never finish these.
#[test]
fn patterns_with_many_wildcards_do_not_backtrack() {
    let text = "a".repeat(100_000);
    for stretch in ["%a", "%_", "%a_a", "%%"] {
        for ending in ["b", "%b%", "%_b%"] {
            let pattern = filter(&format!("a LIKE '{}{ending}'", stretch.repeat(1000)));
            assert!(!pattern.matches(&Attributes::new().with("a", &text)));
            assert!(pattern.matches(&Attributes::new().with("a", format!("{text}b"))));
        }
    }
}

/// Nine pigeons do not fit eight holes, but proving so by cases takes exponential time.
#[test]
fn a_hard_covering_question_is_given_up() {
    let two_share_a_hole = chain(8, " OR ", |hole| {
        chain(8, " OR ", |first| {
            chain(first + 1, " OR ", |second| {
                format!("p{} = {hole} AND p{second} = {hole}", first + 1)
            })
        })
    });
    let each_has_a_hole = chain(9, " AND ", |pigeon| format!("p{pigeon} IN (0,1,2,3,4,5,6,7)"));
    assert!(!filter(&two_share_a_hole).covers(&filter(&each_has_a_hole)));
}
