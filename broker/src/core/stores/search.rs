//! Reading a store: for requests, for fetches, and for its own backfills. A read waits until the store
//! has committed the items that reached it first. A request's then goes a step at a time, under its credit.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use eddy_protocol::frame::{
    Ending, Fetch, Incomplete, Missing, Query, Request, Responses, Scope, Slice, Source,
};
use eddy_protocol::{Batch, Moment, RequestId, Timestamp, Window};

use super::{Store, StoresMut};
use crate::core::actions::Action;
use crate::core::budget::SHARE_STEPS;
use crate::core::context::Context;
use crate::core::disk::{Extent, Found, Outcome, Scan, Search, StoreId, Task};
use crate::core::ids::Fetcher;
use crate::core::requests::BACKFILL_RUNS;
use crate::core::subscriptions::parse_peer_filter;

/// Reads that the driver may be working on at once.
const MOST_IN_FLIGHT: usize = 4;

/// The longest that a read waits for a store that is about to have more.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// A fetch is ignored while so many reads wait. Its sender repeats it.
const MOST_WAITING: usize = 4096;

pub enum Read {
    Step(RequestId),
    Fetch(Fetcher, Fetch),
    Ids,
}

struct OpenSearch {
    /// The next step, unless the storage has it or there is none.
    scan: Option<Box<Scan>>,
    /// What the last step has found and the window has not let through, and the ending that follows.
    found: VecDeque<Batch>,
    ending: Option<Ending>,
    window: Window,
    /// Whether the asker is told the store's coverage, and so can get the rest elsewhere.
    is_scoped: bool,
    /// Whether another store asks. It does not wait for this one to fill, or each would wait for the other.
    is_for_store: bool,
    /// The store's end at the first step.
    end: Option<u64>,
}

#[derive(Default)]
pub struct Reads {
    open: BTreeMap<RequestId, OpenSearch>,
    /// Those that wait for the store to catch up, and since when.
    waiting: Vec<(Read, Moment)>,
    ready: VecDeque<Read>,
    last_fetch: Option<Moment>,
    requests: u64,
    examined: u64,
}

fn is_costly(scan: &Scan) -> bool {
    scan.filter.cost() > SHARE_STEPS
}

impl Reads {
    pub fn requests(&self) -> u64 {
        self.requests
    }

    pub fn examined(&self) -> u64 {
        self.examined
    }

    /// The store's end as each search that is under way sees it.
    pub fn search_ends(&self) -> Vec<u64> {
        let ends = self
            .open
            .values()
            .filter(|search| search.ending.is_none())
            .filter_map(|search| search.end);
        BTreeSet::from_iter(ends).into_iter().collect()
    }

    pub fn is_busy(&self) -> bool {
        !self.waiting.is_empty() || !self.ready.is_empty()
    }

    /// The next read that is ready. One with a costly filter waits while another such is under way, so
    /// that together they take one thread at most.
    fn pop_ready(&mut self, is_costly_one_in_flight: bool) -> Option<Read> {
        let is_costly = |read: &Read| match read {
            Read::Step(request) => {
                self.open.get(request).and_then(|one| one.scan.as_deref()).is_some_and(is_costly)
            }
            _ => false,
        };
        let place =
            self.ready.iter().position(|read| !is_costly_one_in_flight || !is_costly(read))?;
        self.ready.remove(place)
    }

    pub fn push(&mut self, read: Read, now: Moment) {
        self.waiting.push((read, now));
    }

    pub fn start(&mut self, reads: Vec<Read>) {
        self.ready.extend(reads);
    }

    pub fn cancel(&mut self, request: RequestId) {
        self.open.remove(&request);
    }
}

impl Store {
    /// Whether another store has lately been reading this one.
    pub fn is_read_by_store(&self, now: Moment) -> bool {
        self.reads.open.values().any(|search| search.is_for_store)
            || self.reads.last_fetch.is_some_and(|at| now.since(at) < LONGEST_WAIT)
    }

    pub(super) fn begin_search(
        &mut self,
        context: &Context,
        request: RequestId,
        query: Query,
        scope: Option<Scope>,
    ) {
        let Query { filter, since, first, fills, limit, .. } = query;
        let Ok(filter) = parse_peer_filter(&filter) else { return };
        let (is_scoped, Scope { mut paging, within, .. }) =
            (scope.is_some(), scope.unwrap_or_default());
        // The store's index of times serves `PUBLISHED()` too.
        let (from, to) = filter.publication_times();
        let since = since.max(from.map(Timestamp));
        paging.until = paging.until.into_iter().chain(to.map(Timestamp)).min();
        // What the store has received, and its end, are filled in at the first step.
        let scan =
            Scan { since, paging, within, first, limit, ..self.scan(filter, &context.settings) };
        let search = OpenSearch {
            scan: Some(Box::new(scan)),
            found: VecDeque::new(),
            ending: None,
            window: Window::new(Request::WINDOW_BYTES),
            is_scoped,
            is_for_store: fills,
            end: None,
        };
        self.reads.open.insert(request, search);
        self.reads.push(Read::Step(request), context.now.moment);
        self.reads.requests += u64::from(!fills);
    }
}

