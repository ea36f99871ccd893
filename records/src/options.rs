//! What a user can say about a file, where its content leaves a doubt.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use unicode_normalization::{IsNormalized, UnicodeNormalization, is_nfc_quick};

use crate::error::{Error, ErrorKind};
use crate::format::Format;
use crate::message::excerpt;

/// How to read records. The default works everything out from the input.
///
/// Messages refer to an option by the command-line flag that is given with it here.
#[derive(Clone, Debug)]
pub struct Options {
    /// `--format`. `None` goes by the file's extension, then by its content.
    pub format: Option<Format>,
    /// `--text`: columns, or flattened JSON names, whose values stay text as written.
    pub text_columns: Vec<String>,
    /// `--encoding`: a label such as `windows-1250` or `shift_jis`. A byte-order mark overrules it.
    pub encoding: Option<String>,
    /// `--delimiter`: what separates CSV cells.
    pub delimiter: Option<Delimiter>,
    /// `--decimal`: what starts the fraction of a number in CSV.
    pub decimal_mark: Option<DecimalMark>,
    /// `--header-line`: the line of the CSV header, counted from 1. Those above it are skipped.
    pub header_line: Option<u64>,
    /// `--keep-accents`: leaves an accent that is stored apart from its letter as it is. Otherwise
    /// the two are joined (Unicode NFC), so that the text equals what people type in a filter.
    pub keep_accents: bool,
    /// How deep objects and arrays may nest, counting the record itself. At most 126 takes effect.
    pub max_nesting: usize,
    /// The largest record, both as UTF-8 text and once flattened. This bounds the memory in use.
    pub max_record_bytes: usize,
    /// How long to wait for more of a stream when there is enough to go on with, but more would
    /// improve the guesses at its encoding, layout and types.
    pub sample_wait: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            format: None,
            text_columns: Vec::new(),
            encoding: None,
            delimiter: None,
            decimal_mark: None,
            header_line: None,
            keep_accents: false,
            max_nesting: 64,
            // Indented JSON is several times the size of the item that it becomes.
            max_record_bytes: 8 << 20,
            // Enough for a program that pours out a file, and too little for a person to mind.
            sample_wait: Duration::from_millis(200),
        }
    }
}

impl Options {
    /// A name or value from the input, with its accents as these options want them.
    pub(crate) fn normalize<'a>(&self, text: &'a str) -> Cow<'a, str> {
        // Only characters that can join the one before are a "maybe". Text without any is left
        // alone, since NFC would also replace look-alikes such as the ohm sign.
        let may_join = |character| is_nfc_quick([character].into_iter()) == IsNormalized::Maybe;
        if self.keep_accents || text.is_ascii() || !text.chars().any(may_join) {
            Cow::Borrowed(text)
        } else {
            Cow::Owned(text.nfc().collect())
        }
    }
}

/// What separates the cells of a CSV row. It parses from one punctuation mark, `tab` or `space`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delimiter(u8);

impl Delimiter {
    /// `,`
    pub const COMMA: Self = Self(b',');
    /// `;`
    pub const SEMICOLON: Self = Self(b';');
    /// A tab.
    pub const TAB: Self = Self(b'\t');
    /// `|`
    pub const BAR: Self = Self(b'|');

    /// The delimiter as an ASCII byte.
    pub fn as_byte(self) -> u8 {
        self.0
    }
}

impl FromStr for Delimiter {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.as_bytes() {
            b"tab" | b"\\t" => Ok(Self::TAB),
            b"space" => Ok(Self(b' ')),
            &[byte] if !byte.is_ascii_alphanumeric() && !b"\"\r\n".contains(&byte) => {
                Ok(Self(byte))
            }
            _ => Err(ErrorKind::UnknownDelimiter { given: excerpt(text) }.into()),
        }
    }
}

/// What starts the fraction of a number. The other of the two marks may group its thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMark {
    /// `1,234.5`. Parses from `point` or `.`.
    Point,
    /// `1.234,5`. Parses from `comma` or `,`.
    Comma,
}

impl DecimalMark {
    pub(crate) fn as_char(self) -> char {
        match self {
            Self::Point => '.',
            Self::Comma => ',',
        }
    }

    pub(crate) fn other(self) -> Self {
        match self {
            Self::Point => Self::Comma,
            Self::Comma => Self::Point,
        }
    }
}

impl FromStr for DecimalMark {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.to_ascii_lowercase().as_str() {
            "point" | "dot" | "." => Ok(Self::Point),
            "comma" | "," => Ok(Self::Comma),
            _ => Err(ErrorKind::UnknownDecimalMark { given: excerpt(text) }.into()),
        }
    }
}

impl fmt::Display for DecimalMark {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Point => "point",
            Self::Comma => "comma",
        })
    }
}
