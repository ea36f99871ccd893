//! A bad record is named by line and cause, after the good ones before it.

use std::io::{self, Read};

use eddy_records::{Options, Records};

use crate::support::{Outcome, read};

#[test]
fn a_row_with_too_many_cells() {
    read("a,b\n1,\"x\ny\"\n2,z\n3,Oslo, Norway\n4,w\n").fails(
        2,
        "line 5: the row has 3 cells but the header on line 1 has 2, which leaves \"Norway\" over",
    );
}

#[test]
fn a_first_row_with_too_many_cells_is_not_taken_for_the_header() {
    read("a,b\nx,y,z\n").fails(0, "line 2: the row has 3 cells");
    read("a,b\n1,2,3\n4,5,6\n").fails(0, "line 2: the row has 3 cells");
}

#[test]
fn a_quote_that_is_never_closed_swallows_no_rows() {
    for rest in ["3,z\n", "3,\"z\"\n4,w\n"] {
        read(format!("a,b\n1,x\n2,\"y\n{rest}")).fails(1, r#"line 3: the quote that opens "\"y""#);
    }
}

#[test]
fn invalid_json() {
    let faults = [
        (r#"{"a":NaN}"#, "JSON has no NaN"),
        ("{'a':1}", "straight double quotes"),
        (r#"{"a":1,}"#, "remove the comma"),
        (r#"{"a":1e999}"#, "too large for a float"),
        (r#"{"a":"x"#, "the line ends in the middle of a value"),
        (r#"{"a":1"#, "(noticed on line 3)"),
    ];
    for (line, cause) in faults {
        let outcome = read(format!("{{\"a\":0}}\n{line}\n{{\"a\":2}}\n"));
        outcome.fails(1, "line 2: invalid JSON near");
        assert!(outcome.error.as_ref().unwrap().contains(cause), "{outcome:?}");
    }
    read("[{\"a\":1}\n{\"a\":2}]").fails(1, "line 2: invalid JSON");
}

#[test]
fn json_that_was_cut_short() {
    read("[{\"a\":1},\n{\"a\":").fails(1, "line 2: the JSON ends before");
    read("[{\"a\":1},\n{\"a\":2}").fails(2, "line 2: the JSON ends before");
    read("{\"type\":\"FeatureCollection\",\"features\":[{}]\n").fails(1, "line 1: the JSON ends");
}

#[test]
fn a_value_that_is_not_an_object() {
    read("[{\"a\":1},\n5]").fails(1, "line 2: expected a record");
    read("[[1,2]]").fails(0, "line 1: expected a record");
    read("[null,{\"a\":1}]").fails(0, "line 1: expected a record");
}

#[test]
fn a_name_with_two_values() {
    read(r#"{"a":1,"a":2}"#).fails(0, "line 1: the record gives \"a\" two values");
    read(r#"{"a.b":1,"a":{"b":2}}"#).fails(0, "line 1: the record gives \"a.b\" two values");
}

#[test]
fn a_collection_without_features() {
    read(r#"{"type":"FeatureCollection"}"#).fails(0, "line 1: the FeatureCollection has no");
}

#[test]
fn a_stream_that_breaks_gives_no_half_record() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("unplugged"))
        }
    }
    let input = b"a,b\n1,2\n3,4".chain(Broken);
    Outcome::of(Records::from_reader(input, &Options::default()))
        .fails(1, "line 3: cannot be read: unplugged");
}

#[test]
fn messages_quote_text_briefly_and_with_control_characters_escaped() {
    let error = read(format!("a,b\n1,2\n1,2,\u{1b}[31m{}\n", "x".repeat(5000))).error.unwrap();
    assert!(error.contains(r#""\u{1b}[31mxxx"#) && error.len() < 300, "{error}");
}
