//! Answering a request (thesis 5.2.1): search the cache, send the request on with what has been
//! answered, and pass back each response that is not a duplicate. It all goes in small steps, each
//! under the asker's credit.

use eddy_protocol::frame::{Incomplete, Reach, Request, Responses, Source};
use eddy_protocol::{Batch, BatchBuilder, Moment, Position, RequestId};

use super::bulletin::is_for_items;
use crate::core::Core;
use crate::core::cache::Cache;
use crate::core::connections::Lane;
use crate::core::pending_requests::{Onward, Stage};

/// Work between two turns of the broker, in items examined or sent: about a millisecond.
const ITEMS_PER_SLICE: u64 = 8192;

/// What a step counts as at the least, in items.
const STEP_COST: u64 = 32;

impl Core {
    pub(super) fn answer_requests(&mut self) {
        let mut work = 0;
        while work < ITEMS_PER_SLICE
            && let Some(id) = self.requests.pop_ready()
        {
            let examined_before = self.cache.examined();
            let items_sent = self.advance(id).unwrap_or(0);
            work += STEP_COST + items_sent as u64 + (self.cache.examined() - examined_before);
        }
    }

    /// Takes one step, if one can be taken, and returns how many items it sent.
    fn advance(&mut self, id: RequestId) -> Option<usize> {
        let request = self.requests.get_mut(id)?;
        let asker = request.asker.connection;
        if request.remaining == 0 {
            // The asker has all that it wanted, whatever went wrong elsewhere.
            request.ending.incomplete = None;
            self.end_request(id, None);
            return None;
        }
        if request.sent.run_count() > self.settings.request.remembered_runs {
            self.end_request(id, Some(Incomplete::TooManyIds));
            return None;
        }
        if request.is_waiting() {
            match (request.branches.is_empty(), request.onward.is_empty()) {
                (true, true) => self.end_request(id, None),
                (true, false) => self.go_on(id),
                (false, _) => {}
            }
            return None;
        }
        if !request.window.is_open() {
            return None;
        }
        if !self.connections.has_room_for_answers(asker) {
            self.requests.park(id, asker);
            return None;
        }

        request.last_progress = self.now.moment;
        let step = match request.stage {
            Stage::Searching { .. } => Self::search_cache,
            Stage::Reading(_) => Self::search_journal,
            Stage::Relaying => Self::relay_responses,
        };
        self.requests.wake(id);
        let responses = step(self, id)?;
        let count = responses.items.len();
        if count > 0 {
            let request = self.requests.get_mut(id)?;
            request.window.spend(responses.items.cost());
            self.connections.send_in(
                Lane::Answers,
                asker,
                Request::Respond(request.asker.id, responses),
            );
        }
        Some(count)
    }

    /// The next batch from the cache here. After the last, the request goes on.
    fn search_cache(&mut self, id: RequestId) -> Option<Responses> {
        let request = self.requests.get_mut(id)?;
        let Stage::Searching { scan, found } = &mut request.stage else { return None };
        if found.is_empty() {
            let search = if request.query.first { Cache::search_back } else { Cache::search };
            match search(&mut self.cache, scan, &request.filter) {
                Some(tickets) => found.extend(tickets),
                None if request.query.reach == Some(Reach::All) && !request.is_errand => {
                    request.stage = Stage::Reading(Position::START..self.journal.upto());
                    self.note_lookup(id, false);
                    return None;
                }
                None => {
                    self.note_lookup(id, false);
                    self.go_on(id);
                    return None;
                }
            }
        }
        let (mut batch, mut skipped) = (BatchBuilder::default(), 0);
        while !batch.is_full()
            && let Some(ticket) = request.next_found()
        {
            let Some((item, encoded)) = self.cache.get(ticket) else { continue };
            if !request.is_current(&item, self.now.wall) {
                continue;
            }
            if request.admit(item.id) {
                batch.push_encoded(encoded);
                self.cache.record_use(item.id);
            } else {
                skipped += u64::from(request.remaining > 0);
            }
        }
        let (items, hops) = (batch.finish(), u16::from(!request.asker.is_client));
        if !request.query.fills {
            let is_first_hit = !items.is_empty() && !std::mem::replace(&mut request.is_hit, true);
            let tally = &mut self.requests.tally;
            tally.hits += u64::from(is_first_hit);
            tally.responses += items.len() as u64;
            tally.skipped += skipped;
            if is_first_hit {
                self.note_lookup(id, true);
            }
        }
        Some(Responses { source: Source::Cache, hops, items })
    }

