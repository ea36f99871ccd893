//! The machine's side of the app's calls: publishing, subscribing, requesting and status.

use std::ops::Range;
use std::task::Poll;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{
    CloseCode, Command, Ending, Extension, Forget, FromApp, FromClient, Paging, Query, Reply,
    StoreChange, Welcome,
};
use eddy_protocol::{ItemId, Limits, Moment, Now, RequestId, SubscriptionId, Timestamp, latest};

use super::history::History;
use super::inbox::{Inbox, Stage};
use super::latest_keys::LatestKeys;
use super::requests::check_paging;
use super::{Machine, State, Wake};
use crate::token::SavedKeys;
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

    /// The limits for what is published. A client that has yet to reach a broker assumes the default ones, if it may.
    #[inline]
    pub(super) fn limits(&self) -> Poll<Result<Limits>> {
        match self.welcome() {
            Poll::Pending if self.options.is_background => Poll::Ready(Ok(Limits::default())),
            welcome => welcome.map_ok(|welcome| welcome.limits),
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

    /// The number of the first connection event for a new watcher. It gets all of them until the first connection.
    pub fn connection_events(&self) -> u64 {
        if self.has_connected { self.events.count() } else { 0 }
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
        let limits = std::task::ready!(self.limits())?;
        if self.outbox.is_some() {
            return self.push_to_outbox(item, &limits, now);
        } else if let Some(reason) = self.publisher.refusal() {
            return Poll::Ready(Err(Error::Refused(reason.clone())));
        }
        let was_idle = self.publisher.is_idle();
        let Poll::Ready(id) = self.publisher.push(item, &limits, now)? else {
            self.require_prompt_acks();
            return Poll::Pending;
        };
        if was_idle {
            self.output.wake(Wake::Driver);
        }
        Poll::Ready(Ok(id))
    }

    /// The sequence number of the last item that was published.
    pub fn published(&self) -> u64 {
        self.outbox.as_ref().map_or(self.publisher.last_sequence(), |outbox| outbox.last_sequence())
    }

    /// How many jobs the app has acknowledged or given back.
    pub fn verdicts(&self) -> u64 {
        self.members.verdicts
    }

    /// Ready once the groups' homes have confirmed the first so many of those.
    pub fn poll_confirmed(&self, verdicts: u64) -> Poll<Result<()>> {
        if self.members.are_confirmed(verdicts) { Poll::Ready(Ok(())) } else { self.wait() }
    }

    /// How many items brokers have accepted.
    pub fn acknowledged(&self) -> u64 {
        self.publisher.accepted()
    }

    /// Whether the items up to `sequence` are acknowledged or refused. Unlike a flush, asking does not hurry the broker.
    pub fn is_answered(&self, sequence: u64) -> bool {
        self.publisher.acknowledged() >= sequence
    }

    /// Ready once the items up to `sequence` are acknowledged.
    pub fn poll_flush(&mut self, sequence: u64) -> Poll<Result<()>> {
        if !self.is_answered(sequence) {
            self.require_prompt_acks();
            return self.wait();
        }
        Poll::Ready(self.take_refusal())
    }

    /// Ready once all that the app has published and acknowledged is safe, or the client has ended before it was.
    pub fn poll_closed(&mut self) -> Poll<Result<()>> {
        let last = self.published();
        std::task::ready!(if self.outbox.is_some() {
            self.poll_saved(last)
        } else {
            self.poll_flush(last)
        })?;
        self.take_refusal()?;
        self.poll_confirmed(u64::MAX)
    }

    /// Fails if the broker has refused an item since this was last called.
    fn take_refusal(&mut self) -> Result<()> {
        let advice = if self.outbox.is_some() {
            "; the outbox keeps what was refused in refused.jsonl"
        } else {
            ""
        };
        self.publisher.take_refusal().map_or(Ok(()), |reason| Err(Error::Refused(reason + advice)))
    }

    /// Starts a subscription that begins with the latest item of each value of `key`, and then yields only later ones.
    pub fn subscribe_latest(
        &mut self,
        filter: &Filter,
        key: &str,
        query: Query,
        now: Now,
    ) -> Poll<Result<SubscriptionId>> {
        let asked = std::task::ready!(
            self.checked_text(&latest::filter(filter, key).map_err(Error::Invalid)?)
        )?;
        self.output.check_apps("latest_by").map_err(Error::Refused)?;
        let id = std::task::ready!(self.subscribe(filter, None, None, now))?;
        let inbox = self.subscriptions.get_mut(id).expect("it was opened above");
        inbox.history = Some(Box::new(History::new(
            Query { filter: asked, ..query },
            &self.options,
            &self.output,
            now,
        )));
        inbox.keys = Some(LatestKeys::restore(SavedKeys { name: key.into(), latest: Vec::new() }));
        Poll::Ready(Ok(id))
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
        check_paging(&Paging { until, ..Paging::default() }, &self.output)
            .map_err(Error::Refused)?;
        let inbox = self.subscriptions.open(filter.clone(), now.moment);
        inbox.until = until;
        inbox.history = history.map(|query| {
            let query = Query { filter: text.clone(), ..query };
            Box::new(History::new(query, &self.options, &self.output, now))
        });
        let id = inbox.id;
        until.into_iter().for_each(|until| self.end_times.insert(id, until, now));
        self.output.send_if_welcomed(FromClient::Subscribe { id, filter: text });
        Poll::Ready(Ok(id))
    }

    /// A filter's text, if it is not too long for a frame. The broker checks the rest.
    pub(super) fn checked_text(&self, filter: &Filter) -> Poll<Result<String>> {
        let limits = std::task::ready!(self.welcome())?.limits;
        if filter.text().len() > limits.filter_bytes {
            Filter::parse_with(filter.text(), limits.filter())?;
        }
        self.output.check_filter(filter.text()).map_err(Error::Refused)?;
        Poll::Ready(Ok(filter.text().into()))
    }

    /// Requests a subscription's history, or the rest of it, if that is due.
    pub(super) fn ask_history(&mut self, id: SubscriptionId) {
        if matches!(self.state, State::Open) {
            let new_id = || self.requests.new_id();
            self.subscriptions.ask_history(id, new_id, self.output.heard_at, &mut self.output);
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
    pub(super) fn next_event(&mut self, id: SubscriptionId) -> Option<Event> {
        self.subscriptions.get_mut(id)?.next_event(&mut self.output)
    }

    /// The app has read all that a subscription has for it. This asks for more, or ends the stream.
    fn poll_end(&mut self, id: SubscriptionId) -> Poll<Option<Event>> {
        let Some(inbox) = self.subscriptions.get_mut(id) else { return Poll::Ready(None) };
        let is_in_history = inbox.is_in_history();
        if matches!(self.state, State::Open) && !is_in_history {
            self.end_times.advance(id, inbox.arrivals, &mut self.pending_calls, &mut self.output);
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
        self.subscriptions.remove(id, &mut self.output);
        for version in self.filter_changes.remove(id) {
            self.output.send_if_welcomed(FromClient::Unsubscribe(version));
        }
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
        check_paging(&paging, &self.output).map_err(Error::Refused)?;
        Poll::Ready(Ok(self.requests.open((query, paging), (deadline, wait), &mut self.output)))
    }

    /// The next item that answers a request, or how it ended.
    pub fn poll_response(&mut self, id: RequestId) -> Poll<Result<Delivery, Ending>> {
        self.requests.poll_next(id, &mut self.output)
    }

    /// The names of the brokers that were out of reach when a request ended.
    pub fn out_of_reach_at_end(&self, id: RequestId) -> &[String] {
        self.requests.out_of_reach_at_end(id)
    }

    /// Forgets a request, and cancels it if it is still open.
    pub fn cancel(&mut self, id: RequestId) {
        self.requests.remove(id, &mut self.output);
    }

    /// Asks for the broker's status, and returns the number to collect it by.
    pub fn ask_status(&mut self) -> Poll<Result<u64>> {
        std::task::ready!(self.welcome())?;
        Poll::Ready(Ok(self.pending_calls.ask_status(&mut self.output)))
    }

    /// Asks the broker for an echo, and returns the number to collect it by.
    pub fn ask_echo(&mut self) -> Poll<Result<u64>> {
        std::task::ready!(self.welcome())?;
        Poll::Ready(Ok(self.pending_calls.ask(FromClient::Echo, &mut self.output)))
    }

    /// Asks for the broker's request rates, and returns the number to collect them by.
    pub fn ask_demand(&mut self) -> Poll<Result<u64>> {
        std::task::ready!(self.welcome())?;
        Poll::Ready(Ok(self.pending_calls.ask(FromClient::Demand, &mut self.output)))
    }

    /// Asks the broker to change its stores, and returns the number to collect the answer by. It is
    /// `Pending` while there is no connection.
    pub fn change_stores(&mut self, change: &StoreChange) -> Poll<Result<u64>> {
        std::task::ready!(self.poll_open())?;
        if matches!(change, StoreChange::Add(spec) if latest::split(&spec.filter).is_some()) {
            self.output.check_apps("latest_by").map_err(Error::Refused)?;
        }
        if let StoreChange::Add(spec) = change {
            self.output.check_filter(&spec.filter).map_err(Error::Refused)?;
        }
        let frame = |number| FromClient::ChangeStores(number, change.clone()).into();
        Poll::Ready(Ok(self.pending_calls.ask_once(frame, &mut self.output)))
    }

    /// Asks the overlay to stop expecting a broker, or only the items of it that stores lack. It is
    /// collected as [`change_stores`](Self::change_stores) is.
    pub fn forget(&mut self, name: &str, is_for_holes: bool) -> Poll<Result<u64>> {
        std::task::ready!(self.poll_open())?;
        self.output.check_coverage("forget").map_err(Error::Refused)?;
        let forget = Forget { name: name.into(), is_for_holes, age: Duration::ZERO };
        let frame = |number| Extension::Forget(number, forget).into();
        Poll::Ready(Ok(self.pending_calls.ask_once(frame, &mut self.output)))
    }

    /// Sends a command, and returns the number to [collect](Self::poll_reply) its outcome by. `feature` names it for a
    /// broker that does not have it.
    pub fn command(&mut self, feature: &str, command: &Command) -> Poll<Result<u64>> {
        std::task::ready!(self.poll_open())?;
        self.output.check_apps(feature).map_err(Error::Refused)?;
        let frame = |number| FromApp::Command(number, command.clone()).into();
        Poll::Ready(Ok(self.pending_calls.ask_once(frame, &mut self.output)))
    }

    /// The outcome of a command, once it has come.
    pub fn poll_reply(&self, number: u64) -> Poll<Result<Reply>> {
        self.pending_calls.get(number).cloned().map_or_else(|| self.wait(), Poll::Ready)
    }

    fn poll_open(&self) -> Poll<Result<()>> {
        std::task::ready!(self.welcome())?;
        if matches!(self.state, State::Open) { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    /// The answer to a status, echo, demand or store call, once it has come.
    pub fn poll_answer(&self, number: u64) -> Poll<Result<String>> {
        self.poll_reply(number)
            .map_ok(|reply| if let Reply::Json(json) = reply { json } else { String::new() })
    }

    /// Forgets a call, whether its answer has come or not.
    pub fn forget_answer(&mut self, number: u64) {
        self.pending_calls.forget(number);
    }
}
