//! A sorted table from keys to rows that keeps eight bytes of each entry.
//!
//! Entries come in short pages. A page has a *fence*: a key that separates it exactly from the page
//! before. An entry keeps the four bytes of its key that follow what the whole page shares, so a
//! long common prefix costs nothing. It also keeps a hash of the whole key, to tell equal from
//! nearly equal. A search therefore returns at most part of a page too much at each end.

use std::ops::Range;

use smallvec::SmallVec;

use super::key::{self, Column};
use crate::domain::{PointRef, Span};

/// The most entries in a page.
const PAGE_ENTRIES: usize = 32;
/// A column with this many entries gets pages of its own. Smaller ones share, to save on fences.
const OWN_PAGES_FROM: usize = PAGE_ENTRIES / 2;

/// A key that is looked up. Numbers, timestamps and most names fit on the stack.
type Key = SmallVec<[u8; 64]>;

#[derive(Default)]
pub(super) struct Table {
    entries: Vec<Entry>,
    pages: Vec<Page>,
    /// The pages' fences, end to end.
    fences: Vec<u8>,
}

struct Entry {
    order: u32,
    hash: u16,
    row: u16,
}

struct Page {
    first_entry: usize,
    /// A key that is at most the page's first, and at least the last one before it.
    fence: Range<usize>,
    /// How much of the fence every key in the page starts with.
    shared: usize,
}

/// A range of entries. With a `hash`, only the entries that have that hash count.
pub(super) struct Run {
    entries: Range<usize>,
    hash: Option<u16>,
}

impl Run {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }
}

impl Table {
    /// A run with at least the entries of `column` that lie in `span`, unless there are none.
    pub(super) fn find(&self, column: Column, span: &Span) -> Option<Run> {
        let key_of = |point: PointRef<'_>| {
            let mut key = Key::new();
            key::write(column, point, |bytes| key.extend_from_slice(bytes));
            key
        };
        let (start, end) = (key_of(span.start.view()), key_of(span.end.view()));
        let entries = self.ambiguous_entries(&start).start..self.ambiguous_entries(&end).end;
        let hash = span.is_single().then(|| key::hash(&start) as u16);
        (!entries.is_empty()).then_some(Run { entries, hash })
    }

    pub(super) fn rows(&self, run: &Run) -> impl Iterator<Item = u16> {
        let entries = self.entries[run.entries.clone()].iter();
        entries
            .filter(|entry| run.hash.is_none_or(|hash| hash == entry.hash))
            .map(|entry| entry.row)
    }

    /// The entries that may lie on either side of `key`. Those before them are less, and those after
    /// them are not.
    fn ambiguous_entries(&self, key: &[u8]) -> Range<usize> {
        let next = self.pages.partition_point(|page| self.fences[page.fence.clone()] < *key);
        let Some(page) = self.pages[..next].last() else { return 0..0 };
        let end = self.pages.get(next).map_or(self.entries.len(), |next| next.first_entry);
        let Some(rest) = key.strip_prefix(&self.fences[page.fence.start..][..page.shared]) else {
            return end..end;
        };
        let (entries, order) = (&self.entries[page.first_entry..end], order_of(rest));
        let less = entries.partition_point(|entry| entry.order < order);
        let at_most = entries.partition_point(|entry| entry.order <= order);
        page.first_entry + less..page.first_entry + at_most
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_of_val(&*self.entries) + size_of_val(&*self.pages) + self.fences.len()
    }

    /// About what `values` values that take `bytes` in their encoding add to a table.
    pub(super) fn estimate_bytes(values: usize, bytes: usize) -> usize {
        let pages = values * (size_of::<Page>() + key::HEADER_BYTES) + bytes;
        values * size_of::<Entry>() + pages.div_ceil(PAGE_ENTRIES)
    }
}

fn order_of(rest_of_key: &[u8]) -> u32 {
    u32::from_be_bytes(key::leading(rest_of_key))
}

/// Gathers whole keys, sorts them, and truncates them into a [`Table`].
#[derive(Default)]
pub(super) struct TableBuilder {
    keys: Vec<u8>,
    full_entries: Vec<FullEntry>,
}

struct FullEntry {
    column: Column,
    row: u16,
    key: Range<usize>,
    /// The bytes after what the whole column shares, which settle most comparisons.
    head: u64,
}

impl TableBuilder {
    #[inline]
    pub(super) fn push(&mut self, column: Column, point: PointRef<'_>, row: u16) {
        let start = self.keys.len();
        key::write(column, point, |bytes| self.keys.extend_from_slice(bytes));
        self.full_entries.push(FullEntry { column, row, key: start..self.keys.len(), head: 0 });
    }

    pub(super) fn finish(mut self) -> Table {
        let mut full_entries = std::mem::take(&mut self.full_entries);
        // A stable sort keeps each column in the order of arrival, which is often sorted already.
        full_entries.sort_by_key(|entry| entry.column);

        let mut page_starts = Vec::new();
        let (mut position, mut page_end) = (0, 0);
        for column in full_entries.chunk_by_mut(|left, right| left.column == right.column) {
            self.sort(column);
            let (end, has_own_pages) = (position + column.len(), column.len() >= OWN_PAGES_FROM);
            if has_own_pages {
                page_end = position;
            }
            while page_end < end {
                page_starts.push(page_end);
                page_end += PAGE_ENTRIES;
            }
            if has_own_pages {
                page_end = end;
            }
            position = end;
        }

        let mut table = Table::default();
        table.entries.reserve_exact(full_entries.len());
        table.pages.reserve_exact(page_starts.len());
        let page_ends = page_starts.iter().copied().skip(1).chain([full_entries.len()]);
        for (&start, end) in page_starts.iter().zip(page_ends) {
            self.add_page(&mut table, full_entries[..start].last(), &full_entries[start..end]);
        }
        table.fences.shrink_to_fit();
        table
    }

    fn sort(&self, column: &mut [FullEntry]) {
        let first = self.key(&column[0]);
        let shared = column
            .iter()
            .fold(first, |shared, entry| &shared[..key::shared_length(shared, self.key(entry))]);
        for entry in &mut *column {
            entry.head = u64::from_be_bytes(key::leading(&self.key(entry)[shared.len()..]));
        }
        column.sort_unstable_by_key(|entry| entry.head);
        for tied in column.chunk_by_mut(|left, right| left.head == right.head) {
            tied.sort_unstable_by_key(|entry| self.key(entry));
        }
    }

    fn add_page(
        &self,
        table: &mut Table,
        previous: Option<&FullEntry>,
        full_entries: &[FullEntry],
    ) {
        let first = self.key(&full_entries[0]);
        let shared = key::shared_length(first, self.key(&full_entries[full_entries.len() - 1]));
        let in_common =
            previous.map_or(0, |previous| key::shared_length(self.key(previous), first));
        let fence = &first[..first.len().min(shared.max(in_common + 1))];

        let start = table.fences.len();
        table.fences.extend_from_slice(fence);
        let (first_entry, fence) = (table.entries.len(), start..table.fences.len());
        table.pages.push(Page { first_entry, fence, shared });
        table.entries.extend(full_entries.iter().map(|entry| {
            let key = self.key(entry);
            Entry { order: order_of(&key[shared..]), hash: key::hash(key) as u16, row: entry.row }
        }));
    }

    fn key(&self, entry: &FullEntry) -> &[u8] {
        &self.keys[entry.key.clone()]
    }
}
