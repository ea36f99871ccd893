//! A client's session from its first connection, and its subscriptions.

use eddy_filter::Filter;
use eddy_protocol::frame::ToClient;
use eddy_protocol::{Generation, RecordId, Refusal, Secret};

use super::sessions::Phase;
use super::{Delivery, DeliveryMut};
use crate::core::ids::{ConnectionId, Subscriber};
use crate::core::transport::{Outcome, Quota, violation};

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
        match self.admit_subscription(from, record, text) {
            Ok(filter) => self.subscriptions.subscribe(subscriber, filter),
            Err(reason) => self.transport.send(from, ToClient::Rejected { id, reason }),
        }
        Ok(())
    }

    /// Checks a subscription against the limits on its client and its user, and counts it toward the user's.
    fn admit_subscription(
        &mut self,
        from: ConnectionId,
        record: RecordId,
        text: &str,
    ) -> Result<Filter, String> {
        let (local, limits, now) =
            (self.subscriptions.local(), &self.context.settings.limits, self.context.now.moment);
        let (most, most_bytes) = (limits.client.subscriptions, limits.filter_total_bytes);
        if local.count_of(record) >= most {
            let reason = format!("the client has its limits.subscriptions of {most} already");
            return Err(self.transport.refuse(now, from, Refusal::Limit, reason));
        }
        if local.text_bytes_of(record) + text.len() > most_bytes {
            let reason = format!(
                "the client's filters would exceed limits.filter_total, which is {most_bytes} bytes"
            );
            return Err(self.transport.refuse(now, from, Refusal::Limit, reason));
        }
        self.transport.check_quota(self.context, from, Quota::Subscriptions, 1)?;
        let filter = self.transport.permitted_filter(self.context, from, text)?;
        self.transport.check_quota(self.context, from, Quota::FilterBytes, filter.text().len())?;
        if let Some(session) = self.delivery.sessions.get_mut(record) {
            session.user = self.transport.shared_user(from);
            self.transport.take_quota(session.user.as_deref(), Quota::Subscriptions, 1);
            self.transport.take_quota(
                session.user.as_deref(),
                Quota::FilterBytes,
                filter.text().len(),
            );
        }
        Ok(filter)
    }

    fn usage(&self, record: RecordId) -> [usize; 2] {
        let local = self.subscriptions.local();
        [local.count_of(record), local.text_bytes_of(record)]
    }

    fn return_usage(&mut self, record: RecordId, [count, bytes]: [usize; 2]) {
        let user = self.delivery.sessions.get(record).and_then(|session| session.user.as_deref());
        self.transport.return_quota(user, Quota::Subscriptions, count);
        self.transport.return_quota(user, Quota::FilterBytes, bytes);
    }

    /// Stops counting a record's subscriptions toward its user's limits.
    pub fn return_quotas(&mut self, record: RecordId) {
        self.return_usage(record, self.usage(record));
        self.delivery.sessions.get_mut(record).into_iter().for_each(|session| session.user = None);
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
        let (before, is_isolated) =
            (self.usage(record), self.subscriptions.local().is_isolated(record));
        // The cache does not follow isolated sessions, since that would be as costly as matching for them.
        if let Some(filter) = self.subscriptions.unsubscribe(record, id).filter(|_| !is_isolated) {
            self.cache.subscriber_left(filter);
        }
        let after = self.usage(record);
        self.return_usage(record, [0, 1].map(|kind| before[kind] - after[kind]));
    }
}
