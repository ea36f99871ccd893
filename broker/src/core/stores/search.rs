//! A store's side of a request. A search waits until the store has committed all that reached it
//! before the request did, and then reads a step at a time, under the request's credit.

use std::collections::{BTreeMap, VecDeque};

use eddy_protocol::frame::{Ending, Incomplete, Query, Request, Responses, Source};
use eddy_protocol::{Batch, RequestId, Window};

use super::{Store, StoresMut};
use crate::core::actions::Action;
use crate::core::context::Context;
use crate::core::disk::{Found, Search, StoreId, StoreWrite};
use crate::core::subscriptions::parse_peer_filter;

/// Steps of searches that the driver may be working on at once.
const MOST_IN_FLIGHT: usize = 4;

struct OpenSearch {
    next_step: Search,
    window: Window,
    /// Whether another store asks. It is answered without waiting for this store's own backfill, or
    /// two new stores would wait for each other.
    is_for_store: bool,
    /// While the disk is failing: the batches that the store had not been able to write.
    unwritten: Vec<Batch>,
}

#[derive(Default)]
pub struct Searches {
    open: BTreeMap<RequestId, OpenSearch>,
    /// Those that wait for the store to catch up.
    waiting: Vec<RequestId>,
    /// Those that can take a step.
    ready: VecDeque<RequestId>,
    begun: u64,
    examined: u64,
}

impl Searches {
    pub fn begun(&self) -> u64 {
        self.begun
    }

    pub fn examined(&self) -> u64 {
        self.examined
    }

    pub fn start(&mut self, requests: Vec<RequestId>) {
        self.ready.extend(requests);
    }

    pub fn receive_credit(&mut self, request: RequestId, bytes: usize) {
        let Some(OpenSearch { window, .. }) = self.open.get_mut(&request) else { return };
        let was_open = window.is_open();
        window.refund(bytes);
        self.ready.extend((!was_open && window.is_open()).then_some(request));
    }

    pub fn cancel(&mut self, request: RequestId) {
        self.open.remove(&request);
    }
}

impl Store {
    /// Whether another store is reading this one, for a backfill or a migration.
    pub fn is_read_by_store(&self) -> bool {
        self.searches.open.values().any(|search| search.is_for_store)
    }

    pub(super) fn begin_search(
        &mut self,
        context: &Context,
        store: StoreId,
        request: RequestId,
        Query { filter, since, first, fills, .. }: Query,
    ) {
        let Ok(filter) = parse_peer_filter(&filter) else { return };
        let now = context.now.wall;
        let since = since.max(self.limits(&context.settings).age.map(|age| now - age));
        // The range of items is set at the first step, once the store has caught up.
        let next_step =
            Search { request, store, filter, since, now, numbers: 0..0, first, is_dense: false };
        let window = Window::new(Request::WINDOW_BYTES);
        let search = OpenSearch { next_step, window, is_for_store: fills, unwritten: Vec::new() };
        self.searches.open.insert(request, search);
        self.searches.waiting.push(request);
        self.searches.begun += 1;
    }

    /// Starts searches that cannot wait for a commit, since the disk is failing. They also read what
    /// that commit would have written.
    fn start_despite_failure(&mut self, requests: Vec<RequestId>, unwritten: &[StoreWrite]) {
        for request in requests {
            let Some(search) = self.searches.open.get_mut(&request) else { continue };
            let writes = unwritten.iter().filter(|write| write.id == search.next_step.store);
            let failed = writes.flat_map(|write| &write.batches).map(|(_, items)| items);
            search.unwritten = failed.chain(self.ingest.uncommitted()).cloned().collect();
            self.searches.ready.push_back(request);
        }
    }
}

