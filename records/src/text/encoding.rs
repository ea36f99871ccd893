//! Telling the encoding, or that there is none, from a sample of bytes.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::ErrorKind;
use crate::message::excerpt;

/// The encoding that a user's label stands for: one of the web's, or a name from Windows or Python.
pub(super) fn by_label(label: &str) -> Result<&'static Encoding, ErrorKind> {
    let find = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
    let bare = label.replace(['-', '_'], "").to_ascii_lowercase();
    let web_label = match bare.as_str() {
        "cp874" => "windows-874",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "macroman" => "macintosh",
        "utf8sig" => "utf-8",
        other => other,
    };
    find(label)
        .or_else(|| find(web_label))
        .ok_or_else(|| ErrorKind::UnknownEncoding { given: excerpt(label) })
}

/// Refuses the files that get mistaken for records, by their first bytes.
pub(super) fn refuse_other_files(head: &[u8]) -> Result<(), ErrorKind> {
    const UNPACK: &str = "unpack it first";
    const EXPORT: &str = "export the records as CSV or JSON";
    let (what, advice) = match head {
        [0x1f, 0x8b, ..] => ("a gzip file", UNPACK),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => ("a Zstandard file", UNPACK),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => ("an xz file", UNPACK),
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => ("a bzip2 file", UNPACK),
        [b'P', b'K', 3, 4, ..] => ("a workbook or a zip file", "save it as CSV, or unpack it"),
        [0xd0, 0xcf, 0x11, 0xe0, ..] => ("an Excel workbook", "save it as CSV"),
        [b'P', b'A', b'R', b'1', 0x15, ..] => ("a Parquet file", EXPORT),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => ("UTF-32", "save it as UTF-8"),
        _ if head.starts_with(b"SQLite format 3\0") => ("an SQLite database", EXPORT),
        _ if head.get(257..262) == Some(b"ustar") && head[..100].contains(&0) => {
            ("a tar archive", UNPACK)
        }
        _ if head.starts_with(b"%PDF-") => ("a PDF file", EXPORT),
        _ => return Ok(()),
    };
    Err(ErrorKind::Unsupported { what, advice })
}

/// Refuses bytes with more control codes than text has in any encoding but UTF-16.
pub(super) fn refuse_binary(head: &[u8]) -> Result<(), ErrorKind> {
    // The codes left out pad, separate or colour the text of real exports.
    let controls = head.iter().filter(|byte| matches!(byte, 2..=8 | 14..=25)).count();
    if controls > 2 && controls * 32 > head.len() {
        let advice = "if it is text after all, name its encoding with --encoding";
        return Err(ErrorKind::Unsupported { what: "a binary file", advice });
    }
    Ok(())
}

/// Recognises UTF-16 without a byte-order mark by the zero byte in each ASCII character.
pub(super) fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let (units, _) = head.as_chunks::<2>();
    if units.contains(&[0, 0]) {
        return None;
    }
    let ascii_units = |high: usize| {
        units.iter().filter(|unit| unit[high] == 0 && unit[1 - high].is_ascii()).count()
    };
    let (little, big) = (ascii_units(1), ascii_units(0));
    let (encoding, agreeing, opposed) =
        if little > big { (UTF_16LE, little, big) } else { (UTF_16BE, big, little) };
    // A few zeros may be padding in UTF-8, but in other bytes they are the commas amid Chinese.
    let is_utf8 = count_utf8(head).1 == 0;
    let enough = if is_utf8 { agreeing * 2 > units.len() } else { agreeing * 16 > units.len() };
    (enough && agreeing > opposed * 2).then_some(encoding)
}

/// The encoding of a sample that starts outside ASCII. `None` if it is too short to tell.
///
/// `before` is the text of the line so far: the letters next to an accent say much about it.
pub(super) fn guess(before: &str, sample: &[u8]) -> Option<&'static Encoding> {
    match count_utf8(sample) {
        (0, 0) => None,
        (valid, invalid) if valid >= invalid => Some(UTF_8),
        _ => Some(guess_code_page(before, sample)),
    }
}

fn guess_code_page(before: &str, sample: &[u8]) -> &'static Encoding {
    /// With fewer accents than this, the commonest code page is a better bet than statistics.
    const TELLING_ACCENTS: usize = 24;
    let accents = sample.iter().filter(|byte| !byte.is_ascii()).count();
    let has_foreign_word = sample.windows(4).any(|run| run.iter().all(|byte| !byte.is_ascii()));
    if accents < TELLING_ACCENTS && !has_foreign_word {
        return WINDOWS_1252;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(before.as_bytes(), false);
    detector.feed(sample, false);
    detector.guess(None, Utf8Detection::Deny)
}

/// How many characters beyond ASCII are valid UTF-8, and how many sequences are not.
fn count_utf8(sample: &[u8]) -> (usize, usize) {
    let whole = &sample[..sample.len() - unfinished_utf8(sample)];
    whole.utf8_chunks().fold((0, 0), |(valid, invalid), chunk| {
        let beyond_ascii = chunk.valid().chars().filter(|character| !character.is_ascii()).count();
        (valid + beyond_ascii, invalid + usize::from(!chunk.invalid().is_empty()))
    })
}

/// How many bytes at the end are the start of a UTF-8 character that more input may finish.
pub(super) fn unfinished_utf8(bytes: &[u8]) -> usize {
    let is_unfinished = |tail| str::from_utf8(tail).is_err_and(|error| error.error_len().is_none());
    (1..=bytes.len().min(3))
        .find(|length| is_unfinished(&bytes[bytes.len() - length..]))
        .unwrap_or(0)
}
