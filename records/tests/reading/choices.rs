//! Gzipped input, tables with no header, and records that travel whole.

use std::io::{Cursor, Write};

use eddy_records::{Choices, Options, Records};
use flate2::Compression;
use flate2::write::GzEncoder;

fn gzipped(text: &str) -> Vec<u8> {
    let mut packer = GzEncoder::new(Vec::new(), Compression::fast());
    packer.write_all(text.as_bytes()).unwrap();
    packer.finish().unwrap()
}

/// Each record's attributes and whole text, then any error, and then the warnings. A file and a stream must agree.
fn read(
    bytes: impl AsRef<[u8]>,
    header_line: Option<u64>,
    columns: &str,
    attributes: &str,
) -> Vec<String> {
    let (options, mut choices) =
        (Options { header_line, ..Options::default() }, Choices::default());
    [choices.columns, choices.attributes] =
        [columns, attributes].map(|names| names.split_terminator(',').map(Into::into).collect());
    let file = tempfile::Builder::new().suffix(".csv.gz").tempfile().unwrap();
    std::fs::write(&file, &bytes).unwrap();
    let both = [
        Records::open_with(file.path(), &options, &choices),
        Records::from_reader_with(Cursor::new(bytes.as_ref().to_vec()), &options, &choices),
    ];
    let [stored, live] = both.map(|records| {
        let (mut records, mut lines) = match records {
            Ok(records) => (records, Vec::new()),
            Err(error) => return vec![error.to_string()],
        };
        while let Some(record) = records.next() {
            let line = record.map(|record| {
                serde_json::to_string(&record.attributes).unwrap()
                    + &records.take_whole().unwrap_or_default()
            });
            lines.push(line.unwrap_or_else(|error| error.to_string()));
        }
        lines.into_iter().chain(records.take_warnings().iter().map(ToString::to_string)).collect()
    });
    assert_eq!(stored, live);
    stored
}

#[test]
fn gzipped_files_are_read_with_all_their_members_and_a_cut_one_is_an_error() {
    assert_eq!(
        read([gzipped("a;b\n1,5;x\n"), gzipped("2;y\n")].concat(), None, "", ""),
        [r#"{"a":1.5,"b":"x"}"#, r#"{"a":2,"b":"y"}"#]
    );
    assert_eq!(read(gzipped(r#"[{"a":1}]"#), None, "", ""), [r#"{"a":1}"#]);
    let whole = gzipped("a,b\n1,2\n");
    assert!(read(&whole[..whole.len() - 4], None, "", "").last().unwrap().contains("cut short"));
}

#[test]
fn columns_name_a_table_without_a_header_or_replace_one() {
    assert_eq!(
        read("Crete;4,5\nAdak;5\n", None, "place,mag", ""),
        [r#"{"place":"Crete","mag":4.5}"#, r#"{"place":"Adak","mag":5}"#]
    );
    assert_eq!(read("4,5\n", None, "n", ""), [r#"{"n":4.5}"#]);
    assert_eq!(
        read("Ort,Stärke\nCrete,4\n", Some(1), "place,mag", ""),
        [r#"{"place":"Crete","mag":4}"#]
    );
    assert!(
        read("a,1\nb,2,3\n", None, "x,y", "")[1]
            .contains("line 2: the row has 3 cells but --columns names 2")
    );
    assert!(read("{}", None, "x", "")[0].contains("--columns is only for CSV"));
    assert!(read("Crete,4\nAdak,5\n", None, "", "")[1].contains("give --columns"));
}

#[test]
fn a_record_with_chosen_attributes_is_kept_whole_as_it_was_written() {
    let record = r#"{"id": 1.50, "at": {"x": [1], "y": null}, "atlas": 2}"#;
    assert_eq!(
        read(format!("[{record}]"), None, "", "at,id"),
        [format!(r#"{{"id":1.5,"at.x":[1]}}{record}"#)]
    );
    let table = read("place,mag\nCrete,4\n", None, "", "mag,plaec");
    assert!(
        table[0] == r#"{"mag":4}{"place":"Crete","mag":4}"#
            && table[1].contains(r#""plaec", but no record has it"#),
        "{table:?}"
    );
}
