//! The life of a request: opening it, what its asker and its branches say, and the ways it ends.

use eddy_filter::Filter;
use eddy_protocol::frame::{Ending, Incomplete, Query, Request, Responses};
use eddy_protocol::{IdSet, RequestId};
use rand::RngExt;

use super::subscribe::peer_filter;
use super::{Outcome, violation};
use crate::core::connections::Lane;
use crate::core::pending_requests::{Asker, PendingRequest};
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
                if self.requests.contains(id) {
                    // It has come round, which it can only while brokers disagree about the tree.
                    self.refuse_request(asker(id), Incomplete::OverlayChanged);
                } else {
                    let filter = peer_filter(&query.filter)?;
                    self.open_request(
                        id,
                        asker(id),
                        query,
                        filter,
                        tree,
                        answered.into_iter().collect(),
                    );
                }
            }
            Request::Respond(id, responses) if !is_client => {
                self.receive_responses(from, id, responses)?
            }
            Request::End(id, ending) if !is_client => self.end_branch(id, from, ending),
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

    fn ask(&mut self, asker: Asker, mut query: Query) -> Outcome {
        if self.requests.find(asker.connection, asker.id).is_some() {
            return Err(violation(format!("request {} is open already", asker.id)));
        }
        match self.client_filter(&query.filter) {
            Ok(filter) => {
                self.refresh_tree();
                query.reach.get_or_insert(self.settings.cache.request);
                let (id, tree) = (RequestId(self.random.random()), self.overlay.tree().digest());
                self.open_request(id, asker, query, filter, tree, IdSet::default());
            }
            Err(reason) => self.refuse_request(asker, Incomplete::Refused(reason)),
        }
        Ok(())
    }

    fn open_request(
        &mut self,
        id: RequestId,
        asker: Asker,
        query: Query,
        filter: Filter,
        tree: u64,
        answered: IdSet,
    ) {
        let clients = if asker.is_client { 1 } else { CLIENTS_PER_LINK };
        let limit = self.settings.limits.client.requests.saturating_mul(clients);
        if self.requests.count_of(asker.connection) >= limit {
            let reason = format!("{limit} requests are open already (limits.requests)");
            return self.refuse_request(asker, Incomplete::Refused(reason));
        }
        let request =
            PendingRequest::new(asker, query, filter, tree, self.cache.scan(), self.now.moment);
        self.requests.insert(id, PendingRequest { sent: answered, ..request });
    }

    fn refuse_request(&mut self, asker: Asker, reason: Incomplete) {
        let ending = Ending { incomplete: Some(reason), brokers: 0 };
        self.connections.send(asker.connection, Request::End(asker.id, ending));
    }

    fn receive_responses(
        &mut self,
        from: ConnectionId,
        id: RequestId,
        responses: Responses,
    ) -> Outcome {
        if let Some(link) = self.links.get_mut(from) {
            link.traffic.responses_received += responses.items.len() as u64;
        }
        // Responses cross a cancellation on the wire, so those for no known request are no fault.
        let Some(request) = self.requests.get_mut(id) else { return Ok(()) };
        let Some(branch) = request.branches.get_mut(&from) else { return Ok(()) };
        if !branch.window.is_open() {
            return Err(violation("responses were sent without credit"));
        }
        branch.window.spend(responses.items.cost());
        request.inbox.push_back((from, responses));
        self.requests.wake(id);
        Ok(())
    }

    fn end_branch(&mut self, id: RequestId, link: ConnectionId, ending: Ending) {
        if let Some(request) = self.requests.get_mut(id)
            && request.branches.remove(&link).is_some()
        {
            request.ending.brokers = request.ending.brokers.saturating_add(ending.brokers);
            ending.incomplete.into_iter().for_each(|reason| request.mark_incomplete(reason));
            self.requests.wake(id);
        }
    }

    /// Frees a request here and on every branch that is still answering.
    fn cancel_request(&mut self, id: RequestId) -> Option<PendingRequest> {
        let request = self.requests.remove(id)?;
        for &link in request.branches.keys() {
            // The same lane as the request, which it must not overtake.
            self.connections.send_in(Lane::Live, link, Request::Cancel(id));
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
        if self.links.get_mut(connection).is_some() {
            for id in self.requests.matching(|request| request.branches.contains_key(&connection)) {
                let lost = Ending { incomplete: Some(Incomplete::ConnectionLost), brokers: 0 };
                self.end_branch(id, connection, lost);
            }
        }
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
