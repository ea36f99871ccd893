//! The cached items themselves, in order of arrival, and the index over them.
//!
//! Items are kept in blocks. A full block gets an immutable index once it has stood for a moment,
//! so caching costs the live path no index work, and items that are evicted sooner cost none at
//! all. A search asks each block's index, and checks the items of those that have none.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::time::Duration;

use eddy_filter::{AttributeIndex, AttributesRef, Filter};
use eddy_protocol::{ItemRef, Moment};

/// Few enough to check or index in about a millisecond, and enough that a million items make only
/// some hundreds of blocks.
const BLOCK_ITEMS: usize = 4096;

/// How long a full block stands before it is indexed.
const INDEX_AFTER: Duration = Duration::from_millis(500);

/// An item's number in the order of arrival.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ArrivalId(u64);

/// The items that a search has yet to look at.
#[derive(Clone)]
pub struct Scan(Range<ArrivalId>);

impl Scan {
    /// How many arrivals it spans, whether or not their items are still here.
    pub fn len(&self) -> u32 {
        self.0.end.0.saturating_sub(self.0.start.0).try_into().unwrap_or(u32::MAX)
    }
}

/// The part of one block that a search looks at next.
pub struct BlockRange {
    block: usize,
    arrivals: Range<ArrivalId>,
}

/// A cached item.
pub struct Cached<'a> {
    pub item: ItemRef<'a>,
    pub encoded: &'a [u8],
    /// When its time to live runs out, if it has one.
    pub expires: Option<Moment>,
}

pub struct Row {
    arrival: ArrivalId,
    /// The item, and then its expiry if it has one, so that other items pay nothing for that. It is
    /// empty once the item has gone. The row stays, since the index refers to rows by position.
    encoded: RowBytes,
}

enum RowBytes {
    Own(Box<[u8]>),
    /// A range of the bytes that a run of items shares. They are freed together, once no row refers to them.
    InRun(Arc<[u8]>, Range<u32>),
}

impl Default for RowBytes {
    fn default() -> Self {
        Self::Own(Box::default())
    }
}

impl Deref for RowBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Own(bytes) => bytes,
            Self::InRun(run, range) => &run[range.start as usize..range.end as usize],
        }
    }
}

impl Row {
    fn item(&self) -> Option<ItemRef<'_>> {
        ItemRef::take(&mut &*self.encoded)
    }

    pub fn read(&self) -> Option<Cached<'_>> {
        let mut rest = &*self.encoded;
        let item = ItemRef::take(&mut rest)?;
        let expires = rest.first_chunk().map(|&bytes| Moment(i64::from_ne_bytes(bytes)));
        Some(Cached { item, encoded: &self.encoded[..self.encoded.len() - rest.len()], expires })
    }
}

#[derive(Default)]
struct Block {
    /// No row here arrived before this, and every row in the block before did.
    first: ArrivalId,
    rows: Vec<Row>,
    present: usize,
    last_arrival: Moment,
    index: Option<AttributeIndex>,
}

impl Block {
    fn position(&self, arrival: ArrivalId) -> Option<usize> {
        let guess = arrival.0.checked_sub(self.rows.first()?.arrival.0)? as usize;
        if self.rows.get(guess).is_some_and(|row| row.arrival == arrival) {
            return Some(guess);
        }
        self.rows.binary_search_by_key(&arrival, |row| row.arrival).ok()
    }

    fn drop_empty_rows(&mut self) {
        self.rows.retain(|row| !row.encoded.is_empty());
        self.rows.shrink_to_fit();
        self.index = None;
    }
}

#[derive(Default)]
pub struct Arrivals {
    /// Oldest first. Only the last takes new items, so it is not indexed.
    blocks: VecDeque<Block>,
    /// The block of the last item that was looked up. The next is mostly there too.
    last_block: Cell<usize>,
    next_arrival: ArrivalId,
    /// When a block may next be due for indexing.
    indexing_at: Option<Moment>,
    examined: u64,
    departures: u64,
}

impl Arrivals {
    #[inline]
    pub fn push(&mut self, encoded: &[u8], expires: Option<Moment>, now: Moment) -> ArrivalId {
        let encoded = match expires {
            None => encoded.into(),
            Some(expires) => [encoded, &expires.0.to_ne_bytes()].concat().into(),
        };
        self.push_row(RowBytes::Own(encoded), now)
    }

