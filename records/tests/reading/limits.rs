//! Whatever the size of the input, only so much of it is held at once.

use std::fs;
use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use eddy_records::{Options, Records};

use crate::support::{Outcome, read, read_with};

/// The first rows that a stream is judged by, and what its thread reads ahead.
const MOST_HELD_BYTES: usize = 2 << 20;

/// Repeats a text for ever, and counts the bytes that it has given.
struct Endless {
    text: Vec<u8>,
    given: Arc<AtomicUsize>,
}

impl Read for Endless {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = self.given.fetch_add(buffer.len(), Ordering::Relaxed);
        for (index, byte) in buffer.iter_mut().enumerate() {
            *byte = self.text[(start + index) % self.text.len()];
        }
        Ok(buffer.len())
    }
}

fn endless(start: &'static str, text: &str, options: &Options) -> (Records, Arc<AtomicUsize>) {
    let given = Arc::default();
    let input = start.as_bytes().chain(Endless { text: text.into(), given: Arc::clone(&given) });
    (Records::from_reader(input, options).unwrap(), given)
}

fn at_most(max_record_bytes: usize) -> Options {
    Options { max_record_bytes, ..Options::default() }
}

#[test]
fn endless_records_are_read_only_a_little_ahead() {
    let filling = "x".repeat(1000);
    let inputs = [
        ("a,b\n", format!("1,{filling}\n")),
        ("", format!("{{\"a\":\"{filling}\"}}\n")),
        ("[", format!("{{\"a\":\"{filling}\"}},")),
        (r#"{"features":["#, format!(r#"{{"a":"{filling}","type":"Feature"}},"#)),
    ];
    for (start, text) in inputs {
        let (mut records, given) = endless(start, &text, &Options::default());
        for taken in 0..8000 {
            records.next().unwrap().unwrap();
            assert!(given.load(Ordering::Relaxed) < taken * text.len() + MOST_HELD_BYTES);
        }
    }
}

#[test]
fn an_endless_record_is_refused() {
    let inputs = [
        ("", "x", 1),
        ("a,b\n1,", "x", 2),
        ("a,b\n1,", ",", 2),
        ("a,b\n1,\"", "x\n", 2),
        ("{\"a\":\"", "x", 1),
        ("[\n{\"a\":[", "1,", 2),
        ("[{", " ", 1),
        ("[\n//", "x", 2),
        (r#"{"type":"FeatureCollection","bbox":"#, "[", 1),
    ];
    for (start, text, line) in inputs {
        let (records, given) = endless(start, text, &at_most(100_000));
        Outcome::of(Ok(records))
            .fails(0, &format!("line {line}: the record is larger than 100000"));
        assert!(given.load(Ordering::Relaxed) < MOST_HELD_BYTES);
    }
}

#[test]
fn a_record_that_is_too_large_only_with_its_names_is_refused() {
    let name = "n".repeat(400);
    read_with(format!(r#"{{"{name}":{{"a":1,"b":2,"c":3}}}}"#), &at_most(1000))
        .fails(0, "line 1: the record is larger than 1000");
}

#[test]
fn a_record_of_many_reads_is_whole() {
    let text = "é,\n".repeat(400_000);
    let record = format!(r#"{{"a":1,"b":{text:?}}}"#);
    read(format!("a,b\n1,\"{text}\"\n")).is(&[&record]);
    read(&record).is(&[&record]);
}

#[test]
fn json_nests_64_deep_and_no_deeper() {
    let objects = |depth| format!("{}1{}", "{\"a\":".repeat(depth), "}".repeat(depth));
    let record = format!("{{\"{}\":1}}", ["a"; 64].join("."));
    read(objects(64)).is(&[&record]);
    read(format!("[{}]", objects(64))).is(&[&record]);
    for text in [objects(65), objects(100_000), format!("{{\"a\":{}", "[".repeat(100_000))] {
        read(text).fails(0, "line 1: objects and arrays nest more than 64 deep");
    }
}

#[test]
fn no_setting_lets_nesting_overflow_the_stack() {
    let options = Options { max_nesting: usize::MAX, ..Options::default() };
    read_with("{\"a\":".repeat(100_000), &options)
        .fails(0, "line 1: objects and arrays nest more than 126 deep");
}

#[test]
fn a_header_of_absurd_width_is_refused() {
    read("a,".repeat(70_000)).fails(0, "line 1: the header has more than 65536 columns");
}

#[test]
fn warnings_of_one_kind_stop_at_ten() {
    let warnings = read("{\"a\":[null]}\n".repeat(50)).warnings;
    assert_eq!(warnings.len(), 10);
    assert!(warnings[9].ends_with("(further warnings of this kind are not shown)"));
}

#[test]
fn a_file_is_read_as_its_records_are_taken() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let table = format!("a,b\n{}", format!("1,{}\n", "x".repeat(1000)).repeat(4000));
    fs::write(&file, &table).unwrap();
    let mut records = Records::open(file.path(), &Options::default()).unwrap();
    // What has been read ahead does not see this.
    let (early, late) = table.split_at(MOST_HELD_BYTES);
    fs::write(&file, format!("{early}{}", late.replace('x', "y"))).unwrap();
    let values = records.by_ref().map(|record| record.unwrap().attributes.get("b").unwrap());
    let changed = values.filter(|value| *value == "y".repeat(1000).into()).count();
    assert_eq!(changed, late.len() / 1003);
    assert_eq!(records.progress(), (table.len() as u64, Some(table.len() as u64)));
}
