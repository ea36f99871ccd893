//! A client's first request while it is carried. It stays in the pending table until the `carrying`
//! subsystem brings an answer, or its time is up.

use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{
    Incomplete, Paging, PathNotes, Query, Question, Responses, Scope, SourceRoute,
};
use eddy_protocol::{Moment, RequestId};

use super::{Asker, Incoming, Requests, RequestsMut, Strategies, strategy};

#[derive(Clone, Copy)]
pub struct Wait {
    pub until: Moment,
    /// Whether the client asked for it. Otherwise `routing.algorithm` did, and `request.timeout` is its length.
    pub is_explicit: bool,
    state: State,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// It is asking the caches and stores within reach.
    Searching,
    Due,
    Carried,
}

impl Wait {
    pub fn new(now: Moment, length: Duration, is_explicit: bool) -> Self {
        Self { until: now + length, is_explicit, state: State::Searching }
    }

    /// Whether it is time to have the request carried.
    pub(super) fn is_due(&self, has_asked_all: bool) -> bool {
        self.state == State::Due || self.state == State::Searching && has_asked_all
    }
}

impl Requests {
    /// Marks a request as carried, and returns what it asks for and how long it waits.
    pub fn begin_carrying(&mut self, id: RequestId) -> Option<(Question, Filter, Wait)> {
        let request = self.pending.get_mut(id)?;
        let (wait, Query { filter, since, .. }) = (request.wait.as_mut()?, request.query.clone());
        wait.state = State::Carried;
        let until = request.scope.as_ref().and_then(|scope| scope.paging.until);
        Some((Question { filter, since, until }, request.filter.clone(), *wait))
    }

    /// Whether a client still waits for a request's answer.
    pub fn is_awaited(&self, id: RequestId) -> bool {
        self.pending.get(id).is_some_and(|request| request.remaining > 0)
    }

    /// Has a request carried although somebody within reach has yet to answer it.
    pub(super) fn stop_searching(&mut self, id: RequestId) {
        self.make_due_if(id, State::Searching);
    }

    /// Has a request carried anew, since its bundle has expired before its own wait is over.
    pub fn carry_again(&mut self, id: RequestId) {
        self.make_due_if(id, State::Carried);
    }

    fn make_due_if(&mut self, id: RequestId, present: State) {
        let wait = self.pending.get_mut(id).and_then(|request| request.wait.as_mut());
        if let Some(wait) = wait.filter(|wait| wait.state == present) {
            wait.state = State::Due;
            self.pending.wake(id);
        }
    }
}

impl RequestsMut<'_> {
    /// Gives a client the item that has been carried back.
    pub fn answer_carried(&mut self, id: RequestId, responses: Responses) {
        let request = self.requests.pending.get_mut(id);
        if request
            .zip(responses.items.first())
            .is_some_and(|(request, item)| request.admit(item.id))
        {
            self.respond(id, responses);
            self.requests.pending.wake(id);
        }
    }

    pub(super) fn end_expired_waits(&mut self) {
        let now = self.context.now.moment;
        let expired = self
            .requests
            .pending
            .matching(|one| one.remaining > 0 && one.wait.is_some_and(|wait| wait.until <= now));
        for id in expired {
            let Some(request) = self.requests.pending.get_mut(id) else { continue };
            let what = match request.wait.is_some_and(|wait| wait.is_explicit) {
                true => "no answer came back in the time that it was to wait",
                false => {
                    "no answer came back within request.timeout, and this broker's routing.algorithm cannot tell whether there is one"
                }
            };
            (request.plan, request.ending.incomplete) = (None, None);
            self.end(id, Some(Incomplete::Missing(what.into())));
        }
    }

    /// Asks the cache here for an answer to a carried request, and then the stores here.
    pub fn look_up(&mut self, asker: Asker, question: &Question, filter: &Filter) {
        let mut stores = self.requests.advertisements.overlapping(filter);
        stores.retain(|store| self.requests.local_stores.contains_key(store));
        let to_store = |store| strategy::along_route(SourceRoute { route: Vec::new(), store });
        let strategies = Strategies::from_iter(
            [strategy::here()].into_iter().chain(stores.into_iter().map(to_store)),
        );
        let Question { filter, since, until } = question.clone();
        let query = Query { filter, since, first: true, ..Query::default() };
        let scope =
            Some(Scope { paging: Paging { until, ..Paging::default() }, ..Scope::default() });
        self.requests.tally.lookups += 1;
        self.open_own(
            Incoming { asker, query, scope, answered: Vec::new(), notes: PathNotes::default() },
            strategies,
        );
    }
}
