//! An index of a block of items, which narrows down those that a filter could match.
//!
//! Each value becomes a string of bytes that sorts as the value does ([`key`]), and one sorted
//! [`table`] holds a few bytes of each.

mod key;
pub mod sort_keys;
mod table;

use std::borrow::Cow;
use std::fmt;

use self::key::Column;
use self::table::{Run, Table, TableBuilder};
use crate::condition::{Condition, Predicate, array};
use crate::domain::{Point, PointRef, Span};
use crate::function::{derived, time};
use crate::value::Raw;
use crate::{AttributesRef, Filter};

/// Past this many entries for each row, reading them costs more than checking every row.
const MOST_ENTRIES_PER_ROW: usize = 16;

/// An immutable index of the attributes of up to [`MOST_ROWS`](Self::MOST_ROWS) items.
///
/// ```
/// use eddy_filter::{AttributeIndex, Attributes, Filter};
///
/// let items: Vec<_> = (0..1000).map(|id| Attributes::new().with("id", id)).collect();
/// let index = AttributeIndex::build(items.iter().map(Attributes::view));
/// assert_eq!(index.candidates(&Filter::parse("id IN (7, 500)")?), Some(vec![7, 500]));
/// assert_eq!(index.candidates(&Filter::parse("id IS NULL")?), None);
/// # Ok::<(), eddy_filter::ParseError>(())
/// ```
pub struct AttributeIndex {
    rows: usize,
    table: Table,
    /// The rows' times of publication all lie in this. Items come in about that order, so a block spans little time.
    published: Option<Span>,
}

impl AttributeIndex {
    /// The most rows that are indexed. An index of more never narrows a search.
    pub const MOST_ROWS: usize = 1 << u16::BITS;

    /// Indexes items, which are numbered from 0 in the order given.
    pub fn build<'a>(rows: impl IntoIterator<Item = AttributesRef<'a>>) -> Self {
        let mut rows = rows.into_iter();
        let (mut table, mut count) = (TableBuilder::default(), 0);
        let (mut earliest, mut latest) = (u64::MAX, 0);
        for (row, attributes) in (0..=u16::MAX).zip(&mut rows) {
            count += 1;
            if let Some(micros) = attributes.published {
                (earliest, latest) = (earliest.min(micros.get()), latest.max(micros.get()));
            }
            each_value(attributes, |name, is_element, point| {
                table.push(Column::of(name, is_element), point, row);
                if let Some(name) = array::without_indexes(name) {
                    table.push(Column::of(&name, true), point, row);
                }
            });
        }
        let point = |micros| Point::float(time::from_micros(micros));
        let published = (earliest <= latest)
            .then(|| Span { start: point(earliest), end: point(latest).next() });
        Self { rows: count + rows.count(), table: table.finish(), published }
    }

    /// The rows worth checking against `filter`: ascending, distinct, and with every matching row
    /// among them. `None` if the index cannot narrow the search, and every row has to be checked.
    pub fn candidates(&self, filter: &Filter) -> Option<Vec<u16>> {
        if self.rows > Self::MOST_ROWS {
            return None;
        }
        let mut runs = Vec::new();
        for case in filter.cases() {
            self.add_narrowest_term(case, &mut runs)?;
        }
        if entries_in(&runs) > MOST_ENTRIES_PER_ROW * self.rows {
            return None;
        }
        Some(self.distinct_rows(&runs))
    }

    /// The memory that the index takes.
    pub fn size_bytes(&self) -> usize {
        size_of::<Self>() + self.table.heap_bytes()
    }

    /// About how much one item adds to [`size_bytes`](Self::size_bytes).
    pub fn estimate_bytes(attributes: AttributesRef<'_>) -> usize {
        let values = attributes.entries().map(|(name, value)| {
            let columns = 1 + usize::from(array::without_indexes(name).is_some());
            columns * if let Raw::List(elements) = value { 1 + elements.count() } else { 1 }
        });
        Table::estimate_bytes(values.sum(), attributes.as_bytes().len())
    }

    /// Adds the runs of the term that has the fewest entries. `None` if no term can be looked up.
    fn add_narrowest_term(&self, case: &Condition, runs: &mut Vec<Run>) -> Option<()> {
        let start = runs.len();
        let mut fewest = None;
        for term in case.terms() {
            let end = runs.len();
            if self.add_term(term, runs).is_none() {
                continue;
            }
            let entries = entries_in(&runs[end..]);
            if fewest.is_some_and(|fewest| fewest <= entries) {
                runs.truncate(end);
                continue;
            }
            runs.drain(start..end);
            fewest = Some(entries);
            if entries == 0 {
                break;
            }
        }
        fewest.map(drop)
    }

    fn add_term(&self, term: &Condition, runs: &mut Vec<Run>) -> Option<()> {
        if let Condition::Within(name, set) = term
            && name.as_bytes() == derived::PUBLISHED
        {
            let may_match =
                set.allows_absent() || self.published.as_ref().is_some_and(|all| set.meets(all));
            return (!may_match).then_some(());
        }
        let Lookup { name, is_element, spans } = Lookup::of(term)?;
        let name = if array::is_path(name) {
            Cow::Owned(array::without_indexes(name)?)
        } else {
            Cow::Borrowed(name)
        };
        let name = &*name;
        runs.extend(
            spans.iter().filter_map(|span| self.table.find(Column::of(name, is_element), span)),
        );
        Some(())
    }

    fn distinct_rows(&self, runs: &[Run]) -> Vec<u16> {
        let mut rows = Vec::with_capacity(entries_in(runs).min(self.rows));
        if runs.is_empty() {
            return rows;
        }
        let mut seen = vec![0_u64; self.rows.div_ceil(64)];
        for row in runs.iter().flat_map(|run| self.table.rows(run)) {
            seen[usize::from(row / 64)] |= 1 << (row % 64);
        }
        for (mut bits, word) in seen.into_iter().zip(0..) {
            while bits != 0 {
                rows.push(word * 64 + bits.trailing_zeros() as u16);
                bits &= bits - 1;
            }
        }
        rows
    }
}

