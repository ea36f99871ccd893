//! The way of a subscription: from a client, through covering, to the links, and back as an
//! acknowledgement.

use eddy_filter::Filter;
use eddy_protocol::frame::{Close, ToClient};
use eddy_protocol::{Moment, RecordId, Refusal, SubscriptionId};

use super::{Outcome, violation};
use crate::core::sessions::Phase;
use crate::core::subscriptions::{Subscriber, Waiter};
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
            true => self.permitted_filter(from, text),
            false => {
                let reason = format!("the client has its limits.subscriptions of {limit} already");
                Err(self.refuse(from, Refusal::Limit, reason))
            }
        };
        match filter {
            Ok(filter) => self.subscriptions.subscribe(subscriber, filter),
            Err(reason) => self.connections.send(from, ToClient::Rejected { id, reason }),
        }
        Ok(())
    }

    /// A subscription that a returning client has already, and that counts from before.
    pub(super) fn restore(
        &mut self,
        from: ConnectionId,
        subscriber: Subscriber,
        text: &str,
        since: Moment,
    ) -> Outcome {
        if !self.sessions.get(subscriber.0).is_some_and(|s| matches!(s.phase, Phase::Restoring)) {
            return Err(violation("subscriptions are restored only before the resume"));
        }
        self.subscribe(from, subscriber, text)?;
        self.subscriptions.local.confirm(subscriber, since.min(self.now.moment));
        Ok(())
    }

    pub(super) fn unsubscribe(&mut self, session: RecordId, id: SubscriptionId) {
        if let Some(filter) = self.subscriptions.unsubscribe(session, id) {
            self.cache.subscriber_left(filter);
        }
    }

    pub(super) fn send_filter_changes(&mut self) {
        if self.subscriptions.is_changing() {
            for (link, frame) in self.subscriptions.take_changes() {
                self.connections.send(link, frame);
            }
        }
    }

    pub(super) fn finish_round(&mut self) {
        self.send_filter_changes();
        if !self.subscriptions.has_round() {
            return;
        }
        let outgoing = self.subscriptions.finish_round();
        for (link, frame) in outgoing.frames {
            self.connections.send(link, frame);
        }
        for waiter in outgoing.acknowledged {
            match waiter {
                Waiter::Subscriber(subscriber) => self.confirm(subscriber),
                Waiter::Filters(record) => self.begin_claim(record),
                Waiter::Claim(record) => self.finish_claim(record),
                Waiter::Announcement => self.finish_announcement(),
            }
        }
    }

    fn confirm(&mut self, subscriber @ (record, id): Subscriber) {
        self.subscriptions.local.confirm(subscriber, self.now.moment);
        self.tell_cursors(record);
        if let Some(connection) = self.sessions.get(record).and_then(|session| session.connection) {
            self.connections.send(connection, ToClient::Subscribed(id));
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
