//! One total order over every value that an attribute can have, and sets of ranges in that order.
//!
//! Comparisons, ranges, `IN`, prefixes, `IS NULL` and their negations all become a [`ValueSet`], so
//! matching, covering and both indexes have one kind of term to reason about.

mod point;
mod probe;
mod set;
mod text;

pub(crate) use point::{Point, PointRef};
pub(crate) use probe::Probe;
pub(crate) use set::{Span, ValueSet};
pub(crate) use text::Text;
