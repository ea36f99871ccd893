//! Eddy's content filters: values, parsing, matching, covering and indexes.

mod attributes;
mod value;
pub mod varint;

pub use attributes::{Attributes, AttributesError, AttributesRef};
pub use value::Value;
