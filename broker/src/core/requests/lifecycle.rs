//! Opening a request, taking in what its asker and its branches say, and the ways in which it ends.

use eddy_filter::Filter;
use eddy_protocol::frame::{
    Capabilities, Close, Ending, Extension, Holding, Incomplete, PathNotes, Query, Request,
    Responses, Scope, SourceRoute,
};
use eddy_protocol::{IdRun, Moment, Refusal, RequestId};
use rand::RngExt;

use super::carried::Wait;
use super::merge::InputId;
use super::plan::Plan;
use super::request::{Asker, BranchId, PendingRequest};
use super::strategy::{self, Strategies};
use super::{Requests, RequestsMut, Step};
use crate::core::ids::ConnectionId;
use crate::core::subscriptions::parse_peer_filter;
use crate::core::transport::{Lane, Outcome, Quota, violation};

/// A link carries the requests of many clients, so it may have this many times as many open.
const CLIENTS_PER_LINK: usize = 64;
/// About the work of a request that finds a few items by an index.
const SMALL_REQUEST_STEPS: usize = 8000;

/// A request as it comes from another broker, or from a store here.
pub struct Incoming {
    pub asker: Asker,
    pub query: Query,
    pub scope: Option<Scope>,
    pub answered: Vec<IdRun>,
    pub notes: PathNotes,
}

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
            request.window.grant(bytes);
            self.pending.wake(id);
        }
    }

    pub fn end_branch(&mut self, branch: BranchId, ending: &Ending) {
        for id in self.pending.answered_by(branch) {
            self.pending.leave_branch(id, branch);
            let Some(request) = self.pending.get_mut(id) else { continue };
            request.ending.brokers = request.ending.brokers.saturating_add(ending.brokers);
            if request.merge.as_mut().is_some_and(|merge| !merge.close(Some(branch))) {
                request.mark_incomplete(Incomplete::TooMuchHistory);
            }
            // A plan asks somebody else in the place of a holder that has failed.
            let is_planned =
                request.plan.as_mut().is_some_and(|plan| plan.branch_ended(branch, ending));
            if let Some(reason) = ending.incomplete.clone().filter(|_| !is_planned) {
                request.mark_incomplete(reason);
            }
            self.pending.wake(id);
        }
    }

    /// Notes go with the responses that a branch sends from now on.
    pub fn receive_notes(&mut self, from: BranchId, notes: PathNotes) {
        for id in self.pending.answered_by(from) {
            self.pending.get_mut(id).map(|request| request.branch_notes.insert(from, notes));
        }
    }

    /// Wakes the requests that have waited too long for one link, and are to ask the rest.
    pub fn wake_overdue_turns(&mut self, now: Moment) {
        let overdue = self.pending.matching(|request| request.is_turn_overdue(now));
        overdue.into_iter().for_each(|id| self.pending.wake(id));
    }

    /// Wakes the requests that wait for time to pass, or for an origin to answer a probe.
    pub fn wake_plans(&mut self) {
        let paused =
            self.pending.matching(|one| one.plan.as_ref().is_some_and(|plan| plan.is_paused()));
        for id in paused {
            self.pending
                .get_mut(id)
                .and_then(|one| one.plan.as_mut())
                .into_iter()
                .for_each(|plan| plan.wake());
            self.pending.wake(id);
        }
    }
}

