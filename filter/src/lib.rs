//! Eddy's content filters: values, parsing, matching, covering and indexes.

mod attributes;
mod builder;
mod condition;
mod covering;
mod domain;
mod filter;
mod parse;
mod value;
pub mod varint;

pub use attributes::{Attributes, AttributesError, AttributesRef};
pub use builder::{Attr, attr};
pub use filter::Filter;
pub use parse::{Limits, ParseError, ParseErrorKind};
pub use value::Value;
