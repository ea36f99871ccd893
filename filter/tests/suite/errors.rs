//! What a bad filter is told.

use eddy_filter::{Filter, ParseError};

#[track_caller]
fn refusal(text: &str) -> ParseError {
    Filter::parse(text).expect_err("the filter is bad")
}

#[track_caller]
fn shown(text: &str) -> Vec<String> {
    refusal(text).to_string().lines().map(str::to_owned).collect()
}

#[test]
fn an_error_has_a_message_a_caret_and_a_hint() {
    let expected = [
        "expected AND, OR or the end of the filter, found `&`",
        "  mag > 4 && depth < 10",
        "          ^",
        "hint: write AND instead of &&",
    ];
    assert_eq!(shown("mag > 4 && depth < 10"), expected);
}

#[test]
fn the_caret_is_at_the_fault_and_the_message_says_what_was_expected() {
    // The caret belongs between the first two columns.
    for (before, after, expected) in [
        ("mag >", "  ", "a name or a value"),
        ("(mag > 4", "", "AND, OR or `)`"),
        ("mag > 4", ")", "AND, OR or the end of the filter"),
        ("place = ", "'Crete", "a closing `'`"),
        ("", "[Wildlife Size = 1", "a closing `]`"),
        ("mag BETWEEN 1 ", "OR 2", "AND and the upper bound"),
        ("net IN (", ")", "a name or a value"),
        ("net IN (", "ci)", "a number, a quoted string, TRUE or FALSE"),
        ("net NOT ", "5", "BETWEEN, IN or LIKE"),
        ("net LIKE 'a' ESCAPE ", "'ab'", "one character in quotes"),
        ("net LIKE ", "'a!' ESCAPE '!'", "a pattern that does not end in its escape character"),
        ("mag + ", "'a' > 1", "a number to do arithmetic on"),
        ("3 + 5", "", "a comparison"),
        ("mag > ", "1e999", "a number that fits a 64-bit float"),
        ("id = ", "9223372036854775808", "an integer that fits 64 bits"),
    ] {
        let error = refusal(&format!("{before}{after}"));
        assert_eq!(error.offset(), before.len(), "{error}");
        assert!(error.message().starts_with(&format!("expected {expected}")), "{error}");
    }
}

#[test]
fn common_mistakes_get_advice() {
    for (text, advice) in [
        ("a = 1 || b = 2", "OR"),
        ("a = NULL", "IS NULL"),
        ("a != NULL", "IS NOT NULL"),
        ("1 < a < 5", "BETWEEN"),
        ("a => 1", ">="),
        ("a = ‘x’", "curly"),
        ("Wildlife Size = 1", "[brackets]"),
        ("escape = 1", "keyword"),
        ("net IN ['ci', 'nc']", "parentheses"),
        ("day > 2024-01-31", "quotes"),
        ("age > 10s", "quotes"),
    ] {
        let error = refusal(text);
        assert!(error.hint().is_some_and(|hint| hint.contains(advice)), "{error}");
    }
}

#[test]
fn the_caret_counts_columns_rather_than_bytes() {
    assert_eq!(shown("é = '東京' ?")[2], format!("  {}^", " ".repeat(11)));
}

#[test]
fn a_filter_of_several_lines_shows_the_line_at_fault() {
    let expected = ["line 2: expected a name or a value, found `?`", "  AND b = ?", "          ^"];
    assert_eq!(shown("a = 1\r\nAND b = ?\r\nAND c = 3"), expected);
}

#[test]
fn a_long_line_is_cut_around_the_caret() {
    let lines = shown(&format!("{0}? OR {0}a", "a = 1 OR ".repeat(1000)));
    assert!(lines[1].starts_with("  ...") && lines[1].ends_with("...") && lines[1].len() <= 80);
    assert_eq!(lines[1].find('?'), lines[2].find('^'));
}

#[test]
fn control_characters_do_not_reach_the_terminal() {
    let shown = refusal("a = 1 '\u{1b}[2J\u{202e}'").to_string();
    assert!(!shown.contains(['\u{1b}', '\u{202e}']), "{shown:?}");
}
