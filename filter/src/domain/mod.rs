//! Everything that an attribute can be, laid out on one line, and sets of stretches of that line.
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
