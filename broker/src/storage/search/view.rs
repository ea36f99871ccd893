//! A store as one search sees it: which of its items that search wants.

use std::ops::Range;

use eddy_filter::sort_keys;
use eddy_protocol::frame::SortKey;
use eddy_protocol::{ItemRef, Timestamp};
use redb::{ReadOnlyTable, ReadTransaction, ReadableTable};

use crate::core::{Extent, RetractionSet, Scan, Search};
use crate::storage::chunks::Reader;
use crate::storage::spans::Span;
use crate::storage::tables::{Chunk, KeyValue, PageKey, SpanValue, StoreTables, TimeKey};
use crate::storage::{Result, eviction};

/// Narrowing a search to its scope is given up after so many spans.
const MOST_SPANS_TO_NARROW: usize = 64 << 10;

/// Looking keys up is given up for a filter that wants more than so many.
const MOST_KEYS_LOOKED_UP: usize = 4096;

/// What only a last-value store has.
struct KeyTables {
    keys: ReadOnlyTable<&'static [u8], KeyValue>,
    superseded: ReadOnlyTable<u64, u64>,
}

pub struct Tables {
    keyed: Option<KeyTables>,
    chunks: ReadOnlyTable<u64, Chunk>,
    places: ReadOnlyTable<(u64, u64), u64>,
    pub spans: ReadOnlyTable<u64, SpanValue>,
    pub ages: ReadOnlyTable<(u64, u64), ()>,
    pub times: ReadOnlyTable<TimeKey, u64>,
    pub runs: ReadOnlyTable<u64, u64>,
    pub pages: ReadOnlyTable<PageKey, &'static [u8]>,
}

impl Tables {
    pub fn open(transaction: &ReadTransaction, tables: &StoreTables, scan: &Scan) -> Result<Self> {
        let keyed = match scan.key {
            Some(_) => Some(KeyTables {
                keys: transaction.open_table(tables.keys())?,
                superseded: transaction.open_table(tables.superseded())?,
            }),
            None => None,
        };
        Ok(Self {
            keyed,
            chunks: transaction.open_table(tables.chunks())?,
            places: transaction.open_table(tables.places())?,
            spans: transaction.open_table(tables.spans())?,
            ages: transaction.open_table(tables.ages())?,
            times: transaction.open_table(tables.times())?,
            runs: transaction.open_table(tables.runs())?,
            pages: transaction.open_table(tables.pages())?,
        })
    }
}

pub struct View<'a> {
    pub tables: &'a Tables,
    pub scan: &'a Scan,
    pub examined: u64,
    now: Timestamp,
    retractions: RetractionSet<Timestamp>,
    reader: Reader<'a, ReadOnlyTable<u64, Chunk>>,
    /// The span that was last looked up.
    span: Option<Span>,
}

impl<'a> View<'a> {
    pub fn new(tables: &'a Tables, scan: &'a Scan, search: &Search) -> Self {
        let (retractions, reader) =
            (RetractionSet::of(&search.retractions), Reader::new(&tables.chunks));
        Self { tables, scan, examined: 0, now: search.now, retractions, reader, span: None }
    }

    /// In a last-value store: the numbers of all items that could match, in order, if the filter wants only a few keys.
    pub fn keyed_candidates(&self) -> Result<Option<Vec<u64>>> {
        let ranges = self
            .scan
            .key
            .as_ref()
            .and_then(|name| sort_keys::whole_ranges(&self.scan.filter, name));
        let Some((KeyTables { keys, superseded }, ranges)) = self.tables.keyed.as_ref().zip(ranges)
        else {
            return Ok(None);
        };
        let mut numbers = Vec::new();
        for range in ranges {
            for entry in keys.range(&range.start[..]..&range.end[..])? {
                numbers.push(entry?.1.value().3);
                if numbers.len() > MOST_KEYS_LOOKED_UP {
                    return Ok(None);
                }
            }
        }
        // A key that has changed since the search began has its earlier item among the superseded.
        if numbers.iter().any(|&number| number >= self.scan.end) {
            superseded
                .iter()?
                .try_for_each(|entry| entry.map(|(number, _)| numbers.push(number.value())))?;
        }
        numbers.sort_unstable();
        numbers.dedup();
        Ok(Some(numbers))
    }

