//! Warnings about input that was read all the same: guesses, skipped lines, and cells of the wrong
//! type.

use std::collections::HashMap;
use std::fmt;
use std::mem::{self, Discriminant};

use crate::message::{suggestion, write_with_line};
use crate::options::DecimalMark;

/// A warning about the input. It prints as one line that is safe to show in a terminal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    line: Option<u64>,
    kind: WarningKind,
    last_of_its_kind: bool,
}

impl Warning {
    /// The line that it is about, counted from 1, if it has a place.
    pub fn line(&self) -> Option<u64> {
        self.line
    }

    /// What it says.
    pub fn kind(&self) -> &WarningKind {
        &self.kind
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_with_line(formatter, self.line, &self.kind)?;
        if self.last_of_its_kind {
            formatter.write_str(" (further warnings of this kind are not shown)")?;
        }
        Ok(())
    }
}

/// What a [`Warning`] says. Text from the input is cut to a length that can be quoted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WarningKind {
    /// The input is not UTF-8, and does not say what it is.
    #[error("the text is not UTF-8 and is read as {encoding}; if that is wrong, give --encoding")]
    GuessedEncoding {
        /// The guess.
        encoding: &'static str,
    },
    /// UTF-8 input holds a byte from a code page.
    #[error("the byte {byte:#04x} is not UTF-8 like the rest, and is read as {read_as:?}")]
    StrayByte {
        /// The byte.
        byte: u8,
        /// What it means in windows-1252.
        read_as: String,
    },
    /// The input ended without a record.
    #[error("there are no records")]
    NoRecords,
    /// Lines above the header were skipped.
    #[error(
        "skipped {title:?} as a title, and took line {header_line} as the header; if that is \
         wrong, give --header-line"
    )]
    SkippedTitle {
        /// The first of those lines.
        title: String,
        /// Where the header is.
        header_line: u64,
    },
    /// The first row is used as the header, though it looks like a record.
    #[error(
        "this row names the columns, but {name:?} looks like data; if the header is missing, give --columns"
    )]
    HeaderLooksLikeData {
        /// The cell that looks like data.
        name: String,
    },
    /// The only column has a delimiter in its name.
    #[error(
        "the table has only one column, {name:?}; if it should have more, remove the quotes \
         around each line or give --delimiter"
    )]
    OneColumn {
        /// The name.
        name: String,
    },
    /// A column with an empty or repeated name was given another.
    #[error("column {position} has no name of its own, and is called {name:?}")]
    RenamedColumn {
        /// Which column, counted from 1.
        position: usize,
        /// Its new name.
        name: String,
    },
    /// The header came again, as it does where files were joined.
    #[error("skipped a repeat of the header")]
    RepeatedHeader,
    /// A row ends early.
    #[error("the row has only {cells} of {columns} cells; the rest are absent")]
    ShortRow {
        /// How many cells the row has.
        cells: usize,
        /// How many the header has.
        columns: usize,
    },
    /// The last row seems to sum up the others.
    #[error("{label:?} looks like a row of totals, but is read as a record; delete it if unwanted")]
    TotalsRow {
        /// Its first cell.
        label: String,
    },
    /// A column that seems meant for numbers is text.
    #[error(
        "{cell:?} is not a plain number, so all of column {column:?} is text and will not compare \
         with numbers; correct or empty such cells, or confirm with --text"
    )]
    NumbersAsText {
        /// The column.
        column: String,
        /// The first cell that stands in the way.
        cell: String,
    },
    /// A column's numbers can be read in two ways.
    #[error(
        "{cell:?} in column {column:?} is read as {read_as}, taking the decimal mark to be a \
         {mark}; if that is wrong, give --decimal {} or --text", .mark.other()
    )]
    GuessedDecimalMark {
        /// The column.
        column: String,
        /// The first such cell.
        cell: String,
        /// The number that it became.
        read_as: String,
        /// The guess.
        mark: DecimalMark,
    },
    /// A cell of a stream does not have the type that earlier rows gave its column.
    #[error(
        "column {column:?} has held {expected} so far, but {cell:?} does not fit; such cells stay \
         text, and --text makes the whole column text"
    )]
    Misfit {
        /// The column.
        column: String,
        /// Its first cell that does not fit.
        cell: String,
        /// What the column held.
        expected: &'static str,
    },
    /// A JSON integer does not fit 64 bits.
    #[error(
        "{digits} in {name:?} does not fit a 64-bit integer, and stays text to keep its digits"
    )]
    HugeInteger {
        /// The attribute.
        name: String,
        /// The integer.
        digits: String,
    },
    /// A JSON array of single values holds a null.
    #[error(
        "a list cannot hold null, so the elements of {name:?} are named by their indexes, as in an array of objects"
    )]
    NullInList {
        /// The attribute.
        name: String,
    },
    /// An object holds GeoJSON features, but does not say that it is a collection.
    #[error(
        "the object is not marked as a FeatureCollection, but its features are read as records, \
         without its other members; if it is one record, put it in an array"
    )]
    GuessedCollection,
    /// No JSON record had a name that was to stay text.
    #[error("--text names {name:?}, but no record has it{}", suggestion(.nearest))]
    UnusedTextName {
        /// The name that was given.
        name: String,
        /// The most similar name in the first record.
        nearest: Option<String>,
    },
    /// No record had a field that was to be an attribute.
    #[error("--attributes names {name:?}, but no record has it{}", suggestion(.nearest))]
    UnusedAttribute {
        /// The name that was given.
        name: String,
        /// The most similar name in the first record.
        nearest: Option<String>,
    },
}

/// The warnings not yet taken. Each kind has its own limit, so that none crowds out another.
#[derive(Default)]
pub(crate) struct Warnings {
    waiting: Vec<Warning>,
    raised: HashMap<Discriminant<WarningKind>, usize>,
}

impl Warnings {
    const MOST_OF_A_KIND: usize = 10;

    pub(crate) fn raise(&mut self, line: impl Into<Option<u64>>, kind: WarningKind) {
        let raised = self.raised.entry(mem::discriminant(&kind)).or_default();
        if *raised < Self::MOST_OF_A_KIND {
            *raised += 1;
            let last_of_its_kind = *raised == Self::MOST_OF_A_KIND;
            self.waiting.push(Warning { line: line.into(), kind, last_of_its_kind });
        }
    }

    pub(crate) fn take(&mut self) -> Vec<Warning> {
        mem::take(&mut self.waiting)
    }
}
