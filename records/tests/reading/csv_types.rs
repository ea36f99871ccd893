//! Which columns are numbers, booleans or text.

use eddy_records::{DecimalMark, Options};

use crate::support::{Outcome, as_text, file, read, read_with, stream};

/// Reads cells as column `v` of a table that has a second, empty column.
#[track_caller]
fn column(delimiter: char, cells: &[&str]) -> Outcome {
    let rows: String = cells.iter().map(|cell| format!("\"{cell}\"{delimiter}\n")).collect();
    read(format!("v{delimiter}w\n{rows}"))
}

/// The values of column `v`, as JSON with a space between them.
fn values(outcome: &Outcome) -> String {
    let values = outcome.records.iter().map(|record| &record[r#"{"v":"#.len()..record.len() - 1]);
    values.collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn assert_quiet(delimiter: char, cells: &[&str], expected: &str) {
    assert_eq!(values(column(delimiter, cells).warns(&[])), expected);
}

#[test]
fn a_column_of_numbers_is_numeric() {
    assert_quiet(',', &["1", "-2.5", "+3", "1e3", ".5", "−4", "0E0"], "1 -2.5 3 1000.0 0.5 -4 0.0");
}

#[test]
fn integers_stay_exact_even_among_floats() {
    let cells = ["9007199254740993", "0.5", "-9223372036854775808"];
    assert_quiet(',', &cells, &cells.join(" "));
}

#[test]
fn codes_stay_text() {
    assert_quiet(',', &["0E0", "00M", "0E8", "JFK", "LAX"], r#""0E0" "00M" "0E8" "JFK" "LAX""#);
    assert_quiet(',', &["0E0", "0E8"], r#""0E0" "0E8""#);
    assert_quiet(',', &["10001", "00501"], r#""10001" "00501""#);
    assert_quiet(',', &["+41446681800"], r#""+41446681800""#);
    assert_quiet(';', &["192.168.100.200"], r#""192.168.100.200""#);
}

#[test]
fn words_for_nothing_stay_text() {
    assert_quiet(',', &["None", "NA", "null", "NaN", "inf"], r#""None" "NA" "null" "NaN" "inf""#);
}

#[test]
fn true_and_false_are_booleans_in_a_column_of_nothing_else() {
    assert_quiet(',', &["true", "FALSE"], "true false");
    assert_quiet(',', &["true", "maybe"], r#""true" "maybe""#);
}

#[test]
fn one_cell_that_is_no_number_makes_the_column_text_with_a_warning() {
    for cell in ["n/a", "$5", "(5)", "1e999", "9223372036854775808"] {
        let outcome = column(',', &["1", cell]);
        outcome.warns(&[&format!("line 3: {cell:?} is not a plain number")]);
        assert_eq!(values(&outcome), format!("\"1\" {cell:?}"));
    }
}

#[test]
fn decimal_commas_and_grouped_thousands_are_read() {
    assert_quiet(';', &["4,5", "-1.234,5", "7"], "4.5 -1234.5 7");
    assert_quiet('\t', &["4,5", "1\u{a0}234,5"], "4.5 1234.5");
    assert_quiet(',', &["1,234.5", "1,000,000"], "1234.5 1000000");
    assert_quiet(';', &["1'234.5", "12 000"], "1234.5 12000");
}

#[test]
fn digits_that_may_be_thousands_or_telephone_numbers_stay_text_with_a_warning() {
    let outcome = column(';', &["12 000", "555 123 456"]);
    outcome.warns(&["line 2: \"12 000\" is not a plain number"]);
    assert_eq!(values(&outcome), r#""12 000" "555 123 456""#);
}

#[test]
fn a_doubtful_decimal_mark_is_settled_by_another_column_or_an_option_or_else_warned_of() {
    read("v;w\n1.234;0,5\n").is(&[r#"{"v":1234,"w":0.5}"#]);
    read("v;w\n1.234;0.5\n").is(&[r#"{"v":1.234,"w":0.5}"#]);
    let comma = Options { decimal_mark: Some(DecimalMark::Comma), ..Options::default() };
    read_with("v;w\n1.234;x\n", &comma).is(&[r#"{"v":1234,"w":"x"}"#]);
    column(';', &["1,234"]).warns(&["line 2: \"1,234\" in column \"v\" is read as 1.234,"]);
    column(',', &["1,234"]).warns(&["line 2: \"1,234\" in column \"v\" is read as 1234,"]);
}

#[test]
fn text_columns_stay_as_written() {
    read_with("a,b,c\n1.10,true,3\n", &as_text(&["a", "b"]))
        .is(&[r#"{"a":"1.10","b":"true","c":3}"#]);
}

#[test]
fn an_unknown_text_column_is_refused_with_a_suggestion() {
    read_with("zip,city\n1,x\n", &as_text(&["Zip"])).fails(
        0,
        "line 1: --text names \"Zip\", but the header has no such column; did you mean \"zip\"?",
    );
}

/// More rows than a stream is judged by, and then these.
fn long_table(last_rows: &str) -> String {
    format!("n,late,pad\n{}{last_rows}", format!("7,,{}\n", "x".repeat(1000)).repeat(1200))
}

#[test]
fn a_file_is_judged_by_all_its_rows() {
    let outcome = file("long.csv", long_table("n/a,,\n"), &Options::default());
    outcome.warns(&["line 1202: \"n/a\" is not a plain number"]);
    assert!(outcome.records[0].starts_with(r#"{"n":"7","#));
}

#[test]
fn a_stream_is_judged_by_its_first_rows_and_warns_once_at_a_misfit() {
    let outcome = stream([long_table("n/a,,\n00501,,\n8,,\n").as_bytes()], &Options::default());
    outcome.warns(&["line 1202: column \"n\" has held numbers so far, but \"n/a\" does not fit"]);
    assert!(outcome.records[0].starts_with(r#"{"n":7,"#));
    assert_eq!(outcome.records[1200..], [r#"{"n":"n/a"}"#, r#"{"n":"00501"}"#, r#"{"n":8}"#]);
}

#[test]
fn a_late_fraction_or_a_late_first_value_is_no_misfit() {
    let outcome = stream([long_table("7.5,3,\n").as_bytes()], &Options::default());
    assert_eq!(outcome.warns(&[]).records[1200..], [r#"{"n":7.5,"late":3}"#]);
}
