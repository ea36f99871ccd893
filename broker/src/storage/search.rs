//! Searching a store, a batch at a time: by its index where it has one, and otherwise item by item.

use std::ops::Range;

use eddy_filter::sort_keys::{self, Term};
use eddy_protocol::{BatchBuilder, ItemRef};
use redb::{ReadOnlyTable, ReadTransaction, ReadableTable};

use super::tables::{Chunk, PageKey, STORES, StoreTables};
use super::{Result, StorageError, index, items};
use crate::core::{Found, Search};

/// A step ends after looking at this many items, so that other searches get their turn.
const ITEMS_PER_STEP: u64 = 32 << 10;

pub(super) fn step(transaction: &ReadTransaction, search: &Search) -> Result<Found> {
    let Some(extent) = items::extent(&transaction.open_table(STORES)?, search.store)? else {
        return Ok(Found::default());
    };
    let tables = StoreTables::of(search.store);
    let (runs, pages) =
        (transaction.open_table(tables.runs())?, transaction.open_table(tables.pages())?);
    let mut reader = Reader::new(transaction.open_table(tables.chunks())?);
    let cases = sort_keys::cases(&search.filter);
    let mut left =
        search.numbers.start.max(extent.numbers.start)..search.numbers.end.min(extent.numbers.end);
    let (mut found, mut examined) = (BatchBuilder::default(), 0);

    'ranges: while !left.is_empty() {
        let (range, has_index) =
            range_of(&runs, if search.first { left.end - 1 } else { left.start })?;
        let listed = match cases.as_ref().filter(|_| has_index && !search.is_dense) {
            Some(cases) => candidates(&pages, &range, cases)?,
            None => None,
        };
        let part = range.start.max(left.start)..range.end.min(left.end);
        let mut numbers: Box<dyn DoubleEndedIterator<Item = u64>> = match listed {
            Some(listed) => Box::new(listed.into_iter().filter(|number| part.contains(number))),
            None => Box::new(part.clone()),
        };
        while let Some(number) = if search.first { numbers.next_back() } else { numbers.next() } {
            let (item, encoded) = reader.item(number)?;
            examined += 1;
            if search.wants(&item) {
                found.push_encoded(encoded);
            }
            left = match search.first {
                true if found.is_empty() => left.start..number,
                true => 0..0,
                false => number + 1..left.end,
            };
            if left.is_empty() || found.is_full() || examined >= ITEMS_PER_STEP {
                break 'ranges;
            }
        }
        left = if search.first { left.start..part.start } else { part.end..left.end };
    }
    Ok(Found { items: found.finish(), left, examined })
}

/// The run that holds a number, or else the range between runs that does.
fn range_of(runs: &ReadOnlyTable<u64, u64>, number: u64) -> Result<(Range<u64>, bool)> {
    let before = runs.range(..=number)?.next_back().transpose()?;
    let before = before.map_or(0..0, |(start, end)| start.value()..end.value());
    if before.contains(&number) {
        return Ok((before, true));
    }
    let next =
        runs.range(number..)?.next().transpose()?.map_or(u64::MAX, |(start, _)| start.value());
    Ok((before.end..next, false))
}

/// The items of a run that could match, in order, unless that is too many to be of use.
fn candidates(
    pages: &ReadOnlyTable<PageKey, &'static [u8]>,
    run: &Range<u64>,
    cases: &[Vec<Term>],
) -> Result<Option<Vec<u64>>> {
    let most = ((run.end - run.start) / Search::SPARSENESS) as usize;
    let mut all = Vec::new();
    'cases: for terms in cases {
        // Every term is tried with a small allowance before any is with a larger, so a wide term
        // costs little beside a narrow one.
        for allowance in [most / 256, most / 16, most] {
            for term in terms {
                if let Some(numbers) = index::look_up(pages, run.start, term, allowance)? {
                    all.extend(numbers);
                    continue 'cases;
                }
            }
        }
        return Ok(None);
    }
    all.sort_unstable();
    all.dedup();
    Ok(Some(all))
}

/// Reads items by number. It keeps the last chunk, since the next item is often in it too.
struct Reader {
    chunks: ReadOnlyTable<u64, Chunk>,
    numbers: Range<u64>,
    bytes: Vec<u8>,
    /// Where each item starts.
    offsets: Vec<usize>,
}

impl Reader {
    fn new(chunks: ReadOnlyTable<u64, Chunk>) -> Self {
        Self { chunks, numbers: 0..0, bytes: Vec::new(), offsets: Vec::new() }
    }

    fn item(&mut self, number: u64) -> Result<(ItemRef<'_>, &[u8])> {
        let damaged = || StorageError::Damaged("an item of a store cannot be read".into());
        if !self.numbers.contains(&number) {
            let (end, chunk) = self.chunks.range(number + 1..)?.next().ok_or_else(damaged)??;
            let (count, mut rest) = chunk.value();
            self.numbers = end.value() - u64::from(count)..end.value();
            rest.clone_into(&mut self.bytes);
            self.offsets.clear();
            while !rest.is_empty() {
                self.offsets.push(self.bytes.len() - rest.len());
                eddy_filter::varint::take_slice(&mut rest).ok_or_else(damaged)?;
            }
        }
        let place =
            number.checked_sub(self.numbers.start).and_then(|n| self.offsets.get(n as usize));
        let from = &self.bytes[*place.ok_or_else(damaged)?..];
        let mut rest = from;
        let item = ItemRef::take(&mut rest).ok_or_else(damaged)?;
        Ok((item, &from[..from.len() - rest.len()]))
    }
}
