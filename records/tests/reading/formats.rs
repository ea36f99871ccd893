//! Telling the format, and refusing what is not one.

use eddy_records::{Format, Options, Records};

use crate::support::{Outcome, file, read, read_with};

#[test]
fn content_tells_the_format_whatever_the_extension() {
    for content in ["a\n1\n", "[{\"a\":1}]", "{\"a\":1}\n", "\n// note\n{\"a\":1}"] {
        for name in ["data", "data.txt", "data.CSV"] {
            file(name, content, &Options::default()).is(&[r#"{"a":1}"#]);
        }
    }
}

#[test]
fn a_table_under_a_json_name_is_refused_with_the_remedy() {
    let outcome = file("data.json", "a,b\n1,2\n", &Options::default());
    outcome.fails(0, "line 1: expected a record");
    assert!(outcome.error.unwrap().ends_with("give --format csv"));
}

#[test]
fn a_given_format_overrules_the_content() {
    let options = Options { format: Some(Format::Csv), ..Options::default() };
    read_with("{a},b\n1,2\n", &options).is(&[r#"{"{a}":1,"b":2}"#]);
}

#[test]
fn input_without_records_says_so() {
    for content in ["", "\u{feff}", "\n\n", "a,b\n", "[]", "[\n]\n"] {
        read(content).warns(&["there are no records"]).has(&[]);
    }
}

#[test]
fn other_kinds_of_file_are_named() {
    read(b"\x1f\x8b\x08\0\0")
        .fails(0, "line 1: cannot be read: the gzip data is damaged or cut short");
    read(b"PK\x03\x04\x14\0").fails(0, "this is a workbook or a zip file");
    read([&b"a.csv"[..], &[0; 252], b"ustar\0", &[0; 249], b"a,b\n1,2\n"].concat())
        .fails(0, "this is a tar archive");
    read("<!DOCTYPE html>\n<p>Not found").fails(0, "this is HTML or XML");
    read((0..=255).collect::<Vec<u8>>()).fails(0, "this is a binary file");
}

#[test]
fn a_folder_or_a_missing_file_is_refused_on_opening() {
    let folder = tempfile::tempdir().unwrap();
    let open = |path| Outcome::of(Records::open(path, &Options::default()));
    open(folder.path()).fails(0, "this is a folder");
    open(&folder.path().join("absent.csv")).fails(0, "cannot be read");
}

#[test]
fn progress_follows_the_records_and_not_the_reading_ahead() {
    let text = format!("n\n{}", "1234\n".repeat(1000));
    let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.into_bytes(), utf16] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let mut records = eddy_records::Records::open(file.path(), &Default::default()).unwrap();
        records.nth(249);
        let (read, total) = records.progress();
        assert_eq!(read * 100 / total.unwrap(), 25);
    }
}
