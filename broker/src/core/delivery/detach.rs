//! What becomes of a session record when its connection ends: it is kept for a while, or dropped.

use eddy_protocol::RecordId;
use eddy_protocol::frame::{CloseCode, Message};

use super::DeliveryMut;
use super::sessions::Phase;

impl DeliveryMut<'_> {
    pub fn connection_closed(&mut self, record: RecordId, reason: CloseCode) {
        let Some(session) = self.delivery.sessions.get_mut(record) else { return };
        session.is_kept |= reason == CloseCode::Detached;
        let wants_nothing =
            !session.is_listening() || self.subscriptions.local().count_of(record) == 0;
        if reason == CloseCode::Goodbye || wants_nothing {
            return self.end_session(record);
        }
        self.move_to_buffer(record);
        self.renew_deadline(record);
        self.delivery.checkpoints.make_due_by(self.context.next_tick);
        self.delivery.sessions.repair_queue.insert(record);
        self.delivery.cohorts.candidates.insert(record);
        self.expire_sessions();
    }

    /// Keeps a record without a connection for `session.ttl` from now, or for `session.linger` if its
    /// client never asked for it to be kept.
    pub(super) fn renew_deadline(&mut self, record: RecordId) {
        let Some(session) = self.delivery.sessions.get(record) else { return };
        let settings = &self.context.settings.session;
        let kept_for = if session.is_kept { settings.ttl } else { settings.linger };
        self.delivery.sessions.keep_until(record, self.context.now.moment + kept_for);
    }

    pub fn expire_sessions(&mut self) {
        let (now, most) = (self.context.now.moment, self.context.settings.limits.detached_sessions);
        while let Some(record) = self.delivery.sessions.next_expired(now, most) {
            // Its earlier records are not released. They expire by themselves, and the client may yet resume
            // and want what they have.
            self.delivery.sessions.get_mut(record).into_iter().for_each(|s| s.buffers.clear());
            self.end_session(record);
        }
    }

    pub(super) fn end_session(&mut self, record: RecordId) {
        self.leave_cohort(record);
        self.return_quotas(record);
        let mut filters = self.subscriptions.unsubscribe_all(record);
        let Some(session) = self.delivery.sessions.remove(record) else { return };
        session.backlog.buffered().for_each(|batch| self.cache.release(batch));
        for (broker, earlier) in session.buffers.iter() {
            self.unicast(broker, Message::Release(earlier, None));
        }
        if let Phase::Frozen { filters: before_freezing, .. } = session.phase {
            filters = before_freezing;
        }
        filters.into_iter().for_each(|filter| self.cache.subscriber_left(filter));
    }
}
