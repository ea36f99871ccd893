//! The life of a request: opening it, what its asker and its branches say, and the ways it ends.

use std::collections::VecDeque;

use eddy_filter::Filter;
use eddy_protocol::frame::{Ending, Incomplete, Query, Request, Responses};
use eddy_protocol::{IdRun, Refusal, RequestId};
use rand::RngExt;

use super::subscribe::peer_filter;
use super::{Outcome, violation};
use crate::core::connections::Lane;
use crate::core::pending_requests::{Asker, BranchId, Onward, PendingRequest, Stage};
use crate::core::{ConnectionId, Core};

/// A link carries the requests of many clients, so it may have this many times as many open.
const CLIENTS_PER_LINK: usize = 64;

impl Core {
    pub(super) fn dispatch_request(
        &mut self,
        from: ConnectionId,
        is_client: bool,
        frame: Request,
    ) -> Outcome {
        let asker = |id| Asker { connection: from, id, is_client };
        match frame {
            Request::Ask(id, query) if is_client => self.ask(asker(id), query)?,
            Request::Forward { id, query, tree, answered } if !is_client => {
                self.take_over(asker(id), query, tree, answered, Onward::Tree)?;
            }
            Request::Seek { id, query, errand, answered } if !is_client => {
                self.take_over(asker(id), query, 0, answered, Onward::Errand(*errand))?;
            }
            Request::Respond(id, responses) if !is_client => {
                if let Some(link) = self.links.get_mut(from) {
                    link.traffic.responses_received += responses.items.len() as u64;
                }
                self.receive_responses((from, id), &responses)?;
            }
            Request::End(id, ending) if !is_client => self.end_branch((from, id), &ending),
            Request::Credit(id, bytes) => {
                if let Some(id) = self.requests.find(from, id)
                    && let Some(request) = self.requests.get_mut(id)
                {
                    request.window.refund(bytes);
                    self.requests.wake(id);
                }
            }
            Request::Cancel(id) => {
                if let Some(id) = self.requests.find(from, id) {
                    self.cancel_request(id);
                }
            }
            Request::Unknown => {}
            _ => return Err(violation("that request frame does not belong on this connection")),
        }
        Ok(())
    }

    fn ask(&mut self, asker: Asker, query: Query) -> Outcome {
        if self.requests.find(asker.connection, asker.id).is_some() {
            return Err(violation(format!("request {} is open already", asker.id)));
        }
        match self.permitted_filter(asker.connection, &query.filter) {
            Ok(filter) => {
                self.demand.count(&query.filter, self.now.moment);
                let query = Query { filter: filter.text().into(), fills: false, ..query };
                self.ask_for_client(asker, query, filter);
            }
            Err(reason) => self.refuse_request(asker, Incomplete::Refused(reason)),
        }
        Ok(())
    }

    fn ask_for_client(&mut self, asker: Asker, mut query: Query, filter: Filter) {
        self.refresh_tree();
        query.reach.get_or_insert(self.settings.cache.request);
        let stores = self.advertisements.overlapping(&filter);
        self.note_demand(&stores, query.first);
        let onward = stores.into_iter().map(Onward::Store).chain([Onward::Tree]).collect();
        self.ask_along(asker.connection, asker.id, query, filter, onward);
    }

    /// Opens a request for one of this broker's own clients or stores, with the places that it is to go.
    pub(super) fn ask_along(
        &mut self,
        connection: ConnectionId,
        id: RequestId,
        query: Query,
        filter: Filter,
        onward: VecDeque<Onward>,
    ) {
        let (asker, tree) =
            (Asker { connection, id, is_client: true }, self.overlay.tree().digest());
        let request =
            PendingRequest::new(asker, query, filter, tree, self.cache.scan(), self.now.moment);
        let id = RequestId(self.random.random());
        let stage = if request.query.fills { Stage::Relaying } else { request.stage };
        self.open_request(id, PendingRequest { onward, stage, ..request });
    }

