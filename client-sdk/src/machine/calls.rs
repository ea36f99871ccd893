//! The machine's side of the app's calls: publishing, subscribing, requesting and status.

use std::ops::Range;
use std::task::Poll;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{
    CloseCode, Ending, Extension, Forget, FromClient, Paging, Query, StoreChange, Welcome,
};
use eddy_protocol::{ItemId, Moment, Now, RequestId, SubscriptionId, Timestamp};

use super::history::History;
use super::inbox::{Inbox, Stage};
use super::requests::check_paging;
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

    /// The names of the brokers that the client's broker cannot reach, and expects back.
    pub fn out_of_reach(&self) -> &[String] {
        &self.requests.out_of_reach
    }

    /// How many connections it has opened.
    pub fn connections(&self) -> u64 {
        self.generation.attempt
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
    pub(super) fn wait<T>(&self) -> Poll<Result<T>> {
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

    /// Starts a subscription. With a query, it begins with the past items that the query finds. With
    /// `until`, it leaves out what is published from then on, and ends once that time has passed.
    pub fn subscribe(
        &mut self,
        filter: &Filter,
        history: Option<Query>,
        until: Option<Timestamp>,
        now: Now,
    ) -> Poll<Result<SubscriptionId>> {
        let text = std::task::ready!(self.checked_text(filter))?;
        check_paging(&Paging { until, ..Paging::default() }, &self.outbox)
            .map_err(Error::Refused)?;
        let inbox = self.subscriptions.open(filter.clone(), now.moment);
        inbox.until = until;
        inbox.history = history.map(|query| {
            let query = Query { filter: text.clone(), ..query };
            Box::new(History::new(query, &self.options, &self.outbox, now))
        });
        let id = inbox.id;
        until.into_iter().for_each(|until| self.end_times.insert(id, until, now));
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

    /// Requests a subscription's history, or the rest of it, if that is due.
    pub(super) fn ask_history(&mut self, id: SubscriptionId) {
        if matches!(self.state, State::Open) {
            let new_id = || self.requests.new_id();
            self.subscriptions.ask_history(id, new_id, self.outbox.heard_at, &mut self.outbox);
        }
    }

    /// Ready once the whole overlay knows of a subscription, and its history has arrived or has
    /// filled its buffer. Gives the number of items of the history that have arrived by then.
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
        match self.next_event(id) {
            Some(event) => Poll::Ready(Some(event)),
            None => self.poll_end(id),
        }
    }

    #[inline]
    fn next_event(&mut self, id: SubscriptionId) -> Option<Event> {
        self.subscriptions.get_mut(id)?.next_event(&mut self.outbox)
    }

    /// The app has read all that a subscription has for it. This asks for more, or ends the stream.
    fn poll_end(&mut self, id: SubscriptionId) -> Poll<Option<Event>> {
        let Some(inbox) = self.subscriptions.get_mut(id) else { return Poll::Ready(None) };
        let is_in_history = inbox.is_in_history();
        if matches!(self.state, State::Open) && !is_in_history {
            self.end_times.advance(id, inbox.arrivals, &mut self.pending_calls, &mut self.outbox);
        }
        if matches!(inbox.stage, Stage::Rejected(_)) || self.end_times.is_over(id) {
            return Poll::Ready(None);
        }
        if let State::Closed(reason) = &self.state {
            let is_unreported =
                reason.code != CloseCode::Goodbye && !std::mem::replace(&mut inbox.has_ended, true);
            return Poll::Ready(is_unreported.then(|| Event::Gap(Gap::Closed(reason.clone()))));
        }
        if !is_in_history {
            return Poll::Pending;
        }
        // Where the history cannot continue, this queues its gap.
        self.ask_history(id);
        self.next_event(id).map_or(Poll::Pending, |gap| Poll::Ready(Some(gap)))
    }

    /// Whether a subscription has yet to yield some of its history, or to learn that it has no more.
    pub fn is_in_history(&self, id: SubscriptionId) -> bool {
        self.subscriptions.get(id).is_some_and(Inbox::is_in_history)
    }

    /// As [`poll_event`](Self::poll_event), but `None` at the end of the subscription's history.
    pub fn poll_past_event(&mut self, id: SubscriptionId) -> Poll<Option<Event>> {
        if self.is_in_history(id) { self.poll_event(id) } else { Poll::Ready(None) }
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
        self.end_times.remove(id, &mut self.pending_calls);
        self.subscriptions.remove(id, &mut self.outbox);
        self.outbox.send_if_welcomed(FromClient::Unsubscribe(id));
    }

    /// Starts a request, which ends as incomplete if it is still open at `deadline`. A first request may be
    /// carried for the times in `wait`, which start now.
    pub fn request(
        &mut self,
        filter: &Filter,
        query: Query,
        paging: Paging,
        deadline: Option<Moment>,
        wait: Option<Range<Moment>>,
    ) -> Poll<Result<RequestId>> {
        let query = Query { filter: std::task::ready!(self.checked_text(filter))?, ..query };
        check_paging(&paging, &self.outbox).map_err(Error::Refused)?;
        Poll::Ready(Ok(self.requests.open((query, paging), (deadline, wait), &mut self.outbox)))
    }

    /// The next item that answers a request, or how it ended.
    pub fn poll_response(&mut self, id: RequestId) -> Poll<Result<Delivery, Ending>> {
        self.requests.poll_next(id, &mut self.outbox)
    }

    /// The names of the brokers that were out of reach when a request ended.
    pub fn out_of_reach_at_end(&self, id: RequestId) -> &[String] {
        self.requests.out_of_reach_at_end(id)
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
        std::task::ready!(self.poll_open())?;
        let frame = |number| FromClient::ChangeStores(number, change.clone()).into();
        Poll::Ready(Ok(self.pending_calls.ask_once(frame, &mut self.outbox)))
    }

    /// Asks the overlay to stop expecting a broker, or only the items of it that stores lack. It is
    /// collected as [`change_stores`](Self::change_stores) is.
    pub fn forget(&mut self, name: &str, is_for_holes: bool) -> Poll<Result<u64>> {
        std::task::ready!(self.poll_open())?;
        self.outbox.check_coverage("forget").map_err(Error::Refused)?;
        let forget = Forget { name: name.into(), is_for_holes, age: Duration::ZERO };
        let frame = |number| Extension::Forget(number, forget).into();
        Poll::Ready(Ok(self.pending_calls.ask_once(frame, &mut self.outbox)))
    }

    fn poll_open(&self) -> Poll<Result<()>> {
        std::task::ready!(self.welcome())?;
        if matches!(self.state, State::Open) { Poll::Ready(Ok(())) } else { Poll::Pending }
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
