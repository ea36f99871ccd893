//! The rules of the language, by example.

use eddy_filter::{Attributes, Filter};

use crate::filter;

/// Checks the truth value of each text on one item. `None` is unknown.
#[track_caller]
fn all_are(expected: Option<bool>, texts: &[&str]) {
    let item = Attributes::new()
        .with("mag", 4.5)
        .with("count", 7)
        .with("id", (1_i64 << 53) + 1)
        .with("place", "Adak, Alaska")
        .with("net", "us")
        .with("town", "Zürich")
        .with("note", "it's 5%")
        .with("felt", true)
        .with("tags", ["urgent", "sea"])
        .with("properties.depth", 33)
        .with("Wildlife Size", "Large")
        .with("size[0]", 1);
    for text in texts {
        let found = (filter(text).matches(&item), filter(&format!("NOT ({text})")).matches(&item));
        assert_eq!(found, (expected == Some(true), expected == Some(false)), "{text}");
    }
}

const TRUE: Option<bool> = Some(true);
const FALSE: Option<bool> = Some(false);
const UNKNOWN: Option<bool> = None;

#[test]
fn the_empty_filter_matches_everything() {
    for everything in [filter(""), filter(" \n\t"), Filter::everything()] {
        assert!(everything.matches(&Attributes::new()));
    }
}

#[test]
fn every_operator_is_understood() {
    all_are(
        TRUE,
        &[
            "mag >= 4.5 AND place LIKE '%Alaska' AND NOT (net IN ('ci', 'nc'))",
            "properties.depth BETWEEN 10 AND 70",
            "count = 7 AND count == 7 AND count <> 8 AND count != 8",
            "count BETWEEN 7 AND 7 AND count NOT BETWEEN 8 AND 9",
            "net NOT IN ('ci') AND net NOT LIKE 'c%'",
            "'urgent' IN tags AND 'calm' NOT IN tags AND net NOT IN tags",
            "depth IS NULL AND tags IS NOT NULL",
            "felt",
        ],
    );
}

#[test]
fn not_binds_tighter_than_and_and_that_than_or() {
    all_are(TRUE, &["felt OR felt AND FALSE", "NOT felt OR felt", "NOT count = 8"]);
    all_are(FALSE, &["(felt OR felt) AND FALSE", "NOT FALSE AND FALSE"]);
}

#[test]
fn arithmetic_has_the_usual_precedence_and_real_division() {
    all_are(TRUE, &["1 + count * 2 = 15", "count - 2 - 1 = 4", "count / 2 = 3.5", "-count = -7"]);
    all_are(TRUE, &["id + 2 = 9007199254740995", "id * id > 8e31", "count-1 = 6"]);
    all_are(UNKNOWN, &["count / 0 = 1", "net + 1 = 1", "mag * 1e308 > 0"]);
}

#[test]
fn keywords_ignore_case_and_nothing_else_does() {
    all_are(TRUE, &["net In ('us') aNd felt = tRUE and depth is null"]);
    all_are(FALSE, &["net = 'US'", "place LIKE '%alaska'"]);
    all_are(UNKNOWN, &["NET = 'us'"]);
}

#[test]
fn an_underscore_is_one_character() {
    all_are(TRUE, &["town LIKE 'Z_rich'", "town LIKE '%Z_r%'", "note LIKE '%5#%' ESCAPE '#'"]);
    all_are(FALSE, &["town LIKE 'Z__rich'", "net LIKE 'u#%' ESCAPE '#'"]);
}

#[test]
fn strings_take_either_quote_and_odd_names_take_brackets() {
    all_are(TRUE, &["note = 'it''s 5%'", "note = \"it's 5%\""]);
    all_are(TRUE, &["[Wildlife Size] = \"Large\"", "[size[0]]] = 1", "[and] IS NULL"]);
}

#[test]
fn strings_order_by_code_point() {
    all_are(TRUE, &["'Z' < 'a'", "town > 'Zz'", "'\u{ffff}' < '\u{10000}'"]);
}

#[test]
fn an_absent_attribute_makes_a_comparison_unknown() {
    all_are(UNKNOWN, &["depth = 1", "depth <> 1", "depth NOT IN (1)", "depth LIKE '%'", "depth"]);
    all_are(UNKNOWN, &["1 IN depth", "depth = depth", "depth = 1 AND felt", "depth = 1 OR FALSE"]);
    all_are(TRUE, &["depth = 1 OR felt"]);
    all_are(FALSE, &["depth = 1 AND NOT felt"]);
}

#[test]
fn comparing_unlike_types_is_false() {
    all_are(FALSE, &["count = '7'", "count <> '7'", "net > 1", "felt = 1", "count LIKE '7'"]);
    all_are(FALSE, &["tags = 'sea'", "tags = tags", "'us' IN net", "count"]);
}

#[test]
fn integers_and_floats_compare_exactly() {
    all_are(TRUE, &["count = 7.0", "id > 9007199254740992.0", "id = 9007199254740993", "0 = -0.0"]);
    all_are(TRUE, &["9223372036854775807 < 9223372036854775808.0", "id > -9223372036854775808"]);
    all_are(FALSE, &["id = 9007199254740992", "id = 9007199254740993.0"]);
}

#[test]
fn serde_sees_the_text() {
    let json = serde_json::to_string(&filter("mag  > 4")).unwrap();
    assert_eq!(json, "\"mag  > 4\"");
    assert_eq!(serde_json::from_str::<Filter>(&json).unwrap(), filter("mag  > 4"));
    assert!(serde_json::from_str::<Filter>("\"mag >\"").is_err());
}
