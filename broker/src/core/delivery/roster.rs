//! The sessions as an operator sees them: who they are, how far behind, and ending one.

use eddy_protocol::status::ClientStatus;
use eddy_protocol::{Generation, Moment, RecordId, SessionId};

use super::{Delivery, DeliveryMut};
use crate::core::transport::Transport;

impl Delivery {
    pub fn set_name(&mut self, record: RecordId, name: &str) {
        self.sessions.get_mut(record).into_iter().for_each(|session| session.name = name.into());
    }

    pub fn session_of(&self, record: RecordId) -> Option<(SessionId, Generation)> {
        self.sessions.get(record).map(|session| (session.id, session.generation))
    }

    /// Every client's session that has not moved on, without its subscriptions and its groups.
    pub fn clients(&self, transport: &Transport, now: Moment) -> Vec<(RecordId, ClientStatus)> {
        let is_client = |record| {
            self.connection_of(record).is_none_or(|id| !transport.is_consumer(id))
                && !self.cohorts.is_stand_in(record)
        };
        let sessions = self
            .sessions
            .with_members()
            .filter(|&(record, session)| !session.is_frozen() && is_client(record));
        sessions
            .map(|(record, session)| {
                let stand_in = session.membership.and_then(|one| self.sessions.get(one.stand_in));
                let backlogs =
                    || [session].into_iter().chain(stand_in).flat_map(|one| one.backlog.busy());
                let user =
                    session.connection.map_or(session.user.as_deref(), |id| transport.user(id));
                // A hole from before a resume has no time.
                let oldest = backlogs()
                    .filter_map(|(_, own)| {
                        own.waiting.iter().map(|one| one.seen).find(|&seen| seen > Moment::LONG_AGO)
                    })
                    .min();
                let mut status = ClientStatus::default();
                status.id = session.id.to_string()[..8].into();
                status.name = (!session.name.is_empty()).then(|| session.name.to_string());
                status.user = user.map(|user| user.name.clone());
                status.address =
                    session.connection.and_then(|id| transport.remote(id)).map(String::from);
                status.lag_batches = backlogs().map(|(_, own)| own.waiting.len()).sum();
                status.lag_seconds = oldest.map_or(0.0, |seen| now.since(seen).as_secs_f64());
                (record, status)
            })
            .collect()
    }
}

impl DeliveryMut<'_> {
    /// Ends a session that has no connection, and frees its part of the buffer.
    pub fn discard_session(&mut self, record: RecordId) {
        self.end_session(record);
    }
}
