//! Opening a request, taking in what its asker and its branches say, and the ways in which it ends.

use eddy_filter::Filter;
use eddy_protocol::frame::{Close, Ending, Incomplete, Query, Request, Responses, SourceRoute};
use eddy_protocol::{IdRun, Refusal, RequestId};
use rand::RngExt;

use super::pending::{Asker, BranchId, PendingRequest, Stage};
use super::strategy::{self, Strategies};
use super::{Requests, RequestsMut};
use crate::core::ids::ConnectionId;
use crate::core::subscriptions::parse_peer_filter;
use crate::core::transport::{Lane, Outcome, violation};

/// A link carries the requests of many clients, so it may have this many times as many open.
const CLIENTS_PER_LINK: usize = 64;

impl Requests {
    /// Whether an asker has a request open under its number.
    pub fn is_open(&self, asker: Asker) -> bool {
        self.pending.find(asker.connection, asker.id).is_some()
    }

    /// An asker has room for so many more bytes of responses.
    pub fn receive_credit(&mut self, from: ConnectionId, asked_as: RequestId, bytes: usize) {
        if let Some(id) = self.pending.find(from, asked_as)
            && let Some(request) = self.pending.get_mut(id)
        {
            request.window.refund(bytes);
            self.pending.wake(id);
        }
    }

    /// Queues a branch's responses for each request that it answers. Responses can cross a
    /// cancellation on the wire, so those for no known request are ignored.
    pub fn receive_responses(&mut self, from: BranchId, responses: &Responses) -> Outcome {
        for id in self.pending.answered_by(from) {
            let Some(request) = self.pending.get_mut(id) else { continue };
            let Some(branch) = request.branches.get_mut(&from) else { continue };
            if !branch.window.is_open() {
                return Err(violation("responses were sent without credit"));
            }
            branch.window.spend(responses.items.cost());
            request.inbox.push_back((from, responses.clone()));
            self.pending.wake(id);
        }
        Ok(())
    }

    pub fn end_branch(&mut self, branch: BranchId, ending: &Ending) {
        for id in self.pending.answered_by(branch) {
            self.pending.leave_branch(id, branch);
            let Some(request) = self.pending.get_mut(id) else { continue };
            request.ending.brokers = request.ending.brokers.saturating_add(ending.brokers);
            ending.incomplete.iter().for_each(|reason| request.mark_incomplete(reason.clone()));
            self.pending.wake(id);
        }
    }
}

