//! The steps that answer a request. Each is small, and each response is sent under the asker's credit.

use eddy_protocol::frame::{Incomplete, Reach, Request, Responses, Source, SourceRoute};
use eddy_protocol::{Batch, BatchBuilder, FilterDigest, Moment, Position, RequestId, Selection};
use rand::RngExt;

use super::pending::Stage;
use super::strategy::{Next, Strategy, Tables};
use super::{Requests, RequestsMut};
use crate::core::cache::{Cache, WantedBy};
use crate::core::ids::ConnectionId;
use crate::core::transport::Lane;

/// What a request can do now.
pub enum Step {
    SearchCache,
    SearchJournal,
    Forward,
    Relay,
    End(Option<Incomplete>),
    /// It needs credit, room in its asker's queue, or an answer from a branch.
    Wait,
}

/// What came of a search or a relay.
pub enum Progress {
    Found(Responses),
    /// This broker has nothing more, so the request goes on.
    Forward,
}

impl RequestsMut<'_> {
    pub fn next_step(&mut self, id: RequestId) -> Step {
        let pending = &mut self.requests.pending;
        let Some(request) = pending.get_mut(id) else { return Step::Wait };
        if request.remaining == 0 {
            // The asker has all that it wanted, whatever went wrong elsewhere.
            request.ending.incomplete = None;
            return Step::End(None);
        }
        if request.sent.run_count() > self.context.settings.request.remembered_runs {
            return Step::End(Some(Incomplete::TooManyIds));
        }
        if request.is_waiting() {
            return match (request.branches.is_empty(), request.strategies.is_empty()) {
                (true, true) => Step::End(None),
                (true, false) => Step::Forward,
                (false, _) => Step::Wait,
            };
        }
        if !request.window.is_open() {
            return Step::Wait;
        }
        let asker = request.asker.connection;
        if !self.transport.has_room_for_answers(asker) {
            pending.park(id, asker);
            return Step::Wait;
        }
        request.last_progress = self.context.now.moment;
        let step = match request.stage {
            Stage::SearchingCache { .. } => Step::SearchCache,
            Stage::SearchingJournal(_) => Step::SearchJournal,
            Stage::Relaying => Step::Relay,
        };
        pending.wake(id);
        step
    }

    /// Takes the next batch of matches from the cache.
    pub fn search_cache(&mut self, id: RequestId) -> Option<Progress> {
        let Requests { pending, routes, tally, .. } = &mut *self.requests;
        let (request, now) = (pending.get_mut(id)?, self.context.now);
        let counts_hit_rate = self.context.settings.routing.is_cache_aware && request.query.first;
        let Stage::SearchingCache { scan, found } = &mut request.stage else { return None };
        if found.is_empty() {
            let search = if request.query.first { Cache::search_back } else { Cache::search };
            let Some(matches) = search(self.cache, scan, &request.filter) else {
                if counts_hit_rate {
                    routes.note_lookup(FilterDigest::of(&request.query.filter), false, now.moment);
                }
                if request.query.reach != Some(Reach::All) || request.is_routed {
                    return Some(Progress::Forward);
                }
                request.stage =
                    Stage::SearchingJournal(Position::START..self.journal.ring().upto());
                return None;
            };
            found.extend(matches);
        }
        let (mut batch, mut skipped) = (BatchBuilder::default(), 0);
        while !batch.is_full()
            && let Some(arrival) = request.next_found()
        {
            let Some((item, encoded)) = self.cache.get(arrival, now.moment) else { continue };
            if Some(item.published) < request.query.since {
                continue;
            }
            if request.admit(item.id) {
                batch.push_encoded(encoded);
                self.cache.record_use(item.id);
            } else {
                skipped += u64::from(request.remaining > 0);
            }
        }
        let (items, hops) = (batch.finish(), u16::from(!request.asker.is_local));
        if !request.query.fills {
            let is_first_hit = !items.is_empty() && !std::mem::replace(&mut request.is_hit, true);
            tally.hits += u64::from(is_first_hit);
            tally.responses += items.len() as u64;
            tally.skipped += skipped;
            if is_first_hit && counts_hit_rate {
                routes.note_lookup(FilterDigest::of(&request.query.filter), true, now.moment);
            }
        }
        Some(Progress::Found(Responses { source: Source::Cache, hops, items }))
    }

    /// Takes the matches from about a batch's worth of the journal.
    pub fn search_journal(&mut self, id: RequestId) -> Option<Progress> {
        let request = self.requests.pending.get_mut(id)?;
        let Stage::SearchingJournal(left) = &request.stage else { return None };
        let (mut left, mut found, mut examined) = (left.clone(), Vec::new(), 0);
        for (header, _, items) in self.journal.ring().read(left.start, Moment::LONG_AGO) {
            if header.upto > left.end
                || examined + items.len() > Batch::MAX_ITEMS
                || found.len() >= Batch::TARGET_BYTES
            {
                break;
            }
            let matches = items.retain(|item| {
                request.filter.matches(item.attributes)
                    && request.is_current(item, self.context.now.wall)
                    && request.admit(item.id)
            });
            found.extend_from_slice(matches.bytes());
            (left.start, examined) = (header.upto, examined + items.len().max(1));
        }
        if examined == 0 {
            return Some(Progress::Forward);
        }
        request.stage = Stage::SearchingJournal(left);
        let (items, hops) = (Batch::parse(found.into())?, u16::from(!request.asker.is_local));
        Some(Progress::Found(Responses { source: Source::Journal, hops, items }))
    }

    /// Sends a request on: by every strategy that it has left, or by the next one.
    pub fn forward(&mut self, id: RequestId) {
        self.requests.pending.wake(id);
        let Some(request) = self.requests.pending.get_mut(id) else { return };
        request.stage = Stage::Relaying;
        let at_once = if request.query.first || request.query.fills { 1 } else { usize::MAX };
        for strategy in
            Vec::from_iter(request.strategies.drain(..request.strategies.len().min(at_once)))
        {
            match self.choose(id, &*strategy) {
                Next::TreeLinks(links) => self.send_along_tree(id, links),
                Next::Store(route) => self.send_to_store(id, route),
                Next::Here => {
                    let Some(request) = self.requests.pending.get_mut(id) else { return };
                    request.stage = Stage::searching(self.cache.scan());
                }
                Next::Nowhere => {}
            }
        }
    }

    fn choose(&mut self, id: RequestId, strategy: &dyn Strategy) -> Next {
        let Self { context, overlay, subscriptions, requests, .. } = self;
        let Requests { pending, advertisements, local_stores, routes, .. } = requests;
        let Some(request) = pending.get(id) else { return Next::Nowhere };
        let tables = Tables {
            context,
            overlay,
            subscriptions,
            pending,
            advertisements,
            local_stores,
            routes,
        };
        strategy.choose(request, tables)
    }

    fn send_along_tree(&mut self, id: RequestId, links: Vec<ConnectionId>) {
        let (tree, settings) = (self.overlay.tree().digest(), &self.context.settings);
        let Some(request) = self.requests.pending.get_mut(id) else { return };
        if tree != request.tree {
            request.mark_incomplete(Incomplete::OverlayChanged);
        }
        for &link in &links {
            let (query, answered) = (request.query.clone(), request.answered_ids(settings));
            // Behind the live items, so that any on their way to a cache are there when it is asked.
            self.transport.send_in(
                Lane::Live,
                link,
                Request::Forward { id, query, tree, answered },
            );
        }
        links.into_iter().for_each(|link| self.requests.pending.add_branch(id, (link, id), None));
    }

    /// Sends a request to the next broker of its route, or at the end of that to the store itself. A
    /// first request instead joins an identical one that has gone the same way and is unanswered.
    fn send_to_store(&mut self, id: RequestId, route: SourceRoute) {
        let (own, Requests { pending, local_stores, advertisements, .. }) =
            (self.context.id, &mut *self.requests);
        let key = pending.get(id).and_then(|request| request.aggregation_key(own, &route));
        if key.as_ref().is_some_and(|key| pending.join(id, key)) {
            return;
        }
        let SourceRoute { route, store } = route;
        let next = match route.first() {
            Some(&broker) => self.overlay.link_to(broker),
            None => local_stores.get(&store).copied(),
        };
        let Some(request) = pending.get_mut(id) else { return };
        let Some(next) = next else {
            // If the store has left since the request set out, the next nearest is asked instead.
            let has_left = route.is_empty() && !request.query.fills;
            let Some(broker) = advertisements.choose(&store, Some(own)).filter(|_| has_left) else {
                return request.mark_incomplete(Incomplete::OverlayChanged);
            };
            let route = self.overlay.tree().route_to(broker);
            return self.send_to_store(id, SourceRoute { route, store });
        };
        let (branch, query) = (RequestId(self.context.random.random()), request.query.clone());
        let answered = request.answered_ids(&self.context.settings);
        pending.add_branch(id, (next, branch), key);
        let rest = Box::new(SourceRoute { route: route.iter().skip(1).copied().collect(), store });
        let seek = Request::Seek { id: branch, query, errand: rest, answered };
        // Behind the live items, so that any on their way to the store are there when it searches.
        match route.is_empty() {
            true => self.delivery_mut().send_after_items(next, seek.into()),
            false => self.transport.send_in(Lane::Live, next, seek),
        }
    }

    /// Takes the next batch that a branch has sent, less the items that the asker has already.
    pub fn relay(&mut self, id: RequestId) -> Option<Progress> {
        let request = self.requests.pending.get_mut(id)?;
        let (branch, Responses { source, hops, items: received }) = request.inbox.pop_front()?;
        let credit = request.branches.get_mut(&branch).and_then(|b| b.passed_on(received.cost()));
        if let Some(credit) = credit {
            self.transport.send(branch.0, Request::Credit(branch.1, credit));
        }
        let items = received.retain(|item| request.admit(item.id));
        let dropped = if request.remaining > 0 { (received.len() - items.len()) as u64 } else { 0 };
        let (is_local, is_backfill) = (request.asker.is_local, request.query.fills);
        let is_from_own_store = self.transport.is_consumer(branch.0);
        self.requests.duplicates_dropped += dropped;
        if !is_backfill && source != Source::Journal {
            let tally = &mut self.requests.tally;
            tally.responses += if is_from_own_store { received.len() as u64 } else { 0 };
            tally.dropped += dropped;
            tally.dropped_hops += dropped * u64::from(hops);
        }
        // What goes into a store, or comes from one at this very broker, is not worth a cached copy.
        if !is_backfill && !is_from_own_store {
            let all = Selection::first(items.len());
            let wanted = if is_local { WantedBy::local(all) } else { WantedBy::onward(all) };
            self.cache.offer_responses(self.context, &items, wanted, hops);
        }
        let hops = hops.saturating_add(u16::from(!is_local));
        Some(Progress::Found(Responses { source, hops, items }))
    }

    /// Sends responses to a request's asker, unless there are none.
    pub fn respond(&mut self, id: RequestId, responses: Responses) {
        if let Some(request) = self.requests.pending.get_mut(id)
            && !responses.items.is_empty()
        {
            request.window.spend(responses.items.cost());
            let frame = Request::Respond(request.asker.id, responses);
            self.transport.send_in(Lane::Answers, request.asker.connection, frame);
        }
    }
}
