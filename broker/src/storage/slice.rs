//! Answering a fetch from a store: one origin's items, in the order of their positions.

use std::ops::Range;

use eddy_protocol::frame::{Fetch, Missing, Slice};
use eddy_protocol::{BatchBuilder, Coverage, Position, Timestamp};
use redb::{ReadOnlyTable, ReadTransaction, ReadableTable};

use super::Result;
use super::chunks::{Reader, damaged};
use super::spans::Span;
use super::tables::{SpanValue, StoreTables};
use crate::core::SliceBuilder;

/// One origin's spans in a store.
struct Places {
    origin: u64,
    places: ReadOnlyTable<(u64, u64), u64>,
    spans: ReadOnlyTable<u64, SpanValue>,
}

impl Places {
    /// The spans that end beyond a position, in order.
    fn after(&self, after: Position) -> Result<impl Iterator<Item = Result<Span>>> {
        let listed = self.places.range((self.origin, after.plus(1).0)..=(self.origin, u64::MAX))?;
        Ok(listed.map(|entry| Span::ending(&self.spans, entry?.1.value())))
    }

    /// A position in a range up to which every item was accepted before a time. It is found by
    /// bisection, since acceptance times rise with positions.
    fn accepted_before(&self, mut range: Range<Position>, time: Timestamp) -> Result<Position> {
        while !range.is_empty() {
            let middle = range.start.plus(range.end.since(range.start) / 2);
            match self.after(middle)?.next().transpose()? {
                Some(Span { header: Some(header), accepted, .. }) if accepted < time => {
                    range.start = header.upto.min(range.end);
                }
                _ => range.end = middle,
            }
        }
        Ok(range.start)
    }
}

/// `held` is the store's coverage. A slice has either items or the range that the store lacks.
pub(super) fn read(
    transaction: &ReadTransaction,
    tables: &StoreTables,
    fetch: &Fetch,
    held: &Coverage,
    (not_before, now): (Option<Timestamp>, Timestamp),
) -> Result<Slice> {
    let (places, spans) =
        (transaction.open_table(tables.places())?, transaction.open_table(tables.spans())?);
    let places = Places { origin: fetch.origin.0, places, spans };
    let next =
        held.of(fetch.origin).next_after(fetch.after).unwrap_or(Position::END..Position::END);
    if fetch.after < next.start {
        let later = places.after(next.start)?.next().transpose()?;
        let age = now.since(later.map_or(now, |span| span.accepted));
        let missing = Missing { upto: next.start, at_most: next.start.since(fetch.after), age };
        return Ok(Slice {
            id: fetch.id,
            missing: Some(missing),
            upto: fetch.after,
            entries: Vec::new(),
        });
    }
    let fetch = Fetch { upto: fetch.upto.min(next.end), ..fetch.clone() };
    let start = match not_before {
        Some(time) => places.accepted_before(fetch.after..fetch.upto, time)?,
        None => fetch.after,
    };
    let chunks = transaction.open_table(tables.chunks())?;
    let (mut reader, mut builder) = (Reader::new(&chunks), SliceBuilder::new(&fetch));
    for span in places.after(start)? {
        let (span, mut items) = (span?, BatchBuilder::default());
        for number in span.numbers {
            reader.item(number)?.into_iter().for_each(|(_, encoded)| items.push_encoded(encoded));
        }
        let header = span.header.ok_or_else(damaged)?;
        if !builder.add(header, now.since(span.accepted), &items.finish()) {
            break;
        }
    }
    Ok(builder.finish())
}
