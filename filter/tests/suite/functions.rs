//! Functions, circles, topics and arrays against the oracle: in matching, covering, both indexes and the stored keys.

use eddy_filter::{
    AttributeIndex, Attributes, AttributesRef, Cast, Filter, FilterIndex, Value, attr, distance,
    published, sort_keys,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::filter;
use crate::generate::{cases, comparison, family, text_of};
use crate::oracle::Expression::{self, Compare};
use crate::oracle::Term::{self, Call, Constant, Name};
use crate::oracle::{Item, encoded};

/// 2026-03-01T00:00:00Z
const MARCH: i64 = 1_772_323_200;

const LETTERS: &[&str] =
    &["a", "A", "É", "é", "Σ", "σ", "ς", "k", "\u{212a}", "ſ", "S", "ß", "İ", "i", "ı", " "];

fn scalar() -> BoxedStrategy<Value> {
    prop_oneof![
        4 => text_of(LETTERS, 2).prop_map_into(),
        2 => (-2..4_i64).prop_map_into(),
        1 => select(&[-2.5, 0.5, 1.0][..]).prop_map_into(),
        1 => select(&["2", " 2.5", "TRUE", "0", "inf"][..]).prop_map_into(),
        1 => any::<bool>().prop_map_into(),
    ]
    .boxed()
}

fn small() -> BoxedStrategy<Value> {
    prop_oneof![(0..3_i64).prop_map_into(), select(&["a", "b"][..]).prop_map_into()].boxed()
}

fn time() -> BoxedStrategy<Value> {
    let days = select(&["2026-02-27", "2026-02-28", "2026-03-01", "2026-03-02"][..]);
    let clocks = select(&["T00:00:00", "T00:00:00.5", "T10:00:00", "T12:00:00", "T23:59:59"][..]);
    let zones = select(&["Z", "+02:00", "-03:30", "+23:59", "-23:59", ""][..]);
    prop_oneof![
        6 => (days.clone(), clocks, zones).prop_map(|(day, clock, zone)| format!("{day}{clock}{zone}").into()),
        1 => days.prop_map_into(),
        1 => (-2..3_i64).prop_map(|days| (MARCH + days * 86_400).into()),
    ]
    .boxed()
}

/// Places crowd at the poles and the date line, and some are off the globe.
fn degrees(most: f64) -> BoxedStrategy<Value> {
    let near = (
        select(vec![-most, 0.0, most / 2.0, most]),
        select(&[0.0, 0.0, 0.004, -0.004, 0.7, -0.7, 21.0, -21.0][..]),
    );
    near.prop_map(|(at, off)| (at + off).into()).boxed()
}

fn levels(levels: &'static [&'static str]) -> impl Strategy<Value = String> {
    vec(select(levels), 1..4).prop_map(|levels| levels.join("/"))
}

fn item() -> impl Strategy<Value = Item> {
    let one = |names: &'static [&'static str], value: BoxedStrategy<Value>| (select(names), value);
    let list = || vec(small(), 0..3).prop_map_into().boxed();
    let entry = prop_oneof![
        4 => one(&["a", "b"], scalar()),
        2 => one(&["at"], time()),
        3 => one(&["lat"], degrees(90.0)),
        3 => one(&["lon"], degrees(180.0)),
        2 => one(&["topic"], levels(&["a", "b", "", "$a", "a%"]).prop_map_into().boxed()),
        2 => one(&["published"], (-4..4_i64).prop_map(|halves| (MARCH * 1_000_000 + halves * 500_000).into()).boxed()),
        4 => one(&["l.0.a", "l.0.b", "l.1.a", "l.12.a", "l.12.b", "l.x.a", "l.2", "ll.0.a", "l.0.a.0"], small()),
        1 => one(&["l", "l.1.b", "l.3", "a"], list()),
    ];
    vec(entry, 4..28).prop_map(Item::from_iter)
}