impl StoresMut<'_> {
    /// Starts the searches that were waiting for a commit which has failed.
    pub fn commit_failed(&mut self) {
        for store in self.stores.all.values_mut() {
            let waiting = store.ingest.pending_commits().flat_map(|next| next.searches.drain(..));
            let waiting = waiting.collect();
            store.start_despite_failure(waiting, self.journal.commits().unwritten());
        }
    }

    /// Has the storage take the next step of each search that is ready.
    pub(super) fn run_searches(&mut self, id: StoreId) {
        self.start_waiting_searches(id);
        while let Some(store) = self.stores.all.get_mut(&id)
            && self.stores.searches_in_flight < MOST_IN_FLIGHT
            && let Some(request) = store.searches.ready.pop_front()
        {
            // A cancellation can overtake its request on the way here.
            if !self.requests.has_branch((store.queue(), request)) {
                store.searches.cancel(request);
            }
            let Some(search) = store.searches.open.get_mut(&request) else { continue };
            if let Some(batch) = search.unwritten.pop() {
                let mut wanted = batch.selection(|item| search.next_step.wants(item));
                if search.next_step.first {
                    wanted = wanted.iter().last().into_iter().collect();
                }
                self.respond(id, request, batch.select(&wanted), None);
                continue;
            }
            if search.next_step.numbers.end == 0 {
                search.next_step.numbers = store.extent.numbers.clone();
            }
            self.stores.searches_in_flight += 1;
            self.context.storage_actions.push_back(Action::Search(search.next_step.clone()).into());
        }
    }

    fn start_waiting_searches(&mut self, id: StoreId) {
        let store = self.stores.all.get_mut(&id).filter(|store| !store.searches.waiting.is_empty());
        let Some(store) = store else { return };
        let (commits, origins) = (self.journal.commits(), self.journal.origins());
        let is_failing = commits.store_write_failure().is_some();
        let is_caught_up = !store.is_backfilling()
            && !self.delivery.is_catching_up(store.consumer, origins, self.overlay.tree());
        let Searches { open, waiting, .. } = &mut store.searches;
        let may_start = |request: &mut RequestId| {
            is_caught_up || is_failing || open.get(request).is_none_or(|search| search.is_for_store)
        };
        let starting: Vec<_> = waiting.extract_if(.., may_start).collect();
        if is_failing {
            return store.start_despite_failure(starting, commits.unwritten());
        }
        match store.ingest.last_pending_commit() {
            Some(commit) => commit.searches.extend(starting),
            None => store.searches.start(starting),
        }
    }

    /// The storage has taken a step of a search.
    pub fn finish_search_step(&mut self, step: &Search, found: Result<Found, String>) {
        self.stores.searches_in_flight -= 1;
        let Some(store) = self.stores.all.get_mut(&step.store) else { return };
        let Some(search) = store.searches.open.get_mut(&step.request) else { return };
        let mut error =
            found.as_ref().err().map(|cause| format!("a store cannot be read: {cause}"));
        let found = found.unwrap_or_default();
        search.next_step.advance(&found);
        store.searches.examined += found.examined;
        let fault = self.journal.commits().store_write_failure();
        if let Some(cause) = fault.filter(|_| self.delivery.has_backlog(store.consumer)) {
            error.get_or_insert(format!("a store is behind, since {cause}"));
        }
        let ending = Ending { incomplete: error.map(Incomplete::Refused), brokers: 0 };
        self.respond(
            step.store,
            step.request,
            found.items,
            found.left.is_empty().then_some(ending),
        );
    }

    fn respond(&mut self, id: StoreId, request: RequestId, items: Batch, ending: Option<Ending>) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        let branch = (store.queue(), request);
        let Some(search) = store.searches.open.get_mut(&request) else { return };
        if !items.is_empty() {
            search.window.spend(items.cost());
            let responses = Responses { source: Source::Store, hops: 0, items };
            self.requests
                .receive_responses(branch, &responses)
                .expect("a store keeps to its credit");
        }
        match ending {
            Some(ending) => {
                store.searches.open.remove(&request);
                self.requests.end_branch(branch, &ending);
            }
            None => store.searches.ready.extend(search.window.is_open().then_some(request)),
        }
        self.context.has_pending_work = true;
    }
}
