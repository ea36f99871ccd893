//! A store's side of a request: waiting until it is up to date, and searching a step at a time under
//! the request's credit.

use eddy_protocol::frame::{Ending, Incomplete, Query, Request, Responses, Source};
use eddy_protocol::{Batch, RecordId, RequestId};

use crate::core::disk::{Found, Search, StoreId};
use crate::core::stores::Fill;
use crate::core::{Action, Core};

/// Steps of searches that the driver may be working on at once.
const MOST_SEARCHES: usize = 4;

impl Core {
    pub(super) fn tell_hunt(&mut self, id: StoreId, frame: Request) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        match frame {
            Request::Seek {
                id: request, query: Query { filter, since, first, fills, .. }, ..
            } => {
                let Ok(filter) = super::subscribe::peer_filter(&filter) else { return };
                let since =
                    since.max(store.limits(&self.settings).age.map(|age| self.now.wall - age));
                let (now, numbers) = (self.now.wall, 0..0);
                store.begin_hunt(
                    Search {
                        request,
                        store: id,
                        filter,
                        since,
                        now,
                        numbers,
                        first,
                        is_dense: false,
                    },
                    fills,
                );
            }
            Request::Credit(request, bytes) => {
                let Some(hunt) = store.hunts.get_mut(&request) else { return };
                let was_open = hunt.window.is_open();
                hunt.window.refund(bytes);
                store.ready.extend((!was_open && hunt.window.is_open()).then_some(request));
            }
            Request::Cancel(request) => _ = store.hunts.remove(&request),
            _ => {}
        }
    }

    pub(super) fn run_hunts(&mut self, id: StoreId) {
        self.open_gate(id);
        while let Some(store) = self.stores.all.get_mut(&id)
            && self.stores.searching < MOST_SEARCHES
            && let Some(request) = store.ready.pop_front()
        {
            // A cancellation can overtake its request on the way here.
            if !self.requests.has_branch((store.connection, request)) {
                store.hunts.remove(&request);
            }
            let Some(hunt) = store.hunts.get_mut(&request) else { continue };
            if let Some(batch) = hunt.unwritten.pop() {
                let search = hunt.search.clone();
                let mut wanted = batch.selection(|item| search.wants(item));
                if search.first {
                    wanted = wanted.iter().last().into_iter().collect();
                }
                self.respond_from_store(&search, batch.select(&wanted), None);
                continue;
            }
            if hunt.search.numbers.end == 0 {
                hunt.search.numbers = store.extent.numbers.clone();
            }
            self.stores.searching += 1;
            self.storage_actions.push_back(Action::Search(store.hunts[&request].search.clone()));
        }
    }

    /// A search sees all that had reached the store before it. With a failing disk, it sees what is there.
    fn open_gate(&mut self, id: StoreId) {
        let Some(store) = self.stores.all.get(&id).filter(|store| !store.gated.is_empty()) else {
            return;
        };
        let is_failing = self.commits.fault().is_some();
        let is_current = store.fill == Fill::Done && !self.is_catching_up(store.record);
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        let passes = |request: &mut RequestId| {
            is_current || is_failing || store.hunts.get(request).is_none_or(|hunt| hunt.fills)
        };
        let passed: Vec<_> = store.gated.extract_if(.., passes).collect();
        match &mut store.committing {
            _ if is_failing => store.hunt_unwritten(passed, self.commits.stuck()),
            _ if store.is_dirty => store.next.hunts.extend(passed),
            Some(promises) => promises.hunts.extend(passed),
            None => store.ready.extend(passed),
        }
    }

    /// Whether a session is owed items that are within reach, and that it has yet to fetch.
    pub(super) fn is_catching_up(&self, record: RecordId) -> bool {
        self.sessions.get(record).is_some_and(|session| {
            let mut tracks = session.backlog.tracks();
            !session.is_running()
                || tracks.any(|(origin, track)| {
                    let is_behind = track.has_holes() || track.awaits_mark.is_some();
                    // One that is back, and has accepted nothing since, is not probed.
                    let is_origin = self.origins.get(origin).is_some();
                    is_behind && is_origin && self.overlay.tree().contains(origin)
                })
        })
    }

    pub(in crate::core) fn finish_search(&mut self, search: &Search, found: Result<Found, String>) {
        self.stores.searching -= 1;
        let Some(store) = self.stores.all.get_mut(&search.store) else { return };
        let Some(hunt) = store.hunts.get_mut(&search.request) else { return };
        let mut trouble =
            found.as_ref().err().map(|cause| format!("a store cannot be read: {cause}"));
        let found = found.unwrap_or_default();
        store.examined += found.examined;
        hunt.search.advance(&found);
        let is_done = found.left.is_empty();
        let is_behind =
            self.sessions.get(store.record).is_some_and(|s| s.backlog.busy().next().is_some());
        if let Some(cause) = self.commits.fault().filter(|_| is_behind) {
            trouble.get_or_insert(format!("a store is behind, since {cause}"));
        }
        let ending =
            is_done.then(|| Ending { incomplete: trouble.map(Incomplete::Refused), brokers: 0 });
        self.respond_from_store(search, found.items, ending);
    }

    fn respond_from_store(&mut self, search: &Search, items: Batch, ending: Option<Ending>) {
        let Some(store) = self.stores.all.get_mut(&search.store) else { return };
        let (request, branch) = (search.request, (store.connection, search.request));
        let Some(hunt) = store.hunts.get_mut(&request) else { return };
        if !items.is_empty() {
            hunt.window.spend(items.cost());
        }
        match ending {
            Some(_) => _ = store.hunts.remove(&request),
            None => store.ready.extend(hunt.window.is_open().then_some(request)),
        }
        if !items.is_empty() {
            let responses = Responses { source: Source::Store, hops: 0, items };
            self.receive_responses(branch, &responses).expect("a store keeps to its credit");
        }
        ending.iter().for_each(|ending| self.end_branch(branch, ending));
        self.unsettled = true;
    }
}
