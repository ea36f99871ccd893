//! A store's index, built behind its writes.
//!
//! A *run* is the sorted keys of one range of items. Ranges are aligned and come in a few
//! sizes, and a larger one replaces the smaller ones within it. So a write never touches the index,
//! and a search makes one look-up for each quarter of a million items, and a few for the newest.

use std::collections::BTreeMap;
use std::ops::Range;

use eddy_filter::{sort_keys, varint};
use eddy_protocol::ItemRef;
use redb::{ReadTransaction, ReadableTable, ReadableTableMetadata, WriteTransaction};

use super::tables::{PageKey, STORES, StoreTables, row};
use super::{Result, chunks, items};
use crate::core::{Extent, StoreId};

/// The sizes of runs, in items.
const RUN_ITEMS: [u64; 5] = [1 << 18, 1 << 15, 1 << 12, 1 << 9, 1 << 6];

/// A run is sorted in memory. A store whose items have too many values for that gets smaller runs.
const MOST_DRAFT_BYTES: usize = 128 << 20;

/// With its key, a page stays within one of the database's.
const PAGE_BYTES: usize = 3700;

#[derive(Default)]
pub(super) struct Indexer {
    largest_run: BTreeMap<StoreId, u64>,
    /// Where each store started when its ids and runs were last swept.
    swept: BTreeMap<StoreId, u64>,
}

pub(super) enum Job {
    Index {
        store: StoreId,
        numbers: Range<u64>,
        pages: Vec<Page>,
    },
    /// Drops what concerns only items that have gone.
    Sweep {
        store: StoreId,
        start: u64,
    },
}

pub(super) struct Page {
    last_key: Vec<u8>,
    last_offset: u32,
    /// For each entry: how much of the key before it shares, the rest, and its item's offset.
    bytes: Vec<u8>,
}

impl Indexer {
    /// Does all of the next job that needs no lock.
    pub fn prepare(&mut self, transaction: &ReadTransaction) -> Result<Option<Job>> {
        for entry in transaction.open_table(STORES)?.iter()? {
            let (id, value) = entry?;
            let (store, Extent { numbers, is_keyed, .. }) =
                (StoreId(id.value()), row(value.value().1)?);
            // Most of a last-value store's numbers are soon out of use, and its table of keys serves as its index.
            if is_keyed {
                continue;
            }
            let tables = StoreTables::of(store);
            let swept = self.swept.entry(store).or_default();
            if numbers.start - *swept
                > transaction.open_table(tables.ids())?.len()?.max(RUN_ITEMS[2])
            {
                *swept = numbers.start;
                return Ok(Some(Job::Sweep { store, start: numbers.start }));
            }
            let largest = self.largest_run.entry(store).or_insert(RUN_ITEMS[0]);
            while let Some(wanted) =
                missing_run(&transaction.open_table(tables.runs())?, &numbers, *largest)?
            {
                match Draft::read(transaction, &tables, &wanted)? {
                    Some(draft) => {
                        return Ok(Some(Job::Index {
                            store,
                            numbers: wanted,
                            pages: draft.pages(),
                        }));
                    }
                    None => *largest = (wanted.end - wanted.start) / 2,
                }
            }
        }
        Ok(None)
    }
}

/// The first range that should have a run of its own, and is not within one.
fn missing_run(
    runs: &impl ReadableTable<u64, u64>,
    held: &Range<u64>,
    largest: u64,
) -> Result<Option<Range<u64>>> {
    let mut next = held.start;
    loop {
        let aligned = RUN_ITEMS
            .iter()
            .filter(|size| **size <= largest)
            .map(|size| next - next % size..next - next % size + size);
        // A range that has mostly gone is not worth a run, unless it is of the smallest size.
        let is_worthwhile = |range: &Range<u64>| {
            range.end <= held.end && (range.end - next) * 2 >= range.end - range.start
        };
        let covering = runs.range(..=next)?.next_back().transpose()?.map(|(_, end)| end.value());
        let covered = covering.unwrap_or(0).max(next);
        next = match aligned.clone().find(is_worthwhile) {
            Some(range) if range.end > covered => return Ok(Some(range)),
            _ if covered > next => covered,
            _ => match aligned.map(|range| range.end).min().filter(|end| *end < held.end) {
                Some(end) => end,
                None => return Ok(None),
            },
        };
    }
}

#[derive(Default)]
struct Draft {
    keys: Vec<u8>,
    /// The first bytes of each key, which settle most comparisons; where it is; its item's offset.
    entries: Vec<(u128, Range<u32>, u32)>,
}

impl Draft {
    fn read(
        transaction: &ReadTransaction,
        tables: &StoreTables,
        numbers: &Range<u64>,
    ) -> Result<Option<Self>> {
        let mut draft = Self::default();
        for entry in transaction.open_table(tables.chunks())?.range(numbers.start + 1..)? {
            let (end, chunk) = entry?;
            let (count, items) = chunk.value();
            let start = end.value() - u64::from(count);
            if start >= numbers.end {
                break;
            }
            let wanted =
                (start..).zip(chunks::encodings(items)).filter(|(n, _)| numbers.contains(n));
            for (number, item) in
                wanted.filter_map(|(n, mut encoded)| Some((n, ItemRef::take(&mut encoded)?)))
            {
                sort_keys::each(item.attributes, |key| {
                    draft.push(key, (number - numbers.start) as u32)
                });
            }
            if draft.keys.len() + size_of_val(&draft.entries[..]) > MOST_DRAFT_BYTES {
                return Ok(None);
            }
        }
        Ok(Some(draft))
    }