    /// Adds an item that never expires, without a copy or an allocation. If it is to outlast the rest of its run, it must be
    /// [copied out](Self::copy_out).
    #[inline]
    pub fn push_in_run(&mut self, run: &Arc<[u8]>, range: Range<usize>, now: Moment) -> ArrivalId {
        self.push_row(RowBytes::InRun(run.clone(), range.start as u32..range.end as u32), now)
    }

    /// Gives an item a copy of its own, if it shares a run's bytes.
    pub fn copy_out(&mut self, arrival: ArrivalId) {
        if let Some(block) = self.block_of(arrival).map(|number| &mut self.blocks[number])
            && let Some(position) = block.position(arrival)
            && let shared @ RowBytes::InRun(..) = &mut block.rows[position].encoded
        {
            *shared = RowBytes::Own(shared[..].into());
        }
    }

    #[inline]
    fn push_row(&mut self, encoded: RowBytes, now: Moment) -> ArrivalId {
        let arrival = self.next_arrival;
        self.next_arrival.0 += 1;
        let block = match self.blocks.back_mut() {
            Some(block) if block.rows.len() < BLOCK_ITEMS && block.index.is_none() => block,
            _ => {
                self.indexing_at.get_or_insert(now + INDEX_AFTER);
                self.blocks.push_back_mut(Block { first: arrival, ..Block::default() })
            }
        };
        block.rows.push(Row { arrival, encoded });
        block.present += 1;
        block.last_arrival = now;
        arrival
    }

