//! The buffer (thesis 5.7): items that are kept for sessions which are away or behind.
//!
//! They are entries of the cache, so requests find them and each is held once. But they stand
//! outside the replacement order: they pre-empt ordinary entries up to a share of the cache, and
//! leave first in, first out.

use std::collections::{BTreeMap, HashMap, VecDeque, hash_map};

use eddy_protocol::{Batch, BatchBuilder, ItemId, ItemRef, Lot, Moment, Now, Position};

use super::hashing::ByRuns;
use super::order::Entry;
use super::{Cache, CacheChange, Ticket, entry_bytes};

/// What a parcel takes apart from its items, and what each session's note of it takes.
const PARCEL_BYTES: usize = 192;
const HOLDER_BYTES: usize = 48;

/// Parcels are numbered in the order in which they leave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::core) struct ParcelId(pub u64);

/// The items of one batch that one or more sessions want.
struct Parcel {
    lot: Lot,
    hops: u16,
    seen: Moment,
    tickets: VecDeque<Ticket>,
    evicted_upto: Position,
    holders: usize,
}

/// What is left of a parcel.
pub(in crate::core) struct Buffered {
    pub lot: Lot,
    pub hops: u16,
    pub seen: Moment,
    pub items: Batch,
}

#[derive(Default)]
pub(super) struct Buffer {
    parcels: BTreeMap<ParcelId, Parcel>,
    /// Each buffered item, and how many parcels have it.
    pinned: HashMap<ItemId, (Entry, u32), ByRuns>,
    next_id: ParcelId,
    pub bytes: usize,
}

impl Buffer {
    pub fn len(&self) -> usize {
        self.pinned.len()
    }

    #[inline]
    pub fn contains(&self, id: ItemId) -> bool {
        !self.pinned.is_empty() && self.pinned.contains_key(&id)
    }
}

impl Cache {
    /// Buffers a batch until so many sessions have released it, or later items push it out.
    pub fn keep(
        &mut self,
        Buffered { lot, hops, seen, items }: Buffered,
        holders: usize,
        now: Now,
    ) -> ParcelId {
        let mut tickets = VecDeque::with_capacity(items.len());
        for (item, encoded) in items.iter() {
            let (entry, parcels) = self.buffer.pinned.entry(item.id).or_insert_with(|| {
                let entry = self.order.remove(item.id).unwrap_or_else(|| {
                    let bytes = entry_bytes(&item, encoded);
                    self.bytes += bytes;
                    self.changes.iter_mut().for_each(|all| all.push(CacheChange::Entered(item.id)));
                    Entry::new(self.arrivals.push(encoded, now.moment), bytes)
                });
                // The subscriber is owed the item whatever its time to live. Searches skip it.
                item.expires().map(|expires| self.expiries.remove(&(expires, item.id)));
                self.buffer.bytes += entry.bytes();
                (entry, 0)
            });
            *parcels += 1;
            tickets.push_back(entry.ticket);
        }
        let id = self.buffer.next_id;
        self.buffer.next_id.0 += 1;
        let parcel = Parcel { lot, hops, seen, tickets, evicted_upto: Position::START, holders };
        self.buffer.parcels.insert(id, parcel);
        self.bytes += PARCEL_BYTES + holders * HOLDER_BYTES;
        self.buffer.bytes += PARCEL_BYTES + holders * HOLDER_BYTES;

        while self.is_over_share() {
            self.evict_first_in();
        }
        self.make_room(0, 0);
        id
    }

    fn is_over_share(&self) -> bool {
        self.buffer.bytes > self.share.bytes || self.buffer.len() > self.share.items
    }

    /// Pushes out as much of the oldest parcel as it takes.
    fn evict_first_in(&mut self) {
        let (id, mut parcel) =
            self.buffer.parcels.pop_first().expect("only parcels fill the buffer");
        while self.is_over_share()
            && let Some(ticket) = parcel.tickets.pop_front()
            && let Some((ItemRef { id, .. }, _)) = self.arrivals.get(ticket)
        {
            parcel.evicted_upto = parcel.lot.position(id.sequence);
            self.unpin(id).into_iter().for_each(|entry| self.discard(entry));
        }
        match parcel.tickets.is_empty() {
            true => self.uncount(PARCEL_BYTES + parcel.holders * HOLDER_BYTES),
            false => _ = self.buffer.parcels.insert(id, parcel),
        }
    }

    /// Notes that one parcel is done with an item, and returns the item if it was the last.
    fn unpin(&mut self, id: ItemId) -> Option<Entry> {
        let hash_map::Entry::Occupied(mut pin) = self.buffer.pinned.entry(id) else { return None };
        pin.get_mut().1 -= 1;
        let (entry, _) = (pin.get().1 == 0).then(|| pin.remove())?;
        self.buffer.bytes -= entry.bytes();
        Some(entry)
    }

    fn uncount(&mut self, bytes: usize) {
        self.bytes -= bytes;
        self.buffer.bytes -= bytes;
    }

    /// Notes that one session is done with a parcel. After the last, its items are ordinary entries.
    pub fn release(&mut self, id: ParcelId) {
        let Some(parcel) = self.buffer.parcels.get_mut(&id) else { return };
        parcel.holders -= 1;
        let is_last = parcel.holders == 0;
        self.uncount(HOLDER_BYTES);
        let Some(parcel) = is_last.then(|| self.buffer.parcels.remove(&id)).flatten() else {
            return;
        };
        self.uncount(PARCEL_BYTES);
        for ticket in parcel.tickets {
            let Some((item, _)) = self.arrivals.get(ticket) else { continue };
            let (id, expires) = (item.id, item.expires());
            match self.unpin(id) {
                Some(entry) if !self.keeps_released => self.discard(entry),
                Some(entry) => {
                    self.expiries.extend(expires.map(|expires| (expires, id)));
                    self.order.reinsert(id, entry);
                }
                None => {}
            }
        }
    }

    /// The position up to which a parcel's items have been pushed out.
    pub fn evicted_upto(&self, id: ParcelId) -> Position {
        self.buffer.parcels.get(&id).map_or(Position::END, |parcel| parcel.evicted_upto)
    }

    pub fn buffered(&self, id: ParcelId) -> Option<Buffered> {
        let Parcel { lot, hops, seen, ref tickets, .. } = *self.buffer.parcels.get(&id)?;
        let mut items = BatchBuilder::default();
        let found = tickets.iter().filter_map(|&ticket| self.arrivals.get(ticket));
        found.for_each(|(_, encoded)| items.push_encoded(encoded));
        Some(Buffered { lot, hops, seen, items: items.finish() })
    }

    pub fn parcels(&self) -> impl Iterator<Item = ParcelId> {
        self.buffer.parcels.keys().copied()
    }

    /// The items and bytes in the buffer.
    pub fn buffer_size(&self) -> (usize, usize) {
        (self.buffer.len(), self.buffer.bytes)
    }
}
