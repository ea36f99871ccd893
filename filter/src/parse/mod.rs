//! From a filter's text to its syntax, within limits on size and depth.

mod calls;
mod cursor;
mod error;
mod grammar;
mod hints;
mod lexer;
mod newer;

pub(crate) use error::abridged;
pub use error::{ParseError, ParseErrorKind};
pub(crate) use lexer::{hyphenated_names, written_name};

use crate::condition::{Comparison, Operand, Pattern, TopicFilter};
use crate::domain::{Text, ValueSet};

/// How large a filter may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The length of the text. The default is 256 KiB.
    pub bytes: usize,
    /// How deep parentheses may nest. The default is 128.
    pub nesting: usize,
}

impl Limits {
    /// The most that any limits allow; higher ones count as these. At this nesting, everything that
    /// is done with a filter fits a 2 MiB stack, even in a build without optimisation.
    pub const WIDEST: Self = Self { bytes: 16 << 20, nesting: 256 };

    pub(crate) fn clamped(self) -> Self {
        Self {
            bytes: self.bytes.min(Self::WIDEST.bytes),
            nesting: self.nesting.min(Self::WIDEST.nesting),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self { bytes: 256 << 10, nesting: 128 }
    }
}

/// Something that is true, false or unknown of an item.
pub(crate) enum Syntax {
    Or(Vec<Syntax>),
    And(Vec<Syntax>),
    Not(Box<Syntax>),
    Compare(Operand, Comparison, Operand),
    In(Operand, ValueSet),
    InList(Operand, Text),
    Like(Operand, Box<Pattern>),
    IsNull(Operand),
    Topic(Operand, TopicFilter),
    AnyElement(Text, Box<Syntax>),
}

pub(crate) struct Parsed {
    pub(crate) syntax: Syntax,
    pub(crate) newer: newer::NewerTerms,
}

pub(crate) fn parse(text: &str, limits: Limits) -> Result<Parsed, ParseError> {
    if text.len() > limits.bytes {
        let (length, limit) = (text.len(), limits.bytes);
        let message = format!("the filter is too long: {length} bytes, and the limit is {limit}");
        let offset = text.floor_char_boundary(limit);
        return Err(ParseError::new(ParseErrorKind::TooLong, text, offset, message));
    }
    let mut cursor = cursor::Cursor::new(text, limits.nesting)?;
    Ok(Parsed { syntax: grammar::filter(&mut cursor)?, newer: cursor.newer })
}
