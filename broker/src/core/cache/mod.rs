//! The cache (thesis 5.3): which items it holds, which goes next, and when each expires.

mod arrivals;
mod buffer;
mod fresh;
mod hashing;
mod order;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use eddy_filter::{AttributeIndex, AttributesRef, Filter, FilterIndex};
use eddy_protocol::{ItemId, ItemRef, Moment, Now, Timestamp};

use self::arrivals::Arrivals;
pub(super) use self::arrivals::{Scan, Ticket};
use self::buffer::Buffer;
pub(super) use self::buffer::{Buffered, ParcelId};
use self::order::{Entry, Order};
use crate::settings::{CacheSettings, Replacement};

/// What an item takes in the tables here, with the allocator's own share, on a 64-bit machine.
const ENTRY_BYTES: usize = 144;

/// Items expired between two turns of the broker.
const EXPIRED_PER_SLICE: usize = 4096;

/// A search for the items that have lost their last subscriber.
struct Demotion {
    scan: Scan,
    departed: FilterIndex<usize>,
}

/// An item coming into a cache, or going.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum CacheChange {
    /// It is held from now on.
    Entered(ItemId),
    /// It was evicted, or has expired.
    Left(ItemId),
}

/// An amount of room.
#[derive(Clone, Copy)]
struct Room {
    bytes: usize,
    items: usize,
}

pub(super) struct Cache {
    order: Order,
    arrivals: Arrivals,
    expiries: BTreeSet<(Timestamp, ItemId)>,
    bytes: usize,
    room: Room,
    buffer: Buffer,
    /// The part of the room that the buffer may take.
    share: Room,
    /// Whether an item stays when the buffer is done with it.
    keeps_released: bool,
    demotes: bool,
    /// Filters whose last subscriber here has left since the present demotion began.
    departed: FilterIndex<usize>,
    demotion: Option<Demotion>,
    expiring: bool,
    /// What has come and gone lately, if anybody is watching.
    pub changes: Option<Vec<CacheChange>>,
}

impl Cache {
    pub fn new(settings: &CacheSettings, buffer_percent: u8) -> Self {
        let room = Room { bytes: settings.size_bytes, items: settings.items.unwrap_or(usize::MAX) };
        let share = |whole: usize| (whole as u128 * u128::from(buffer_percent) / 100) as usize;
        Self {
            order: Order::new(settings.replacement),
            arrivals: Arrivals::default(),
            expiries: BTreeSet::new(),
            bytes: 0,
            room,
            buffer: Buffer::default(),
            share: Room { bytes: share(room.bytes), items: share(room.items) },
            keeps_released: settings.placement.keeps(true),
            demotes: settings.replacement == Replacement::Priority,
            departed: FilterIndex::default(),
            demotion: None,
            expiring: false,
            changes: None,
        }
    }

