//! One record, as the reader of each format yields it.

use eddy_filter::Attributes;

/// A row of a table, or a JSON object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// Its fields, in the order of the file.
    pub attributes: Attributes,
    /// The line on which it starts, counted from 1.
    pub line: u64,
}
