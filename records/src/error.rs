//! Why reading stopped, on which line, and what to do about it.

use std::{fmt, io};

use crate::message::{suggestion, write_with_line};

/// Why records cannot be read. It prints as one line that is safe to show in a terminal.
#[derive(Debug)]
pub struct Error {
    line: Option<u64>,
    kind: Box<ErrorKind>,
}

impl Error {
    /// The line on which the bad record starts, counted from 1, if the cause has a place.
    pub fn line(&self) -> Option<u64> {
        self.line
    }

    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_with_line(formatter, self.line, &self.kind)
    }
}

impl std::error::Error for Error {}

impl From<ErrorKind> for Error {
    fn from(kind: ErrorKind) -> Self {
        Self { line: None, kind: Box::new(kind) }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        ErrorKind::Io(error).into()
    }
}

/// The cause of an [`Error`]. Text from the input is cut to a length that can be quoted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The input could not be opened or read.
    #[error("cannot be read: {0}")]
    Io(io::Error),
    /// The name is not that of a [`Format`](crate::Format).
    #[error("{given:?} is not a format; use csv, json or jsonl")]
    UnknownFormat {
        /// The name.
        given: String,
    },
    /// The label is not that of an encoding.
    #[error("{given:?} is not a known encoding; use a label such as utf-8, windows-1252 or gbk")]
    UnknownEncoding {
        /// The label.
        given: String,
    },
    /// The text is not a [`Delimiter`](crate::Delimiter).
    #[error("{given:?} is not a delimiter; use one punctuation mark, tab or space")]
    UnknownDelimiter {
        /// The text.
        given: String,
    },
    /// The text is not a [`DecimalMark`](crate::DecimalMark).
    #[error("{given:?} is not a decimal mark; use point or comma")]
    UnknownDecimalMark {
        /// The text.
        given: String,
    },
    /// A column that is to stay text is not in the header.
    #[error("--text names {name:?}, but the header has no such column{}", suggestion(.nearest))]
    UnknownColumn {
        /// The name that was given.
        name: String,
        /// The most similar name in the header.
        nearest: Option<String>,
    },
    /// The input is a kind of file that is not read here.
    #[error("this is {what}; {advice}")]
    Unsupported {
        /// What it is.
        what: &'static str,
        /// How to get something readable from it.
        advice: &'static str,
    },
    /// Some bytes mean nothing in the input's encoding.
    #[error("the text is not valid {encoding}; name its encoding with --encoding")]
    Undecodable {
        /// The encoding that was declared or guessed.
        encoding: &'static str,
    },
    /// A record is larger than allowed.
    #[error(
        "the record is larger than {limit} bytes; look for a quote or bracket that is never \
         closed, or split it into smaller records"
    )]
    TooLarge {
        /// The most bytes that are allowed.
        limit: usize,
    },
    /// The line that was given for the header is blank, or past the end.
    #[error("there is no header here; check --header-line")]
    NoHeader,
    /// The header has more cells than any table has columns.
    #[error("the header has more than {limit} columns; check --format and --delimiter")]
    TooManyColumns {
        /// The most that are allowed.
        limit: usize,
    },
    /// A row has a value beyond the last column.
    #[error(
        "the row has {cells} cells but the header on line {header_line} has {columns}, which \
         leaves {extra:?} over; put quotes around a cell that holds {delimiter:?}, or give \
         --delimiter or --header-line"
    )]
    ExtraCells {
        /// How many cells the row has.
        cells: usize,
        /// How many the header has.
        columns: usize,
        /// Where the header is.
        header_line: u64,
        /// The first value without a column.
        extra: String,
        /// What separates the cells.
        delimiter: char,
    },
    /// A quoted cell does not end in a quote.
    #[error(
        "the quote that opens {cell:?} is not closed at the end of its cell; close it, and write \
         each quote inside the cell twice"
    )]
    UnclosedQuote {
        /// The start of the cell.
        cell: String,
    },
    /// The text breaks the rules of JSON.
    #[error("invalid JSON near {near:?}: {cause}")]
    InvalidJson {
        /// What is wrong.
        cause: String,
        /// The text around the error.
        near: String,
    },
    /// The input ends inside a JSON value.
    #[error("the JSON ends before all its brackets are closed; the file may have been cut short")]
    Truncated,
    /// Something other than an object stands where a record should.
    #[error(
        "expected a record, which in JSON is an object like {{\"mag\": 4.5}}, but found {found:?}; \
         if this is a table, give --format csv"
    )]
    NotAnObject {
        /// The text in its place.
        found: String,
    },
    /// A GeoJSON collection lacks its list of features.
    #[error("the FeatureCollection has no \"features\" array")]
    NoFeatures,
    /// Objects and arrays nest deeper than allowed.
    #[error("objects and arrays nest more than {limit} deep; flatten the record")]
    TooDeep {
        /// The deepest that is allowed.
        limit: usize,
    },
    /// A JSON key is repeated, or two paths flatten to one name.
    #[error("the record gives {name:?} two values; remove or rename one")]
    RepeatedName {
        /// The flattened name.
        name: String,
    },
    /// A row has a value beyond the last of the columns that were named for it.
    #[error(
        "the row has {cells} cells but --columns names {columns}; name them all, or check --delimiter"
    )]
    TooFewColumns {
        /// How many cells the row has.
        cells: usize,
        /// How many names were given.
        columns: usize,
    },
}

impl ErrorKind {
    pub(crate) fn at(self, line: u64) -> Error {
        Error { line: Some(line).filter(|&line| line > 0), kind: Box::new(self) }
    }
}
