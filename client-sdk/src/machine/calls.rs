//! The machine's side of the app's calls: publishing, subscribing, requesting and status.

use std::task::Poll;

use eddy_filter::Filter;
use eddy_protocol::frame::{
    CloseCode, Ending, FromClient, Incomplete, Query, StoreChange, Welcome,
};
use eddy_protocol::{ItemId, Moment, RequestId, SubscriptionId, Timestamp};

use super::history::History;
use super::{Machine, State, Wake};
use crate::{ConnectionEvent, Delivery, Error, Event, Gap, Item, Result};

impl Machine {
    /// The last broker's welcome, which has its limits. It is `Pending` before the first, and an
    /// error once the client is closing or has ended.
    #[inline]
    pub(super) fn welcome(&self) -> Poll<Result<&Welcome>> {
        match (&self.state, &self.leaving, &self.welcome) {
            (State::Closed(reason), ..) | (_, Some(reason), _) => {
                Poll::Ready(Err(Error::Closed(reason.clone())))
            }
            (.., Some(welcome)) => Poll::Ready(Ok(welcome)),
            (.., None) => Poll::Pending,
        }
    }

    /// The name of the broker that the client is at, or was last at.
    pub fn broker_name(&self) -> &str {
        self.welcome.as_ref().map_or("", |welcome| &welcome.name)
    }

    /// How many connection events there have been.
    pub fn connection_events(&self) -> u64 {
        self.events.count()
    }

    /// The connection event numbered `number`, which is then advanced. `None` once the client has
    /// ended and there are no more.
    pub fn poll_connection_event(&self, number: &mut u64) -> Poll<Option<ConnectionEvent>> {
        match self.events.read(number) {
            None if !matches!(self.state, State::Closed(_)) => Poll::Pending,
            event => Poll::Ready(event),
        }
    }

    /// `Pending`, unless the client has ended and so there is nothing to wait for.
    fn wait<T>(&self) -> Poll<Result<T>> {
        match &self.state {
            State::Closed(reason) => Poll::Ready(Err(Error::Closed(reason.clone()))),
            _ => Poll::Pending,
        }
    }

    /// Queues an item, if there is room.
    #[inline]
    pub fn publish(&mut self, item: &Item, now: Timestamp) -> Poll<Result<ItemId>> {
        let limits = std::task::ready!(self.welcome())?.limits;
        if let Some(reason) = self.publisher.refusal() {
            return Poll::Ready(Err(Error::Refused(reason.clone())));
        }
        let was_idle = self.publisher.is_idle();
        let id = std::task::ready!(self.publisher.push(item, &limits, now))?;
        if was_idle {
            self.outbox.wake(Wake::Driver);
        }
        Poll::Ready(Ok(id))
    }

    /// The sequence number of the last item that was published.
    pub fn published(&self) -> u64 {
        self.publisher.last_sequence()
    }

    /// How many items brokers have accepted.
    pub fn acknowledged(&self) -> u64 {
        self.publisher.accepted()
    }

    /// Ready once the items up to `sequence` are acknowledged.
    pub fn poll_flush(&mut self, sequence: u64) -> Poll<Result<()>> {
        if self.publisher.acknowledged() < sequence {
            return self.wait();
        }
        Poll::Ready(self.publisher.take_refusal().map(Error::Refused).map_or(Ok(()), Err))
    }

    /// Starts a subscription. With a query, it begins with the past items that the query finds.
    pub fn subscribe(
        &mut self,
        filter: &Filter,
        history: Option<Query>,
        now: Moment,
    ) -> Poll<Result<SubscriptionId>> {
        let text = std::task::ready!(self.checked_text(filter))?;
        let history = history.map(|query| {
            let query = Query { filter: text.clone(), joins_live: true, ..query };
            Box::new(History::new(query, self.options.history_bytes))
        });
        let id = self.subscriptions.open(filter.clone(), history, now);
        self.outbox.send_if_welcomed(FromClient::Subscribe { id, filter: text });
        Poll::Ready(Ok(id))
    }

    /// A filter's text, if it is not too long for a frame. The broker checks the rest.
    fn checked_text(&self, filter: &Filter) -> Poll<Result<String>> {
        let limits = std::task::ready!(self.welcome())?.limits;
        if filter.text().len() > limits.filter_bytes {
            Filter::parse_with(filter.text(), limits.filter())?;
        }
        Poll::Ready(Ok(filter.text().into()))
    }

    pub(super) fn confirm_subscription(&mut self, id: SubscriptionId) {
        // The history is requested only once the subscription is live, so that any item too new for
        // the request is sure to arrive live.
        if let Some(history) = self.subscriptions.confirm(id, &mut self.outbox) {
            let query = history.query.clone();
            history.request = Some(self.requests.open(query, Some(id), None, &mut self.outbox));
        }
    }

    /// If the request is for a history, moves its responses there. When the request ends, queues
    /// the history ahead of the live items.
    pub(super) fn collect_history(&mut self, request: RequestId) {
        let Some(id) = self.requests.subscription_of(request) else { return };
        let Some(history) = self.subscriptions.history_mut(id) else { return };
        while let Poll::Ready(next) = self.requests.poll_next(request, &mut self.outbox) {
            match next {
                Ok(item) => history.hold(item),
                Err(ending) => return self.finish_history(id, ending.incomplete),
            }
        }
        if history.is_over_limit() {
            self.abandon_history(id);
        }
    }