impl RequestsMut<'_> {
    /// Opens a request of one of this broker's own clients or stores.
    pub fn open(&mut self, asker: Asker, query: Query, filter: Filter, strategies: Strategies) {
        let mut request = self.new_request(asker, query, filter, self.overlay.tree().digest());
        request.strategies = strategies;
        // A backfill asks stores first, and one of its strategies says when the cache here has its turn.
        if request.query.fills {
            request.stage = Stage::Relaying;
        }
        let id = RequestId(self.context.random.random());
        self.insert(id, request);
    }

    /// Opens a request that another broker has sent along the tree, whose digest was `tree` there.
    pub fn open_forwarded(
        &mut self,
        asker: Asker,
        query: Query,
        tree: u64,
        answered: Vec<IdRun>,
    ) -> Outcome {
        if let Some(mut request) = self.request_from_peer(asker, query, tree, answered)? {
            request.strategies.push_back(strategy::along_tree(request.query.reach));
            self.insert(asker.id, request);
        }
        Ok(())
    }

    /// Opens a request that is on its way to a store. Caches on that way answer only a first request.
    pub fn open_routed(
        &mut self,
        asker: Asker,
        query: Query,
        route: SourceRoute,
        answered: Vec<IdRun>,
    ) -> Outcome {
        if let Some(mut request) = self.request_from_peer(asker, query, 0, answered)? {
            (request.is_routed, request.ending.brokers) = (true, 0);
            request.strategies.push_back(strategy::along_route(route));
            if !request.query.first {
                request.stage = Stage::Relaying;
            }
            self.insert(asker.id, request);
        }
        Ok(())
    }

    fn request_from_peer(
        &mut self,
        asker: Asker,
        query: Query,
        tree: u64,
        answered: Vec<IdRun>,
    ) -> Result<Option<PendingRequest>, Close> {
        self.overlay.count_traffic(asker.connection, |traffic| traffic.requests_received += 1);
        if self.requests.pending.contains(asker.id) {
            // It has looped, which it can only while brokers disagree about the tree.
            self.refuse(asker, Incomplete::OverlayChanged);
            return Ok(None);
        }
        let filter = parse_peer_filter(&query.filter)?;
        let request = self.new_request(asker, query, filter, tree);
        Ok(Some(PendingRequest { sent: answered.into_iter().collect(), ..request }))
    }

    fn new_request(&self, asker: Asker, query: Query, filter: Filter, tree: u64) -> PendingRequest {
        PendingRequest::new(asker, query, filter, tree, self.cache.scan(), self.context.now.moment)
    }

    fn insert(&mut self, id: RequestId, request: PendingRequest) {
        let (asker, now) = (request.asker, self.context.now.moment);
        let clients = if asker.is_local { 1 } else { CLIENTS_PER_LINK };
        let limit = self.context.settings.limits.client.requests.saturating_mul(clients);
        if self.requests.pending.count_of(asker.connection) >= limit {
            let reason = format!("{limit} requests are open already (limits.requests)");
            let reason = self.transport.refuse(now, asker.connection, Refusal::Limit, reason);
            return self.refuse(asker, Incomplete::Refused(reason));
        }
        let is_lookup =
            matches!(request.stage, Stage::SearchingCache { .. }) && !request.query.fills;
        self.requests.tally.lookups += u64::from(is_lookup);
        self.requests.pending.insert(id, request);
    }

    /// Ends a request that was never opened.
    pub fn refuse(&mut self, asker: Asker, reason: Incomplete) {
        let ending = Ending { incomplete: Some(reason), brokers: 0 };
        self.transport.send(asker.connection, Request::End(asker.id, ending));
    }

    pub fn receive_cancel(&mut self, from: ConnectionId, asked_as: RequestId) {
        if let Some(id) = self.requests.pending.find(from, asked_as) {
            self.cancel(id);
        }
    }

    /// Removes a request, and cancels each branch that no other request shares.
    fn cancel(&mut self, id: RequestId) -> Option<PendingRequest> {
        let request = self.requests.pending.remove(id)?;
        for &(link, branch) in request.branches.keys() {
            if self.requests.pending.leave_branch(id, (link, branch)) {
                // The same lane as the request, which it must not overtake.
                self.transport.send_in(Lane::Live, link, Request::Cancel(branch));
            }
        }
        Some(request)
    }

    /// Ends a request, behind the responses that are queued for its asker.
    pub fn end(&mut self, id: RequestId, incomplete: Option<Incomplete>) {
        let Some(mut request) = self.cancel(id) else { return };
        incomplete.into_iter().for_each(|reason| request.mark_incomplete(reason));
        let Asker { connection, id, .. } = request.asker;
        let end = Request::End(id, request.ending);
        match request.query.joins_live {
            true => self.delivery_mut().send_after_items(connection, end.into()),
            false => self.transport.send_in(Lane::Answers, connection, end),
        }
    }

    /// Cancels the requests that a connection asked. Those that it was answering go on without it, and
    /// will end as incomplete.
    pub fn connection_closed(&mut self, connection: ConnectionId) {
        for id in self.requests.pending.asked_by(connection) {
            self.cancel(id);
        }
        let lost = Ending { incomplete: Some(Incomplete::ConnectionLost), brokers: 0 };
        for branch in self.requests.pending.branches_on(connection) {
            self.requests.end_branch(branch, &lost);
        }
    }

    pub fn remove_local_store(&mut self, filter: &str) {
        if let Some(queue) = self.requests.local_stores.remove(filter) {
            self.connection_closed(queue);
        }
    }

    /// Only the asker's own broker times a request out, and only while it waits for other brokers.
    /// Further on, silence may just mean that the client reads slowly.
    pub fn time_out(&mut self) {
        let horizon = self.context.now.moment - self.context.settings.request.timeout;
        let overdue = self.requests.pending.matching(|request| {
            request.asker.is_local && request.is_waiting() && request.last_progress <= horizon
        });
        overdue.into_iter().for_each(|id| self.end(id, Some(Incomplete::TimedOut)));
    }
}
