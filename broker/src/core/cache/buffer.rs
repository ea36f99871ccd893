//! The sessions' buffer (thesis 5.7): items that are kept for sessions which are away or behind.
//!
//! Buffered items are entries of the cache, so requests find them and each is held once. But the
//! eviction policy does not see them. They displace other entries, up to `session.share` of the
//! cache, and beyond that leave first in, first out.
//!
//! A batch of items that are all new to the cache is kept as one *run*: a single allocation, which they share. An item that
//! outlasts its batch gets a copy of its own, so that it does not keep the others' bytes in memory.

use std::cell::LazyCell;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use eddy_protocol::{Batch, BatchBuilder, BatchHeader, ItemId, Moment, Position, Selection};

use super::eviction::Entry;
use super::id_map::IdMap;
use super::{ArrivalId, Cache, CacheChange, Cached, WantedBy, entry_bytes, expiry};
use crate::core::context::Context;
use crate::core::disk::RetractionSet;

/// The memory of a buffered batch apart from its items, and of each session's reference to it.
const BATCH_BYTES: usize = 192;
const REFERENCE_BYTES: usize = 48;

/// Buffered batches are numbered in the order in which they came, and will be pushed out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BufferedId(pub u64);

/// The items of one batch that one or more sessions want.
struct BufferedBatch {
    header: BatchHeader,
    hops: u16,
    seen: Moment,
    items: VecDeque<(ItemId, ArrivalId)>,
    /// Whether they share one allocation.
    is_run: bool,
    /// Its items up to this position have been pushed out.
    evicted_upto: Position,
    /// How many sessions refer to it.
    references: usize,
}

/// A batch as it goes into the buffer, or what is left of it there.
pub struct Buffered {
    pub header: BatchHeader,
    pub hops: u16,
    /// When its items were accepted, or a little later.
    pub seen: Moment,
    pub items: Batch,
}

#[derive(Default)]
pub struct Buffer {
    batches: BTreeMap<BufferedId, BufferedBatch>,
    /// Each buffered item, and how many batches have it.
    held: IdMap<(Entry, u32)>,
    next_id: BufferedId,
    bytes: usize,
}

impl Buffer {
    pub fn len(&self) -> usize {
        self.held.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn contains(&self, id: ItemId) -> bool {
        self.held.contains(id)
    }
}

impl Cache {
    /// Buffers a batch until `references` sessions have released it, or later ones push it out.
    pub fn buffer(
        &mut self,
        context: &mut Context,
        Buffered { header, hops, seen, items: batch }: Buffered,
        references: usize,
    ) -> BufferedId {
        let mut items = VecDeque::with_capacity(batch.len());
        let (run, mut end, mut in_run) = (LazyCell::new(|| Arc::from(&batch.bytes()[..])), 0, 0);
        for (item, encoded) in batch.iter() {
            let range = end..end + encoded.len();
            end = range.end;
            let (entry, batches) = self.buffer.held.get_or_insert_with(item.id, || {
                let entry = self.eviction.remove(item.id).unwrap_or_else(|| {
                    let bytes = entry_bytes(&item, encoded);
                    self.bytes += bytes;
                    self.changes.iter_mut().for_each(|all| all.push(CacheChange::Entered(item.id)));
                    let (expires, now) = (expiry(&item, seen), context.now.moment);
                    in_run += usize::from(expires.is_none());
                    let arrival = match expires {
                        None => self.arrivals.push_in_run(&run, range, now),
                        Some(_) => self.arrivals.push(encoded, expires, now),
                    };
                    Entry::new(arrival, bytes)
                });
                // The subscriber is owed the item whatever its time to live. Requests skip it once it has expired.
                if item.ttl_millis > 0
                    && let Some(expires) =
                        self.arrivals.get(entry.arrival).and_then(|it| it.expires)
                {
                    self.expiries.remove(&(expires, item.id));
                }
                self.buffer.bytes += entry.bytes();
                (entry, 0)
            });
            *batches += 1;
            items.push_back((item.id, entry.arrival));
        }
        let is_run = in_run == items.len();
        if !is_run {
            items.iter().for_each(|&(_, arrival)| self.arrivals.copy_out(arrival));
        }
        let (id, evicted_upto) = (self.buffer.next_id, Position::START);
        self.buffer.next_id.0 += 1;
        let batch = BufferedBatch { header, hops, seen, items, is_run, evicted_upto, references };
        self.buffer.batches.insert(id, batch);
        self.bytes += BATCH_BYTES + references * REFERENCE_BYTES;
        self.buffer.bytes += BATCH_BYTES + references * REFERENCE_BYTES;

        self.fit_buffer(context);
        id
    }

    /// Notes that one more session refers to each of some batches. [`fit_buffer`](Self::fit_buffer) must follow.
    pub fn retain(&mut self, ids: &[BufferedId]) {
        for id in ids {
            if let Some(batch) = self.buffer.batches.get_mut(id) {
                batch.references += 1;
                self.bytes += REFERENCE_BYTES;
                self.buffer.bytes += REFERENCE_BYTES;
            }
        }
    }