/// Gives each value with its name, and then each of its elements if it is a list.
#[inline]
fn each_value(attributes: AttributesRef<'_>, mut visit: impl FnMut(&[u8], bool, PointRef<'_>)) {
    for (name, value) in attributes.entries() {
        visit(name, false, Point::of(Some(value)));
        if let Raw::List(elements) = value {
            elements.for_each(|element| visit(name, true, Point::of(Some(element))));
        }
    }
}

/// Where in an index the rows are that can meet a term.
struct Lookup<'a> {
    name: &'a [u8],
    is_element: bool,
    spans: Cow<'a, [Span]>,
}

impl<'a> Lookup<'a> {
    /// `None` for a term that a row can meet without having any entry for it.
    fn of(term: &'a Condition) -> Option<Self> {
        match term {
            Condition::Within(name, set)
                if !set.allows_absent() && derived::is_derived(name.as_bytes()) =>
            {
                let (source, values) = (
                    derived::source(name.as_bytes()),
                    derived::source_values(name.as_bytes(), set),
                );
                (source != derived::PUBLISHED).then(|| Self {
                    name: source,
                    is_element: false,
                    spans: values.spans().to_vec().into(),
                })
            }
            Condition::Within(name, set) if !set.allows_absent() => {
                Some(Self { name: name.as_bytes(), is_element: false, spans: set.spans().into() })
            }
            Condition::Test(predicate, true) => {
                let Predicate::Has { list, values } = &**predicate else { return None };
                let spans = std::slice::from_ref(values).into();
                Some(Self { name: list.as_bytes(), is_element: true, spans })
            }
            _ => None,
        }
    }
}

fn entries_in(runs: &[Run]) -> usize {
    runs.iter().map(Run::len).sum()
}

impl fmt::Debug for AttributeIndex {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = formatter.debug_struct("AttributeIndex");
        fields.field("rows", &self.rows).field("size_bytes", &self.size_bytes()).finish()
    }
}
