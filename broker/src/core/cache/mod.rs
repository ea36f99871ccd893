//! The cache (thesis 5.3): which items it holds, which goes next, and when each expires.
//!
//! A time to live counts from an item's acceptance, on this broker's monotonic clock.

mod admission;
mod arrivals;
mod buffer;
mod cooperation;
mod eviction;
mod hashing;
mod id_map;
mod own_summary;
mod retraction;
mod summaries;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::time::Duration;

use eddy_filter::{AttributeIndex, AttributesRef, Filter, FilterIndex};
use eddy_protocol::status::CacheStatus;
use eddy_protocol::{Batch, ItemId, ItemRef, Moment, Now, Selection};
use rand::Rng;

use self::admission::Admission;
pub use self::admission::{Passing, WantedBy};
pub use self::arrivals::{ArrivalId, Scan};
use self::arrivals::{Arrivals, Cached};
use self::buffer::Buffer;
pub use self::buffer::{Buffered, BufferedId};
use self::eviction::{Entry, Eviction};
pub use self::summaries::{Prospect, Summaries};
use super::budget::SHARE_STEPS;
use super::context::Context;
use super::overlay::Overlay;
use crate::Settings;

/// What an item takes in the tables here, with the allocator's own share, on a 64-bit machine.
const ENTRY_BYTES: usize = 152;

/// Items expired in one slice of background work.
const EXPIRED_PER_SLICE: usize = 4096;
/// Items checked for demotion in one slice. Each check is cut short at a client's share of the work.
const DEMOTED_PER_SLICE: usize = 1024;

/// A search for the items that have lost their last subscriber.
struct Demotion {
    scan: Scan,
    unsubscribed: FilterIndex<usize>,
}

/// An item coming into a cache, or going.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum CacheChange {
    /// It is held from now on.
    Entered(ItemId),
    /// It was evicted, or has expired.
    Left(ItemId),
}

#[derive(Clone, Copy)]
struct Capacity {
    bytes: usize,
    items: usize,
}

pub struct Cache {
    admission: Box<dyn Admission>,
    eviction: Box<dyn Eviction>,
    arrivals: Arrivals,
    expiries: BTreeSet<(Moment, ItemId)>,
    bytes: usize,
    capacity: Capacity,
    buffer: Buffer,
    /// The part of the capacity that the sessions' buffer may take.
    buffer_capacity: Capacity,
    /// Filters whose last subscriber here has left since the present demotion began.
    unsubscribed: FilterIndex<usize>,
    demotion: Option<Demotion>,
    /// Whether the last slice of expiry left more to do.
    is_expiring: bool,
    /// What has come and gone lately, if anybody is watching.
    changes: Option<Vec<CacheChange>>,
    summaries: Summaries,
}

impl Cache {
    pub fn new(Settings { cache, session, .. }: &Settings) -> Self {
        let (bytes, items) = (cache.size_bytes, cache.items.unwrap_or(usize::MAX));
        let share = |all: usize| (all as u128 * u128::from(session.share_percent) / 100) as usize;
        Self {
            admission: admission::policy(cache.placement_name()),
            eviction: eviction::policy(cache.replacement_name()),
            arrivals: Arrivals::default(),
            expiries: BTreeSet::new(),
            bytes: 0,
            capacity: Capacity { bytes, items },
            buffer: Buffer::default(),
            buffer_capacity: Capacity { bytes: share(bytes), items: share(items) },
            unsubscribed: FilterIndex::default(),
            demotion: None,
            is_expiring: false,
            changes: None,
            summaries: Summaries::default(),
        }
    }

    fn len(&self) -> usize {
        self.eviction.len() + self.buffer.len()
    }

    /// Caches those items of a passing batch that the admission policy selects. Their origin accepted
    /// them at `accepted`, or a little earlier.
    pub fn offer(
        &mut self,
        context: &mut Context,
        items: &Batch,
        wanted: WantedBy,
        accepted: Moment,
    ) {
        let admitted = self.admission.select(wanted);
        self.admit(context, items, admitted, |item| expiry(item, accepted));
    }