    /// Evicts until the buffer and the whole cache are within their limits.
    pub fn fit_buffer(&mut self, context: &mut Context) {
        while self.is_buffer_over_capacity() {
            self.evict_from_oldest_batch();
        }
        self.make_room(0, 0, &mut context.random);
    }

    pub fn next_buffered_id(&self) -> BufferedId {
        self.buffer.next_id
    }

    fn is_buffer_over_capacity(&self) -> bool {
        self.buffer.bytes > self.buffer_capacity.bytes
            || self.buffer.len() > self.buffer_capacity.items
    }

    /// Pushes out as many of the oldest batch's items as it takes to fit the capacity.
    fn evict_from_oldest_batch(&mut self) {
        let (id, mut batch) =
            self.buffer.batches.pop_first().expect("only batches fill the buffer");
        while self.is_buffer_over_capacity()
            && let Some((id, _)) = batch.items.pop_front()
        {
            batch.evicted_upto = batch.header.position(id.sequence);
            self.release_item(id, batch.is_run).into_iter().for_each(|entry| self.discard(entry));
        }
        match batch.items.is_empty() {
            true => self.free_buffer_bytes(BATCH_BYTES + batch.references * REFERENCE_BYTES),
            false => _ = self.buffer.batches.insert(id, batch),
        }
    }

    /// Notes that one batch is done with an item, and returns the item if no other batch has it.
    fn release_item(&mut self, id: ItemId, is_run: bool) -> Option<Entry> {
        let (entry, _) = self.buffer.held.remove_if(id, |(entry, batches)| {
            *batches -= 1;
            if *batches > 0 && is_run {
                self.arrivals.copy_out(entry.arrival);
            }
            *batches == 0
        })?;
        self.buffer.bytes -= entry.bytes();
        Some(entry)
    }

    fn free_buffer_bytes(&mut self, bytes: usize) {
        self.bytes -= bytes;
        self.buffer.bytes -= bytes;
    }

    /// Notes that one session is done with a batch. After the last, the admission policy decides
    /// which of its items stay as ordinary entries.
    pub fn release(&mut self, id: BufferedId) {
        let Some(batch) = self.buffer.batches.get_mut(&id) else { return };
        batch.references -= 1;
        let is_last = batch.references == 0;
        self.free_buffer_bytes(REFERENCE_BYTES);
        let Some(batch) = is_last.then(|| self.buffer.batches.remove(&id)).flatten() else {
            return;
        };
        self.free_buffer_bytes(BATCH_BYTES);
        let wanted = WantedBy::local(Selection::first(batch.items.len()));
        let admitted = self.admission.select(wanted);
        for (index, (id, arrival)) in batch.items.into_iter().enumerate() {
            let Some(Cached { expires, .. }) = self.arrivals.get(arrival) else { continue };
            match self.release_item(id, batch.is_run) {
                Some(entry) if admitted.contains(index) => {
                    self.expiries.extend(expires.map(|expires| (expires, id)));
                    self.arrivals.copy_out(arrival);
                    self.eviction.reinsert(id, entry);
                }
                Some(entry) => self.discard(entry),
                None => {}
            }
        }
    }

    /// Takes retracted items out of the buffered batches. That leaves no hole.
    pub fn unbuffer_retracted(&mut self, retractions: &RetractionSet<Moment>) {
        let mut retracted = Vec::new();
        for BufferedBatch { header, seen, items, .. } in self.buffer.batches.values_mut() {
            let is_retracted = |&(_, arrival): &(ItemId, ArrivalId)| {
                let cached = self.arrivals.get(arrival);
                cached.is_some_and(|cached| retractions.removes(&cached.item, Some(*header), *seen))
            };
            let (gone, kept): (VecDeque<_>, _) = items.iter().copied().partition(is_retracted);
            if !gone.is_empty() {
                std::mem::replace(items, kept)
                    .into_iter()
                    .for_each(|(_, arrival)| self.arrivals.copy_out(arrival));
                retracted.extend(gone.into_iter().map(|(id, _)| id));
            }
        }
        for id in retracted {
            self.release_item(id, false).into_iter().for_each(|entry| self.discard(entry));
        }
    }

    /// How many of a batch's items are left.
    pub fn buffered_count(&self, id: BufferedId) -> usize {
        self.buffer.batches.get(&id).map_or(0, |batch| batch.items.len())
    }

    /// The position up to which a batch's items have been pushed out. It is `END` once all have.
    pub fn evicted_upto(&self, id: BufferedId) -> Position {
        self.buffer.batches.get(&id).map_or(Position::END, |batch| batch.evicted_upto)
    }

    pub fn buffered(&self, id: BufferedId) -> Option<Buffered> {
        let BufferedBatch { header, hops, seen, items: ref arrivals, .. } =
            *self.buffer.batches.get(&id)?;
        let mut items = BatchBuilder::default();
        let found = arrivals.iter().filter_map(|&(_, arrival)| self.arrivals.get(arrival));
        found.for_each(|cached| items.push_encoded(cached.encoded));
        Some(Buffered { header, hops, seen, items: items.finish() })
    }

    pub fn buffered_ids(&self) -> impl Iterator<Item = BufferedId> {
        self.buffer.batches.keys().copied()
    }
}
