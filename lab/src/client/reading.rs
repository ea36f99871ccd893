//! Recording what the state machine has for its client: connections, events, answers and
//! acknowledgements.

use std::collections::BTreeSet;
use std::task::Poll;
use std::time::Duration;

use eddy_client::machine::{State, Wake};
use eddy_client::{Delivery, Event};
use eddy_protocol::RequestId;

use super::record::{Arrival, Connection, Ended, Failure, GapEvent, Record, Requested};
use super::{Call, Client, Context};

const THROTTLE_INTERVAL: Duration = Duration::from_millis(100);

/// Makes a client a slow reader of its subscriptions.
#[derive(Clone, Copy)]
pub(super) struct Throttle {
    events_per_interval: usize,
    events_left: usize,
    pub next_refill: Duration,
}

impl Client {
    /// Reads at most so many events every tenth of a second from now on, or with `None` all that come.
    pub fn set_throttle(&mut self, events: Option<usize>, time: Duration) {
        self.may_have_unread = true;
        self.throttle = events.map(|events| Throttle {
            events_per_interval: events,
            events_left: 0,
            next_refill: time,
        });
    }

    /// The broker that it has, or last had.
    pub(super) fn broker(&self) -> usize {
        let index_of = |name: &str| self.names.get_index_of(name);
        let known =
            index_of(self.machine.broker_name()).or_else(|| index_of(&self.options.brokers[0]));
        known.expect("a client dials only brokers that have names")
    }

    pub(super) fn note_connection(&mut self, Context { time, record, .. }: &mut Context<'_>) {
        let connections = &mut record.clients[self.number].connections;
        let events = self.machine.connections();
        let is_open = matches!(self.machine.state(), State::Open);
        if let Some((index, _)) = self.connection.take_if(|(_, then)| !is_open || *then != events) {
            connections[index].to = *time;
        }
        if is_open && self.connection.is_none() {
            self.connection = Some((connections.len(), events));
            let (broker, hand_over_began) = (self.broker(), self.hand_over_began.take());
            connections.push(Connection {
                broker,
                hand_over_began,
                from: *time,
                to: Duration::MAX,
            });
        }
    }

    pub(super) fn read(&mut self, context: &mut Context<'_>) {
        let mut reads_all = std::mem::replace(&mut self.may_have_unread, self.throttle.is_some());
        let (mut subscriptions, mut requests) = (BTreeSet::new(), BTreeSet::new());
        while let Some(wake) = self.machine.poll_wake() {
            match wake {
                Wake::Subscription(id) => _ = subscriptions.insert(id),
                Wake::Request(id) => _ = requests.insert(id),
                Wake::All => {
                    reads_all = true;
                    requests.extend(self.requests.keys());
                }
                Wake::Call(_)
                | Wake::Member(_)
                | Wake::Outbox
                | Wake::Driver
                | Wake::Publishers
                | Wake::Answer => {}
            }
        }
        self.refill_throttle(context.time);
        let mut position = 0;
        while (reads_all || !subscriptions.is_empty())
            && let Some((id, _)) = self.subscriptions.get(position)
        {
            let is_woken = subscriptions.remove(id) || reads_all;
            if !is_woken || self.read_subscription(position, context) {
                position += 1;
            }
        }
        requests.into_iter().for_each(|id| self.read_request(id, context));
        self.continue_transfers(context);
        self.read_acknowledgements(context);
    }

    fn refill_throttle(&mut self, time: Duration) {
        if let Some(throttle) = self.throttle.as_mut().filter(|one| time >= one.next_refill) {
            throttle.events_left = throttle.events_per_interval;
            throttle.next_refill = time + THROTTLE_INTERVAL;
            // Each subscription in turn is read first, so that none is left unread.
            self.subscriptions.rotate_left(self.subscriptions.len().min(1));
        }
    }

    /// Returns false if the broker has rejected the subscription, which is then removed.
    fn read_subscription(&mut self, position: usize, context: &mut Context<'_>) -> bool {
        let ((id, index), broker, at) = (self.subscriptions[position], self.broker(), context.time);
        let entry = &mut context.record.subscriptions[index];
        if entry.returned.is_none() {
            let Poll::Ready(result) = self.machine.poll_subscribed(id) else { return true };
            if let Err(error) = result {
                let (client, cause) = (self.number, error.to_string());
                context.record.failures.push(Failure { client, cause, is_refused_item: false });
                self.unsubscribe(position, context);
                return false;
            }
            self.unconfirmed -= 1;
            entry.returned = Some(at);
        }
        let mut unlimited = usize::MAX;
        let left =
            self.throttle.as_mut().map_or(&mut unlimited, |throttle| &mut throttle.events_left);
        while *left > 0
            && let Poll::Ready(Some(event)) = self.machine.poll_event(id)
        {
            *left -= 1;
            match event {
                Event::Item(item) => entry.arrivals.push(arrival(&item, at, broker)),
                Event::Gap(gap) => {
                    entry.gaps.push(GapEvent { gap, at, position: entry.arrivals.len() })
                }
            }
        }
        true
    }

    fn read_request(&mut self, id: RequestId, Context { time, record, .. }: &mut Context<'_>) {
        let Some(&index) = self.requests.get(&id) else { return };
        let (entry, broker) = (&mut record.requests[index], self.broker());
        while let Poll::Ready(next) = self.machine.poll_response(id) {
            match next {
                Ok(item) => entry.arrivals.push(arrival(&item, *time, broker)),
                Err(ending) => {
                    let (incomplete, brokers) = (ending.incomplete, ending.brokers as usize);
                    entry.ended = Some(Ended { at: *time, incomplete, brokers });
                    self.requests.remove(&id);
                    self.machine.cancel(id);
                    return self.queue_next_page(&record.requests[index], record);
                }
            }
        }
    }

    fn queue_next_page(&mut self, page: &Requested, record: &Record) {
        let last = page.arrivals.last().filter(|_| page.is_full() && page.is_complete());
        let last = last.and_then(|last| record.item(last.id));
        if let Some(options) = last.and_then(|last| page.options.next_page(last.sort_key())) {
            self.calls.push_front(Call::Request(page.filter.clone(), options));
        }
    }

    fn read_acknowledgements(&mut self, Context { time, record, .. }: &mut Context<'_>) {
        // The machine does not say which items a refusal is for, so none of the items that are
        // answered along with one counts as accepted.
        let mut is_refused = false;
        while let Some(item) = self.unacknowledged.front().map(|&index| &mut record.items[index])
            && (self.machine.is_answered(item.id.sequence)
                || matches!(self.machine.state(), State::Closed(_)))
            && let Poll::Ready(outcome) = self.machine.poll_flush(item.id.sequence)
        {
            self.unacknowledged.pop_front();
            if let Err(error) = outcome {
                is_refused = true;
                let (client, cause) = (self.number, error.to_string());
                record.failures.push(Failure { client, cause, is_refused_item: true });
            }
            item.is_answered = true;
            item.accepted = (!is_refused).then(|| (self.broker(), *time));
            item.was_sent_once =
                self.connection.is_some_and(|(open, _)| item.connection == Some(open));
        }
    }
}

fn arrival(item: &Delivery, at: Duration, broker: usize) -> Arrival {
    Arrival { id: item.id(), at, source: item.source(), hops: item.hops(), broker }
}
