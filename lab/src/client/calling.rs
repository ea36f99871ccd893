//! Making each [`Call`] on the state machine, and recording it.

use std::sync::Arc;
use std::task::{Poll, ready};

use eddy_client::{Close, CloseCode, Filter, Result};
use eddy_protocol::frame::Query;

use super::record::{Failure, Published, Requested, Subscribed};
use super::{Call, Client, Context, Presence, Publication, RequestOptions};

impl Client {
    /// `Pending` if the call must be tried again later. A call that fails is recorded, and is over.
    pub(super) fn make(&mut self, call: &Call, context: &mut Context<'_>) -> Poll<()> {
        if let Err(error) = ready!(self.try_to_make(call, context)) {
            let (client, cause) = (self.number, error.to_string());
            context.record.failures.push(Failure { client, cause, is_refused_item: false });
        }
        Poll::Ready(())
    }

    fn try_to_make(&mut self, call: &Call, context: &mut Context<'_>) -> Poll<Result<()>> {
        let now = self.clock.read(context.time);
        match call {
            Call::Attach(brokers) => ready!(self.attach(brokers, context)),
            &Call::Move(broker) => ready!(self.move_to(broker, context)),
            &Call::Resume(broker) if self.presence == Presence::Detached => {
                self.options.brokers.insert(0, self.names[broker].clone());
                self.start_machine(context.time, context.random);
            }
            Call::Resume(_) => {}
            Call::Detach | Call::Leave if !self.unacknowledged.is_empty() => return Poll::Pending,
            // A token has only the subscriptions whose calls have returned.
            Call::Detach if self.unconfirmed > 0 => return Poll::Pending,
            Call::Detach => {
                self.machine.detach();
                (self.token, self.presence) = (Some(self.machine.token(now)), Presence::Detached);
                self.abandon_requests(context);
            }
            Call::Drop => {
                let reason = Close::new(CloseCode::Broken, "it dropped out");
                self.machine.handle_closed(now.moment, reason);
                self.presence = Presence::Dropped;
                self.abandon_requests(context);
            }
            Call::Leave => {
                self.machine.leave();
                self.abandon_session(context);
            }
            Call::Subscribe(filter) => return self.subscribe(filter, None, context),
            Call::History(filter) => {
                return self.subscribe(filter, Some(Query::default()), context);
            }
            Call::Unsubscribe(None) => self.unsubscribe_all(context),
            Call::Unsubscribe(Some(filter)) => {
                let recorded = &context.record.subscriptions;
                let mut own = self.subscriptions.iter().map(|&(_, index)| &recorded[index]);
                if let Some(position) = own.position(|one| one.filter.text() == filter.text()) {
                    self.unsubscribe(position, context);
                }
            }
            Call::UnsubscribeFirst => self.unsubscribe(0, context),
            Call::Publish(publication) => return self.publish(publication, context),
            Call::Request(filter, options) => return self.request(filter, *options, context),
            Call::File(call) => return self.begin_transfer(call, context),
        }
        Poll::Ready(Ok(()))
    }

    fn attach(&mut self, brokers: &[usize], context: &mut Context<'_>) -> Poll<()> {
        let before = std::mem::replace(&mut self.presence, Presence::Online);
        self.options.brokers = brokers.iter().map(|&broker| self.names[broker].clone()).collect();
        let has_started = matches!(self.machine.poll_started(), Poll::Ready(Ok(())));
        if has_started && matches!(before, Presence::Online | Presence::Dropped) {
            self.machine.set_brokers(self.options.brokers.clone());
            ready!(self.move_to(brokers[0], context));
        } else {
            self.start_machine(context.time, context.random);
        }
        let has_session = before != Presence::Absent && (has_started || self.token.is_some());
        self.hand_over_began = has_session.then_some(context.time);
        Poll::Ready(())
    }

