//! Keys for indexes that are kept outside memory. They sort as the values do, and their bytes are
//! part of Eddy's data format, so they never change.
//!
//! ```
//! use eddy_filter::{Attributes, Filter, sort_keys};
//!
//! let ranges = &sort_keys::cases(&Filter::parse("mag > 4")?).unwrap()[0][0];
//! sort_keys::each(Attributes::new().with("mag", 4.5).view(), |key| {
//!     assert!(ranges.iter().any(|range| range.contains(&key.to_vec())));
//! });
//! # Ok::<(), eddy_filter::ParseError>(())
//! ```

use std::ops::Range;

use smallvec::SmallVec;

use super::key::{self, Column};
use super::{Lookup, each_value};
use crate::condition::{Condition, array};
use crate::domain::{Point, PointRef, Span};
use crate::value::Raw;
use crate::{AttributesRef, Filter};

/// Longer keys are cut to this length, which can only add candidates.
pub const LONGEST_BYTES: usize = 128;

/// The ranges of keys for one term of a filter. An item that meets the term has a key in one of
/// them.
pub type Term = Vec<Range<Vec<u8>>>;

/// Gives the key of each value, and of each element of a list.
pub fn each(attributes: AttributesRef<'_>, mut visit: impl FnMut(&[u8])) {
    each_value(attributes, |name, is_element, point| {
        let key = key_of(Column::stable(name, is_element), point);
        visit(&key[..key.len().min(LONGEST_BYTES)]);
    });
}

/// A matching item meets every term of at least one of these cases. `None` if the filter has a case
/// with no term that can be looked up.
pub fn cases(filter: &Filter) -> Option<Vec<Vec<Term>>> {
    let term = |Lookup { name, is_element, spans }: Lookup<'_>| {
        let column = Column::stable(name, is_element);
        let range = |span: &Span| {
            let mut start = key_of(column, span.start.view()).to_vec();
            start.truncate(LONGEST_BYTES);
            start..key_of(column, span.end.view()).to_vec()
        };
        spans.iter().map(range).collect()
    };
    let terms = |case: &Condition| {
        // The stored keys have none for paths.
        let lookups =
            case.terms().iter().filter_map(Lookup::of).filter(|one| !array::is_path(one.name));
        let terms: Vec<Term> = lookups.map(term).collect();
        (!terms.is_empty()).then_some(terms)
    };
    filter.cases().iter().map(terms).collect()
}

/// The whole key of one attribute, which is the same only for equal values. This is plumbing between Eddy's own
/// crates.
#[doc(hidden)]
pub fn whole(attributes: AttributesRef<'_>, name: &str) -> Option<Vec<u8>> {
    let value = attributes.raw(name.as_bytes())?;
    let mut key = key_of(Column::stable(name.as_bytes(), false), Point::of(Some(value))).to_vec();
    if let Raw::List(elements) = value {
        key.extend_from_slice(elements.0);
    }
    Some(key)
}

/// Ranges in which every match of a filter has the [`whole`] key of an attribute, if the filter gives any. This is
/// plumbing between Eddy's own crates.
#[doc(hidden)]
pub fn whole_ranges(filter: &Filter, name: &str) -> Option<Term> {
    let (column, mut ranges) = (Column::stable(name.as_bytes(), false), Vec::new());
    for case in filter.cases() {
        let mut terms = case.terms().iter().filter_map(Lookup::of);
        let term = terms.find(|term| term.name == name.as_bytes() && !term.is_element)?;
        let range = |span: &Span| {
            key_of(column, span.start.view()).to_vec()..key_of(column, span.end.view()).to_vec()
        };
        ranges.extend(term.spans.iter().map(range));
    }
    Some(ranges)
}

fn key_of(column: Column, point: PointRef<'_>) -> SmallVec<[u8; 64]> {
    let mut key = SmallVec::new();
    key::write(column, point, |bytes| key.extend_from_slice(bytes));
    key
}
