//! Removing any of a store's items: those that are superseded, and those that are retracted. Unlike eviction, this
//! leaves the store's coverage as it is, since no store would keep them.

use std::ops::Range;

use redb::Table;

use super::Result;
use super::chunks::{self, Reader};
use super::keys::Keys;
use super::spans::{Span, Spans};
use super::tables::Chunk;
use crate::core::{Extent, RetractionRow, RetractionSet};

/// How many items one write looks at for retractions, beyond as many as it adds. That takes some milliseconds, for which
/// publishers wait.
const RETRACTION_STEP: u64 = 64 << 10;

/// Blanks the items with some numbers, and deletes the spans that then have only blanks.
pub(super) fn remove(
    chunks: &mut Table<'_, u64, Chunk>,
    spans: &mut Spans<'_>,
    mut numbers: Vec<u64>,
) -> Result<()> {
    numbers.sort_unstable();
    numbers.dedup();
    chunks::blank(chunks, &numbers)?;
    let (mut reader, mut emptied, mut checked) = (Reader::new(chunks), Vec::<Range<u64>>::new(), 0);
    for number in numbers {
        if number < checked {
            continue;
        }
        let span = Span::at(&spans.spans, number)?;
        checked = span.numbers.end;
        if span.numbers.clone().try_fold(true, |is_blank, one| {
            Ok::<_, super::StorageError>(is_blank && reader.item(one)?.is_none())
        })? {
            spans.cut(&span, checked)?;
            emptied.push(span.numbers);
        }
    }
    chunks::delete_all(chunks, emptied)
}

/// Takes a step through a store for the retractions that it has yet to apply. It returns the numbers to remove, and has
/// taken them out of the store's counts. `added` is how many items this write has added.
pub(super) fn find_retracted(
    (chunks, spans, keys): (&Table<'_, u64, Chunk>, &Spans<'_>, &mut Option<Keys<'_>>),
    extent: &mut Extent,
    retractions: &[RetractionRow],
    added: u64,
) -> Result<Vec<u64>> {
    let Some(last) = retractions.last().filter(|last| last.serial > extent.retracted_upto) else {
        return Ok(Vec::new());
    };
    // Those that are learnt meanwhile wait for the next pass, so that every pass ends.
    let (serial, mut next) = extent.retracting.unwrap_or((last.serial, 0));
    let set = RetractionSet::of(retractions.iter().filter(|one| one.serial <= serial));
    let (mut reader, mut found, mut examined) = (Reader::new(chunks), Vec::new(), 0);
    next = reader.next_in_use(next)?;
    while next < extent.numbers.end && examined < RETRACTION_STEP + added {
        let span = Span::at(&spans.spans, next)?;
        for number in span.numbers.clone() {
            let item = reader
                .item(number)?
                .filter(|(item, _)| set.removes(item, span.header, span.accepted));
            let Some((item, encoded)) = item else { continue };
            if keys.as_mut().map_or(Ok(!span.is_repeat), |keys| keys.forget(number, &item))? {
                extent.subtract(encoded.len(), span.header.is_none());
            }
            found.push(number);
        }
        examined += span.numbers.end - span.numbers.start;
        next = reader.next_in_use(span.numbers.end)?;
    }
    extent.retracting = (next < extent.numbers.end).then_some((serial, next));
    if extent.retracting.is_none() {
        extent.retracted_upto = serial;
    }
    Ok(found)
}
