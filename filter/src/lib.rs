//! Eddy's content filters: values, parsing, matching, covering and indexes.

mod attribute_index;
mod attributes;
mod builder;
mod compile;
mod condition;
mod covering;
mod domain;
mod filter;
mod filter_index;
#[doc(hidden)]
pub mod flatten;
mod function;
mod hints;
mod parse;
mod value;
pub mod varint;

pub use attribute_index::{AttributeIndex, sort_keys};
pub use attributes::{Attributes, AttributesError, AttributesRef};
pub use builder::{Attr, Cast, attr, distance, published};
pub use filter::Filter;
pub use filter_index::FilterIndex;
pub use hints::Hints;
pub use parse::{Limits, ParseError, ParseErrorKind};
pub use value::Value;