    pub fn get(&self, arrival: ArrivalId) -> Option<Cached<'_>> {
        let block = &self.blocks[self.block_of(arrival)?];
        block.rows[block.position(arrival)?].read()
    }

    /// Takes out an item that is here.
    pub fn remove(&mut self, arrival: ArrivalId) -> Row {
        let number = self.block_of(arrival).expect("every entry has its block");
        let block = &mut self.blocks[number];
        let position = block.position(arrival).expect("every entry has its row");
        let encoded = std::mem::take(&mut block.rows[position].encoded);
        block.present -= 1;
        self.departures += 1;
        if block.present == 0 {
            self.blocks.remove(number);
        } else if block.present * 4 < block.rows.len() {
            self.compact(number);
        }
        Row { arrival, encoded }
    }

    /// Shrinks a block that is mostly gaps, and joins it to the one before if both are small. So
    /// rows, indexes and the number of blocks all stay in proportion to the items that are left.
    fn compact(&mut self, number: usize) {
        self.blocks[number].drop_empty_rows();
        let due = self.blocks[number].last_arrival + INDEX_AFTER;
        self.indexing_at = Some(self.indexing_at.map_or(due, |at| at.min(due)));
        if let Some(before) = number.checked_sub(1)
            && self.blocks[before].present + self.blocks[number].present <= BLOCK_ITEMS / 2
            && let Some(block) = self.blocks.remove(number)
        {
            let before = &mut self.blocks[before];
            before.rows.extend(block.rows);
            before.present += block.present;
            before.drop_empty_rows();
        }
    }

    fn block_of(&self, arrival: ArrivalId) -> Option<usize> {
        let last = self.last_block.get();
        if self.blocks.get(last).is_some_and(|block| block.first <= arrival)
            && self.blocks.get(last + 1).is_none_or(|next| arrival < next.first)
        {
            return Some(last);
        }
        let found = self.blocks.partition_point(|block| block.first <= arrival).checked_sub(1)?;
        self.last_block.set(found);
        Some(found)
    }

    pub fn scan(&self) -> Scan {
        Scan(ArrivalId(0)..self.next_arrival)
    }

    /// The items that have arrived since a scan began.
    pub fn scan_after(&self, Scan(earlier): &Scan) -> Scan {
        Scan(earlier.end..self.next_arrival)
    }

    /// How many items have ever arrived.
    pub fn count(&self) -> u64 {
        self.next_arrival.0
    }

    /// How many items have ever left.
    pub fn departures(&self) -> u64 {
        self.departures
    }

    /// The items of a range, oldest first.
    pub fn items(
        &self,
        BlockRange { block, arrivals }: BlockRange,
    ) -> impl Iterator<Item = ItemRef<'_>> {
        let rows = &self.blocks[block].rows;
        let [start, end] =
            [arrivals.start, arrivals.end].map(|at| rows.partition_point(|row| row.arrival < at));
        rows[start..end].iter().filter_map(Row::item)
    }

    /// Takes the oldest block's worth off a scan, but no more than so many items.
    pub fn next_oldest(&self, Scan(left): &mut Scan, most: usize) -> Option<BlockRange> {
        let block = self.block_of(left.start).unwrap_or(0);
        let end = self.blocks.get(block + 1).map_or(left.end, |next| next.first.min(left.end));
        let rows = self.blocks.get(block).map_or(&[][..], |block| &block.rows);
        let beyond =
            rows.get(rows.partition_point(|row| row.arrival < left.start).saturating_add(most));
        let end = beyond.map_or(end, |row| row.arrival.min(end));
        let arrivals = std::mem::replace(&mut left.start, end)..end;
        (block < self.blocks.len() && !arrivals.is_empty())
            .then_some(BlockRange { block, arrivals })
    }

    /// The same, from the newest.
    pub fn next_newest(&self, Scan(left): &mut Scan, most: usize) -> Option<BlockRange> {
        let block = self.block_of(ArrivalId(left.end.0.checked_sub(1)?))?;
        let Block { first, rows, .. } = &self.blocks[block];
        let earliest = rows.partition_point(|row| row.arrival < left.end).saturating_sub(most);
        let start = if earliest > 0 { rows[earliest].arrival } else { *first };
        let arrivals = start..left.end;
        left.end = start.min(left.end);
        (!arrivals.is_empty()).then_some(BlockRange { block, arrivals })
    }

    /// The items of a range that pass `test`, oldest first. The block's index is asked for `hint`,
    /// which must match every item that passes.
    pub fn search(
        &mut self,
        BlockRange { block, arrivals }: BlockRange,
        hint: Option<&Filter>,
        test: impl Fn(AttributesRef<'_>) -> bool,
    ) -> Vec<ArrivalId> {
        let block = &self.blocks[block];
        let mut check = |row: &Row| {
            let item = row.item().filter(|_| arrivals.contains(&row.arrival))?;
            self.examined += 1;
            test(item.attributes).then_some(row.arrival)
        };
        match block.index.as_ref().zip(hint).and_then(|(index, hint)| index.candidates(hint)) {
            Some(rows) => {
                rows.iter().filter_map(|&row| check(&block.rows[usize::from(row)])).collect()
            }
            None => block.rows.iter().filter_map(check).collect(),
        }
    }

    pub fn next_indexing(&self) -> Moment {
        self.indexing_at.unwrap_or(Moment::NEVER)
    }

    /// Indexes the oldest block that is due, if any is, and returns where the next block starts.
    pub fn index_one_block(&mut self, now: Moment) -> Option<ArrivalId> {
        if now < self.next_indexing() {
            return None;
        }
        let closed = self.blocks.len().saturating_sub(1);
        let number = self.blocks.range(..closed).position(|block| block.index.is_none());
        self.indexing_at = number.map(|number| self.blocks[number].last_arrival + INDEX_AFTER);
        let number = number.filter(|_| self.next_indexing() <= now)?;
        let block = &mut self.blocks[number];
        let attributes = |row| Row::item(row).map(|item| item.attributes).unwrap_or_default();
        block.index = Some(AttributeIndex::build(block.rows.iter().map(attributes)));
        Some(self.blocks[number + 1].first)
    }

    /// The bytes of each run that any row refers to.
    #[cfg(test)]
    pub fn runs(&self) -> std::collections::BTreeSet<&[u8]> {
        let rows = self.blocks.iter().flat_map(|block| &block.rows);
        rows.filter_map(|row| {
            if let RowBytes::InRun(run, _) = &row.encoded { Some(&**run) } else { None }
        })
        .collect()
    }

    pub fn examined(&self) -> u64 {
        self.examined
    }

    pub fn unindexed(&self) -> usize {
        self.blocks.iter().filter(|block| block.index.is_none()).map(|block| block.present).sum()
    }
}
