//! This broker's own part of an answer: the matches in its cache, and in its journal.
//!
//! Neither is kept in the order of publication. So for an ordered request they are searched in passes,
//! each of which yields the next page.

use std::collections::VecDeque;

use eddy_filter::Filter;
use eddy_protocol::frame::{Holding, Responses, SortKey, Source};
use eddy_protocol::{
    Batch, BatchBuilder, BatchHeader, FilterDigest, ItemRef, Moment, Position, Ranges, RequestId,
};

use super::request::PendingRequest;
use super::{Requests, RequestsMut};
use crate::Settings;
use crate::core::budget::steps_to_examine;
use crate::core::cache::{ArrivalId, Cache, Scan};
use crate::core::page::Page;

/// A page is this large, or as large as it takes to get through the cache and the journal in so many passes.
const PAGE_BYTES: usize = 1 << 20;
const MOST_PASSES: usize = 16;
/// The most work that one step of a search may take: enough for a block of the cache with a plain filter.
const STEP_STEPS: usize = 200_000;

/// The position at which a step through the journal ends, if its filter is too costly for a whole batch.
fn step_end(
    next: Option<(BatchHeader, Moment, Batch)>,
    after: Position,
    most_items: usize,
) -> Position {
    match next.filter(|_| most_items < Batch::MAX_ITEMS) {
        Some((header, _, items)) => {
            header.start_of(&items).max(after).plus(most_items.max(1) as u64)
        }
        None => Position::END,
    }
}

pub enum Stage {
    /// `found` has the matches that are yet to be sent, from the last block that was searched.
    SearchingCache { scan: Scan, found: VecDeque<ArrivalId> },
    /// The journal is searched from just after this position.
    SearchingJournal(Position),
    /// Responses from further on are passed back.
    Relaying,
}

/// What is searched here, in the present pass or the next.
#[derive(Default)]
pub struct Local {
    cache: Option<Scan>,
    journal: Option<JournalSearch>,
    /// In an ordered request: the pass's best matches so far, each with its position in the journal.
    /// Those from the cache have the end of all positions.
    page: Option<Page<Position>>,
    /// Whether the cache has given the request anything.
    is_hit: bool,
    /// Whether the present pass is not the first, and so counts in no statistics.
    is_repeat: bool,
}

struct JournalSearch {
    ranges: Ranges,
    /// The last pass left out nothing up to this position, so the next starts after it.
    done_upto: Position,
    filter: Filter,
    /// Whether the asker relies on the journal's coverage, and must be told if that shrinks.
    is_stated: bool,
}

impl PendingRequest {
    pub fn search_cache(&mut self, scan: Scan) {
        self.local.cache = Some(scan);
    }

    pub fn search_journal(&mut self, mut ranges: Ranges, mut filter: Filter, is_stated: bool) {
        if let Some(earlier) = self.local.journal.take() {
            earlier.ranges.iter().for_each(|range| ranges.insert(range));
            filter = earlier.filter;
        }
        // The next pass replaces a page that may not have been sent, so it goes over that page's part too.
        let done_upto = Position::START;
        self.local.journal = Some(JournalSearch { ranges, done_upto, filter, is_stated });
    }

    /// Starts to search whatever is set to be searched.
    pub fn begin_pass(&mut self, settings: &Settings) {
        if let Some(merge) = &mut self.merge {
            let bytes = (settings.cache.size_bytes / MOST_PASSES)
                .saturating_add(settings.journal.size_bytes / MOST_PASSES);
            // Items that turn out to have been sent already must not end the answer early, and they
            // do not: the next pass goes on after them.
            let items = self.query.limit.map_or(usize::MAX, |limit| limit as usize);
            self.local.page = Some(Page::new(merge.order(), items, bytes.max(PAGE_BYTES)));
            merge.open(None, true);
        }
        match self.local.cache.clone() {
            Some(scan) => self.stage = Stage::SearchingCache { scan, found: VecDeque::new() },
            None => self.end_cache_search(),
        }
    }

    fn end_cache_search(&mut self) {
        match &self.local.journal {
            Some(search) => self.stage = Stage::SearchingJournal(search.done_upto),
            None => self.end_pass(),
        }
    }

    fn end_pass(&mut self) {
        (self.stage, self.local.is_repeat) = (Stage::Relaying, true);
        let (Some(merge), Some(mut page)) = (&mut self.merge, self.local.page.take()) else {
            (self.local.cache, self.local.journal) = (None, None);
            return;
        };
        let source_of =
            |position| if position == Position::END { Source::Cache } else { Source::Journal };
        for (source, items) in page.take_batches(source_of) {
            merge.push(None, Responses { source, hops: 0, items });
        }
        if page.last().is_none() {
            merge.close(None);
        } else if let Some((journal, first)) =
            self.local.journal.as_mut().zip(page.least_left_out())
        {
            journal.done_upto = first.minus(1);
        }
    }

    /// Puts a match into the page, or else into the batch. Returns `false` if the asker has it already.
    fn offer(
        &mut self,
        item: &ItemRef<'_>,
        encoded: &[u8],
        position: Position,
        batch: &mut BatchBuilder,
    ) -> bool {
        let (key, paging) = (SortKey::of(item), self.paging());
        if let Some(page) = &mut self.local.page {
            paging.wants(key).then(|| page.offer(key, position, encoded));
            return true;
        }
        self.admit(item.id).then(|| batch.push_encoded(encoded)).is_some()
    }
}