    /// This fails only if the machine has closed for good, which its streams report as a gap.
    fn move_to(&mut self, broker: usize, context: &Context<'_>) -> Poll<()> {
        let now = self.clock.read(context.time).moment;
        self.machine.move_to(self.names[broker].clone(), now).map(drop)
    }

    fn subscribe(
        &mut self,
        filter: &Filter,
        history: Option<Query>,
        Context { time, record, .. }: &mut Context<'_>,
    ) -> Poll<Result<()>> {
        let with_history = history.is_some();
        let id = ready!(self.machine.subscribe(filter, history, None, self.clock.read(*time)))?;
        self.subscriptions.push_back((id, record.subscriptions.len()));
        self.unconfirmed += 1;
        record.subscriptions.push(Subscribed {
            client: self.number,
            filter: filter.clone(),
            with_history,
            called: *time,
            returned: None,
            ended: None,
            arrivals: Vec::new(),
            gaps: Vec::new(),
        });
        Poll::Ready(Ok(()))
    }

    /// Ends the subscription at a position in the reading order, if there is one.
    pub(super) fn unsubscribe(&mut self, position: usize, context: &mut Context<'_>) {
        let Some((id, index)) = self.subscriptions.remove(position) else { return };
        let entry = &mut context.record.subscriptions[index];
        self.machine.unsubscribe(id);
        entry.ended = Some(context.time);
        self.unconfirmed -= usize::from(entry.returned.is_none());
    }

    fn unsubscribe_all(&mut self, context: &mut Context<'_>) {
        while !self.subscriptions.is_empty() {
            self.unsubscribe(0, context);
        }
    }

    fn publish(
        &mut self,
        publication: &Arc<Publication>,
        Context { time, record, .. }: &mut Context<'_>,
    ) -> Poll<Result<()>> {
        let published = self.clock.read(*time).wall;
        let id = ready!(self.machine.publish(&publication.item, published))?;
        self.unacknowledged.push_back(record.items.len());
        record.item_indices.insert(id, record.items.len());
        record.items.push(Published {
            id,
            publication: publication.clone(),
            client: self.number,
            at: *time,
            published,
            connection: self.connection.map(|(index, _)| index),
            is_answered: false,
            was_sent_once: false,
            accepted: None,
            abandoned: None,
        });
        Poll::Ready(Ok(()))
    }

    fn request(
        &mut self,
        filter: &Filter,
        options: RequestOptions,
        Context { time, record, .. }: &mut Context<'_>,
    ) -> Poll<Result<()>> {
        let RequestOptions { reach, is_first: first, since, paging, .. } = options;
        let query = Query { reach, first, limit: options.most_items(), since, ..Query::default() };
        let now = self.clock.read(*time).moment;
        let wait = options.wait.map(|wait| now..now + wait);
        let id = ready!(self.machine.request(filter, query, paging, None, wait))?;
        self.requests.insert(id, record.requests.len());
        record.requests.push(Requested {
            id,
            client: self.number,
            filter: filter.clone(),
            options,
            began: *time,
            arrivals: Vec::new(),
            ended: None,
            abandoned: None,
        });
        Poll::Ready(Ok(()))
    }

    /// Forgets the session. A broker that has not been told keeps it until it expires.
    pub(super) fn abandon_session(&mut self, context: &mut Context<'_>) {
        self.machine.end(Close::new(CloseCode::Goodbye, "it left"));
        self.unsubscribe_all(context);
        self.abandon_requests(context);
        for index in self.unacknowledged.drain(..) {
            context.record.items[index].abandoned = Some(context.time);
        }
        (self.token, self.retry_at, self.presence) = (None, None, Presence::Absent);
    }

    fn abandon_requests(&mut self, context: &mut Context<'_>) {
        self.abandon_transfers(context);
        for (id, index) in std::mem::take(&mut self.requests) {
            self.machine.cancel(id);
            context.record.requests[index].abandoned = Some(context.time);
        }
    }
}