fn term() -> BoxedStrategy<Term> {
    let plain =
        prop_oneof![3 => select(&["a", "b"][..]).prop_map(Name), 1 => scalar().prop_map(Constant)];
    let unary = [
        "LOWER", "LOWER", "UPPER", "TRIM", "LENGTH", "ABS", "ROUND", "INTEGER", "FLOAT", "TEXT",
        "BOOLEAN",
    ];
    let number = || (-1..3_i64).prop_map(|number| Constant(number.into()));
    let calls = move |inner: BoxedStrategy<Term>| {
        prop_oneof![
            8 => (select(unary.to_vec()), inner.clone()).prop_map(|(name, one)| Call(name, vec![one])),
            2 => (select(&["CONCAT", "COALESCE"][..]), vec(inner.clone(), 2)).prop_map(|(name, all)| Call(name, all)),
            1 => (inner, number(), number()).prop_map(|(a, b, c)| Call("SUBSTRING", vec![a, b, c])),
            1 => number().prop_map(|by| Term::Arithmetic(Box::new(Name("a")), '%', Box::new(by))),
        ]
    };
    plain.prop_recursive(2, 4, 2, calls).boxed()
}

fn leaf() -> BoxedStrategy<Expression> {
    let call = |name, argument| Call(name, vec![argument]);
    let lower = || Call("LOWER", vec![Name("a")]);
    let pattern = || text_of(&["a", "É", "σ", "ς", "K", "s", "i", "ß", "%", "%", "_"], 3);
    let metres = select(&[10.0, 500.0, 80e3, 160e3, 2.4e6, 9e6, 1.5e7, 2.1e7][..]);
    let circle = (degrees(90.0), degrees(180.0), select(&["<", "<=", "<", ">"][..]), metres);
    let topics = (levels(&["a", "b", "+", "+", "", "$a", "a%"]), select(&["", "/#", "/a"][..]))
        .prop_map(|(start, end)| start + end);
    let field = || select(&["a", "b", "$"][..]);
    let inner =
        (field(), comparison(), small()).prop_map(|(a, b, c)| Compare(Name(a), b, Constant(c)));
    let inner = prop_oneof![3 => inner, 1 => field().prop_map(|name| Expression::IsNull(Name(name))), 1 => small().prop_map(|one| Expression::InList(Constant(one), "b"))];
    let element = prop_oneof![3 => small().prop_map(Constant), 1 => Just(Name("a"))];
    prop_oneof![
        4 => (term(), comparison(), scalar()).prop_map(|(a, b, c)| Compare(a, b, Constant(c))),
        1 => (term(), comparison(), term()).prop_map(|(a, b, c)| Compare(a, b, c)),
        1 => term().prop_map(Expression::IsNull),
        2 => vec(text_of(LETTERS, 2), 1..3).prop_map(move |all| Expression::In(lower(), all.iter().map(|one| one.to_lowercase().into()).collect())),
        1 => pattern().prop_map(move |pattern| Expression::Like(lower(), pattern)),
        2 => (term(), pattern()).prop_map(|(a, b)| Expression::ILike(a, b)),
        3 => (comparison(), time()).prop_map(move |(a, b)| Compare(call("TIMESTAMP", Name("at")), a, call("TIMESTAMP", Constant(b)))),
        1 => (comparison(), -2..2_i64).prop_map(|(a, b)| Compare(Call("PUBLISHED", vec![]), a, Constant((MARCH + b).into()))),
        5 => circle.prop_map(|(a, b, c, d)| Compare(Call("DISTANCE", vec![Name("lat"), Name("lon"), Constant(a), Constant(b)]), c, Constant(d.into()))),
        3 => prop_oneof![9 => topics.prop_filter("it is empty", |one| !one.is_empty()), 1 => Just("#".into())].prop_map(|one| Expression::Topic(Name("topic"), one)),
        2 => (element, field()).prop_map(|(a, b)| Expression::InPath(a, "l", b)),
        3 => joined(inner.boxed()).prop_map(|inner| Expression::Any("l", Box::new(inner))),
    ]
    .boxed()
}

fn joined(part: BoxedStrategy<Expression>) -> BoxedStrategy<Expression> {
    prop_oneof![
        4 => part.clone(),
        1 => part.clone().prop_map(|inner| Expression::Not(Box::new(inner))),
        1 => vec(part.clone(), 2).prop_map(Expression::And),
        1 => vec(part, 2).prop_map(Expression::Or),
    ]
    .boxed()
}