impl RequestsMut<'_> {
    /// Takes the next batch of matches from the cache.
    pub fn search_cache(&mut self, id: RequestId) -> Option<Responses> {
        let Requests { pending, routes, tally, .. } = &mut *self.requests;
        let (request, now) = (pending.get_mut(id)?, self.context.now.moment);
        let counts_hit_rate = self.context.settings.routing.is_cache_aware && request.query.first;
        let Stage::SearchingCache { scan, found } = &mut request.stage else { return None };
        if found.is_empty() {
            let search = if request.query.first { Cache::search_back } else { Cache::search };
            let (examined, steps) = (self.cache.examined(), steps_to_examine(&request.filter));
            let matches = search(self.cache, scan, &request.filter, (STEP_STEPS / steps).max(1));
            // Asking the index costs about as much as checking an item.
            self.context
                .budgets
                .requests
                .spend((self.cache.examined() - examined + 1) as usize * steps);
            let Some(matches) = matches else {
                if counts_hit_rate {
                    routes.note_lookup(FilterDigest::of(&request.query.filter), false, now);
                }
                request.end_cache_search();
                return None;
            };
            found.extend(matches);
        }

        let is_counted = !request.query.fills && !request.local.is_repeat;
        let (mut batch, mut given, mut skipped) = (BatchBuilder::default(), 0, 0);
        while !batch.is_full()
            && let Stage::SearchingCache { found, .. } = &mut request.stage
            && let Some(arrival) = found.pop_front()
        {
            let found =
                self.cache.get(arrival, now).filter(|(item, _)| request.is_in_time_range(item));
            let Some((item, encoded)) = found else { continue };
            if !request.offer(&item, encoded, Position::END, &mut batch) {
                skipped += u64::from(request.remaining > 0);
            } else if is_counted {
                given += 1;
                self.cache.record_use(item.id);
            }
        }
        if is_counted {
            let is_first_hit = given > 0 && !std::mem::replace(&mut request.local.is_hit, true);
            tally.hits += u64::from(is_first_hit);
            tally.responses += given;
            tally.skipped += skipped;
            if is_first_hit && counts_hit_rate {
                routes.note_lookup(FilterDigest::of(&request.query.filter), true, now);
            }
        }
        Some(Responses { source: Source::Cache, hops: 0, items: batch.finish() })
    }

    /// Takes the matches from about a batch's worth of the journal.
    pub fn search_journal(&mut self, id: RequestId) -> Option<Responses> {
        self.note_journal_overflow(id);
        let (request, now) = (self.requests.pending.get_mut(id)?, self.context.now.moment);
        let (&Stage::SearchingJournal(next), Some(search)) =
            (&request.stage, &request.local.journal)
        else {
            return None;
        };
        let Some(range) = search.ranges.next_after(next) else {
            request.end_pass();
            return None;
        };
        let (after, filter) = (next.max(range.start), search.filter.clone());
        let (mut found, mut examined) = (BatchBuilder::default(), 0);
        let steps = steps_to_examine(&filter);
        let range = range.start
            ..range.end.min(step_end(
                self.journal.ring().read(after, Moment::LONG_AGO).next(),
                after,
                STEP_STEPS / steps,
            ));
        let mut upto = range.end;
        for (header, accepted, items) in self.journal.ring().read(after, Moment::LONG_AGO) {
            if examined + items.len() > Batch::MAX_ITEMS || found.is_full() {
                break;
            }
            for (item, encoded) in items.iter() {
                let position = header.position(item.id.sequence);
                let is_expired = item.ttl_millis > 0
                    && now.since(accepted).as_millis() >= item.ttl_millis.into();
                if (after.plus(1)..=range.end).contains(&position)
                    && !is_expired
                    && request.is_in_time_range(&item)
                    && filter.matches(item.attributes)
                    && !self.journal.retractions().set().removes(&item, Some(header), accepted)
                {
                    request.offer(&item, encoded, position, &mut found);
                }
            }
            (upto, examined) = (header.upto.min(range.end), examined + items.len().max(1));
            if upto == range.end {
                break;
            }
        }
        self.context.budgets.requests.spend(examined.min(STEP_STEPS / steps + 1) * steps);
        request.stage = Stage::SearchingJournal(upto);
        Some(Responses { source: Source::Journal, hops: 0, items: found.finish() })
    }

    /// Tells the asker if the journal has dropped items that the search had yet to read.
    fn note_journal_overflow(&mut self, id: RequestId) {
        let floor = self.journal.ring().floor().0;
        let Some(request) = self.requests.pending.get_mut(id) else { return };
        let (&Stage::SearchingJournal(next), Some(search)) =
            (&request.stage, &mut request.local.journal)
        else {
            return;
        };
        if search.ranges.next_after(next).is_some_and(|range| range.start.max(next) < floor) {
            search.ranges.remove(&(Position::START..floor));
            if search.is_stated {
                self.note_holding(id, None, self.journal_holding());
            }
        }
    }

    /// Searches the journal here for a request that relies on its coverage.
    pub(super) fn ask_own_journal(&mut self, id: RequestId, mut ranges: Ranges, filter: Filter) {
        self.note_holding(id, None, self.journal_holding());
        let Some(request) = self.requests.pending.get_mut(id) else { return };
        ranges.remove(&(Position::START..self.journal.ring().floor().0));
        request.search_journal(ranges, filter, true);
        request.begin_pass(&self.context.settings);
    }

    fn journal_holding(&self) -> Holding {
        let held = self.journal.held().iter().map(|range| (self.context.id, range)).collect();
        let (floor, accepted, _) = self.journal.ring().floor();
        let evicted_until = (floor > Position::START).then(|| self.context.wall_at(accepted));
        Holding { held, evicted_until, ..Holding::default() }
    }
}