    /// The matches in the next batch or so of the journal. After the last, the request goes on.
    fn search_journal(&mut self, id: RequestId) -> Option<Responses> {
        let request = self.requests.get_mut(id)?;
        let Stage::Reading(left) = &request.stage else { return None };
        let (mut left, mut found, mut examined) = (left.clone(), Vec::new(), 0);
        for (lot, _, items) in self.journal.read(left.start, Moment::LONG_AGO) {
            if lot.upto > left.end
                || examined + items.len() > Batch::MAX_ITEMS
                || found.len() >= Batch::TARGET_BYTES
            {
                break;
            }
            let matches = items.retain(|item| {
                request.filter.matches(item.attributes)
                    && request.is_current(item, self.now.wall)
                    && request.admit(item.id)
            });
            found.extend_from_slice(matches.bytes());
            (left.start, examined) = (lot.upto, examined + items.len().max(1));
        }
        if examined == 0 {
            self.go_on(id);
            return None;
        }
        request.stage = Stage::Reading(left);
        let hops = u16::from(!request.asker.is_client);
        Some(Responses { source: Source::Journal, hops, items: Batch::parse(found.into())? })
    }

    /// Sends a request everywhere that it is yet to go, or a first request or a fill to the next place.
    fn go_on(&mut self, id: RequestId) {
        self.refresh_tree();
        self.requests.wake(id);
        let Some(request) = self.requests.get_mut(id) else { return };
        request.stage = Stage::Relaying;
        let count = request.onward.len().min(if request.query.first || request.query.fills {
            1
        } else {
            usize::MAX
        });
        for onward in request.onward.drain(..count).collect::<Vec<_>>() {
            match onward {
                Onward::Tree => self.forward_request(id),
                Onward::Here => {
                    if let Some(request) = self.requests.get_mut(id) {
                        request.stage =
                            Stage::Searching { scan: self.cache.scan(), found: Default::default() };
                    }
                }
                Onward::Store(filter) => self.seek_store(id, filter),
                Onward::Errand(errand) => self.run_errand(id, errand),
            }
        }
    }

    fn forward_request(&mut self, id: RequestId) {
        let Some(request) = self.requests.get_mut(id) else { return };
        let mut links = Vec::new();
        let tree = self.overlay.tree().digest();
        if tree != request.tree {
            request.mark_incomplete(Incomplete::OverlayChanged);
        }
        let follows_subscriptions = request.query.reach == Some(Reach::Subscribed);
        for (link, filters) in self.subscriptions.tree_links(Some(request.asker.connection)) {
            if follows_subscriptions
                && !filters.any_overlapping_where(&request.filter, is_for_items)
            {
                continue;
            }
            links.push(link);
            // Past its limit the APID list stops growing, and the reactive drop does the rest.
            let answered = request.sent.runs().take(self.settings.request.apid_runs).collect();
            let forward = Request::Forward { id, query: request.query.clone(), tree, answered };
            // Behind the live items, so that any on their way to a cache are there when it asks.
            self.connections.send_in(Lane::Live, link, forward);
        }
        links.into_iter().for_each(|link| self.requests.add_branch(id, (link, id), None));
    }

    /// The next batch from a branch, less the items that the asker has already.
    fn relay_responses(&mut self, id: RequestId) -> Option<Responses> {
        let request = self.requests.get_mut(id)?;
        let (branch, Responses { source, hops, items: received }) = request.inbox.pop_front()?;
        if let Some(credit) =
            request.branches.get_mut(&branch).and_then(|b| b.passed_on(received.cost()))
        {
            self.connections.send(branch.0, Request::Credit(branch.1, credit));
        }
        let items = received.retain(|item| request.admit(item.id));
        let dropped = if request.remaining > 0 { (received.len() - items.len()) as u64 } else { 0 };
        let (for_own_client, fills) = (request.asker.is_client, request.query.fills);
        let is_from_own_store = self.connections.is_internal(branch.0);
        self.duplicates_dropped += dropped;
        if !fills && source != Source::Journal {
            let tally = &mut self.requests.tally;
            tally.responses += if is_from_own_store { received.len() as u64 } else { 0 };
            tally.dropped += dropped;
            tally.dropped_hops += dropped * u64::from(hops);
        }
        // Neither a store that is filling, nor a store at this very broker, is helped by a copy.
        if !fills && !is_from_own_store && self.settings.cache.placement.keeps(for_own_client) {
            items.iter().for_each(|(item, encoded)| self.cache.insert(&item, encoded, self.now));
        }
        Some(Responses { source, hops: hops.saturating_add(u16::from(!for_own_client)), items })
    }
}
