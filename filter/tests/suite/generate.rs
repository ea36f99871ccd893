//! Random filters and items. They draw on a few awkward values, so that they often meet.

use eddy_filter::Value;
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::oracle::{Expression, Item, Term};

pub type Names = &'static [&'static str];

pub const NAMES: Names = &["a", "b", "a rather long name"];
/// More than the filter index has axes for.
pub const MANY_NAMES: Names = &["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"];

const TWO_53: i64 = 1 << 53;
const INTEGERS: [i64; 9] = [i64::MIN, -TWO_53 - 1, -1, 0, 1, 2, TWO_53, TWO_53 + 1, i64::MAX];
const FLOATS: [f64; 8] =
    [f64::MIN, -0.0, 5e-324, 0.5, 1.0, (TWO_53 + 2) as f64, i64::MAX as f64, f64::MAX];
const STRINGS: [&str; 10] = [
    "",
    "a",
    "a\0",
    "ab",
    "a\u{10ffff}",
    "b",
    "é",
    "\u{d7ff}",
    "\u{10ffff}",
    "a rather long string",
];

/// The same `count` cases on every run. `PROPTEST_RNG_SEED` picks others.
pub fn cases(count: u32) -> ProptestConfig {
    let mut config =
        ProptestConfig { failure_persistence: None, ..ProptestConfig::with_cases(count) };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

/// A value from each of the ranges into which the constants cut the order of values. Two
/// [`exact`] filters that agree on these agree on everything.
pub fn witnesses() -> Vec<Value> {
    let mut values = vec![false.into(), true.into(), [1].into()];
    let integers = INTEGERS.into_iter().chain(FLOATS.map(|float| float as i64));
    values.extend(integers.flat_map(|it| [it, it.saturating_add(1)]).map(Value::Int));
    let floats = FLOATS.into_iter().chain(INTEGERS.map(|integer| integer as f64));
    let floats = floats.flat_map(|it| [it, it.next_up()]).filter(|it| it.is_finite());
    values.extend(floats.map(Value::Float));
    values.extend(STRINGS.iter().flat_map(|it| [Value::from(*it), format!("{it}\0").into()]));
    let past_prefixes = ["a\u{1}", "ac", "c", "ê", "\u{e000}", "a rather long strinh"];
    values.extend(past_prefixes.map(Value::from));

    values.into_iter().fold(Vec::new(), |mut distinct, value| {
        if !distinct.contains(&value) {
            distinct.push(value);
        }
        distinct
    })
}

fn number() -> BoxedStrategy<Value> {
    prop_oneof![
        2 => (0..3_i64).prop_map_into(),
        2 => select(&INTEGERS[..]).prop_map_into(),
        1 => select(&FLOATS[..]).prop_map_into(),
    ]
    .boxed()
}

pub fn constant() -> BoxedStrategy<Value> {
    prop_oneof![
        6 => number(),
        3 => select(&STRINGS[..]).prop_map_into(),
        1 => any::<bool>().prop_map_into(),
    ]
    .boxed()
}

pub fn item(names: Names) -> BoxedStrategy<Item> {
    let value = prop_oneof![
        5 => constant(),
        2 => select(witnesses()),
        1 => vec(constant(), 0..4).prop_map_into(),
    ];
    let entries = vec((select(names), value), 0..=3 * names.len());
    entries.prop_map(Item::from_iter).boxed()
}

pub fn comparison() -> impl Strategy<Value = &'static str> {
    select(&["=", "==", "<>", "!=", "<", "<=", ">", ">="][..])
}

/// Up to `most` of `pieces`, end to end.
pub fn text_of(pieces: &'static [&'static str], most: usize) -> impl Strategy<Value = String> {
    vec(select(pieces), 0..=most).prop_map(|pieces| pieces.concat())
}

