//! A pipe that stays open yields each record as it arrives.

use std::io::{self, Write};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use eddy_records::{Options, Records};

use crate::support::{TIMEOUT, utf16};

/// Writes each chunk to a pipe, and requires its record before it writes the next.
#[track_caller]
fn assert_prompt(steps: &[(impl AsRef<[u8]>, &str)]) {
    let (reader, mut writer) = io::pipe().unwrap();
    let options = Options { sample_wait: Duration::from_millis(1), ..Options::default() };
    let mut records = Records::from_reader(reader, &options).unwrap();
    let (sender, received) = mpsc::channel();
    thread::spawn(move || records.try_for_each(|record| sender.send(record)));
    for (chunk, expected) in steps {
        writer.write_all(chunk.as_ref()).unwrap();
        let record = received.recv_timeout(TIMEOUT).expect("the record was held back").unwrap();
        assert_eq!(serde_json::to_string(&record.attributes).unwrap(), *expected);
    }
}

#[test]
fn csv_rows() {
    assert_prompt(&[
        ("a;b\r\n1;\r", r#"{"a":1}"#),
        ("\n2,5;x\r\n3;\"y\r\n", r#"{"a":2.5,"b":"x"}"#),
        ("z\"\r\n", r#"{"a":3,"b":"y\nz"}"#),
    ]);
}

#[test]
fn csv_below_a_title() {
    assert_prompt(&[("Quakes\n\na,b\n1,2\n", r#"{"a":1,"b":2}"#), ("3,4\n", r#"{"a":3,"b":4}"#)]);
}

#[test]
fn csv_of_one_column() {
    assert_prompt(&[("a\n1\n", r#"{"a":1}"#), ("2\n", r#"{"a":2}"#)]);
}

#[test]
fn json_objects_without_waiting_for_what_follows_them() {
    let (first, second) = (r#"{"a":1}"#, r#"{"a":2}"#);
    for (start, between) in
        [("", "\n"), ("[", ","), (r#"{"type":"FeatureCollection","features":["#, ",")]
    {
        assert_prompt(&[([start, first].concat(), first), ([between, second].concat(), second)]);
    }
}

#[test]
fn text_in_any_encoding() {
    let (plain, accented) = (r#"{"a":"x"}"#, r#"{"a":"é"}"#);
    let wide = |text| utf16(text, u16::to_le_bytes);
    assert_prompt(&[(wide("\u{feff}a\nx\n"), plain), (wide("é\n"), accented)]);
    assert_prompt(&[(&b"a\nx\n"[..], plain), (b"\xe9\n", accented)]);
    assert_prompt(&[(&b"a\nx\n\xc3"[..], plain), (b"\xa9\n", accented)]);
}