fn as_published(attributes: &Attributes) -> AttributesRef<'_> {
    attributes.view().published_at(
        attributes.get("published").and_then(|micros| micros.as_i64()).unwrap_or(0) as u64,
    )
}

fn has_stored_keys_for(filter: &Filter, item: AttributesRef<'_>) -> bool {
    let mut keys = Vec::new();
    sort_keys::each(item, |key| keys.push(key.to_vec()));
    let is_met = |term: &sort_keys::Term| {
        term.iter().any(|range| keys.iter().any(|key| range.contains(key)))
    };
    sort_keys::cases(filter).is_none_or(|cases| cases.iter().any(|terms| terms.iter().all(is_met)))
}

proptest! {
    #![proptest_config(cases(60))]

    #[test]
    fn matching_covering_and_the_indexes_agree_with_the_oracle(family in family(joined(joined(leaf())), 24), items in vec(item(), 100)) {
        let (filters, attributes) = (Vec::from_iter(family.iter().map(Expression::parsed)), Vec::from_iter(items.iter().map(encoded)));
        let views = Vec::from_iter(attributes.iter().map(as_published));
        let matched = Vec::from_iter(family.iter().map(|one| Vec::from_iter((0..items.len()).filter(|&row| one.matches(&items[row])))));
        let blocks = Vec::from_iter(views.chunks(5).map(|block| AttributeIndex::build(block.iter().copied())));
        let mut index = FilterIndex::from_iter(filters.iter().cloned().enumerate());

        for (asked, rows) in filters.iter().zip(&matched) {
            let wider = Filter::widen_for_first_release(asked.text()).map_or(asked.clone(), |(_, text)| filter(&text));
            prop_assert_eq!(Filter::widen_for_first_release(wider.text()), None);
            let (from, to) = asked.publication_times();
            for (row, &view) in views.iter().enumerate() {
                prop_assert_eq!(asked.matches(view), rows.contains(&row), "{} on {:?}", asked, view);
            }
            for &row in rows {
                let is_candidate = blocks[row / 5].candidates(asked).is_none_or(|all| all.contains(&(row as u16 % 5)));
                prop_assert!(is_candidate && has_stored_keys_for(asked, views[row]), "{} omits {:?}", asked, views[row]);
                prop_assert!(wider.matches(views[row]), "{} is no wider than {}", wider, asked);
                let micros = items[row].get("published").and_then(Value::as_i64).map(|micros| micros as u64);
                prop_assert!(from <= micros && to.is_none_or(|to| micros < Some(to)), "{}", asked);
            }
            for (other, own) in filters.iter().zip(&matched) {
                prop_assert!(!asked.covers(other) || own.iter().all(|row| rows.contains(row)), "{} does not cover {}", asked, other);
                prop_assert!(asked.overlaps(other) || !own.iter().any(|row| rows.contains(row)), "{} overlaps {}", asked, other);
            }
            let mut covered = index.covered_by(asked);
            covered.sort_unstable();
            prop_assert_eq!(covered, Vec::from_iter((0..filters.len()).filter(|&key| asked.covers(&filters[key]))), "{}", asked);
        }
        // Half of the filters go, so that each is looked up both in the index and out of it.
        for step in [1, 2] {
            (0..filters.len()).filter(|key| key % step != 0).for_each(|key| _ = index.remove(key));
            for (row, &view) in views.iter().enumerate() {
                let mut found = Vec::new();
                index.matching(view, &mut found);
                found.sort_unstable();
                prop_assert_eq!(found, Vec::from_iter((0..filters.len()).step_by(step).filter(|&key| matched[key].contains(&row))), "{:?}", view);
            }
            for asked in &filters {
                prop_assert_eq!(index.find_covering(asked).is_some(), filters.iter().step_by(step).any(|one| one.covers(asked)), "{}", asked);
            }
        }
    }
}

