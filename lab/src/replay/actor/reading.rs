//! Writing down what a client's machine has for it.

use std::task::Poll;
use std::time::Duration;

use eddy_client::machine::{State, Wake};
use eddy_client::{Delivery, Event};
use eddy_protocol::{RequestId, SubscriptionId};

use super::Actor;
use crate::replay::record::{Arrival, Record, Stay};

impl Actor {
    fn broker(&self) -> usize {
        self.names.get_index_of(self.machine.broker_name()).unwrap_or(self.brokers[0])
    }

    pub(super) fn note_stay(&mut self, time: Duration, record: &mut Record) {
        let (stays, events) =
            (&mut record.clients[self.number].stays, self.machine.connection_events());
        let is_open = matches!(self.machine.state(), State::Open);
        if let Some((stay, _)) = self.stay.take_if(|(_, then)| !is_open || *then != events) {
            stays[stay].to = time;
        }
        if is_open && self.stay.is_none() {
            self.stay = Some((stays.len(), events));
            let sent = self.sent.take();
            stays.push(Stay { broker: self.broker(), sent, from: time, to: Duration::MAX });
        }
    }

    pub(super) fn read(&mut self, time: Duration, record: &mut Record) {
        while let Some(wake) = self.machine.poll_wake() {
            match wake {
                Wake::Subscription(id) => self.read_subscription(id, time, record),
                Wake::Request(id) => self.read_request(id, time, record),
                Wake::All => {
                    for id in Vec::from_iter(self.subscriptions.keys().copied()) {
                        self.read_subscription(id, time, record);
                    }
                    for id in Vec::from_iter(self.requests.keys().copied()) {
                        self.read_request(id, time, record);
                    }
                }
                Wake::Driver | Wake::Publishers | Wake::Answer => {}
            }
        }
        self.note_acknowledgements(time, record);
    }

    fn note_acknowledgements(&mut self, time: Duration, record: &mut Record) {
        // A refusal does not say which items it is for, so none that came with it counts as accepted.
        let mut is_refused = false;
        while let Some(item) = self.unacknowledged.front().map(|&place| &mut record.items[place])
            && let Poll::Ready(outcome) = self.machine.poll_flush(item.id.sequence)
        {
            self.unacknowledged.pop_front();
            if let Err(error) = outcome {
                is_refused = true;
                record.failures.push((self.number, error.to_string()));
            }
            item.accepted = (!is_refused).then(|| (self.broker(), time));
            item.is_ordered = item.stay.is_some() && item.stay == self.stay.map(|(stay, _)| stay);
        }
    }

    fn read_subscription(&mut self, id: SubscriptionId, time: Duration, record: &mut Record) {
        let Some(&place) = self.subscriptions.get(&id) else { return };
        let (entry, broker) = (&mut record.subscriptions[place], self.broker());
        if entry.returned.is_none() {
            let Poll::Ready(verdict) = self.machine.poll_subscribed(id) else { return };
            self.unconfirmed -= 1;
            if let Err(error) = verdict {
                entry.ended = Some(time);
                self.subscriptions.remove(&id);
                self.machine.unsubscribe(id);
                return record.failures.push((self.number, error.to_string()));
            }
            entry.returned = Some(time);
        }
        while let Poll::Ready(Some(event)) = self.machine.poll_event(id) {
            match event {
                Event::Item(item) => entry.arrivals.push(arrival(&item, time, broker)),
                Event::Gap(gap) => entry.gaps.push((time, gap)),
            }
        }
    }

    fn read_request(&mut self, id: RequestId, time: Duration, record: &mut Record) {
        let Some(&place) = self.requests.get(&id) else { return };
        let (entry, broker) = (&mut record.requests[place], self.broker());
        while let Poll::Ready(next) = self.machine.poll_response(id) {
            match next {
                Ok(item) => entry.arrivals.push(arrival(&item, time, broker)),
                Err(ending) => {
                    entry.is_complete = Some(ending.incomplete.is_none());
                    self.requests.remove(&id);
                    return self.machine.cancel(id);
                }
            }
        }
    }
}

fn arrival(item: &Delivery, at: Duration, broker: usize) -> Arrival {
    Arrival { id: item.id(), at, source: item.source(), hops: item.hops(), broker }
}
