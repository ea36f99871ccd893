//! Generated input, checked against the values that it was written from and against plain parsers.

use csv::{QuoteStyle, ReaderBuilder, Terminator, WriterBuilder};
use eddy_records::{Delimiter, Format, Options};
use encoding_rs::WINDOWS_1252;
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use serde_json::{Map, Value, json};

use crate::support::{Outcome, as_text, read, stream, utf16};

const NAMES: [&str; 5] = ["id", "Größe", "cost, in $", "a b", "note"];

/// One way to save a table.
#[derive(Clone, Debug)]
struct Dialect {
    delimiter: u8,
    decimal_comma: bool,
    quote_all: bool,
    crlf: bool,
    above_header: &'static str,
    encode: fn(&str) -> Vec<u8>,
}

impl Dialect {
    fn write(&self, rows: &[Vec<Value>]) -> Vec<u8> {
        let mut writer = WriterBuilder::new()
            .delimiter(self.delimiter)
            .quote_style(if self.quote_all { QuoteStyle::Always } else { QuoteStyle::Necessary })
            .terminator(if self.crlf { Terminator::CRLF } else { Terminator::Any(b'\n') })
            .from_writer(self.above_header.as_bytes().to_vec());
        writer.write_record(&NAMES[..rows[0].len()]).unwrap();
        for row in rows {
            writer.write_record(row.iter().map(|value| self.cell(value))).unwrap();
        }
        (self.encode)(str::from_utf8(&writer.into_inner().unwrap()).unwrap())
    }

    fn cell(&self, value: &Value) -> String {
        match value {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            _ if self.decimal_comma => value.to_string().replace('.', ","),
            _ => value.to_string(),
        }
    }
}

fn dialect() -> impl Strategy<Value = Dialect> {
    let encodings: Vec<fn(&str) -> Vec<u8>> = vec![
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        |text| utf16(text, u16::to_be_bytes),
        |text| WINDOWS_1252.encode(text).0.into(),
    ];
    let above_header = select(vec!["", "\n\n", "Monthly report\n", "Report\r\nfor March\r\n\r\n"]);
    (select(b",;\t|".to_vec()), any::<[bool; 3]>(), above_header, select(encodings)).prop_map(
        |(delimiter, [decimal_comma, quote_all, crlf], above_header, encode)| Dialect {
            delimiter,
            decimal_comma: decimal_comma && delimiter != b',',
            quote_all,
            crlf,
            above_header,
            encode,
        },
    )
}

/// Rows of an id and some more cells, each column holding one kind of value.
fn table() -> impl Strategy<Value = Vec<Vec<Value>>> {
    let cell = |kind: u8| {
        let value = match kind {
            0 => any::<i64>().prop_map(Value::from).boxed(),
            1 => (-999_999..999_999).prop_map(|cents| json!(f64::from(cents) / 100.0)).boxed(),
            2 => any::<bool>().prop_map(Value::from).boxed(),
            3 => "0[0-9]{4}".prop_map(Value::from).boxed(),
            _ => "[a-d][a-d ,;|\t\n\"']{0,8}[a-d]".prop_map(Value::from).boxed(),
        };
        prop_oneof![1 => Just(Value::Null), 4 => value].boxed()
    };
    vec(0..6_u8, 1..NAMES.len()).prop_flat_map(move |kinds| {
        let id = (0..1000).prop_map(Value::from).boxed();
        vec([id].into_iter().chain(kinds.into_iter().map(cell)).collect::<Vec<_>>(), 2..12)
    })
}

fn object() -> impl Strategy<Value = Value> {
    let scalar = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        "[a-c1é😀\"\\\\\n{}\\[\\],]{0,6}".prop_map(Value::from),
    ];
    let object_of = |value| btree_map("[a-cé]{1,2}", value, 0..4).prop_map(Value::from_iter);
    let value = scalar.prop_recursive(4, 24, 4, move |inner| {
        prop_oneof![vec(inner.clone(), 0..4).prop_map(Value::from), object_of(inner)]
    });
    object_of(value.boxed())
}

/// The rules of flattening, stated over a tree.
fn flatten(name: &str, value: &Value) -> Vec<(String, Value)> {
    let below = |key: &str, value| flatten(format!("{name}.{key}").trim_start_matches('.'), value);
    match value {
        Value::Null => Vec::new(),
        Value::Object(members) => members.iter().flat_map(|(key, v)| below(key, v)).collect(),
        Value::Array(items)
            if items.iter().any(|item| item.is_array() || item.is_object() || item.is_null()) =>
        {
            items.iter().enumerate().flat_map(|(at, item)| below(&at.to_string(), item)).collect()
        }
        scalar_or_list => vec![(name.into(), scalar_or_list.clone())],
    }
}

/// A row as the record that it should become.
fn named(row: impl IntoIterator<Item = Value>) -> Map<String, Value> {
    let cells = NAMES.map(String::from).into_iter().zip(row);
    cells.filter(|(_, value)| !value.is_null() && value != "").collect()
}

