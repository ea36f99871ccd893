//! From bytes to text.

use eddy_records::{Options, decode_text};
use encoding_rs::{EUC_KR, GBK, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};

use crate::support::{file, read, read_with, utf16};

const RECORD: &str = r#"{"Straße":"Zürich €","n":1}"#;
const TABLE: &str = "Straße,n\r\nZürich €,1\r\n";

fn encoded_as(label: &str) -> Options {
    Options { encoding: Some(label.into()), ..Options::default() }
}

#[test]
fn utf8_and_utf16_read_alike_with_or_without_a_byte_order_mark() {
    for text in [TABLE, RECORD] {
        for text in [text.to_owned(), format!("\u{feff}{text}")] {
            read(&text).is(&[RECORD]);
            read(utf16(&text, u16::to_le_bytes)).is(&[RECORD]);
            read(utf16(&text, u16::to_be_bytes)).is(&[RECORD]);
        }
    }
}

#[test]
fn a_few_accents_are_read_as_windows_1252_with_a_warning() {
    for text in [TABLE, RECORD] {
        read(WINDOWS_1252.encode(text).0)
            .warns(&["line 1: the text is not UTF-8 and is read as windows-1252"])
            .has(&[RECORD]);
    }
}

#[test]
fn other_code_pages_are_told_by_their_text() {
    let samples = [
        (WINDOWS_1250, "Příliš žluťoučký kůň úpěl ďábelské ódy a běžel přes řeku až k městu"),
        (WINDOWS_1251, "Землетрясение произошло недалеко от города"),
        (SHIFT_JIS, "東京の近くで地震がありました"),
    ];
    for (encoding, text) in samples {
        let record = format!(r#"{{"n":1,"text":"{text}"}}"#);
        read(encoding.encode(&format!("n,text\n1,{text}\n1,{text}\n")).0)
            .warns(&["line 2: the text is not UTF-8"])
            .has(&[&record, &record]);
    }
}

#[test]
fn a_first_accent_far_into_a_file_still_settles_the_encoding() {
    let table = ["a,b\n", &"plain,text\n".repeat(20_000), "café,é"].concat();
    let outcome = file("late.csv", WINDOWS_1252.encode(&table).0, &Options::default());
    outcome.warns(&["line 20002: the text is not UTF-8"]);
    assert_eq!(outcome.records[20_000], r#"{"a":"café","b":"é"}"#);
}

#[test]
fn a_stray_byte_does_not_spoil_the_utf8_around_it() {
    read(["a,b\nKöln,Zürich\nx,caf".as_bytes(), b"\xe9\n"].concat())
        .warns(&["line 3: the byte 0xe9 is not UTF-8"])
        .has(&[r#"{"a":"Köln","b":"Zürich"}"#, r#"{"a":"x","b":"café"}"#]);
}

#[test]
fn an_encoding_can_be_given_by_its_web_or_windows_name() {
    let samples = [
        ("windows-1250", WINDOWS_1250, "Łódź"),
        ("latin-1", WINDOWS_1252, "é"),
        ("CP932", SHIFT_JIS, "東京"),
        ("cp936", GBK, "北京"),
        ("cp949", EUC_KR, "서울"),
    ];
    for (label, encoding, text) in samples {
        read_with(encoding.encode(&format!("a\n{text}\n")).0, &encoded_as(label))
            .is(&[&format!(r#"{{"a":"{text}"}}"#)]);
    }
    read_with(TABLE, &encoded_as("utf-8-sig")).is(&[RECORD]);
    read_with(TABLE, &encoded_as("elvish")).fails(0, "\"elvish\" is not a known encoding");
}

#[test]
fn bytes_outside_a_given_encoding_are_an_error_at_their_line() {
    read_with(b"a,b\n1,x\n2,\xe9\n", &encoded_as("utf-8"))
        .fails(1, "line 3: the text is not valid UTF-8");
}

#[test]
fn accents_are_joined_to_their_letters_unless_that_is_turned_off() {
    let keep = Options { keep_accents: true, ..Options::default() };
    let apart = "{\"e\u{301}\":\"u\u{308}\"}";
    for text in ["e\u{301}\nu\u{308}\n", apart] {
        read(text).is(&["{\"\u{e9}\":\"\u{fc}\"}"]);
        read_with(text, &keep).is(&[apart]);
    }
}

#[test]
fn a_whole_text_decodes_as_records_do() {
    assert_eq!(decode_text(&utf16("\u{feff}é\r\nb", u16::to_le_bytes)).unwrap(), "é\nb");
    assert_eq!(decode_text(b"").unwrap(), "");
}