/// A comparison, range, set or prefix on one attribute: what covering is exact for.
fn exact_leaf(names: Names) -> BoxedStrategy<Expression> {
    let name = || select(names).prop_map(Term::Name);
    let value = || constant().prop_map(Term::Constant);
    let prefix = select(&STRINGS[..]).prop_map(|prefix| format!("{prefix}%"));
    prop_oneof![
        4 => (name(), comparison(), value()).prop_map(|(a, b, c)| Expression::Compare(a, b, c)),
        1 => (value(), comparison(), name()).prop_map(|(a, b, c)| Expression::Compare(a, b, c)),
        1 => (name(), value(), value()).prop_map(|(a, b, c)| Expression::Between(a, b, c)),
        2 => (name(), vec(constant(), 1..6)).prop_map(|(a, b)| Expression::In(a, b)),
        1 => (name(), prefix).prop_map(|(a, b)| Expression::Like(a, b)),
        1 => name().prop_map(Expression::IsNull),
        1 => select(names).prop_map(Expression::Flag),
    ]
    .boxed()
}

fn term(names: Names) -> BoxedStrategy<Term> {
    let name = || select(names).prop_map(Term::Name);
    let side = || prop_oneof![name(), number().prop_map(Term::Constant)].prop_map(Box::new);
    let arithmetic = (side(), select(&['+', '-', '*', '/'][..]), side());
    prop_oneof![
        3 => name(),
        1 => constant().prop_map(Term::Constant),
        2 => arithmetic.prop_map(|(a, b, c)| Term::Arithmetic(a, b, c)),
    ]
    .boxed()
}

fn leaf(names: Names) -> BoxedStrategy<Expression> {
    let term = term(names);
    let term = || term.clone();
    let element = prop_oneof![3 => constant().prop_map(Term::Constant), 1 => term()];
    let pattern = text_of(&["a", "b", "%", "_"], 3);
    prop_oneof![
        14 => exact_leaf(names),
        2 => (term(), comparison(), term()).prop_map(|(a, b, c)| Expression::Compare(a, b, c)),
        1 => (term(), term(), term()).prop_map(|(a, b, c)| Expression::Between(a, b, c)),
        1 => (term(), vec(constant(), 1..4)).prop_map(|(a, b)| Expression::In(a, b)),
        3 => (element, select(names)).prop_map(|(a, b)| Expression::InList(a, b)),
        2 => (term(), pattern).prop_map(|(a, b)| Expression::Like(a, b)),
        1 => term().prop_map(Expression::IsNull),
    ]
    .boxed()
}

fn nested(leaf: BoxedStrategy<Expression>, depth: u32) -> BoxedStrategy<Expression> {
    (0..depth).fold(leaf.clone(), |inner, _| {
        prop_oneof![
            2 => leaf.clone(),
            1 => inner.clone().prop_map(|inner| Expression::Not(Box::new(inner))),
            2 => vec(inner.clone(), 2..4).prop_map(Expression::And),
            2 => vec(inner, 2..4).prop_map(Expression::Or),
        ]
        .boxed()
    })
}

/// Anything that the language can say, nested up to `depth`.
pub fn expression(names: Names, depth: u32) -> BoxedStrategy<Expression> {
    nested(leaf(names), depth)
}

/// A filter for which covering and overlap are exact.
pub fn exact(names: Names) -> BoxedStrategy<Expression> {
    prop_oneof![
        vec(exact_leaf(names), 1..5).prop_map(Expression::And),
        nested(exact_leaf(names), 2)
    ]
    .boxed()
}

/// A conjunction that strains the indexes: it has many terms, large sets, or too many `OR`s to
/// multiply out. Its terms are wide, so that some items still match.
pub fn unwieldy() -> BoxedStrategy<Expression> {
    let not_in =
        |(name, values)| Expression::Not(Box::new(Expression::In(Term::Name(name), values)));
    let holes = btree_map(select(MANY_NAMES), vec(constant(), 1..4), 2..12);
    let holes = holes.prop_map(move |holes| holes.into_iter().map(not_in).collect());
    let choices = vec(vec(leaf(MANY_NAMES), 3..6).prop_map(Expression::Or), 3..7);
    prop_oneof![holes, choices].prop_map(Expression::And).boxed()
}

/// Some filters and the `AND` and `OR` of neighbours, among which many cover one another.
pub fn family(
    member: impl Strategy<Value = Expression>,
    size: usize,
) -> impl Strategy<Value = Vec<Expression>> {
    vec(member, 1..=size).prop_map(|members| {
        let pairs = members.windows(2).map(<[_]>::to_vec);
        let joined = pairs.flat_map(|pair| [Expression::And(pair.clone()), Expression::Or(pair)]);
        joined.chain(members.clone()).collect()
    })
}
