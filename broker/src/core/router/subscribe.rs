//! The way of a subscription: from a client, through covering, to the links, and back as an
//! acknowledgement.

use eddy_filter::Filter;
use eddy_protocol::SubscriptionId;
use eddy_protocol::frame::{Close, ToClient};

use super::{Outcome, violation};
use crate::core::sessions::SessionKey;
use crate::core::subscriptions::Subscriber;
use crate::core::{ConnectionId, Core};

impl Core {
    pub(super) fn subscribe(
        &mut self,
        from: ConnectionId,
        subscriber: Subscriber,
        text: &str,
    ) -> Outcome {
        let (session, id) = subscriber;
        if self.subscriptions.local.contains(subscriber) {
            return Err(violation(format!("subscription {id} exists already")));
        }
        let limit = self.settings.limits.client.subscriptions;
        let filter = match self.subscriptions.local.count_of(session) < limit {
            true => self.client_filter(text),
            false => Err(format!("the client has its limits.subscriptions of {limit} already")),
        };
        match filter {
            Ok(filter) => self.subscriptions.subscribe(subscriber, filter),
            Err(reason) => self.connections.send(from, ToClient::Rejected { id, reason }),
        }
        Ok(())
    }

    pub(super) fn unsubscribe(&mut self, session: SessionKey, id: SubscriptionId) {
        if let Some(filter) = self.subscriptions.unsubscribe(session, id) {
            self.cache.subscriber_left(filter);
        }
    }

    pub(super) fn end_session(&mut self, session: SessionKey) {
        for id in self.subscriptions.local.ids_of(session) {
            self.unsubscribe(session, id);
        }
        self.sessions.remove(session);
    }

    pub(super) fn flush_subscriptions(&mut self) {
        let outgoing = self.subscriptions.flush();
        for (link, frame) in outgoing.frames {
            self.connections.send(link, frame);
        }
        for (session, id) in outgoing.acknowledged {
            if let Some(session) = self.sessions.get(session) {
                self.connections.send(session.connection, ToClient::Subscribed(id));
            }
        }
    }

    pub(super) fn client_filter(&self, text: &str) -> Result<Filter, String> {
        let limits = self.settings.limits.client.filter();
        Filter::parse_with(text, limits).map_err(|error| error.to_string())
    }
}

/// A filter that another broker accepted is held to no limit of this one's own, or items would be
/// lost wherever two brokers' settings differ.
pub(super) fn peer_filter(text: &str) -> Result<Filter, Close> {
    Filter::parse_with(text, eddy_filter::Limits::WIDEST).map_err(violation)
}
