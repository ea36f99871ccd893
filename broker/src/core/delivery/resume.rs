//! A resume, at the broker that the client has come to. `pipelines::resume` has the order of these
//! steps, and `handover` the side of the brokers that the client has left.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::frame::{
    Capabilities, Close, CloseCode, Loss, Manifest, Message, Resume, ToClient,
};
use eddy_protocol::{BrokerId, Generation, Moment, RecordId, Secret, SessionId};

use super::sessions::{Phase, PossibleLoss, Session};
use super::{Delivery, DeliveryMut};
use crate::core::events::RoundWaiter;
use crate::core::ids::{ConnectionId, Subscriber};
use crate::core::transport::{Lane, Outcome, violation};
use crate::settings::check_name;

/// A client knows a cursor for each broker, and for a bounded number that have gone.
const MOST_CURSORS: usize = 8192;

/// Every peer that dials a broker has found it by this long after its start.
const PEERS_DIAL_WITHIN: Duration = Duration::from_millis(1200);

/// The reason for closing a connection whose session has gone on over another.
pub fn superseded() -> Close {
    Close::new(CloseCode::Superseded, "the session has been resumed by a later connection")
}

impl Delivery {
    /// Checks that a returning client may have its session, and returns that session's earlier
    /// connections here. They must be closed.
    pub fn check_return(
        &self,
        id: SessionId,
        secret: &Secret,
        generation: Generation,
    ) -> Result<Vec<ConnectionId>, Close> {
        if secret.session() != id {
            return Err(Close::new(
                CloseCode::WrongSecret,
                "the secret is not that of the session",
            ));
        }
        let records = self.sessions.records_of(id);
        let earlier = || records.iter().filter_map(|&record| self.sessions.get(record));
        if earlier().any(|session| session.generation >= generation) {
            return Err(superseded());
        }
        Ok(earlier().filter_map(|session| session.connection).collect())
    }

    pub fn reopen_session(
        &mut self,
        connection: ConnectionId,
        id: SessionId,
        generation: Generation,
    ) -> RecordId {
        self.sessions.open(id, generation, Some(connection), Phase::Restoring)
    }

    /// Moves a record on to claiming its session. Returns `false` if it has ended meanwhile.
    pub fn begin_claim(&mut self, record: RecordId) -> bool {
        let session = self.sessions.get_mut(record).filter(|session| session.is_listening());
        session.map(|session| session.phase = Phase::Claiming).is_some()
    }

    /// The records that [`finish_claim`](DeliveryMut::finish_claim) has left waiting for peers.
    pub fn claims_waiting_for_peers(&self) -> Vec<RecordId> {
        self.sessions.matching(|session| {
            matches!(session.phase, Phase::Claiming)
                && session.possible_loss == Some(PossibleLoss::Restarted)
        })
    }

    /// The session and generation that each of some records claims.
    pub fn claims_of(&self, records: &[RecordId]) -> Vec<(SessionId, Generation)> {
        let sessions = records.iter().filter_map(|&record| self.sessions.get(record));
        sessions.map(|session| (session.id, session.generation)).collect()
    }
}