impl StoresMut<'_> {
    /// Takes a fetch that names a store. Returns `false` if it names none of this broker's.
    pub fn serve_fetch(&mut self, asker: Fetcher, fetch: &Fetch) -> bool {
        let store = self.stores.all.find_mut(|store| Some(store.holder_id()) == fetch.record);
        let Some(Store { reads, consumer, .. }) = store else { return false };
        if reads.waiting.len() + reads.ready.len() < MOST_WAITING {
            reads.push(Read::Fetch(asker, fetch.clone()), self.context.now.moment);
            reads.last_fetch = Some(self.context.now.moment);
        }
        let consumer = *consumer;
        self.delivery_mut().report_progress(consumer);
        true
    }

    /// Starts the reads that were waiting for a commit which has failed. They get what is on disk.
    pub fn commit_failed(&mut self) {
        for Store { ingest, reads, .. } in self.stores.all.values_mut() {
            ingest.pending_commits().for_each(|commit| reads.ready.extend(commit.reads.drain(..)));
        }
    }

    /// Has the storage take up each read that is ready.
    pub(super) fn run_reads(&mut self, id: StoreId) {
        self.start_waiting_reads(id);
        while let Some(store) = self.stores.all.get_mut(&id)
            && self.stores.reads_in_flight < MOST_IN_FLIGHT
            && let Some(read) = store.reads.pop_ready(self.stores.is_costly_read_in_flight)
        {
            let task = match read {
                Read::Ids => Task::Ids(BACKFILL_RUNS),
                Read::Fetch(asker, fetch) => {
                    let not_before =
                        fetch.not_before.filter(|reading| reading.run == self.context.run_start);
                    let not_before = not_before.map(|reading| self.context.wall_at(reading.moment));
                    let received = store.stored().of_origins(|origin| origin == fetch.origin);
                    Task::Fetch { asker, fetch, received, not_before }
                }
                Read::Step(request) => {
                    // A cancellation can overtake its request on the way here.
                    if !self.requests.has_branch((store.queue(), request)) {
                        store.reads.cancel(request);
                    }
                    let (received, end) = (store.stored().clone(), store.end());
                    let Some(search) = store.reads.open.get_mut(&request) else { continue };
                    // A commit that is in flight does not know to keep this search's last values for it.
                    let must_wait = search.end.is_none()
                        && store.key.is_some()
                        && self.journal.commits().store_write_failure().is_none();
                    if let Some(commit) = store.ingest.commit_in_flight().filter(|_| must_wait) {
                        commit.reads.push(Read::Step(request));
                        continue;
                    }
                    let Some(mut scan) = search.scan.take() else { continue };
                    if search.end.is_none() {
                        (scan.received, scan.end, search.end) = (received, end, Some(end));
                    }
                    self.stores.is_costly_read_in_flight |= is_costly(&scan);
                    Task::Step(request, *scan)
                }
            };
            self.stores.reads_in_flight += 1;
            let search = store.search(id, task, self.context, self.journal);
            self.context.storage_actions.push_back(Action::Search(search).into());
        }
    }

    fn start_waiting_reads(&mut self, id: StoreId) {
        let store = self.stores.all.get_mut(&id).filter(|store| !store.reads.waiting.is_empty());
        let Some(store) = store else { return };
        let is_failing = self.journal.commits().store_write_failure().is_some();
        let (is_filling, is_filled, now) =
            (store.is_filling(), store.row.is_filled, self.context.now.moment);
        let Store { reads: Reads { open, waiting, ready, .. }, ingest, .. } = store;
        let may_start = |(read, since): &mut (Read, Moment)| {
            let has_waited = now.since(*since) >= LONGEST_WAIT;
            is_failing
                || match read {
                    Read::Ids => true,
                    // The live stream may be about to bring what is asked for.
                    Read::Fetch(_, Fetch { origin, after, .. }) => {
                        has_waited
                            || *after < ingest.live_upto(*origin)
                            || !self.overlay.tree().contains(*origin)
                    }
                    Read::Step(request) => {
                        open.get(request).is_none_or(|search| match search.is_scoped {
                            _ if search.is_for_store => true,
                            true => is_filled || has_waited,
                            false => !is_filling,
                        })
                    }
                }
        };
        let starting = Vec::from_iter(waiting.extract_if(.., may_start).map(|(read, _)| read));
        match ingest.last_commit_with_items().filter(|_| !is_failing) {
            Some(commit) => commit.reads.extend(starting),
            None => ready.extend(starting),
        }
    }

    /// The storage has done a read.
    pub fn finish_read(&mut self, search: &Search, found: Result<Found, String>) {
        self.stores.reads_in_flight -= 1;
        match (&*search.task, found.map(|Found(outcome)| outcome)) {
            (Task::Ids(_), Ok(Outcome::Ids(ids))) => self.open_backfill(search.store, ids),
            (Task::Ids(_), _) => self.open_backfill(search.store, Vec::new()),
            (&Task::Fetch { asker, ref fetch, .. }, outcome) => {
                let missing =
                    Some(Missing { upto: fetch.upto, at_most: u64::MAX, age: Duration::ZERO });
                let slice = match outcome {
                    Ok(Outcome::Slice(slice)) => slice,
                    _ => Slice { id: fetch.id, missing, upto: fetch.after, entries: Vec::new() },
                };
                self.delivery_mut().answer_fetch(asker, fetch, slice);
            }
            (Task::Jobs(_), _) => unreachable!("groups take their own reads"),
            (Task::Step(request, scan), outcome) => {
                self.stores.is_costly_read_in_flight &= !is_costly(scan);
                self.finish_step(search.store, *request, scan, outcome)
            }
        }
    }

    fn finish_step(
        &mut self,
        id: StoreId,
        request: RequestId,
        scan: &Scan,
        outcome: Result<Outcome, String>,
    ) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        let mut error =
            outcome.as_ref().err().map(|cause| format!("a store cannot be read: {cause}"));
        let (batches, examined, extent, next) = match outcome {
            Ok(Outcome::Step { batches, examined, extent, next }) => {
                (batches, examined, extent, next)
            }
            _ => (Vec::new(), 0, Some(Box::new(Extent::default())), None),
        };
        store.reads.examined += examined;
        // A first request that has its item needs no coverage.
        let is_answered = scan.first && !batches.is_empty();
        let mut holding = extent
            .filter(|_| !is_answered)
            .map(|extent| store.holding(&scan.received, &extent, self.context.now.moment));
        if let Some(holding) =
            holding.as_mut().filter(|_| !store.row.is_filled && scan.within.is_none())
        {
            // It may yet get the items from before its time, so an answer without them is not complete.
            holding.holes.add(&store.unfilled());
        }
        let (branch, is_behind) = ((store.queue(), request), store.ingest.has_uncommitted_items());
        let Some(search) = store.reads.open.get_mut(&request) else { return };
        if let Some(cause) =
            self.journal.commits().store_write_failure().filter(|_| is_behind && !search.is_scoped)
        {
            error.get_or_insert(format!("a store is behind, since {cause}"));
        }
        search.found.extend(batches.into_iter().filter(|items| !items.is_empty()));
        search.ending = next
            .is_none()
            .then(|| Ending { incomplete: error.map(Incomplete::Refused), brokers: 0 });
        search.scan = next;
        if let Some(holding) = holding.filter(|_| search.is_scoped) {
            self.requests_mut().receive_holding(branch, &holding);
        }
        self.respond(id, request, 0);
    }

    /// Sends what a search has found as far as its credit goes, with so many more bytes of that. Then it
    /// ends the search, or readies its next step.
    pub(super) fn respond(&mut self, id: StoreId, request: RequestId, credit: usize) {
        self.context.has_pending_work = true;
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        let Some(mut search) = store.reads.open.remove(&request) else { return };
        let branch = (store.queue(), request);
        search.window.refund(credit);
        while search.window.is_open()
            && let Some(items) = search.found.pop_front()
        {
            search.window.spend(items.cost());
            let responses = Responses { source: Source::Store, hops: 0, items };
            self.requests_mut()
                .receive_responses(branch, &responses)
                .expect("a store keeps to its credit");
        }
        if let Some(ending) = search.ending.as_ref().filter(|_| search.found.is_empty()) {
            return self.requests.end_branch(branch, ending);
        }
        let Some(Store { reads, .. }) = self.stores.all.get_mut(&id) else { return };
        if search.found.is_empty()
            && search.scan.as_ref().is_some_and(|scan| scan.progress.is_some())
        {
            reads.ready.push_back(Read::Step(request));
        }
        reads.open.insert(request, search);
    }
}
