//! Sending a request on: along the tree, or by a source route to a holder.

use eddy_protocol::RequestId;
use eddy_protocol::frame::{
    AnyFrame, Capabilities, Extension, Incomplete, Noted, PathNotes, Query, Reach, Request, Scope,
    Scoped, SourceRoute,
};
use rand::RngExt;

use super::request::{AggregationKey, BranchId};
use super::strategy::{Next, Strategy, Tables};
use super::{Requests, RequestsMut};
use crate::core::ids::ConnectionId;
use crate::core::transport::Lane;

impl RequestsMut<'_> {
    /// Sends a request on: by every strategy that it has left, or by the next one.
    pub fn forward(&mut self, id: RequestId) {
        self.requests.pending.wake(id);
        let Some(request) = self.requests.pending.get_mut(id) else { return };
        let at_once = if request.query.first || request.query.fills { 1 } else { usize::MAX };
        let strategies =
            Vec::from_iter(request.strategies.drain(..request.strategies.len().min(at_once)));
        let scope = request.scope.clone().map(|scope| Scope { paging: request.paging(), ..scope });
        let query = request.query.clone();
        for mut strategy in strategies {
            let next = self.choose(id, &mut *strategy);
            if let Some(request) = self.requests.pending.get_mut(id).filter(|_| strategy.has_more())
            {
                request.strategies.push_front(strategy);
            }
            match next {
                Next::TreeLinks(links) => self.send_along_tree(id, links, scope.as_ref()),
                Next::Store(route) => self.follow_route(id, route, &query, scope.as_ref()),
                Next::Here => self.search_here(id),
                Next::Nowhere => {}
            }
        }
    }

    /// Asks the cache of the neighbour that says that it has an answer. If it has none after all, the request
    /// goes on as it would have.
    pub fn redirect(&mut self, id: RequestId) {
        self.requests.pending.wake(id);
        let Some(request) = self.requests.pending.get_mut(id) else { return };
        let Some(link) =
            request.redirect.take().filter(|&link| self.overlay.peer_of(link).is_some())
        else {
            return;
        };
        request.notes.is_redirected = true;
        let (branch, query) = (RequestId(self.context.random.random()), request.query.clone());
        let errand = Box::new(SourceRoute { route: Vec::new(), store: String::new() });
        let seek = Request::Seek { id: branch, query, errand, answered: Vec::new() };
        let noted = Noted {
            request: seek,
            scope: request.scope.clone(),
            notes: request.notes,
            is_for_cache: true,
        };
        self.requests.pending.add_branch(id, (link, branch), None);
        self.transport.send_in(Lane::Live, link, Extension::Noted(Box::new(noted)));
    }

    /// Has a request search the cache here. With the widest reach it searches the journal too.
    pub(super) fn search_here(&mut self, id: RequestId) {
        let Some(request) = self.requests.pending.get_mut(id) else { return };
        request.search_cache(self.cache.scan());
        if request.query.reach == Some(Reach::All) && !request.is_routed {
            request.search_journal(self.journal.held(), request.filter.clone(), false);
        }
        request.begin_pass(&self.context.settings);
    }

    pub(super) fn choose(&mut self, id: RequestId, strategy: &mut dyn Strategy) -> Next {
        let Self { context, overlay, subscriptions, cache, requests, .. } = self;
        let summaries = cache.summaries();
        let Requests { pending, advertisements, routes, .. } = requests;
        let Some(request) = pending.get(id) else { return Next::Nowhere };
        strategy.choose(
            request,
            Tables { context, summaries, overlay, subscriptions, pending, advertisements, routes },
        )
    }

    fn send_along_tree(&mut self, id: RequestId, links: Vec<ConnectionId>, scope: Option<&Scope>) {
        let tree = self.overlay.tree().digest();
        // Caches need no scope to leave nothing out.
        let scope = scope.filter(|&scope| *scope != Scope::default());
        for link in links {
            let Some(request) = self.requests.pending.get_mut(id) else { return };
            let (query, answered) =
                (request.query.clone(), request.answered_ids(&self.context.settings));
            let frame = self.open_branch(
                id,
                (link, id),
                None,
                scope,
                Request::Forward { id, query, tree, answered },
            );
            // Behind the live items, so that any on their way to a cache are there when it is asked.
            self.transport.send_in(Lane::Live, link, frame);
        }
        if let Some(request) =
            self.requests.pending.get_mut(id).filter(|request| request.tree != tree)
        {
            request.mark_incomplete(Incomplete::OverlayChanged);
        }
    }

    /// Takes the next step of the route that a request came with, or that a store has given it.
    fn follow_route(
        &mut self,
        id: RequestId,
        mut to: SourceRoute,
        query: &Query,
        scope: Option<&Scope>,
    ) {
        let (own, Requests { local_stores, advertisements, .. }) =
            (self.context.id, &mut *self.requests);
        if let Some(Scope { within, is_for_journal: true, .. }) =
            scope.filter(|_| to.route.is_empty())
        {
            let ranges = within.as_ref().map(|within| within.of(own).clone()).unwrap_or_default();
            let Some(request) = self.requests.pending.get(id) else { return };
            return self.ask_own_journal(id, ranges, request.filter.clone());
        }
        // If the store has left since the request set out, the next nearest is asked instead. An asker
        // that sends a scope chooses for itself.
        let has_left = to.route.is_empty() && !local_stores.contains_key(&to.store);
        if has_left
            && !query.fills
            && scope.is_none()
            && let Some(broker) = advertisements.choose(&to.store, Some(own))
        {
            to.route = self.overlay.tree().route_to(broker);
        }
        if self.send_by_route(id, to, query.clone(), scope).is_none()
            && let Some(request) = self.requests.pending.get_mut(id)
        {
            request.mark_incomplete(Incomplete::OverlayChanged);
        }
    }

    /// Sends a request to the next broker of a route, or at the end of that to the store itself. A first
    /// request instead joins an identical one that has gone the same way and is unanswered. It returns
    /// the branch, unless the route is broken.
    pub(super) fn send_by_route(
        &mut self,
        id: RequestId,
        to: SourceRoute,
        query: Query,
        scope: Option<&Scope>,
    ) -> Option<BranchId> {
        let Requests { pending, local_stores, shared, .. } = &mut *self.requests;
        let key = pending.get(id)?.aggregation_key(self.context.id, &to, scope);
        if let Some(branch) = key.as_ref().and_then(|key| pending.join(id, key)) {
            *shared += 1;
            return Some(branch);
        }
        let SourceRoute { route, store } = to;
        let next = match route.first() {
            Some(&broker) => self.overlay.link_to(broker)?,
            None => *local_stores.get(&store)?,
        };
        if scope.is_some_and(|scope| scope.is_for_journal)
            && !self.transport.supports(next, Capabilities::COVERAGE)
        {
            return None;
        }
        let branch = (next, RequestId(self.context.random.random()));
        let answered = pending.get(id)?.answered_ids(&self.context.settings);
        let rest = Box::new(SourceRoute { route: route.iter().skip(1).copied().collect(), store });
        let seek = Request::Seek { id: branch.1, query, errand: rest, answered };
        let frame = self.open_branch(id, branch, key, scope, seek);
        // Behind the live items, so that any on their way to the store are there when it searches.
        match route.is_empty() {
            true => self.delivery_mut().send_after_items(next, frame),
            false => self.transport.send_in(Lane::Live, next, frame),
        }
        Some(branch)
    }

    /// The notes with which a request crosses a link, if there are any.
    fn notes_for(&mut self, id: RequestId, link: ConnectionId) -> Option<PathNotes> {
        let came_with =
            self.requests.pending.get(id).filter(|_| !self.transport.is_consumer(link))?.notes;
        Some(self.cache.note_request(came_with, self.overlay))
            .filter(|&notes| notes != PathNotes::default())
    }

    /// Notes a new branch, and returns the frame that opens it. A broker that knows no scopes is asked for
    /// every match, and this one sorts them and leaves out what is not wanted.
    fn open_branch(
        &mut self,
        id: RequestId,
        branch: BranchId,
        key: Option<AggregationKey>,
        scope: Option<&Scope>,
        mut request: Request,
    ) -> AnyFrame {
        let is_capable = self.transport.supports(branch.0, Capabilities::COVERAGE);
        self.requests.pending.add_branch(id, branch, key);
        if let Some(merge) = self.requests.pending.get_mut(id).and_then(|one| one.merge.as_mut()) {
            merge.open(Some(branch), is_capable);
        }
        if let Request::Forward { query, .. } | Request::Seek { query, .. } = &mut request
            && let Some(word) = self.transport.widen_for(branch.0, &mut query.filter)
            && let Some(pending) = self.requests.pending.get_mut(id)
        {
            // Items that match only the wider filter must not use the limit up.
            (pending.widened_for, query.limit) = (Some(word), query.limit.filter(|_| query.first));
        }
        if !self.transport.supports(branch.0, Capabilities::CACHING) {
            if let Request::Forward { query, .. } | Request::Seek { query, .. } = &mut request {
                query.avoid_summaries();
            }
        } else if let Some(notes) = self.notes_for(id, branch.0) {
            let noted = Noted { request, scope: scope.cloned(), notes, is_for_cache: false };
            return Extension::Noted(Box::new(noted)).into();
        }
        match (scope, &mut request) {
            (Some(scope), _) if is_capable => {
                return Extension::Scoped(Box::new(Scoped { request, scope: scope.clone() }))
                    .into();
            }
            (Some(scope), Request::Forward { query, .. } | Request::Seek { query, .. })
                if scope.paging != Default::default() =>
            {
                (query.limit, query.first) = (None, false);
            }
            _ => {}
        }
        request.into()
    }
}