    /// Opens a request that another broker has passed on.
    fn take_over(
        &mut self,
        asker: Asker,
        query: Query,
        tree: u64,
        answered: Vec<IdRun>,
        onward: Onward,
    ) -> Outcome {
        self.links
            .get_mut(asker.connection)
            .into_iter()
            .for_each(|link| link.traffic.requests_received += 1);
        if self.requests.contains(asker.id) {
            // It has come round, which it can only while brokers disagree about the tree.
            self.refuse_request(asker, Incomplete::OverlayChanged);
            return Ok(());
        }
        let filter = peer_filter(&query.filter)?;
        let mut request =
            PendingRequest::new(asker, query, filter, tree, self.cache.scan(), self.now.moment);
        if let Onward::Errand(_) = onward {
            request.is_errand = true;
            request.ending.brokers = 0;
            // On the way to a store, caches answer only a first request.
            if !request.query.first {
                request.stage = Stage::Relaying;
            }
        }
        let (sent, onward) = (answered.into_iter().collect(), [onward].into());
        self.open_request(asker.id, PendingRequest { sent, onward, ..request });
        Ok(())
    }

    fn open_request(&mut self, id: RequestId, request: PendingRequest) {
        let asker = request.asker;
        let clients = if asker.is_client { 1 } else { CLIENTS_PER_LINK };
        let limit = self.settings.limits.client.requests.saturating_mul(clients);
        if self.requests.count_of(asker.connection) >= limit {
            let reason = format!("{limit} requests are open already (limits.requests)");
            let reason = self.refuse(asker.connection, Refusal::Limit, reason);
            return self.refuse_request(asker, Incomplete::Refused(reason));
        }
        self.requests.insert(id, request);
    }

    fn refuse_request(&mut self, asker: Asker, reason: Incomplete) {
        let ending = Ending { incomplete: Some(reason), brokers: 0 };
        self.connections.send(asker.connection, Request::End(asker.id, ending));
    }

    /// Responses cross a cancellation on the wire, so those for no known request are no fault.
    pub(super) fn receive_responses(&mut self, from: BranchId, responses: &Responses) -> Outcome {
        for id in self.requests.answered_by(from) {
            let Some(request) = self.requests.get_mut(id) else { continue };
            let Some(branch) = request.branches.get_mut(&from) else { continue };
            if !branch.window.is_open() {
                return Err(violation("responses were sent without credit"));
            }
            branch.window.spend(responses.items.cost());
            request.inbox.push_back((from, responses.clone()));
            self.requests.wake(id);
        }
        Ok(())
    }

    pub(super) fn end_branch(&mut self, branch: BranchId, ending: &Ending) {
        for id in self.requests.answered_by(branch) {
            self.requests.leave_branch(id, branch);
            let Some(request) = self.requests.get_mut(id) else { continue };
            request.ending.brokers = request.ending.brokers.saturating_add(ending.brokers);
            ending.incomplete.iter().for_each(|reason| request.mark_incomplete(reason.clone()));
            self.requests.wake(id);
        }
    }

    /// Frees a request here, and on every branch that is still answering it and no other.
    fn cancel_request(&mut self, id: RequestId) -> Option<PendingRequest> {
        let request = self.requests.remove(id)?;
        for &(link, branch) in request.branches.keys() {
            if self.requests.leave_branch(id, (link, branch)) {
                // The same lane as the request, which it must not overtake.
                self.connections.send_in(Lane::Live, link, Request::Cancel(branch));
            }
        }
        Some(request)
    }

    /// Ends a request, behind the responses that are queued for its asker.
    pub(super) fn end_request(&mut self, id: RequestId, incomplete: Option<Incomplete>) {
        if let Some(mut request) = self.cancel_request(id) {
            incomplete.into_iter().for_each(|reason| request.mark_incomplete(reason));
            let Asker { connection, id, .. } = request.asker;
            let end = Request::End(id, request.ending);
            match request.query.joins_live {
                true => self.send_after_items(connection, end.into()),
                false => self.connections.send_in(Lane::Answers, connection, end),
            }
        }
    }

    /// A connection has gone: its own requests are cancelled, and those that it served go on
    /// without it.
    pub(super) fn abandon_requests(&mut self, connection: ConnectionId) {
        for id in self.requests.asked_by(connection) {
            self.cancel_request(id);
        }
        let lost = Ending { incomplete: Some(Incomplete::ConnectionLost), brokers: 0 };
        self.requests
            .branches_on(connection)
            .into_iter()
            .for_each(|branch| self.end_branch(branch, &lost));
    }

    /// Only the client's own broker keeps time, and only while the overlay is what it waits for.
    /// Further on, silence may just mean a slow reader.
    pub(super) fn time_out_requests(&mut self) {
        let horizon = self.now.moment - self.settings.request.timeout;
        let overdue = self.requests.matching(|request| {
            request.asker.is_client && request.is_waiting() && request.last_progress <= horizon
        });
        overdue.into_iter().for_each(|id| self.end_request(id, Some(Incomplete::TimedOut)));
    }
}
