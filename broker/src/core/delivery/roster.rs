//! The sessions as an operator sees them: who they are, how far behind, and ending one.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::status::ClientStatus;
use eddy_protocol::{Generation, Moment, RecordId, SessionId};

use super::origin_backlog::Segment;
use super::sessions::Session;
use super::{Delivery, DeliveryMut};
use crate::core::cache::Cache;
use crate::core::ids::ConnectionId;
use crate::core::transport::Transport;

pub(super) fn short_id(session: &Session) -> String {
    session.id.to_string()[..8].into()
}

/// When the first of some segments' items was accepted. A gap, and a hole from before a resume, have no time.
fn first_time<'a>(segments: impl Iterator<Item = &'a Segment>) -> Option<Moment> {
    segments.map(|segment| segment.seen).find(|&seen| seen > Moment::LONG_AGO)
}

/// The items that are held for a session, whether they have been sent or not.
fn held_items(session: &Session, cache: &Cache) -> usize {
    let segments =
        session.backlog.origins().flat_map(|(_, own)| own.sent.iter().chain(&own.waiting));
    let items = |segment: &Segment| match segment.buffered() {
        Some(batch) => cache.buffered_count(batch),
        None => segment.held().map_or(0, |held| held.items.len()),
    };
    segments.map(items).sum()
}

impl Delivery {
    pub fn set_name(&mut self, record: RecordId, name: &str) {
        self.sessions.get_mut(record).into_iter().for_each(|session| session.name = name.into());
    }

    pub fn session_of(&self, record: RecordId) -> Option<(SessionId, Generation)> {
        self.sessions.get(record).map(|session| (session.id, session.generation))
    }

    /// Whether a session has this name, or an id that starts so.
    pub fn is_called(&self, record: RecordId, name: &str) -> bool {
        self.sessions
            .get(record)
            .is_some_and(|one| !name.is_empty() && (*one.name == *name || short_id(one) == name))
    }

    pub fn gaps_sent(&self) -> u64 {
        self.gaps_sent
    }

    /// A gap has been sent on a connection. Stores count their own.
    pub fn count_gap(&mut self, transport: &Transport, connection: ConnectionId) {
        self.gaps_sent += u64::from(!transport.is_consumer(connection));
    }

    /// The record of every client's session that has not moved on.
    pub fn clients(&self, transport: &Transport) -> impl Iterator<Item = RecordId> {
        let is_client = |(record, session): &(RecordId, &Session)| {
            !session.is_frozen()
                && session.connection.is_none_or(|id| !transport.is_consumer(id))
                && !self.cohorts.is_stand_in(*record)
        };
        self.sessions.with_members().filter(is_client).map(|(record, _)| record)
    }

    /// Up to so many clients: those that are behind and did not mean to be, then those that are away, and then the rest.
    /// Within each kind, those with the oldest items come first.
    pub fn furthest_behind(&self, transport: &Transport, most: usize) -> Vec<RecordId> {
        let ranked = self.clients(transport).filter_map(|record| {
            let session = self.sessions.get(record)?;
            let (oldest, is_away) = (self.oldest_pending(session), session.connection.is_none());
            let kind = match (oldest, session.is_away_on_purpose()) {
                (Some(_), false) => 0,
                _ if is_away => 1,
                _ => 2,
            };
            Some((kind, oldest.unwrap_or(Moment::NEVER), record))
        });
        let mut ranked = Vec::from_iter(ranked);
        ranked.sort_unstable();
        ranked.into_iter().take(most).map(|(.., record)| record).collect()
    }

    /// The age of the oldest item that is held for a client, apart from those that are away on purpose.
    pub fn longest_wait(&self, transport: &Transport, now: Moment) -> Duration {
        let sessions = self.clients(transport).filter_map(|record| self.sessions.get(record));
        let expected = sessions.filter(|session| !session.is_away_on_purpose());
        expected
            .filter_map(|session| self.oldest_pending(session))
            .min()
            .map_or(Duration::ZERO, |oldest| now.since(oldest))
    }

    /// A session, and the stand-in that holds the rest of its backlog if it is a member of a cohort.
    pub(super) fn with_stand_in<'a>(
        &'a self,
        session: &'a Session,
    ) -> impl Iterator<Item = &'a Session> {
        [session]
            .into_iter()
            .chain(session.membership.and_then(|one| self.sessions.get(one.stand_in)))
    }

    fn oldest_pending(&self, session: &Session) -> Option<Moment> {
        let backlogs = self.with_stand_in(session).flat_map(|one| one.backlog.origins());
        backlogs.filter_map(|(_, own)| first_time(own.sent.iter().chain(&own.waiting))).min()
    }

    /// The status of each of these clients, without its subscriptions and its groups.
    pub fn describe(
        &self,
        records: &[RecordId],
        transport: &Transport,
        cache: &Cache,
        now: Moment,
    ) -> Vec<ClientStatus> {
        let age = |time: Option<Moment>| time.map_or(0.0, |time| now.since(time).as_secs_f64());
        // A cohort's backlog is counted once, however many members it has.
        let mut cohorts = BTreeMap::new();
        let describe = |&record: &RecordId| {
            let mut status = ClientStatus::default();
            let Some(session) = self.sessions.get(record) else { return status };
            let user = session.connection.map_or(session.user.as_deref(), |id| transport.user(id));
            status.id = short_id(session);
            status.name = (!session.name.is_empty()).then(|| session.name.to_string());
            status.user = user.map(|user| user.name.clone());
            status.address =
                session.connection.and_then(|id| transport.remote(id)).map(String::from);
            status.lagging =
                session.connection.is_some_and(|id| !transport.applies_back_pressure(id));
            status.kept = session.is_kept;
            status.expires_in_seconds = session.deadline().map(|end| end.since(now).as_secs());

            let backlogs = || self.with_stand_in(session).flat_map(|one| one.backlog.busy());
            status.lag_batches = backlogs().map(|(_, own)| own.waiting.len()).sum();
            status.lag_seconds =
                age(backlogs().filter_map(|(_, own)| first_time(own.waiting.iter())).min());
            status.pending_seconds = age(self.oldest_pending(session));
            let shared = session.membership.map_or(0, |one| {
                let count =
                    || self.sessions.get(one.stand_in).map_or(0, |one| held_items(one, cache));
                *cohorts.entry(one.stand_in).or_insert_with(count)
            });
            status.pending_items = held_items(session, cache) + shared;
            status
        };
        records.iter().map(describe).collect()
    }
}

impl DeliveryMut<'_> {
    /// Ends a session that has no connection, and frees its part of the buffer.
    pub fn discard_session(&mut self, record: RecordId) {
        self.end_session(record);
    }
}
