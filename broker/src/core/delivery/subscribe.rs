//! A client's session from its first connection, and its subscriptions.

use eddy_protocol::frame::ToClient;
use eddy_protocol::{Generation, RecordId, Refusal, Secret};

use super::sessions::Phase;
use super::{Delivery, DeliveryMut};
use crate::core::ids::{ConnectionId, Subscriber};
use crate::core::transport::{Outcome, violation};

impl Delivery {
    pub fn open_session(&mut self, connection: ConnectionId, secret: &Secret) -> RecordId {
        self.sessions.open(
            secret.session(),
            Generation::default(),
            Some(connection),
            Phase::Running,
        )
    }

    /// The client wants its session kept for `session.ttl` if its connection drops.
    pub fn keep(&mut self, record: RecordId) {
        self.sessions.get_mut(record).into_iter().for_each(|session| session.is_kept = true);
    }
}

impl DeliveryMut<'_> {
    /// Adds a subscription, which is [confirmed](Self::confirm) once the whole tree has its filter.
    pub fn subscribe(&mut self, from: ConnectionId, subscriber: Subscriber, text: &str) -> Outcome {
        let (record, id) = subscriber;
        if self.subscriptions.local().contains(subscriber) {
            return Err(violation(format!("subscription {id} exists already")));
        }
        let limit = self.context.settings.limits.client.subscriptions;
        let filter = match self.subscriptions.local().count_of(record) < limit {
            true => self.transport.permitted_filter(self.context, from, text),
            false => {
                let reason = format!("the client has its limits.subscriptions of {limit} already");
                Err(self.transport.refuse(self.context.now.moment, from, Refusal::Limit, reason))
            }
        };
        match filter {
            Ok(filter) => self.subscriptions.subscribe(subscriber, filter),
            Err(reason) => self.transport.send(from, ToClient::Rejected { id, reason }),
        }
        Ok(())
    }

    /// From now on the subscription is owed every matching item.
    pub fn confirm(&mut self, subscriber @ (record, id): Subscriber) {
        self.subscriptions.confirm(subscriber, self.context.now.moment);
        self.send_cursors(record);
        if self.subscriptions.local().count_of(record) == 1 {
            self.report_out_of_reach(record);
        }
        if let Some(connection) = self.delivery.connection_of(record) {
            self.transport.send(connection, ToClient::Subscribed(id));
        }
    }

    pub fn unsubscribe(&mut self, (record, id): Subscriber) {
        if let Some(filter) = self.subscriptions.unsubscribe(record, id) {
            self.cache.subscriber_left(filter);
        }
    }
}
