//! A store's items themselves, in chunks of consecutive numbers.
//!
//! An item that is removed from among others leaves a *blank*, so that those keep their numbers.

use std::ops::{Range, RangeInclusive};

use eddy_filter::varint;
use eddy_protocol::{Batch, ItemRef};
use redb::{ReadableTable, Table};

use super::tables::Chunk;
use super::{Result, StorageError};

/// A chunk stays within a 16 KiB page, so that finding one item reads little else. The database's pages are
/// powers of two, so a chunk of large items takes a larger page if it would leave much of that one empty.
const PAGE_BYTES: RangeInclusive<usize> = 16 << 10..=128 << 10;
/// What a page needs beside its chunk, at most.
const PAGE_OVERHEAD_BYTES: usize = 384;

/// The encoding of a blank: a length of zero, which no item has.
const BLANK: &[u8] = &[0];

/// The encodings of a chunk's items and blanks.
pub(super) fn encodings(mut chunk: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let start = chunk;
        varint::take_slice(&mut chunk)?;
        Some(&start[..start.len() - chunk.len()])
    })
}

/// Whether a chunk should end before an item.
fn is_full(chunk_bytes: usize, item_bytes: usize) -> bool {
    let page = (chunk_bytes + PAGE_OVERHEAD_BYTES).next_power_of_two().max(*PAGE_BYTES.start());
    let is_well_used = chunk_bytes >= page / 8 * 7 || page >= *PAGE_BYTES.end();
    chunk_bytes + item_bytes + PAGE_OVERHEAD_BYTES > page
        && (is_well_used || item_bytes > *PAGE_BYTES.end() / 2)
}

/// Adds items on the end of a store.
pub(super) struct Appender {
    /// The number of the next item.
    pub end: u64,
    /// The chunk being filled, and how many items it has.
    open: Vec<u8>,
    count: u32,
}

impl Appender {
    pub fn new(end: u64) -> Self {
        Self { end, open: Vec::new(), count: 0 }
    }

    pub fn push(&mut self, chunks: &mut Table<'_, u64, Chunk>, encoded: &[u8]) -> Result<()> {
        if is_full(self.open.len(), encoded.len()) || self.count as usize == Batch::MAX_ITEMS {
            self.flush(chunks)?;
        }
        self.open.extend_from_slice(encoded);
        (self.count, self.end) = (self.count + 1, self.end + 1);
        Ok(())
    }

    pub fn flush(&mut self, chunks: &mut Table<'_, u64, Chunk>) -> Result<()> {
        if self.count > 0 {
            chunks.insert(self.end, (std::mem::take(&mut self.count), &*self.open))?;
            self.open.clear();
        }
        Ok(())
    }
}

/// Deletes the items with some numbers. A chunk that loses its middle becomes two.
fn delete(chunks: &mut Table<'_, u64, Chunk>, numbers: &Range<u64>) -> Result<()> {
    loop {
        let (own, items) = match chunks.range(numbers.start + 1..)?.next().transpose()? {
            Some((end, chunk)) if end.value() - u64::from(chunk.value().0) < numbers.end => {
                let own = end.value() - u64::from(chunk.value().0)..end.value();
                let is_partly_kept = own.start < numbers.start || numbers.end < own.end;
                (own, if is_partly_kept { chunk.value().1.to_vec() } else { Vec::new() })
            }
            _ => return Ok(()),
        };
        chunks.remove(own.end)?;
        for kept in [own.start..numbers.start, numbers.end..own.end] {
            let numbered = (own.start..).zip(encodings(&items));
            let encodings =
                numbered.filter(|(number, _)| kept.contains(number)).map(|(_, one)| one);
            let encodings = Vec::from_iter(encodings);
            if !encodings.is_empty() {
                chunks.insert(kept.end, (encodings.len() as u32, &*encodings.concat()))?;
            }
        }
    }
}

/// Puts blanks in the places of items. Their numbers are in order, and in use.
pub(super) fn blank(chunks: &mut Table<'_, u64, Chunk>, mut numbers: &[u64]) -> Result<()> {
    while let Some(&first) = numbers.first() {
        let (end, count, blanked) = {
            let (end, chunk) = chunks.range(first + 1..)?.next().ok_or_else(damaged)??;
            let (end, (count, items), mut blanked) = (end.value(), chunk.value(), Vec::new());
            let mut own = numbers
                .split_off(..numbers.partition_point(|&one| one < end))
                .unwrap_or_default()
                .iter()
                .peekable();
            for (number, encoded) in (end - u64::from(count)..).zip(encodings(items)) {
                blanked.extend_from_slice(own.next_if_eq(&&number).map_or(encoded, |_| BLANK));
            }
            (end, count, blanked)
        };
        chunks.insert(end, (count, &*blanked))?;
    }
    Ok(())
}

/// Reads items by number. It keeps the last chunk, since the next item is often in it too.
pub(super) struct Reader<'a, T> {
    chunks: &'a T,
    numbers: Range<u64>,
    bytes: Vec<u8>,
    /// Where each item starts.
    offsets: Vec<usize>,
}

impl<'a, T: ReadableTable<u64, Chunk>> Reader<'a, T> {
    pub fn new(chunks: &'a T) -> Self {
        Self { chunks, numbers: 0..0, bytes: Vec::new(), offsets: Vec::new() }
    }

    /// The lowest number in use from `number` on, or `u64::MAX` if there is none.
    pub fn next_in_use(&mut self, number: u64) -> Result<u64> {
        if !self.numbers.contains(&number) {
            let Some((end, chunk)) = self.chunks.range(number + 1..)?.next().transpose()? else {
                return Ok(u64::MAX);
            };
            let (count, mut rest) = chunk.value();
            self.numbers = end.value() - u64::from(count)..end.value();
            rest.clone_into(&mut self.bytes);
            self.offsets.clear();
            while !rest.is_empty() {
                self.offsets.push(self.bytes.len() - rest.len());
                varint::take_slice(&mut rest).ok_or_else(damaged)?;
            }
        }
        Ok(number.max(self.numbers.start))
    }

    /// The item with a number that is in use, and its encoding, unless that is a blank.
    #[inline]
    pub fn item(&mut self, number: u64) -> Result<Option<(ItemRef<'_>, &[u8])>> {
        self.next_in_use(number)?;
        let place =
            number.checked_sub(self.numbers.start).and_then(|n| self.offsets.get(n as usize));
        let from = &self.bytes[*place.ok_or_else(damaged)?..];
        if from.starts_with(BLANK) {
            return Ok(None);
        }
        let mut rest = from;
        let item = ItemRef::take(&mut rest).ok_or_else(damaged)?;
        Ok(Some((item, &from[..from.len() - rest.len()])))
    }
}

pub(super) fn damaged() -> StorageError {
    StorageError::Damaged("an item of a store cannot be read".into())
}

/// Deletes some ranges of numbers. Those that touch are deleted together, so that no chunk is written over and over.
pub(super) fn delete_all(
    chunks: &mut Table<'_, u64, Chunk>,
    mut ranges: Vec<Range<u64>>,
) -> Result<()> {
    ranges.sort_unstable_by_key(|range| range.start);
    let mut touching = ranges.chunk_by(|a, b| a.end == b.start);
    touching.try_for_each(|all| delete(chunks, &(all[0].start..all[all.len() - 1].end)))
}