#[track_caller]
fn parsed(outcome: &Outcome) -> Vec<Map<String, Value>> {
    assert_eq!(outcome.error, None);
    outcome.records.iter().map(|record| serde_json::from_str(record).unwrap()).collect()
}

/// Bytes made of the pieces that the readers treat specially, with some that mean nothing.
fn noise() -> impl Strategy<Value = Vec<u8>> {
    let chunks = "{~}~[~]~\"~\"\"~,~;~\t~:~\n~\r~ ~\\~a~1~0~-~.~e~é~\u{301}~\u{feff}~\0~# ~//~```~\
        null~sep=~{\"a\":~a,b\n~\"features\":[~{\"type\":\"FeatureCollection\",~\
        99999999999999999999";
    let chunks: Vec<Vec<u8>> = chunks.split('~').map(Vec::from).collect();
    vec(prop_oneof![12 => select(chunks), 1 => vec(any::<u8>(), 1..4)], 0..30)
        .prop_map(|chunks| chunks.concat())
}

fn assert_splits_read_alike(bytes: &[u8]) {
    let options = Options::default();
    let whole = stream([bytes], &options);
    assert_eq!(stream(bytes.chunks(1), &options), whole);
    for place in 1..bytes.len() {
        assert_eq!(stream([&bytes[..place], &bytes[place..]], &options), whole, "at {place}");
    }
}

#[test]
fn input_split_at_any_byte_reads_the_same() {
    let texts = [
        "Title\r\n\r\nid;\"né\"\r\n1,5;\"a\"\"\r\n😀\"\r\n2;b",
        "// note\n{\"a\":-1.5e3,\"é\":[true,null]}\r\n{\"b\":\"\\ud83d\\ude00\"}",
        r#"{"n":12,"features":[{"type":"Feature","a":10}],"m":345,"type":"FeatureCollection"}"#,
    ];
    for text in texts {
        assert_eq!(read(text).error, None);
        assert_splits_read_alike(text.as_bytes());
        assert_splits_read_alike(&utf16(&format!("\u{feff}{text}"), u16::to_le_bytes));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(7440),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_table_reads_the_same_in_every_dialect(rows in table(), dialect in dialect()) {
        let outcome = read(dialect.write(&rows));
        prop_assert_eq!(parsed(&outcome), rows.into_iter().map(named).collect::<Vec<_>>());
    }

    #[test]
    fn cells_are_those_that_the_csv_crate_finds(
        rows in vec(vec("([a1é,;\"]([a1 ,;\t\n\"]{0,5}[a1,\"])?)?|\"\"", 3), 1..8),
    ) {
        let mut writer = WriterBuilder::new().from_writer(Vec::new());
        writer.write_record(&NAMES[..3]).unwrap();
        rows.iter().for_each(|row| writer.write_record(row).unwrap());
        let bytes = writer.into_inner().unwrap();

        let expected: Vec<_> = ReaderBuilder::new()
            .from_reader(&bytes[..])
            .records()
            .map(|row| named(row.unwrap().iter().map(Value::from)))
            .filter(|record| !record.is_empty())
            .collect();
        let (delimiter, header_line) = (Some(Delimiter::COMMA), Some(1));
        let options = Options { delimiter, header_line, ..as_text(&NAMES[..3]) };
        prop_assert_eq!(parsed(&stream([&bytes[..]], &options)), expected);
    }

    #[test]
    fn json_flattens_as_its_tree_does(objects in vec(object(), 0..4), chunk_bytes in 1..40_usize) {
        let expected: Vec<Map<_, _>> =
            objects.iter().map(|object| flatten("", object).into_iter().collect()).collect();
        let lines = objects.iter().map(|object| format!("{object}\n")).collect();
        let collection = format!(r#"{{"type":"FeatureCollection","features":{}}}"#, json!(objects));
        for text in [lines, format!("{:#}", json!(objects)), collection] {
            let outcome = stream(text.as_bytes().chunks(chunk_bytes), &Options::default());
            prop_assert_eq!(&parsed(&outcome), &expected);
        }
    }

    #[test]
    fn no_bytes_cause_a_panic_or_an_unprintable_message(bytes in noise()) {
        for format in [None, Some(Format::Csv), Some(Format::Json)] {
            let outcome = stream([&bytes[..]], &Options { format, ..Options::default() });
            for message in outcome.warnings.iter().chain(&outcome.error) {
                prop_assert!(!message.contains(char::is_control), "{message:?}");
            }
        }
    }

    #[test]
    fn any_bytes_read_the_same_one_at_a_time(bytes in noise()) {
        let options = Options::default();
        let (whole, split) = (stream([&bytes[..]], &options), stream(bytes.chunks(1), &options));
        // An error quotes as much of the text after the fault as has arrived.
        prop_assert_eq!(whole.error.is_some(), split.error.is_some());
        prop_assert_eq!((whole.records, whole.lines), (split.records, split.lines));
    }
}
