//! Hints on filters that parse and are unlikely to be meant.

use eddy_filter::{Attributes, Hints};

use crate::filter;

fn hints(text: &str, has_sample: bool) -> Vec<String> {
    let mut hints = Hints::new(&filter(text));
    let item = Attributes::new()
        .with("retry-count", 3)
        .with("net", "ak")
        .with("qty", "25")
        .with("properties.mag", 5.0)
        .with("lon", 200);
    let item = item
        .with("at", "2026-03-01 10:00")
        .with("tags", ["a"])
        .with("lines.0.sku", "b")
        .with("a", 1)
        .with("b", 1);
    has_sample.then(|| hints.observe(&item));
    hints.list()
}

#[test]
fn the_text_alone_shows_some_slips() {
    for (text, words) in [
        ("retry-count > 2", "[retry-count]"),
        ("net = ak", "'ak'"),
        ("at > '2026-03-01T10:00:00Z'", "TIMESTAMP(at) > TIMESTAMP('2026-03-01T10:00:00Z')"),
        ("PUBLISHED() > '2026-03-01'", "TIMESTAMP('2026-03-01')"),
        ("TIMESTAMP(at) > TIMESTAMP('yesterday')", "with its zone"),
        ("PUBLISHED() > 1772323200000", "in seconds"),
        ("ANY(lines, lines.sku = 'b')", "write `sku` alone"),
        ("LOWER(net) = 'AK'", "lower case"),
        ("net LIKE 'a*'", "is %"),
        ("DISTANCE(lat, lon, 122.4, 37.8) < 5", "latitude within"),
        ("a > 5 AND a < 3", "no item can match"),
    ] {
        assert!(
            matches!(&hints(text, false)[..], [only] if only.contains(words)),
            "{text}: {:?}",
            hints(text, false)
        );
    }
}

#[test]
fn a_time_in_milliseconds_is_not_taken_for_seconds() {
    let item = Attributes::new().with("at", 1_577_836_800_000_i64);
    let filter = eddy_filter::Filter::parse("TIMESTAMP(at) > TIMESTAMP('2026-03-01')").unwrap();
    let mut hints = Hints::new(&filter);
    hints.observe(&item);
    assert!(!filter.matches(&item) && hints.list()[0].ends_with("TIMESTAMP(at / 1000.0)"));
    assert!(
        eddy_filter::Filter::parse("TIMESTAMP(at / 1000.0) = TIMESTAMP('2020-01-01')")
            .unwrap()
            .matches(&item)
    );
}

#[test]
fn items_show_wrong_names_and_types() {
    for (text, words) in [
        ("retry-count > 2", "[retry-count]"),
        ("qty > 10", "CAST(qty AS FLOAT)"),
        ("a = '1'", "without quotes"),
        ("Net = 'ak'", "did you mean `net`"),
        ("mag > 4", "did you mean `properties.mag`"),
        ("tags = 'a'", "IN tags"),
        ("'b' IN lines", "ANY(lines"),
        ("TIMESTAMP(at) > 0", "needs a zone"),
        ("DISTANCE(a, lon, 0, 0) < 5", "±180"),
        ("[\u{1b}[2J] = 1", "\\u{1b}"),
    ] {
        assert!(
            matches!(&hints(text, true)[..], [only] if only.contains(words)),
            "{text}: {:?}",
            hints(text, true)
        );
    }
}

#[test]
fn sound_filters_get_none() {
    for text in [
        "",
        "FALSE",
        "a-b = 0",
        "a = b",
        "gone IS NULL",
        "COALESCE(gone, 0) = 0",
        "'b' IN lines.*.sku AND ANY(tags, $ = 'a')",
        "a > 5",
    ] {
        assert_eq!(hints(text, true), [""; 0], "{text}");
    }
}
