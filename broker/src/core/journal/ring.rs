//! The latest items that this broker has accepted, by their positions, in a ring of `journal.size`.

use std::collections::VecDeque;

use eddy_protocol::{Batch, BatchHeader, Moment, Position};

struct Entry {
    header: BatchHeader,
    accepted: Moment,
    items: u16,
    /// The size of its items. Once some have been retracted, zeros follow them.
    bytes: u32,
    /// Where its items start among all the bytes that were ever written.
    offset: u64,
}

pub struct Ring {
    entries: VecDeque<Entry>,
    /// The items, in one ring. A copy here pins no read buffer, and takes no allocation.
    ring: VecDeque<u8>,
    written: u64,
    most_bytes: usize,
    upto: Position,
    items: u64,
    floor: (Position, Moment, u64),
}

impl Ring {
    pub(super) fn new(most_bytes: usize) -> Self {
        Self {
            entries: VecDeque::new(),
            ring: VecDeque::new(),
            written: 0,
            most_bytes,
            upto: Position::START,
            items: 0,
            floor: (Position::START, Moment::LONG_AGO, 0),
        }
    }

    /// The position of the last item that was accepted.
    pub fn upto(&self) -> Position {
        self.upto
    }

    /// The last position that has been dropped, when it was accepted, and how many items have been.
    pub fn floor(&self) -> (Position, Moment, u64) {
        self.floor
    }

    pub(super) fn restore_floor(&mut self, upto: Position, accepted: Moment, items: u64) {
        self.floor = (upto, accepted, items);
    }

    /// Leaves the positions up to `position` unused.
    pub(super) fn skip_to(&mut self, position: Position) {
        self.upto = position;
    }

    pub fn items(&self) -> u64 {
        self.items
    }

    pub fn bytes(&self) -> usize {
        self.ring.len() + self.entries.len() * size_of::<Entry>()
    }

    /// Keeps the batch that ends at `header.upto`, and drops the oldest to make room.
    pub(super) fn append(&mut self, header: BatchHeader, items: &Batch, now: Moment) {
        let encoded = &items.bytes()[..];
        let room = self.most_bytes.checked_sub(encoded.len() + size_of::<Entry>());
        while room.is_none_or(|room| self.bytes() > room)
            && let Some(oldest) = self.entries.pop_front()
        {
            self.ring.drain(..(self.offset_of(0) - oldest.offset) as usize);
            self.floor =
                (oldest.header.upto, oldest.accepted, self.floor.2 + u64::from(oldest.items));
            self.items -= u64::from(oldest.items);
        }
        self.upto = header.upto;
        if room.is_none() {
            self.floor = (header.upto, now, self.floor.2 + items.len() as u64);
            return;
        }
        let needed = self.ring.len() + encoded.len();
        if needed > self.ring.capacity() {
            self.ring.reserve_exact((2 * needed).min(self.most_bytes) - self.ring.len());
        }
        self.ring.extend(encoded);
        self.entries.push_back(Entry {
            header,
            accepted: now,
            items: items.len() as u16,
            bytes: encoded.len() as u32,
            offset: self.written,
        });
        self.items += items.len() as u64;
        self.written += encoded.len() as u64;
    }

    /// The batches that end after a position and were not accepted before a time, oldest first.
    pub fn read(
        &self,
        after: Position,
        not_before: Moment,
    ) -> impl Iterator<Item = (BatchHeader, Moment, Batch)> {
        let is_earlier = |entry: &Entry| entry.header.upto <= after || entry.accepted < not_before;
        (self.entries.partition_point(is_earlier)..self.entries.len()).map(|number| {
            let Entry { header, accepted, .. } = self.entries[number];
            (header, accepted, self.batch(number))
        })
    }

    /// Replaces the first batch that ends after a position with the part of it that `shrink` gives, if it gives any.
    /// Returns where that batch ends.
    pub(super) fn shrink_next(
        &mut self,
        after: Position,
        shrink: impl FnOnce(BatchHeader, Moment, &Batch) -> Option<Batch>,
    ) -> Option<Position> {
        let number = self.entries.partition_point(|entry| entry.header.upto <= after);
        let &Entry { header, accepted, .. } = self.entries.get(number)?;
        if let Some(kept) = shrink(header, accepted, &self.batch(number)) {
            let (start, entry) =
                ((self.offset_of(number) - self.offset_of(0)) as usize, &mut self.entries[number]);
            let bytes = kept.bytes().iter().copied().chain(std::iter::repeat(0));
            self.ring
                .range_mut(start..start + entry.bytes as usize)
                .zip(bytes)
                .for_each(|(old, new)| *old = new);
            self.items -= u64::from(entry.items) - kept.len() as u64;
            (entry.items, entry.bytes) = (kept.len() as u16, kept.bytes().len() as u32);
        }
        Some(header.upto)
    }

    /// When the last batch up to a position was accepted.
    pub(super) fn accepted_by(&self, position: Position) -> Moment {
        let count = self.entries.partition_point(|entry| entry.header.upto <= position);
        count.checked_sub(1).map_or(self.floor.1, |last| self.entries[last].accepted)
    }

    fn offset_of(&self, number: usize) -> u64 {
        self.entries.get(number).map_or(self.written, |entry| entry.offset)
    }

    fn batch(&self, number: usize) -> Batch {
        let start = (self.offset_of(number) - self.offset_of(0)) as usize;
        let end = start + self.entries[number].bytes as usize;
        let (front, back) = self.ring.as_slices();
        let seam = front.len();
        let parts = [
            &front[start.min(seam)..end.min(seam)],
            &back[start.max(seam) - seam..end.max(seam) - seam],
        ];
        Batch::parse(parts.concat().into()).expect("the journal holds whole batches")
    }
}
