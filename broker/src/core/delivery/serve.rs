//! Answering a fetch with a *slice* of what it asks for, from the journal, a copy of one, or the buffer of
//! a session that has resumed elsewhere. A store answers its own fetches,
//! with the same [`SliceBuilder`].

use std::time::Duration;

use eddy_filter::{Filter, FilterIndex};
use eddy_protocol::frame::{Entry, Fetch, Missing, Slice};
use eddy_protocol::{Batch, BatchHeader, Moment, Position, RecordId, Selection};

use super::DeliveryMut;
use crate::core::budget::ITEM_STEPS;
use crate::core::ids::Fetcher;
use crate::core::journal::JournalCopy;

/// A slice is closed at this size, or after this much work: about two milliseconds.
pub(super) const SLICE_BYTES: usize = 512 << 10;
const SLICE_STEPS: usize = 400_000;

/// A slice being filled.
pub struct SliceBuilder<'a> {
    fetch: &'a Fetch,
    filters: Option<FilterIndex<usize>>,
    slice: Slice,
    bytes: usize,
    /// The work so far, and what one item adds to that at most.
    steps: usize,
    item_steps: usize,
}

impl<'a> SliceBuilder<'a> {
    pub fn new(fetch: &'a Fetch) -> Self {
        // A filter that cannot be read here only makes the answer wider than it need be.
        let filters = fetch.filters.as_ref().and_then(|texts| {
            let mut index = FilterIndex::default();
            for (number, text) in texts.iter().enumerate() {
                index.insert(number, Filter::parse_with(text, eddy_filter::Limits::WIDEST).ok()?);
            }
            Some(index)
        });
        let slice = Slice { id: fetch.id, missing: None, upto: fetch.upto, entries: Vec::new() };
        let each = filters.iter().flat_map(FilterIndex::iter);
        let item_steps = ITEM_STEPS + each.map(|(_, filter)| filter.cost()).sum::<usize>();
        Self { fetch, filters, slice, bytes: 0, steps: 0, item_steps }
    }

    pub fn finish(self) -> Slice {
        self.slice
    }

    /// Adds what is wanted of a batch, and says whether the slice takes more.
    pub fn add(&mut self, whole: BatchHeader, age: Duration, items: &Batch) -> bool {
        let (mut header, mut wanted) = (whole.cut_at(self.fetch.upto), Selection::default());
        for (index, (item, _)) in items.iter().enumerate() {
            let position = whole.position(item.id.sequence);
            if position <= self.fetch.after || position > self.fetch.upto {
                continue;
            }
            if self.filters.as_ref().is_none_or(|filters| filters.any_matching(item.attributes)) {
                wanted.insert(index);
            }
            self.steps += self.item_steps;
            if self.steps >= SLICE_STEPS {
                header = header.cut_at(position);
                break;
            }
        }
        if !wanted.is_empty() {
            let items = items.select(&wanted);
            self.bytes += items.cost();
            self.slice.entries.push(Entry { lot: header, age, items });
        }
        let is_full = self.bytes >= SLICE_BYTES || self.steps >= SLICE_STEPS;
        if is_full {
            self.slice.upto = header.upto;
        }
        !is_full && header.upto < self.fetch.upto
    }

    /// Notes that the items after one position and up to another are not here. A slice can report
    /// missing items only at its start, so if they lie further on, it ends before them.
    fn lack(&mut self, after: Position, upto: Position) {
        match after > self.fetch.after {
            true => self.slice.upto = after.min(self.fetch.upto),
            false => {
                self.slice.missing = Some(Missing { upto, at_most: u64::MAX, age: Duration::ZERO })
            }
        }
    }
}

impl DeliveryMut<'_> {
    pub fn serve_fetch(&mut self, asker: Fetcher, fetch: &Fetch) {
        let mut builder = SliceBuilder::new(fetch);
        match fetch.record {
            Some(id) => match self.journal.copies().get(fetch.origin, id) {
                Some(copy) => self.slice_copy(copy, &mut builder),
                None => self.slice_buffer(id, &mut builder),
            },
            None if fetch.origin == self.context.id => self.slice_journal(&mut builder),
            None => return,
        }
        self.context.budgets.catching_up.spend(builder.steps);
        self.answer_fetch(asker, fetch, builder.slice);
    }

    fn slice_journal(&self, builder: &mut SliceBuilder<'_>) {
        let (now, after) = (self.context.now.moment, builder.fetch.after);
        let batches = self.journal.read(after, self.not_before(builder.fetch));
        self.slice_batches(self.journal.missing_after(after, now), batches, builder);
    }

    fn slice_copy(&self, copy: &JournalCopy, builder: &mut SliceBuilder<'_>) {
        let (now, after) = (self.context.now.moment, builder.fetch.after);
        let batches = copy.read(after, self.not_before(builder.fetch)).cloned();
        self.slice_batches(copy.missing_after(after, now), batches, builder);
    }

    fn not_before(&self, fetch: &Fetch) -> Moment {
        let reading = fetch.not_before.filter(|reading| reading.run == self.context.run_start);
        reading.map_or(Moment::LONG_AGO, |reading| reading.moment)
    }

    fn slice_batches(
        &self,
        (missing, whole_upto): (Option<Missing>, Position),
        batches: impl Iterator<Item = (BatchHeader, Moment, Batch)>,
        builder: &mut SliceBuilder<'_>,
    ) {
        let (now, fetch) = (self.context.now.moment, builder.fetch);
        (builder.slice.missing, builder.slice.upto) = (missing, whole_upto.min(fetch.upto));
        for (header, accepted, items) in batches {
            if header.upto > whole_upto || !builder.add(header, now.since(accepted), &items) {
                break;
            }
        }
    }

    fn slice_buffer(&self, record: RecordId, builder: &mut SliceBuilder<'_>) {
        let fetch = builder.fetch;
        let session = self.delivery.sessions.get(record).filter(|session| session.is_frozen());
        let backlog = session.and_then(|session| session.backlog.get(fetch.origin));
        let Some(backlog) = backlog.filter(|backlog| fetch.upto <= backlog.reached) else {
            return builder.lack(Position::START, Position::END);
        };
        if fetch.after < backlog.floor {
            return builder.lack(Position::START, backlog.floor);
        }
        let mut segments =
            backlog.segments_after(fetch.after).filter(|segment| segment.after < segment.upto);
        while let Some(segment) = segments.next().filter(|segment| segment.after < fetch.upto) {
            let evicted_upto = segment.unbuffered_upto(self.cache);
            if evicted_upto > segment.after.max(fetch.after) {
                // All that has gone is named at once, so that it makes one gap and not many.
                let gone = segments.map_while(|segment| {
                    let upto = segment.unbuffered_upto(self.cache);
                    (upto > segment.after).then_some(upto)
                });
                let gone = gone.take_while(|_| evicted_upto == segment.upto);
                return builder.lack(segment.after, gone.last().unwrap_or(evicted_upto));
            }
            let buffered = segment.buffered().and_then(|batch| self.cache.buffered(batch));
            let age = self.context.now.moment.since(segment.seen);
            if buffered.is_some_and(|held| !builder.add(held.header, age, &held.items)) {
                return;
            }
        }
    }
}