    /// A part of some numbers that has every item of them which is within the search's scope.
    pub fn numbers_within_scope(&self, all: Range<u64>) -> Result<Range<u64>> {
        let within = self.scan.within.as_ref().filter(|within| within.unplaced.is_empty());
        let Some(within) = within else { return Ok(all) };
        let (mut start, mut end, mut count) = (u64::MAX, 0, 0);
        for (origin, range) in within.ranges() {
            for entry in self
                .tables
                .places
                .range((origin.0, range.start.plus(1).0)..=(origin.0, u64::MAX))?
            {
                let (upto, number) = entry.map(|(key, end)| (key.value().1, end.value()))?;
                let numbers = Span::ending(&self.tables.spans, number)?.numbers;
                (start, end, count) = (start.min(numbers.start), end.max(numbers.end), count + 1);
                if count > MOST_SPANS_TO_NARROW {
                    return Ok(all);
                }
                if upto >= range.end.0 {
                    break;
                }
            }
        }
        Ok(start..end.min(all.end))
    }

    /// Counts the items that are over the store's limit on age as evicted, since searches skip them.
    pub fn leave_out_overage(&self, extent: &mut Extent) -> Result<()> {
        let Some(age) = self.scan.age else { return Ok(()) };
        for entry in self.tables.ages.range(..((self.now - age).0, 0))? {
            let span = Span::ending(&self.tables.spans, entry?.0.value().1)?;
            eviction::note_evicted(extent, &span, u64::MAX, *span.published.end());
        }
        Ok(())
    }

    pub fn next_in_use(&mut self, number: u64) -> Result<u64> {
        self.reader.next_in_use(number)
    }

    /// The span of a number that is in use.
    pub fn span(&mut self, number: u64) -> Result<&Span> {
        span_of(&mut self.span, self.tables, number)
    }

    /// Whether any item of a span could be within the search's scope.
    pub fn may_want(&self, span: &Span) -> bool {
        is_within(self.scan, span, None)
    }

    /// The item with a number that is in use, if the search wants it.
    #[inline]
    pub fn wanted(&mut self, number: u64) -> Result<Option<(SortKey, &[u8])>> {
        self.examined += 1;
        let Some((item, encoded)) = self.reader.item(number)? else { return Ok(None) };
        let (scan, key) = (self.scan, SortKey::of(&item));
        if Some(item.published) < scan.since
            || !scan.paging.wants(key)
            || !scan.filter.matches(item.attributes)
        {
            return Ok(None);
        }
        if let Some(keyed) = &self.tables.keyed
            && keyed.superseded.get(number)?.is_some_and(|successor| successor.value() < scan.end)
        {
            return Ok(None);
        }
        if scan.within.is_some()
            || scan.age.is_some()
            || item.ttl_millis > 0
            || !self.retractions.all().is_empty()
        {
            let span = span_of(&mut self.span, self.tables, number)?;
            let age = self.now.since(span.accepted);
            let is_expired = ItemRef { published: span.accepted, ..item }.is_expired(self.now);
            if is_expired
                || scan.age.is_some_and(|most| age > most)
                || !is_within(scan, span, Some(&item))
                || self.retractions.removes(&item, span.header, span.accepted)
            {
                return Ok(None);
            }
        }
        Ok(Some((key, encoded)))
    }
}

fn span_of<'s>(last: &'s mut Option<Span>, tables: &Tables, number: u64) -> Result<&'s Span> {
    let known = last.take().filter(|span| span.numbers.contains(&number));
    Ok(last.insert(known.map_or_else(|| Span::at(&tables.spans, number), Ok)?))
}

/// Whether an item of a span is within a search's scope. With no item: whether any could be.
fn is_within(scan: &Scan, span: &Span, item: Option<&ItemRef<'_>>) -> bool {
    let Some(within) = &scan.within else { return true };
    // The items of an origin that the store no longer keeps coverage for count as unplaced.
    let header = span.header.filter(|header| !scan.received.of(header.origin).is_empty());
    let Some(header) = header else { return !within.unplaced.is_empty() };
    let ranges = within.of(header.origin);
    match item.map(|item| header.position(item.id.sequence)) {
        Some(position) => ranges.contains(&(position.minus(1)..position)),
        None => ranges.iter().next().is_some_and(|first| first.start < header.upto),
    }
}