impl RequestsMut<'_> {
    /// Queues a branch's responses for each request that it answers. Responses can cross a
    /// cancellation on the wire, so those for no known request are ignored.
    pub fn receive_responses(&mut self, from: BranchId, responses: &Responses) -> Outcome {
        for id in self.requests.pending.answered_by(from) {
            let Some(request) = self.requests.pending.get_mut(id) else { continue };
            let Some(branch) = request.branches.get_mut(&from) else { continue };
            if !branch.is_open() {
                return Err(violation("responses were sent without credit"));
            }
            branch.receive(
                responses.items.cost(),
                self.transport.round_trip(from.0),
                self.context.now.moment,
            );
            request.last_progress = self.context.now.moment;
            request.plan.iter_mut().for_each(|plan| plan.branch_responded(Some(from)));
            match request.merge.as_mut().map(|merge| merge.push(Some(from), responses.clone())) {
                Some(true) => self.return_credit(id, from, responses.items.cost()),
                Some(false) => {}
                None => request.inbox.push_back((from, responses.clone())),
            }
            self.requests.pending.wake(id);
        }
        Ok(())
    }

    /// The holder at the end of a branch has said what it has.
    pub fn receive_holding(&mut self, from: BranchId, holding: &Holding) {
        for id in self.requests.pending.answered_by(from) {
            self.note_holding(id, Some(from), holding.clone());
        }
    }

    /// Gives a holder's coverage to the request's plan, or else passes it back toward that.
    pub(super) fn note_holding(&mut self, id: RequestId, from: InputId, holding: Holding) {
        let Some(request) = self.requests.pending.get_mut(id) else { return };
        let Asker { connection, id: asked_as, .. } = request.asker;
        match &mut request.plan {
            Some(plan) => {
                let has_begun = from.is_none()
                    && request.merge.as_ref().is_some_and(|merge| merge.last().is_some());
                plan.note_holding(from, holding, has_begun);
            }
            None => self.transport.send_in(
                Lane::Answers,
                connection,
                Extension::Held(asked_as, Box::new(holding)),
            ),
        }
        self.requests.pending.wake(id);
    }

    /// Opens a request of one of this broker's own clients. It asks the caches within its reach, and the
    /// stores and journals that its plan chooses. One without a plan asks nobody, and is carried at once.
    pub fn open(
        &mut self,
        asker: Asker,
        (query, filter, scope): (Query, Filter, Scope),
        plan: Option<Plan>,
        wait: Option<Wait>,
    ) {
        let asks_caches = plan.as_ref().is_some_and(|plan| self.should_ask_caches(plan, &filter));
        let mut request =
            PendingRequest::new(asker, query, filter, Some(scope), self.context.now.moment);
        (request.tree, request.plan, request.wait) =
            (self.overlay.tree().digest(), plan.map(Box::new), wait);
        request.strategies.extend(asks_caches.then(|| strategy::along_tree(request.query.reach)));
        let id = RequestId(self.context.random.random());
        self.insert(id, request, asks_caches);
    }

    /// Opens a request of this broker's own, which follows its strategies one after another.
    pub fn open_own(&mut self, incoming: Incoming, strategies: Strategies) {
        let Ok(request) = self.new_request(incoming) else { return };
        let (id, tree) = (RequestId(self.context.random.random()), self.overlay.tree().digest());
        self.insert(id, PendingRequest { tree, strategies, ..request }, false);
    }

    /// Opens a request that another broker has sent along the tree, whose digest was `tree` there.
    pub fn open_forwarded(&mut self, incoming: Incoming, tree: u64) -> Outcome {
        if let Some(mut request) = self.request_from_peer(incoming)? {
            request.strategies.push_back(strategy::along_tree(request.query.reach));
            self.insert(request.asker.id, PendingRequest { tree, ..request }, true);
        }
        Ok(())
    }

    /// Opens a request that is on its way to a holder. Caches on that way answer only a first request. One
    /// without a route has been redirected, and ends at the cache here.
    pub fn open_routed(&mut self, incoming: Incoming, route: Option<SourceRoute>) -> Outcome {
        if let Some(mut request) = self.request_from_peer(incoming)? {
            (request.is_routed, request.ending.brokers) = (true, 0);
            request.strategies.extend(route.map(strategy::along_route));
            let searches_here = request.query.first;
            self.insert(request.asker.id, request, searches_here);
        }
        Ok(())
    }

    fn request_from_peer(&mut self, incoming: Incoming) -> Result<Option<PendingRequest>, Close> {
        let asker = incoming.asker;
        self.overlay.count_traffic(asker.connection, |traffic| traffic.requests_received += 1);
        if self.requests.pending.contains(asker.id) {
            // It has looped, which it can only while brokers disagree about the tree.
            self.refuse(asker, Incomplete::OverlayChanged);
            return Ok(None);
        }
        self.new_request(incoming).map(Some)
    }

    fn new_request(
        &self,
        Incoming { asker, query, scope, answered, notes }: Incoming,
    ) -> Result<PendingRequest, Close> {
        let filter = parse_peer_filter(&query.filter)?;
        let request = PendingRequest::new(asker, query, filter, scope, self.context.now.moment);
        Ok(PendingRequest { sent: answered.into_iter().collect(), notes, ..request })
    }

    fn insert(&mut self, id: RequestId, mut request: PendingRequest, searches_here: bool) {
        let (asker, now) = (request.asker, self.context.now.moment);
        let clients = if asker.is_local { 1 } else { CLIENTS_PER_LINK };
        let limit = self.context.settings.limits.client.requests.saturating_mul(clients);
        if self.requests.pending.count_of(asker.connection) >= limit {
            let reason = format!("{limit} requests are open already (limits.requests)");
            let reason = self.transport.refuse(now, asker.connection, Refusal::Limit, reason);
            return self.refuse(asker, Incomplete::Refused(reason));
        }
        if let Err(reason) =
            self.transport.check_quota(self.context, asker.connection, Quota::Requests, 1)
        {
            return self.refuse(asker, Incomplete::Refused(reason));
        }
        request.user = self.transport.shared_user(asker.connection);
        self.transport.take_quota(request.user.as_deref(), Quota::Requests, 1);
        // A small request need not wait for a turn, however many large ones have spent the budget.
        self.context.budgets.requests.add(SMALL_REQUEST_STEPS);
        self.requests.tally.lookups += u64::from(searches_here && !request.query.fills);
        if searches_here && request.query.first {
            let holder = self.cache.redirect(&request.query.filter, request.notes);
            request.redirect = holder.filter(|&link| link != asker.connection);
        }
        self.requests.pending.insert(id, request);
        if searches_here {
            self.search_here(id);
        }
    }

    /// Asks everybody again, for an ordered answer. This is how an answer goes on once it has too many
    /// runs of ids to remember more.
    pub(super) fn restart_in_order(&mut self, id: RequestId) -> Step {
        let Some(mut request) = self.cancel(id) else { return Step::Wait };
        request.branches.clear();
        request.continue_in_order();
        request.plan.iter_mut().for_each(|plan| plan.restart());
        (request.local, request.tree) = (Default::default(), self.overlay.tree().digest());
        request.strategies = [strategy::along_tree(request.query.reach)].into();
        // Under a new id, so that what is still on its way for the old one is ignored.
        self.transport.take_quota(request.user.as_deref(), Quota::Requests, 1);
        let id = RequestId(self.context.random.random());
        self.requests.pending.insert(id, request);
        self.search_here(id);
        Step::Wait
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
        self.transport.return_quota(request.user.as_deref(), Quota::Requests, 1);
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
        let Asker { connection, id, .. } = request.asker;
        if let Some(plan) = request.plan.take() {
            let is_satisfied = request.remaining == 0 && request.merge.is_none();
            request.ending.incomplete =
                plan.conclude(request.ending.incomplete).filter(|_| !is_satisfied);
            if let Some(record) = self.transport.record(connection) {
                self.delivery_mut().report_out_of_reach(record);
            }
        }
        incomplete.into_iter().for_each(|reason| request.mark_incomplete(reason));
        if let Some(Incomplete::Missing(what)) = &request.ending.incomplete
            && !self.transport.supports(connection, Capabilities::COVERAGE)
        {
            request.ending.incomplete = Some(Incomplete::Refused(what.clone()));
        }
        let is_for_client =
            self.transport.record(connection).is_some() && !self.transport.is_consumer(connection);
        self.requests.incomplete_answers +=
            u64::from(is_for_client && request.ending.incomplete.is_some());
        let end = Request::End(id, request.ending);
        match request.query.joins_live {
            true => self.delivery_mut().send_after_items(connection, end.into()),
            false => self.transport.send_in(Lane::Answers, connection, end),
        }
    }

    /// Cancels the requests that a connection asked. Those that it was answering go on without it.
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
        for id in overdue {
            match self.requests.pending.get(id).is_some_and(|request| request.wait.is_some()) {
                true => self.requests.stop_searching(id),
                false => self.end(id, Some(Incomplete::TimedOut)),
            }
        }
        self.end_expired_waits();
    }
}