#[test]
fn each_function_gives_its_documented_value() {
    let item = Attributes::new()
        .with("s", " Straße ")
        .with("n", -7)
        .with("at", "2026-03-01T11:00:00+02:00")
        .with("tags", [1, 2]);
    for text in [
        "UPPER(TRIM(s)) = 'STRASSE' AND LENGTH(s) = 8 AND LENGTH(tags) = 2 AND s ILIKE '%STRAẞE_'",
        "SUBSTRING(s, 2, 3) = 'Str' AND SUBSTRING(s, 6) = 'ße ' AND CONCAT(n, '/', 2.0) = '-7/2'",
        "ABS(n) = 7 AND n % 4 = -3 AND ROUND(2.5) = 3 AND ROUND(n / 3, 1) = -2.3 AND ROUND(1250, -2) = 1300",
        "COALESCE(missing, n) = -7 AND CAST('25.7' AS INTEGER) = 25 AND CAST(s AS FLOAT) IS NULL AND CAST(1e19 AS INTEGER) IS NULL",
        "0x1F = 31 AND -0X1eL = -30 AND 0x1e+1 = 31 AND 8L = 8 AND 17 / 4 = 4.25 AND 010 = 10",
        "at > '2026-03-01T10:00:00Z' AND TIMESTAMP(at) < TIMESTAMP('2026-03-01T10:00:00Z') AND TIMESTAMP('2026-02-30') IS NULL",
        "TIMESTAMP('2026-03-01 10:00:00z') = 1772359200 AND PUBLISHED() IS NULL",
        "ROUND(DISTANCE(0, 179.5, 0, -179.5)) = 111195 AND DISTANCE(90, 0, 90, 120) < 0.001 AND DISTANCE(91, 0, 0, 0) IS NULL",
        "lower IS NULL AND any IS NULL AND ilike IS NULL AND as IS NULL AND NOT ANY(lines, TRUE)",
    ] {
        assert!(filter(text).matches(&item), "{text}");
    }
    assert!(filter("x.*.5 = 1").matches(&Attributes::new().with("x.", 2)));
}

#[test]
fn a_circle_covers_the_circles_within_it_and_other_new_terms_cover_narrower_ones() {
    let circle = |lat: f64, lon: f64, metres| {
        distance(&attr("lat"), &attr("lon"), (lat, lon)).lt(metres).text().to_owned()
    };
    let is_nested = |wide: &str, narrow: &str| {
        filter(wide).covers(&filter(narrow)) && !filter(narrow).covers(&filter(wide))
    };
    assert!(is_nested(&circle(47.3, 8.5, 5000), &circle(47.3, 8.5, 4999)));
    assert!(is_nested(&circle(47.3, 8.5, 5000), &circle(47.32, 8.52, 2000)));
    assert!(is_nested(&circle(0.0, 179.99, 9000), &circle(0.0, -179.99, 2000)));
    assert!(is_nested(&circle(89.9, 0.0, 50_000), &circle(89.9, 180.0, 20_000)));
    // It lies in a corner of the larger one's bounds.
    assert!(!filter(&circle(0.0, 0.0, 5000)).covers(&filter(&circle(0.035, 0.035, 500))));
    assert!(!filter(&circle(0.0, 0.0, 5000)).overlaps(&filter(&circle(0.0, 1.0, 5000))));
    for (wide, narrow) in [
        (
            "TIMESTAMP(at) > TIMESTAMP('2026-03-01T11:00:00+02:00')",
            "TIMESTAMP(at) > TIMESTAMP('2026-03-01T10:00:00Z')",
        ),
        ("PUBLISHED() > 5", "PUBLISHED() BETWEEN 6 AND 7"),
        ("LOWER(a) LIKE 'é%'", "LOWER(a) IN ('éa', 'éb')"),
        ("a ILIKE 'É%'", "a ILIKE 'éB%c'"),
        ("TOPIC(t, 'fleet/#')", "TOPIC(t, 'fleet/+/position')"),
        ("'b' IN lines.*.sku", "ANY(lines, sku = 'b' AND qty > 2)"),
    ] {
        assert!(is_nested(wide, narrow), "{wide} and {narrow}");
    }
}

