//! Dropping a store's items, from the one that was accepted first, for as long as its retention
//! policies say so.

use std::ops::Range;

use eddy_protocol::{Position, Timestamp};
use redb::{ReadableTable, Table};

use super::Result;
use super::chunks::{self, Reader};
use super::keys::Keys;
use super::spans::{Span, Spans};
use super::tables::Chunk;
use crate::core::retention::{self, Removal, Size};
use crate::core::{Extent, StoreWrite};

pub(super) fn evict(
    (chunks, spans, keys): (&mut Table<'_, u64, Chunk>, &mut Spans<'_>, &mut Option<Keys<'_>>),
    extent: &mut Extent,
    write: &StoreWrite,
) -> Result<()> {
    let (policies, mut reader) = (retention::policies(write), Reader::new(chunks));
    let mut evicted: Vec<Range<u64>> = Vec::new();
    loop {
        let Some(end) = spans.ages.first()?.map(|(key, _)| key.value().1) else { break };
        let span = Span::ending(&spans.spans, end)?;
        let (mut next, mut last) = (span.numbers.start, None);
        while next < end {
            let Some((item, encoded)) = reader.item(next)? else {
                next += 1;
                continue;
            };
            let size = Size { items: extent.items, bytes: extent.bytes };
            match policies.iter().find_map(|policy| policy.check(&item, span.accepted, size)) {
                Some(Removal::Evicted) => {
                    extent.evicted_under = Some(write.limits);
                    extent.dropped_below = extent.dropped_below.max(next + 1);
                }
                Some(Removal::Obsolete) => {}
                // A repeat counts toward no limit, and may have outlived the item that it repeats.
                None if span.is_repeat && extent.evicted_under.is_some() => {}
                None => break,
            }
            if keys.as_mut().map_or(Ok(!span.is_repeat), |keys| keys.forget(next, &item))? {
                extent.subtract(encoded.len(), span.header.is_none());
            }
            let latest = last.map_or(item.published, |(_, latest)| item.published.max(latest));
            (next, last) = (next + 1, Some((item.id.sequence, latest)));
        }
        let Some((sequence, published)) = last else { break };
        note_evicted(extent, &span, sequence, published);
        extent.evictions += next - span.numbers.start;
        extent.evicted_below = extent.evicted_below.max(next);
        spans.cut(&span, next)?;
        evicted.push(span.numbers.start..next);
        if next < end {
            break;
        }
    }
    chunks::delete_all(chunks, evicted)?;
    let first = chunks.first()?.map(|(end, chunk)| end.value() - u64::from(chunk.value().0));
    extent.numbers.start = first.unwrap_or(extent.numbers.end);
    Ok(())
}

/// Takes a span's items up to a sequence number out of a store's coverage. None of them was published
/// after `published`.
pub(super) fn note_evicted(extent: &mut Extent, span: &Span, sequence: u64, published: Timestamp) {
    match span.header {
        Some(header) => {
            extent.evicted.insert(header.origin, Position::START..header.position(sequence));
        }
        None => extent.has_evicted_unplaced = true,
    }
    extent.evicted_until = extent.evicted_until.max(Some(published));
}