impl DeliveryMut<'_> {
    /// Adds a subscription that a returning client has had since an earlier time.
    pub fn restore_subscription(
        &mut self,
        from: ConnectionId,
        subscriber: Subscriber,
        text: &str,
        since: Moment,
    ) -> Outcome {
        let session = self.delivery.sessions.get(subscriber.0);
        if !session.is_some_and(|session| matches!(session.phase, Phase::Restoring)) {
            return Err(violation("subscriptions are restored only before the resume"));
        }
        self.subscribe(from, subscriber, text)?;
        self.subscriptions.confirm(subscriber, since.min(self.context.now.moment));
        Ok(())
    }

    /// Starts each origin's backlog at the client's cursor, and has every origin probed to find out
    /// what lies beyond that. Then waits for the tree to have the session's filters.
    pub fn set_cursors(
        &mut self,
        from: ConnectionId,
        record: RecordId,
        resume: &Resume,
    ) -> Outcome {
        let (sessions, now) = (&mut self.delivery.sessions, self.context.now.moment);
        let session = sessions.get_mut(record).filter(|s| matches!(s.phase, Phase::Restoring));
        let session = session.ok_or_else(|| violation("only a returning client resumes, once"))?;
        if resume.cursors.len().max(resume.origins.len()) > MOST_CURSORS {
            return Err(violation(format!("a session has at most {MOST_CURSORS} cursors")));
        }
        (session.phase, session.trusts_from) = (Phase::Subscribing, resume.trusts_from);
        session.left = now - resume.away;
        if resume.away > resume.session_ttl.min(self.context.settings.session.ttl) {
            session.possible_loss = Some(PossibleLoss::Expired);
        } else if resume.is_from_token && session.left < self.context.started {
            session.possible_loss = Some(PossibleLoss::Restarted);
        }
        self.transport.spend_credit(from, resume.unread_bytes.min(usize::MAX / 2));
        self.subscriptions.wait(RoundWaiter::Filters(record));
        if self.subscriptions.local().earliest(record).is_none() {
            return Ok(());
        }
        let origins = self.journal.origins_mut();
        for cursor in &resume.cursors {
            let backlog = session.backlog.origin_mut(cursor.origin);
            (backlog.floor, backlog.reached) = (cursor.position, cursor.position);
            backlog.knows_loss = cursor.ended;
            backlog.resumed_exactly = (!cursor.ended).then_some(now);
            origins.note_cursor(cursor, session.left);
            if !cursor.ended {
                origins.insert_if_new(cursor.origin, now);
            }
        }
        for identity in resume.origins.iter().filter(|identity| check_name(&identity.name).is_ok())
        {
            session.backlog.origin_mut(identity.origin);
            origins.insert_named(identity, now);
        }
        let serial = origins.probe_all();
        origins.announced_since(0).for_each(|known| _ = session.backlog.origin_mut(known.origin));
        sessions.await_probes(record, serial);
        Ok(())
    }

    /// Takes in what an earlier record of a session holds, so that repair can fetch from its buffer.
    pub fn receive_manifest(&mut self, from: BrokerId, manifest: &Manifest) {
        let sessions = &self.delivery.sessions;
        let is_claimant = |&record: &RecordId| {
            let session = sessions.get(record);
            session.is_some_and(|s| s.generation == manifest.generation && s.is_listening())
        };
        let Some(record) = sessions.records_of(manifest.session).into_iter().find(is_claimant)
        else {
            return;
        };
        let had_every_subscription = self.compare_subscriptions(record, manifest);
        let Some(session) = self.delivery.sessions.get_mut(record) else { return };
        session.possible_loss = None;
        if !had_every_subscription || manifest.held_for < session.trusts_from {
            return self.unicast(from, Message::Release(manifest.record, None));
        }
        session.buffers.add(from, manifest);
        let (origins, mut forgotten) = (self.journal.origins_mut(), Vec::new());
        for &(origin, _, upto) in &manifest.ranges {
            if origins.get(origin).is_none() && manifest.pending.contains(&origin) {
                // The origin came and went while the client was away, and this broker has forgotten it.
                origins.insert_if_new(origin, self.context.now.moment);
                session.backlog.origin_mut(origin).awaits_probe.get_or_insert(0);
                forgotten.push((origin, record));
            }
            if session.backlog.get(origin).is_some_and(|backlog| backlog.awaits_probe.is_some()) {
                session.backlog.catch_up(origin, upto);
            }
        }
        self.delivery.sessions.awaiting_probe.extend(forgotten);
        self.delivery.sessions.repair_queue.insert(record);
        self.release_buffers(record);
    }

    /// Whether an earlier record had every subscription that the session had at the time. If not, its
    /// buffer is incomplete. This also adopts the ages that it gives them, since the client's own clock
    /// may have stopped while it was away.
    fn compare_subscriptions(&mut self, record: RecordId, manifest: &Manifest) -> bool {
        let frozen = self.context.now.moment - manifest.age;
        let ages = BTreeMap::from_iter(manifest.subscriptions.iter().copied());
        let (mut had_all, mut starts) = (true, Vec::new());
        for (id, filter, since) in self.subscriptions.local().of(record) {
            match ages.get(&id.digest(filter.text())) {
                Some(&age) => starts.push((id, frozen - age)),
                None => had_all &= since.is_none_or(|since| since > frozen),
            }
        }
        starts.into_iter().for_each(|(id, since)| self.subscriptions.confirm((record, id), since));
        had_all
    }

    /// Starts delivery, now that every earlier record within reach has answered the claim.
    pub fn finish_claim(&mut self, record: RecordId) {
        let now = self.context.now;
        let mut stores = self.holders.within_reach(self.overlay.tree());
        stores.retain(|one| one.is_store());
        let is_stored = self.is_covered(record, &stores);
        let session = self.delivery.sessions.get_mut(record);
        let Some(session) = session.filter(|s| matches!(s.phase, Phase::Claiming)) else { return };
        // Stores can stand in for an expired session's buffer, as long as every origin since is
        // remembered. What they turn out to lack is a gap of its own.
        let is_remembered = now.moment.since(session.left) < self.context.settings.overlay.remember;
        if session.possible_loss == Some(PossibleLoss::Expired) && is_stored && is_remembered {
            session.possible_loss =
                (session.left < self.context.started).then_some(PossibleLoss::Restarted);
        }
        if session.possible_loss == Some(PossibleLoss::Restarted) {
            // A broker that was running when the client left knows of every origin since. A peer that
            // is not linked yet may be such a broker, and will pass its notices on when it is. Those of
            // the first release do not say how long they have been running, so their dates have to do.
            let left = now.wall - now.moment.since(session.left);
            let has_released_peer = (self.overlay.links())
                .any(|(link, _)| !self.transport.supports(link, Capabilities::COVERAGE));
            let has_older_broker = self.holders.remembers_since(self.context) <= session.left
                || has_released_peer && self.overlay.reachable().any(|one| one.started <= left);
            if has_older_broker || !self.overlay.is_linked_to_all_peers() {
                session.possible_loss = None;
            } else if now.moment < self.context.started + PEERS_DIAL_WITHIN {
                return;
            }
        }
        (session.phase, session.claimed) = (Phase::Running, Some(now.moment));
        let subscriptions = self.subscriptions.local().made_by(record, now.moment);
        let (connection, possible_loss) = (session.connection, session.possible_loss);
        // A client that has had no list by `Resumed` takes every broker to be within reach.
        self.report_out_of_reach(record);
        if let Some(connection) = connection {
            self.transport.send(connection, ToClient::Resumed);
            if let Some(cause) = possible_loss.filter(|_| !subscriptions.is_empty()) {
                let broker = self.context.settings.name.clone();
                let loss = match cause {
                    PossibleLoss::Expired => Loss::Expired,
                    PossibleLoss::Restarted => Loss::BrokerLost { broker },
                };
                let gap = ToClient::Gap { subscriptions, loss, cursor: None };
                self.transport.send_in(Lane::Live, connection, gap);
            }
        }
        for origin in Vec::from_iter(self.journal.origins().iter().map(|(origin, _)| origin)) {
            self.account_for_loss(record, origin);
        }
        self.delivery.sessions.repair_queue.insert(record);
        self.release_buffers(record);
        self.send_cursors(record);
        self.send_backlog(record);
    }

    /// The records whose claims must be made again after a change of the overlay. A recent claim may
    /// have been lost in the change, and a broker that has come within reach has heard none at all.
    pub fn claims_to_repeat(&self) -> Vec<RecordId> {
        let link_timeout = self.context.settings.overlay.link_timeout;
        let lately = self.context.now.moment - link_timeout.saturating_mul(2);
        let has_grown = self.overlay.last_growth() >= lately;
        self.delivery.sessions.matching(|session: &Session| match session.phase {
            Phase::Claiming => true,
            Phase::Running => session.claimed.is_some_and(|at| has_grown || at >= lately),
            _ => false,
        })
    }

    /// Tells a session's earlier records what the client has acknowledged since they last heard.
    pub(super) fn release_buffers(&mut self, record: RecordId) {
        let Some(session) = self.delivery.sessions.get_mut(record) else { return };
        if session.is_running() && !session.buffers.is_empty() {
            for ((broker, earlier), release) in session.buffers.take_releases(&session.backlog) {
                self.unicast(broker, Message::Release(earlier, release));
            }
        }
    }
}