    pub fn len(&self) -> usize {
        self.order.len() + self.buffer.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn examined(&self) -> u64 {
        self.arrivals.examined()
    }

    pub fn unindexed(&self) -> usize {
        self.arrivals.unindexed()
    }

    /// Puts an item at the top, evicting others to make room. The cache keeps a copy of its own,
    /// so that one long-lived item does not pin the batch that it came in.
    pub fn insert(&mut self, item: &ItemRef<'_>, encoded: &[u8], now: Now) {
        if self.buffer.contains(item.id) {
            return;
        }
        let bytes = entry_bytes(item, encoded);
        let fits =
            self.buffer.bytes + bytes <= self.room.bytes && self.buffer.len() < self.room.items;
        if !fits || item.is_expired(now.wall) || self.order.record_use(item.id) {
            return;
        }
        self.make_room(bytes, 1);
        let ticket = self.arrivals.push(encoded, now.moment);
        self.order.insert(item.id, Entry::new(ticket, bytes));
        self.bytes += bytes;
        self.changes.iter_mut().for_each(|all| all.push(CacheChange::Entered(item.id)));
        if let Some(expires) = item.expires() {
            self.expiries.insert((expires, item.id));
        }
    }

    /// Evicts ordinary entries until so many more bytes and items fit.
    fn make_room(&mut self, bytes: usize, items: usize) {
        while (self.bytes + bytes > self.room.bytes || self.len() + items > self.room.items)
            && let Some(entry) = self.order.pop_victim()
        {
            self.discard(entry);
        }
    }

    fn discard(&mut self, entry: Entry) {
        self.bytes -= entry.bytes();
        let encoded = self.arrivals.remove(entry.ticket);
        if (!self.expiries.is_empty() || self.changes.is_some())
            && let Some(item) = ItemRef::take(&mut &*encoded)
        {
            item.expires().map(|expires| self.expiries.remove(&(expires, item.id)));
            self.changes.iter_mut().for_each(|all| all.push(CacheChange::Left(item.id)));
        }
    }

    /// A search through what the cache holds now.
    pub fn scan(&self) -> Scan {
        self.arrivals.scan()
    }

    /// The matches in the next block of a search, oldest first. `None` at its end.
    pub fn search(&mut self, scan: &mut Scan, filter: &Filter) -> Option<Vec<Ticket>> {
        let block = self.arrivals.next_oldest(scan)?;
        Some(self.arrivals.search(block, Some(filter), |attributes| filter.matches(attributes)))
    }

    /// Likewise, but from the newest.
    pub fn search_back(&mut self, scan: &mut Scan, filter: &Filter) -> Option<Vec<Ticket>> {
        let block = self.arrivals.next_newest(scan)?;
        let found =
            self.arrivals.search(block, Some(filter), |attributes| filter.matches(attributes));
        Some(found.into_iter().rev().collect())
    }

    /// An item that a search found, if it is still here.
    pub fn get(&self, ticket: Ticket) -> Option<(ItemRef<'_>, &[u8])> {
        self.arrivals.get(ticket)
    }

    /// Notes that an item has answered a request: the thesis's regeneration.
    pub fn record_use(&mut self, id: ItemId) {
        self.order.record_use(id);
    }

    /// Notes that nobody here subscribes to `filter` any more.
    pub fn subscriber_left(&mut self, filter: Filter) {
        if self.demotes && self.len() > 0 {
            self.departed.insert(self.departed.len(), filter);
        }
    }

    /// When [`do_chores`](Self::do_chores) has something to do. Expiry alone can wait for a tick,
    /// since searches skip what has expired.
    pub fn next_chore(&self) -> Moment {
        if self.expiring || self.demotion.is_some() || !self.departed.is_empty() {
            return Moment::LONG_AGO;
        }
        self.arrivals.next_indexing()
    }

    /// Does a slice each of expiry, demotion and indexing.
    pub fn do_chores(&mut self, now: Now, is_wanted: impl Fn(AttributesRef<'_>) -> bool) {
        self.expire(now.wall);
        self.demote(is_wanted);
        if let Some(next) = self.arrivals.index_one_block(now.moment) {
            self.order.settle_before(next);
        }
    }

    fn expire(&mut self, now: Timestamp) {
        for _ in 0..EXPIRED_PER_SLICE {
            let due = self.expiries.first().filter(|(expires, _)| *expires <= now);
            self.expiring = due.is_some();
            match due.and_then(|&(_, id)| self.order.remove(id)) {
                Some(entry) => self.discard(entry),
                None => return,
            }
        }
    }

    /// The thesis's degradation: items that have lost their last subscriber go to the bottom. The
    /// search runs from the newest, so that the oldest of them ends up lowest.
    fn demote(&mut self, is_wanted: impl Fn(AttributesRef<'_>) -> bool) {
        if self.demotion.is_none() && !self.departed.is_empty() {
            let departed = std::mem::take(&mut self.departed);
            self.demotion = Some(Demotion { scan: self.scan(), departed });
        }
        let Some(Demotion { scan, departed }) = &mut self.demotion else { return };
        let Some(block) = self.arrivals.next_newest(scan) else {
            self.demotion = None;
            return;
        };
        let only_filter = departed.get(0).filter(|_| departed.len() == 1);
        let orphans = self.arrivals.search(block, only_filter, |attributes| {
            departed.any_matching(attributes) && !is_wanted(attributes)
        });
        for (item, _) in orphans.iter().rev().filter_map(|&ticket| self.arrivals.get(ticket)) {
            self.order.demote(item.id);
        }
    }
}

fn entry_bytes(item: &ItemRef<'_>, encoded: &[u8]) -> usize {
    encoded.len() + ENTRY_BYTES + AttributeIndex::estimate_bytes(item.attributes)
}