    /// As [`offer`](Self::offer), for responses to a request. They carry no age, so the time of
    /// publication stands in for it. An item that is dated in the future may be of any age, and so
    /// counts as expired if it has a time to live.
    pub fn offer_responses(
        &mut self,
        context: &mut Context,
        overlay: &mut Overlay,
        passing: Passing<'_>,
    ) {
        let (now, items) = (context.now, passing.items);
        let admitted = self.admission.select_responses(passing, context, overlay);
        self.admit(context, items, admitted, |item| match item.published <= now.wall {
            true => expiry(item, now.moment - now.wall.since(item.published)),
            false => expiry(item, Moment::LONG_AGO).map(|_| Moment::LONG_AGO),
        });
    }

    fn admit(
        &mut self,
        context: &mut Context,
        items: &Batch,
        admitted: Selection,
        expiry: impl Fn(&ItemRef<'_>) -> Option<Moment>,
    ) {
        if admitted.is_empty() {
            return;
        }
        for (index, (item, encoded)) in items.iter().enumerate() {
            if admitted.contains(index) {
                self.insert(context, &item, encoded, expiry(&item));
            }
        }
    }

    /// Adds an item, evicting others to make room. The cache keeps a copy of its own, so that one
    /// long-lived item does not pin the batch that it came in.
    fn insert(
        &mut self,
        context: &mut Context,
        item: &ItemRef<'_>,
        encoded: &[u8],
        expires: Option<Moment>,
    ) {
        if self.buffer.contains(item.id) {
            return;
        }
        let bytes = entry_bytes(item, encoded);
        let fits = self.buffer.bytes() + bytes <= self.capacity.bytes
            && self.buffer.len() < self.capacity.items;
        if !fits || has_passed(expires, context.now.moment) {
            return self.admission.note_gone(item.id);
        }
        if self.eviction.record_use(item.id) {
            return;
        }
        self.make_room(bytes, 1, &mut context.random);
        let arrival = self.arrivals.push(encoded, expires, context.now.moment);
        self.eviction.insert(item.id, Entry::new(arrival, bytes));
        self.bytes += bytes;
        self.changes.iter_mut().for_each(|all| all.push(CacheChange::Entered(item.id)));
        if let Some(expires) = expires {
            self.expiries.insert((expires, item.id));
        }
    }

    /// Evicts items that are not buffered, until so many more bytes and items fit.
    fn make_room(&mut self, bytes: usize, items: usize, random: &mut dyn Rng) {
        let has_item_limit = self.capacity.items < usize::MAX;
        while (self.bytes + bytes > self.capacity.bytes
            || has_item_limit && self.len() + items > self.capacity.items)
            && let Some(entry) = self.eviction.pop_victim(random)
        {
            self.discard(entry);
        }
    }

    fn discard(&mut self, entry: Entry) {
        self.bytes -= entry.bytes();
        let row = self.arrivals.remove(entry.arrival);
        if (!self.expiries.is_empty() || self.changes.is_some() || self.admission.follows_items())
            && let Some(Cached { item, expires, .. }) = row.read()
        {
            expires.map(|expires| self.expiries.remove(&(expires, item.id)));
            self.changes.iter_mut().for_each(|all| all.push(CacheChange::Left(item.id)));
            self.admission.note_gone(item.id);
        }
    }

    /// Begins a search through what the cache holds now.
    pub fn scan(&self) -> Scan {
        self.arrivals.scan()
    }

    /// The matches in the next block of a search, or among its next `most` items, oldest first. `None` at
    /// its end.
    pub fn search(
        &mut self,
        scan: &mut Scan,
        filter: &Filter,
        most: usize,
    ) -> Option<Vec<ArrivalId>> {
        let block = self.arrivals.next_oldest(scan, most)?;
        Some(self.arrivals.search(block, Some(filter), |attributes| filter.matches(attributes)))
    }

    /// As [`search`](Self::search), but newest first.
    pub fn search_back(
        &mut self,
        scan: &mut Scan,
        filter: &Filter,
        most: usize,
    ) -> Option<Vec<ArrivalId>> {
        let block = self.arrivals.next_newest(scan, most)?;
        let found =
            self.arrivals.search(block, Some(filter), |attributes| filter.matches(attributes));
        Some(found.into_iter().rev().collect())
    }

    /// An item that a search found, if it is still here and has not expired.
    pub fn get(&self, arrival: ArrivalId, now: Moment) -> Option<(ItemRef<'_>, &[u8])> {
        let Cached { item, encoded, expires } = self.arrivals.get(arrival)?;
        (!has_passed(expires, now)).then_some((item, encoded))
    }

    /// How many items have ever entered the cache.
    pub fn arrived(&self) -> u64 {
        self.arrivals.count()
    }

    /// How many items searches have looked at.
    pub fn examined(&self) -> u64 {
        self.arrivals.examined()
    }

    /// Notes that an item has answered a request. The thesis calls this regeneration.
    pub fn record_use(&mut self, id: ItemId) {
        self.eviction.record_use(id);
    }

    /// Notes that nobody here subscribes to `filter` any more.
    pub fn subscriber_left(&mut self, filter: Filter) {
        if self.eviction.demotes() && self.len() > 0 {
            self.unsubscribed.insert(self.unsubscribed.len(), filter);
        }
    }

    /// When [`maintain`](Self::maintain) has something to do. Expiry alone can wait for a tick,
    /// since `get` skips what has expired.
    pub fn next_maintenance(&self) -> Moment {
        let is_demoting = self.demotion.is_some() || !self.unsubscribed.is_empty();
        if self.is_expiring || is_demoting || self.summaries.is_busy() {
            return Moment::LONG_AGO;
        }
        self.arrivals.next_indexing()
    }

    pub fn next_expiry(&self) -> Option<Moment> {
        self.expiries.first().map(|&(expires, _)| expires)
    }

    /// Does a slice each of expiry, demotion and indexing. `is_wanted` says whether any session
    /// here subscribes to an item.
    pub fn maintain(&mut self, now: Now, is_wanted: impl Fn(AttributesRef<'_>) -> bool) {
        self.expire(now.moment);
        self.demote(is_wanted);
        if let Some(next) = self.arrivals.index_one_block(now.moment) {
            self.eviction.maintain(next);
        }
    }

    fn expire(&mut self, now: Moment) {
        for _ in 0..EXPIRED_PER_SLICE {
            let due = self.expiries.first().filter(|(expires, _)| *expires <= now);
            self.is_expiring = due.is_some();
            match due.and_then(|&(_, id)| self.eviction.remove(id)) {
                Some(entry) => self.discard(entry),
                None => return,
            }
        }
    }

    /// Tells the eviction policy of items that have lost their last subscriber. The thesis calls this
    /// degradation. The search runs from the newest, so that the oldest is demoted last and goes first.
    fn demote(&mut self, is_wanted: impl Fn(AttributesRef<'_>) -> bool) {
        if self.demotion.is_none() && !self.unsubscribed.is_empty() {
            let unsubscribed = std::mem::take(&mut self.unsubscribed);
            self.demotion = Some(Demotion { scan: self.scan(), unsubscribed });
        }
        let Some(Demotion { scan, unsubscribed }) = &mut self.demotion else { return };
        let Some(block) = self.arrivals.next_newest(scan, DEMOTED_PER_SLICE) else {
            self.demotion = None;
            return;
        };
        let only_filter = unsubscribed.get(0).filter(|_| unsubscribed.len() == 1);
        let unwanted = self.arrivals.search(block, only_filter, |attributes| {
            unsubscribed.may_match(attributes, &mut { SHARE_STEPS }) && !is_wanted(attributes)
        });
        for Cached { item, .. } in
            unwanted.iter().rev().filter_map(|&arrival| self.arrivals.get(arrival))
        {
            self.eviction.demote(item.id);
        }
    }

    /// Starts recording what comes and goes.
    pub fn watch(&mut self) {
        self.changes.get_or_insert_default();
    }

    pub fn take_changes(&mut self) -> Vec<CacheChange> {
        self.changes.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub fn status(&self, settings: &Settings) -> CacheStatus {
        CacheStatus {
            items: self.len(),
            bytes: self.bytes,
            policy: settings.cache_policy(),
            examined: self.examined(),
            unindexed: self.arrivals.unindexed(),
            buffered_items: self.buffer.len(),
            buffered_bytes: self.buffer.bytes(),
        }
    }
}

#[inline]
fn expiry(item: &ItemRef<'_>, accepted: Moment) -> Option<Moment> {
    (item.ttl_millis > 0).then(|| accepted + Duration::from_millis(item.ttl_millis))
}

#[inline]
fn has_passed(expires: Option<Moment>, now: Moment) -> bool {
    expires.is_some_and(|expires| expires <= now)
}

fn entry_bytes(item: &ItemRef<'_>, encoded: &[u8]) -> usize {
    encoded.len() + ENTRY_BYTES + AttributeIndex::estimate_bytes(item.attributes)
}