    fn push(&mut self, key: &[u8], offset: u32) {
        let mut head = [0; 16];
        head[..key.len().min(16)].copy_from_slice(&key[..key.len().min(16)]);
        let start = self.keys.len() as u32;
        self.keys.extend_from_slice(key);
        self.entries.push((u128::from_be_bytes(head), start..self.keys.len() as u32, offset));
    }

    fn pages(mut self) -> Vec<Page> {
        let key = |place: &Range<u32>| &self.keys[place.start as usize..place.end as usize];
        self.entries.sort_unstable_by(|a, b| {
            a.0.cmp(&b.0).then_with(|| (key(&a.1), a.2).cmp(&(key(&b.1), b.2)))
        });
        let (mut pages, mut bytes, mut before) = (Vec::new(), Vec::new(), &[][..]);
        for (number, (_, place, offset)) in self.entries.iter().enumerate() {
            let key = key(place);
            let shared = key.iter().zip(before).take_while(|(own, other)| own == other).count();
            varint::put(&mut bytes, shared as u64);
            varint::put_slice(&mut bytes, &key[shared..]);
            varint::put(&mut bytes, u64::from(*offset));
            before = key;
            if bytes.len() >= PAGE_BYTES || number + 1 == self.entries.len() {
                pages.push(Page {
                    last_key: key.into(),
                    last_offset: *offset,
                    bytes: std::mem::take(&mut bytes),
                });
                before = &[];
            }
        }
        pages
    }
}

impl Job {
    pub fn write(&self, transaction: &WriteTransaction) -> Result<()> {
        let (Self::Index { store, .. } | Self::Sweep { store, .. }) = *self;
        if items::extent(&transaction.open_table(STORES)?, store)?.is_none() {
            return Ok(());
        }
        let tables = StoreTables::of(store);
        let (mut runs, mut stored) =
            (transaction.open_table(tables.runs())?, transaction.open_table(tables.pages())?);
        let outdated = match *self {
            Self::Index { ref numbers, .. } => numbers.clone(),
            Self::Sweep { start, .. } => {
                transaction.open_table(tables.ids())?.retain(|_, (_, beyond)| beyond > start)?;
                let straddling = runs
                    .range(..start)?
                    .next_back()
                    .transpose()?
                    .filter(|(_, end)| end.value() > start);
                0..straddling.map_or(start, |(first, _)| first.value())
            }
        };
        runs.retain_in(outdated.clone(), |_, _| false)?;
        stored.retain_in((outdated.start, &[][..], 0)..(outdated.end, &[][..], 0), |_, _| false)?;
        if let Self::Index { numbers, pages, .. } = self {
            runs.insert(numbers.start, numbers.end)?;
            for page in pages {
                stored.insert(
                    (numbers.start, &page.last_key[..], page.last_offset),
                    &page.bytes[..],
                )?;
            }
        }
        Ok(())
    }
}

/// Drops the runs that have any of some numbers, which are in order. They have those items' values, and are built anew.
pub(super) fn drop_runs_with(
    transaction: &WriteTransaction,
    tables: &StoreTables,
    mut numbers: &[u64],
) -> Result<()> {
    while let [number, rest @ ..] = numbers {
        let mut runs = transaction.open_table(tables.runs())?;
        let run = runs
            .range(..=*number)?
            .next_back()
            .transpose()?
            .map(|(start, end)| start.value()..end.value());
        numbers = rest;
        if let Some(run) = run.filter(|run| run.contains(number)) {
            runs.remove(run.start)?;
            transaction
                .open_table(tables.pages())?
                .retain_in((run.start, &[][..], 0)..(run.end, &[][..], 0), |_, _| false)?;
            numbers = &rest[rest.partition_point(|&later| later < run.end)..];
        }
    }
    Ok(())
}

/// The numbers of a run's items that have a key in one of some ranges, unless there are too many.
pub(super) fn look_up(
    pages: &impl ReadableTable<PageKey, &'static [u8]>,
    run: u64,
    ranges: &sort_keys::Term,
    most: usize,
) -> Result<Option<Vec<u64>>> {
    let (mut numbers, mut key) = (Vec::new(), Vec::new());
    'ranges: for range in ranges {
        for entry in pages.range((run, &range.start[..], 0)..(run + 1, &[][..], 0))? {
            let (_, page) = entry?;
            let mut rest = page.value();
            while let Some(shared) = varint::take(&mut rest)
                && let Some((tail, offset)) =
                    varint::take_slice(&mut rest).zip(varint::take(&mut rest))
            {
                key.truncate(shared as usize);
                key.extend_from_slice(tail);
                if key >= range.end {
                    continue 'ranges;
                }
                if key >= range.start {
                    numbers.push(run + offset);
                }
            }
            if numbers.len() > most {
                return Ok(None);
            }
        }
    }
    Ok((numbers.len() <= most).then_some(numbers))
}