#[test]
fn both_indexes_narrow_the_new_terms() {
    let time = |n: i64| format!("{}-06-01T00:00:00+02:00", 2000 + n);
    let item = |n: i64| {
        let common = Attributes::new()
            .with("lat", n / 40)
            .with("lon", n % 40)
            .with("at", time(n))
            .with("name", format!("É{n}"));
        common
            .with("topic", format!("fleet/{n}/gps/v{n}"))
            .with("lines.3.sku", n)
            .with("published", (n + 1) * 1_000_000)
    };
    let items = Vec::from_iter((0..2000).map(item));
    let kinds: [&dyn Fn(i64) -> String; 7] = [
        &|n| format!("DISTANCE(lat, lon, {}, {}) < 900", n / 40, n % 40),
        &|n| format!("TIMESTAMP(at) = TIMESTAMP('{}')", time(n)),
        &|n| format!("PUBLISHED() = {}", n + 1),
        &|n| format!("LOWER(name) = 'é{n}'"),
        &|n| format!("TOPIC(topic, 'fleet/{n}/+/v{n}')"),
        &|n| format!("{n} IN lines.*.sku"),
        &|n| format!("ANY(lines, sku = {n} AND qty IS NULL)"),
    ];
    let blocks = Vec::from_iter(
        items.chunks(100).map(|block| AttributeIndex::build(block.iter().map(as_published))),
    );
    for kind in kinds {
        let (index, mut found) =
            (FilterIndex::from_iter((0..2000).map(|n| (n, filter(&kind(n))))), Vec::new());
        let steps = index.matching_counted(as_published(&items[1234]), &mut found);
        assert!(found == [1234] && steps < 600, "{}: {found:?} in {steps} steps", kind(1234));
        let candidates: usize = blocks
            .iter()
            .map(|block| block.candidates(&filter(&kind(1234))).map_or(100, |all| all.len()))
            .sum();
        assert!((1..=100).contains(&candidates), "{}: {candidates}", kind(1234));
    }
}

#[test]
fn the_builder_writes_calls_that_parse_and_keeps_text_as_text() {
    let (a, odd) = (attr("a"), attr("b) OR (c"));
    let built = Filter::all([
        odd.trim().lower().substring(1, 2).concat("')", &a.upper()).ilike("it'%"),
        a.cast(Cast::Float).abs().round(-1).remainder(3).coalesce(f64::NAN).eq(0),
        a.length().lt(9).and(a.timestamp().is_null()).and(published().is_null()),
        a.topic("+")
            .unwrap()
            .and(!attr("lines").any(&attr("sku").eq("'")))
            .and(!a.lower().contains(1)),
    ]);
    assert!(
        filter(built.text()).matches(&Attributes::new().with("a", "-29").with("b) OR (c", " ITS")),
        "{built}"
    );
    assert!(a.topic("a/#/b").is_err());
}

#[test]
fn a_bad_call_is_refused_with_its_cause() {
    for (text, words) in [
        ("NOW() > 5", "no function reads the present time"),
        ("LOWR(a) = 'x'", "there are LOWER"),
        ("DISTANCE(lat, lon) < 5", "as in DISTANCE(lat, lon, 47.3, 8.5)"),
        ("CAST(a AS DATE) = 1", "INTEGER, FLOAT, TEXT or BOOLEAN"),
        ("TOPIC(t, 'a+/b')", "a whole level"),
        ("1 IN a.b*", "one index"),
        ("LOWER(a)", "a comparison"),
        ("n = 0x", "a number"),
        (&format!("{}a{} = 1", "ABS(".repeat(200), ")".repeat(200)), "nests too deeply"),
    ] {
        let error = Filter::parse(text).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn calls_of_the_greatest_depth_fit_a_small_stack() {
    let nested = |open: &str, core: &str, close: &str| {
        format!("{}{core}{}", open.repeat(256), close.repeat(256))
    };
    let work = move || {
        for text in [
            nested("ROUND(1 + ", "a", ")") + " > 0",
            nested("ANY(a, NOT ", "b", ")") + " OR a = 1",
            nested("ABS(", "a", ")") + " > 0",
        ] {
            let filter = Filter::parse_with(&text, eddy_filter::Limits::WIDEST).unwrap();
            assert!(
                filter.matches(&Attributes::new().with("a", 1))
                    && eddy_filter::Hints::new(&filter).list().is_empty()
            );
        }
    };
    std::thread::Builder::new().stack_size(2 << 20).spawn(work).unwrap().join().unwrap();
}
