//! Answering a fetch, from the journal or from the buffer of a session that has resumed elsewhere.

use std::time::Duration;

use eddy_filter::{Filter, FilterIndex};
use eddy_protocol::frame::{Entry, Fetch, Message, Missing, Slice};
use eddy_protocol::{Batch, BrokerId, Lot, Moment, Position, RecordId};

use crate::core::Core;
use crate::core::sessions::{Content, Phase};

/// A slice is closed at this size, or once this many items have been looked at: a few milliseconds
/// of work, and enough that a round trip for each is no great cost.
const SLICE_BYTES: usize = 512 << 10;
const SLICE_ITEMS: usize = 16 << 10;

/// A slice being filled.
struct Slicer<'a> {
    fetch: &'a Fetch,
    filters: Option<FilterIndex<usize>>,
    slice: Slice,
    bytes: usize,
    examined: usize,
}

impl<'a> Slicer<'a> {
    fn new(fetch: &'a Fetch) -> Self {
        // A filter that cannot be read here only makes the answer wider than it need be.
        let filters = fetch.filters.as_ref().and_then(|texts| {
            let mut index = FilterIndex::default();
            for (number, text) in texts.iter().enumerate() {
                index.insert(number, Filter::parse_with(text, eddy_filter::Limits::WIDEST).ok()?);
            }
            Some(index)
        });
        let slice = Slice { id: fetch.id, missing: None, upto: fetch.upto, entries: Vec::new() };
        Self { fetch, filters, slice, bytes: 0, examined: 0 }
    }

    /// Adds what is wanted of a batch, and says whether the slice takes more.
    fn add(&mut self, lot: Lot, age: Duration, items: &Batch) -> bool {
        let mut wanted = lot.between(items, self.fetch.after, self.fetch.upto);
        if let Some(filters) = &self.filters {
            wanted = wanted & items.selection(|item| filters.any_matching(item.attributes));
        }
        let lot = lot.cut_at(self.fetch.upto);
        if !wanted.is_empty() {
            let items = items.select(&wanted);
            self.bytes += items.cost();
            self.slice.entries.push(Entry { lot, age, items });
        }
        self.examined += items.len();
        let is_full = self.bytes >= SLICE_BYTES || self.examined >= SLICE_ITEMS;
        if is_full {
            self.slice.upto = lot.upto;
        }
        !is_full && lot.upto < self.fetch.upto
    }

    /// The items after one position and up to another are not here. A slice can say so only of its
    /// start, and otherwise ends before them.
    fn lack(&mut self, after: Position, upto: Position) {
        match after > self.fetch.after {
            true => self.slice.upto = after.min(self.fetch.upto),
            false => {
                self.slice.missing = Some(Missing { upto, at_most: u64::MAX, age: Duration::ZERO })
            }
        }
    }
}

impl Core {
    pub(super) fn serve_fetch(&mut self, asker: BrokerId, fetch: &Fetch) {
        let mut slicer = Slicer::new(fetch);
        match fetch.record {
            Some(record) => self.slice_buffer(record, &mut slicer),
            None if fetch.origin == self.id => self.slice_journal(&mut slicer),
            None => return,
        }
        self.post(asker, Message::Slice(slicer.slice));
    }

    fn slice_journal(&self, slicer: &mut Slicer<'_>) {
        let (now, fetch) = (self.now.moment, slicer.fetch);
        let (floor, accepted, at_most) = self.journal.floor();
        slicer.slice.missing = (fetch.after < floor).then(|| Missing {
            upto: floor,
            at_most,
            age: now.since(accepted),
        });
        let not_before = fetch.not_before.filter(|reading| reading.run == self.run);
        let not_before = not_before.map_or(Moment::LONG_AGO, |reading| reading.moment);
        for (lot, accepted, items) in self.journal.read(fetch.after, not_before) {
            if !slicer.add(lot, now.since(accepted), &items) {
                break;
            }
        }
    }

    fn slice_buffer(&self, record: RecordId, slicer: &mut Slicer<'_>) {
        let fetch = slicer.fetch;
        let session = self.sessions.get(record).filter(|s| matches!(s.phase, Phase::Frozen { .. }));
        let track = session.and_then(|session| session.backlog.get(fetch.origin));
        let Some(track) = track.filter(|track| fetch.upto <= track.reached) else {
            return slicer.lack(Position::START, Position::END);
        };
        if fetch.after < track.floor {
            return slicer.lack(Position::START, track.floor);
        }
        let mut pieces = track.pieces_after(fetch.after).filter(|piece| piece.after < piece.upto);
        while let Some(piece) = pieces.next().filter(|piece| piece.after < fetch.upto) {
            let evicted_upto = match piece.content {
                Content::Buffered(parcel) => self.cache.evicted_upto(parcel).min(piece.upto),
                _ => piece.upto,
            };
            if evicted_upto > piece.after.max(fetch.after) {
                // All that has gone is named at once, so that it makes one gap and not many.
                let gone = pieces.map_while(|piece| {
                    let upto = piece.parcel().map_or(piece.upto, |p| self.cache.evicted_upto(p));
                    (upto > piece.after).then_some(upto.min(piece.upto))
                });
                let gone = gone.take_while(|_| evicted_upto == piece.upto);
                return slicer.lack(piece.after, gone.last().unwrap_or(evicted_upto));
            }
            let buffered = piece.parcel().and_then(|parcel| self.cache.buffered(parcel));
            let age = self.now.moment.since(piece.seen);
            if buffered.is_some_and(|held| !slicer.add(held.lot, age, &held.items)) {
                return;
            }
        }
    }
}