    pub(super) fn abandon_history(&mut self, id: SubscriptionId) {
        self.finish_history(id, Some(Incomplete::TooMuchHistory));
    }

    fn finish_history(&mut self, id: SubscriptionId, incomplete: Option<Incomplete>) {
        if let Some(request) = self.subscriptions.join_history(id, incomplete, &mut self.outbox) {
            self.cancel(request);
        }
    }

    /// Ready once the whole overlay knows of a subscription and its history has arrived. Gives the
    /// number of items in the history.
    pub fn poll_subscribed(&self, id: SubscriptionId) -> Poll<Result<usize>> {
        match self.subscriptions.outcome(id) {
            Some(outcome) => Poll::Ready(outcome.map_err(Error::Refused)),
            None => self.wait(),
        }
    }

    /// The next event of a subscription, or `None` at its end.
    #[inline]
    pub fn poll_event(&mut self, id: SubscriptionId) -> Poll<Option<Event>> {
        if self.is_detached() {
            return Poll::Ready(None);
        }
        match (self.subscriptions.next_event(id, &mut self.outbox), &self.state) {
            (Some(event), _) => Poll::Ready(Some(event)),
            (None, _) if self.subscriptions.is_rejected(id) => Poll::Ready(None),
            (None, State::Closed(reason)) => {
                let is_unreported =
                    reason.code != CloseCode::Goodbye && self.subscriptions.take_end(id);
                Poll::Ready(is_unreported.then(|| Event::Gap(Gap::Closed(reason.clone()))))
            }
            (None, _) => Poll::Pending,
        }
    }

    /// Once the app has called `detach`, unread events go into the token and are not yielded.
    #[inline]
    fn is_detached(&self) -> bool {
        self.leaving.as_ref().is_some_and(|reason| reason.code == CloseCode::Detached)
    }

    /// Ends a subscription, and drops what it has not yielded.
    pub fn unsubscribe(&mut self, id: SubscriptionId) {
        if self.is_detached() {
            return;
        }
        if let Some(request) = self.subscriptions.history_mut(id).and_then(|past| past.request) {
            self.cancel(request);
        }
        self.subscriptions.remove(id, &mut self.outbox);
        self.outbox.send_if_welcomed(FromClient::Unsubscribe(id));
    }

    /// Starts a request, which ends as incomplete if it is still open at `deadline`.
    pub fn request(
        &mut self,
        filter: &Filter,
        query: Query,
        deadline: Option<Moment>,
    ) -> Poll<Result<RequestId>> {
        let query = Query { filter: std::task::ready!(self.checked_text(filter))?, ..query };
        Poll::Ready(Ok(self.requests.open(query, None, deadline, &mut self.outbox)))
    }

    /// The next item that answers a request, or how it ended.
    pub fn poll_response(&mut self, id: RequestId) -> Poll<Result<Delivery, Ending>> {
        self.requests.poll_next(id, &mut self.outbox)
    }

    /// Forgets a request, and cancels it if it is still open.
    pub fn cancel(&mut self, id: RequestId) {
        self.requests.remove(id, &mut self.outbox);
    }

    /// Asks for the broker's status, and returns the number to collect it by.
    pub fn ask_status(&mut self) -> Poll<Result<u64>> {
        std::task::ready!(self.welcome())?;
        Poll::Ready(Ok(self.pending_calls.ask_status(&mut self.outbox)))
    }

    /// Asks the broker for an echo, and returns the number to collect it by.
    pub fn ask_echo(&mut self) -> Poll<Result<u64>> {
        std::task::ready!(self.welcome())?;
        Poll::Ready(Ok(self.pending_calls.ask(FromClient::Echo, &mut self.outbox)))
    }

    /// Asks for the broker's request rates, and returns the number to collect them by.
    pub fn ask_demand(&mut self) -> Poll<Result<u64>> {
        std::task::ready!(self.welcome())?;
        Poll::Ready(Ok(self.pending_calls.ask(FromClient::Demand, &mut self.outbox)))
    }

    /// Asks the broker to change its stores, and returns the number to collect the answer by. It is
    /// `Pending` while there is no connection.
    pub fn change_stores(&mut self, change: &StoreChange) -> Poll<Result<u64>> {
        std::task::ready!(self.welcome())?;
        match self.state {
            State::Open => {
                Poll::Ready(Ok(self.pending_calls.change_stores(change.clone(), &mut self.outbox)))
            }
            _ => Poll::Pending,
        }
    }

    /// The answer to a status, echo, demand or store call, once it has come.
    pub fn poll_answer(&self, number: u64) -> Poll<Result<String>> {
        self.pending_calls.get(number).cloned().map_or_else(|| self.wait(), Poll::Ready)
    }

    /// Forgets a call, whether its answer has come or not.
    pub fn forget_answer(&mut self, number: u64) {
        self.pending_calls.forget(number);
    }
}
