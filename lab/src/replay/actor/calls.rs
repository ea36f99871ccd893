//! Each of a script's calls, as calls of the machine.

use std::task::{Poll, ready};
use std::time::Duration;

use eddy_client::{Close, CloseCode, Filter};
use eddy_protocol::frame::Query;

use super::{Actor, Presence};
use crate::replay::record::{Published, Record, Requested, Subscribed};
use crate::step::{Asking, Call};

impl Actor {
    pub(super) fn make(&mut self, call: &Call, time: Duration, record: &mut Record) -> Poll<()> {
        if let Err(error) = ready!(self.try_to_make(call, time, record)) {
            record.failures.push((self.number, error.to_string()));
        }
        Poll::Ready(())
    }

    fn try_to_make(
        &mut self,
        call: &Call,
        time: Duration,
        record: &mut Record,
    ) -> Poll<eddy_client::Result<()>> {
        let (client, now) = (self.number, self.clock.read(time));
        match call {
            Call::Attach(brokers) => ready!(self.attach(brokers, time)),
            Call::Detach | Call::Leave if !self.unacknowledged.is_empty() => return Poll::Pending,
            // A token has only the subscriptions whose calls have returned.
            Call::Detach if self.unconfirmed > 0 => return Poll::Pending,
            Call::Detach => {
                self.machine.detach();
                (self.token, self.presence) = (Some(self.machine.token(now)), Presence::Detached);
                self.end_requests(record);
            }
            Call::Drop => {
                self.machine
                    .handle_closed(now.moment, Close::new(CloseCode::Broken, "it dropped out"));
                self.presence = Presence::Dropped;
                self.end_requests(record);
            }
            Call::Leave => {
                self.machine.leave();
                self.abandon(time, record);
            }
            Call::Subscribe(filter) => {
                let id = ready!(self.machine.subscribe(filter, None, now.moment))?;
                self.subscriptions.insert(id, record.subscriptions.len());
                self.unconfirmed += 1;
                record.subscriptions.push(Subscribed {
                    client,
                    filter: filter.clone(),
                    called: time,
                    returned: None,
                    ended: None,
                    arrivals: Vec::new(),
                    gaps: Vec::new(),
                });
            }
            Call::Unsubscribe(filter) => self.unsubscribe(filter.as_ref(), time, record),
            Call::Publish(publication) => {
                let id = ready!(self.machine.publish(&publication.item, now.wall))?;
                self.unacknowledged.push_back(record.items.len());
                record.places.insert(id, record.items.len());
                record.items.push(Published {
                    id,
                    publication: publication.clone(),
                    client,
                    at: time,
                    stay: self.stay.map(|(stay, _)| stay),
                    accepted: None,
                    is_ordered: false,
                });
            }
            &Call::Request(ref filter, Asking { reach, is_first }) => {
                let limit = is_first.then_some(1);
                let query = Query { reach, first: is_first, limit, ..Query::default() };
                let id = ready!(self.machine.request(filter, query, None))?;
                self.requests.insert(id, record.requests.len());
                let (filter, arrivals) = (filter.clone(), Vec::new());
                record.requests.push(Requested {
                    client,
                    filter,
                    began: time,
                    arrivals,
                    is_complete: None,
                });
            }
        }
        Poll::Ready(Ok(()))
    }

    pub(super) fn attach(&mut self, brokers: &[usize], time: Duration) -> Poll<()> {
        let before = std::mem::replace(&mut self.presence, Presence::Present);
        self.brokers = brokers.to_vec();
        let has_started = matches!(self.machine.poll_started(), Poll::Ready(Ok(())));
        if has_started && matches!(before, Presence::Present | Presence::Dropped) {
            let (address, now) = (self.names[brokers[0]].clone(), self.clock.read(time).moment);
            self.machine.set_brokers(self.addresses());
            // Only a client that has been closed refuses, and its streams say why.
            let _ = ready!(self.machine.move_to(address, now));
        } else {
            self.start_machine(time);
        }
        self.sent = (has_started || self.token.is_some())
            .then_some(time)
            .filter(|_| before != Presence::Absent);
        Poll::Ready(())
    }

    fn unsubscribe(&mut self, filter: Option<&Filter>, time: Duration, record: &mut Record) {
        let is_meant = |place: usize| {
            filter.is_none_or(|filter| filter.text() == record.subscriptions[place].filter.text())
        };
        let most = if filter.is_some() { 1 } else { usize::MAX };
        let meant: Vec<_> =
            self.subscriptions.extract_if(.., |_, place| is_meant(*place)).take(most).collect();
        for (id, place) in meant {
            self.machine.unsubscribe(id);
            record.subscriptions[place].ended = Some(time);
            self.unconfirmed -= usize::from(record.subscriptions[place].returned.is_none());
        }
    }

    /// Lets go of the session. A broker that has not heard a goodbye keeps it until it expires.
    pub(super) fn abandon(&mut self, time: Duration, record: &mut Record) {
        self.machine.end(Close::new(CloseCode::Goodbye, "it left"));
        self.unsubscribe(None, time, record);
        self.end_requests(record);
        self.unacknowledged.clear();
        (self.token, self.retry_at, self.presence) = (None, None, Presence::Absent);
    }

    fn end_requests(&mut self, record: &mut Record) {
        for (id, place) in std::mem::take(&mut self.requests) {
            self.machine.cancel(id);
            record.requests[place].is_complete = Some(false);
        }
    }
}
