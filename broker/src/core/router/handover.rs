//! The way of a session (thesis 5.7): leaving, being kept, resuming, and handing over.
//!
//! The new broker subscribes first. Then it claims the session from the whole tree, and each
//! earlier record stops buffering and says what it holds. What the client has missed is a hole in
//! each track, and repair fills those.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{
    Claims, Close, CloseCode, Loss, Manifest, Message, Peer, Resume, ToClient,
};
use eddy_protocol::{BrokerId, Generation, RecordId, SessionId, SubscriptionId};

use super::{Outcome, violation};
use crate::core::connections::Lane;
use crate::core::sessions::{Doubt, Phase, Release, Session};
use crate::core::subscriptions::Waiter;
use crate::core::{ConnectionId, Core};
use crate::settings::check_name;

/// A client knows a cursor for each broker, and for a bounded number that have gone.
const MOST_CURSORS: usize = 8192;

/// Claims go out in frames of no more than this many.
const CLAIMS_PER_FRAME: usize = 4096;

/// Every peer that dials a broker has found it by this long after its start.
const PEERS_DIAL_WITHIN: Duration = Duration::from_millis(1200);

pub(super) fn superseded() -> Close {
    Close::new(CloseCode::Superseded, "the session has been resumed by a later connection")
}

impl Core {
    /// A client's connection has ended.
    pub(super) fn leave_session(&mut self, record: RecordId, reason: CloseCode) {
        let Some(session) = self.sessions.get_mut(record) else { return };
        session.is_kept |= reason == CloseCode::Detached;
        let has_nothing = !session.is_listening() || self.subscriptions.local.count_of(record) == 0;
        if reason == CloseCode::Goodbye || has_nothing {
            return self.end_session(record);
        }
        self.move_to_buffer(record);
        self.keep_session(record);
        self.commits.checkpoint_at = self.commits.checkpoint_at.min(self.next_tick);
        self.sessions.needy.insert(record);
        self.expire_sessions();
    }

    fn keep_session(&mut self, record: RecordId) {
        let Some(session) = self.sessions.get(record) else { return };
        let kept_for = match session.is_kept {
            true => self.settings.session.ttl,
            false => self.settings.session.linger,
        };
        self.sessions.keep_until(record, self.now.moment + kept_for);
    }

    pub(super) fn expire_sessions(&mut self) {
        let most = self.settings.limits.detached_sessions;
        while let Some(record) = self.sessions.next_expired(self.now.moment, most) {
            // Its holders keep their own time, and a later record may yet want what they have.
            self.sessions.get_mut(record).into_iter().for_each(|s| s.holders.retain(|_| false));
            self.end_session(record);
        }
    }

    fn end_session(&mut self, record: RecordId) {
        let mut filters = self.subscriptions.unsubscribe_all(record);
        let Some(session) = self.sessions.remove(record) else { return };
        session.backlog.parcels().for_each(|parcel| self.cache.release(parcel));
        for holder in session.holders.iter() {
            self.post(holder.broker, Message::Release(holder.record, None));
        }
        if let Phase::Frozen { filters: earlier, .. } = session.phase {
            filters = earlier;
        }
        filters.into_iter().for_each(|filter| self.cache.subscriber_left(filter));
    }

    /// A returning client has named its subscriptions, and now says where it stands.
    pub(super) fn resume(
        &mut self,
        from: ConnectionId,
        record: RecordId,
        resume: &Resume,
    ) -> Outcome {
        let session = self.sessions.get_mut(record).filter(|s| matches!(s.phase, Phase::Restoring));
        let session = session.ok_or_else(|| violation("only a returning client resumes, once"))?;
        if resume.cursors.len().max(resume.origins.len()) > MOST_CURSORS {
            return Err(violation(format!("a session has at most {MOST_CURSORS} cursors")));
        }
        (session.phase, session.trusts_from) = (Phase::Subscribing, resume.trusts_from);
        let now = self.now.moment;
        session.left = now - resume.away;
        if resume.away > resume.session_ttl.min(self.settings.session.ttl) {
            session.doubt = Some(Doubt::Expired);
        } else if resume.is_from_token && session.left < self.started {
            session.doubt = Some(Doubt::Restarted);
        }
        self.connections.spend_credit(from, resume.unread_bytes.min(usize::MAX / 2));
        self.subscriptions.wait(Waiter::Filters(record));
        if self.subscriptions.local.earliest(record).is_none() {
            return Ok(());
        }
        for cursor in &resume.cursors {
            let track = session.backlog.track(cursor.origin);
            (track.floor, track.reached) = (cursor.position, cursor.position);
            track.knows_loss = cursor.ended;
            track.exact_until = (!cursor.ended).then_some(now);
            if !cursor.ended {
                self.origins.meet(cursor.origin, now);
            }
        }
        for identity in resume.origins.iter().filter(|identity| check_name(&identity.name).is_ok())
        {
            session.backlog.track(identity.origin);
            self.origins
                .meet(identity.origin, now)
                .identity
                .get_or_insert_with(|| identity.clone());
        }
        let serial = self.origins.probe_all();
        let announced = self.origins.announced_since(0).map(|identity| identity.origin);
        let origins: Vec<_> = announced.chain(session.backlog.tracks().map(|(id, _)| id)).collect();
        origins.iter().for_each(|&origin| session.backlog.track(origin).awaits_mark = Some(serial));
        self.sessions.awaiting.extend(origins.into_iter().map(|origin| (origin, record)));
        Ok(())
    }

    /// The whole tree has a returning client's filters, so its earlier records can stop buffering.
    pub(super) fn begin_claim(&mut self, record: RecordId) {
        if let Some(session) = self.sessions.get_mut(record).filter(|s| s.is_listening()) {
            session.phase = Phase::Claiming;
            self.claim(&[record]);
            self.subscriptions.wait(Waiter::Claim(record));
            self.unsettled = true;
        }
    }

    /// Every earlier record within reach has answered.
    pub(super) fn finish_claim(&mut self, record: RecordId) {
        let session = self.sessions.get_mut(record);
        let Some(session) = session.filter(|s| matches!(s.phase, Phase::Claiming)) else {
            return;
        };
        let left = self.now.wall - self.now.moment.since(session.left);
        let is_linked = |id| id == self.id || self.links.connection_to(id).is_some();
        let mut peers = self.dialer.targets().iter().map(|target| target.reached.as_ref());
        // A peer that is yet to be reached may remember, and will say so when it is.
        let may_be_remembered = self.overlay.reachable().any(|state| state.started <= left)
            || !peers.all(|reached| reached.is_some_and(|&(id, _)| is_linked(id)));
        session.doubt.take_if(|doubt| *doubt == Doubt::Restarted && may_be_remembered);
        if session.doubt == Some(Doubt::Restarted)
            && self.now.moment < self.started + PEERS_DIAL_WITHIN
        {
            return;
        }
        (session.phase, session.claimed) = (Phase::Running, Some(self.now.moment));
        let subscriptions = self.subscriptions.local.made_by(record, self.now.moment);
        if let Some(connection) = session.connection {
            self.connections.send(connection, ToClient::Resumed);
            if let Some(doubt) = session.doubt.filter(|_| !subscriptions.is_empty()) {
                let loss = match doubt {
                    Doubt::Expired => Loss::Expired,
                    Doubt::Restarted => Loss::BrokerLost { broker: self.settings.name.clone() },
                };
                let gap = ToClient::Gap { subscriptions, loss, cursor: None };
                self.connections.send_in(Lane::Live, connection, gap);
            }
        }
        for origin in self.origins.iter().map(|(origin, _)| origin).collect::<Vec<_>>() {
            self.account_for_loss(record, origin);
        }
        self.sessions.needy.insert(record);
        self.release_holders(record);
        self.tell_cursors(record);
        self.pump(record);
    }

    /// Asks again for the sessions that wait to see whether this broker has any peers.
    pub(super) fn finish_doubtful_claims(&mut self) {
        let waits = |session: &Session| {
            matches!(session.phase, Phase::Claiming) && session.doubt == Some(Doubt::Restarted)
        };
        self.sessions.matching(waits).into_iter().for_each(|record| self.begin_claim(record));
    }

    /// A claim may have been lost while the overlay changed, and a broker that has come within
    /// reach has not heard it at all. So after a change, those claims are made again.
    pub(super) fn repeat_claims(&mut self) {
        let lately = self.now.moment - self.settings.overlay.link_timeout.saturating_mul(2);
        let has_grown = self.overlay.last_growth() >= lately;
        let records = self.sessions.matching(|session| match session.phase {
            Phase::Claiming => true,
            Phase::Running => session.claimed.is_some_and(|at| has_grown || at >= lately),
            _ => false,
        });
        records.chunks(CLAIMS_PER_FRAME).for_each(|records| self.claim(records));
    }

    fn claim(&mut self, records: &[RecordId]) {
        let sessions = records.iter().filter_map(|&record| self.sessions.get(record));
        let sessions = sessions.map(|session| (session.id, session.generation)).collect();
        self.spread_claims(None, &Claims { claimant: self.id, hops: 0, sessions });
    }

    pub(super) fn relay_claims(&mut self, from: ConnectionId, claims: &Claims) {
        self.refresh_tree();
        let peer = self.links.get_mut(from).map(|link| link.peer);
        if self.overlay.upstream(claims.claimant) == peer && self.may_travel_on(claims.hops) {
            self.spread_claims(Some(from), claims);
        }
    }

    fn spread_claims(&mut self, from: Option<ConnectionId>, claims: &Claims) {
        for link in self.subscriptions.tree_links(from).map(|(link, _)| link).collect::<Vec<_>>() {
            let onward = Claims { hops: claims.hops + 1, ..claims.clone() };
            self.connections.send(link, Peer::Claims(onward));
            self.subscriptions.sync(link);
        }
        let mut later = BTreeSet::new();
        for &(id, generation) in &claims.sessions {
            for record in self.sessions.records_of(id) {
                let Some(session) = self.sessions.get(record) else { continue };
                if session.generation < generation {
                    self.hand_over(record, claims.claimant, id, generation);
                } else if session.generation > generation && session.is_running() {
                    later.insert(record);
                }
            }
        }
        // The claimant has lost already, and may not have been there to hear it.
        if !later.is_empty() {
            self.claim(&Vec::from_iter(later));
        }
    }

    fn hand_over(
        &mut self,
        record: RecordId,
        claimant: BrokerId,
        id: SessionId,
        generation: Generation,
    ) {
        if let Some(connection) = self.sessions.get(record).and_then(|session| session.connection) {
            self.close(connection, superseded());
        }
        if self.sessions.get(record).is_some_and(Session::is_listening) {
            self.freeze(record);
        }
        let Some(held) = self.sessions.get(record) else { return };
        let Session { phase: Phase::Frozen { since, digests, .. }, backlog, .. } = held else {
            return;
        };
        let manifest = Manifest {
            session: id,
            generation,
            held_for: held.generation,
            record,
            subscriptions: digests.clone(),
            age: self.now.moment.since(*since),
            ranges: backlog.tracks().map(|(id, track)| (id, track.floor, track.reached)).collect(),
            pending: backlog
                .tracks()
                .filter(|(_, t)| t.pieces().next().is_some())
                .map(|(id, _)| id)
                .collect(),
        };
        self.post(claimant, Message::Manifest(Box::new(manifest)));
    }

    /// Stops a record buffering, and fixes how far its buffer goes.
    fn freeze(&mut self, record: RecordId) {
        let local = &self.subscriptions.local;
        let aged = |(id, filter, since): (SubscriptionId, &Filter, _)| {
            Some((id.digest(filter.text()), self.now.moment.since(since?)))
        };
        let digests = local.of(record).filter_map(aged).collect();
        let filters = self.subscriptions.unsubscribe_all(record);
        let Some(session) = self.sessions.get_mut(record) else { return };
        session.phase = Phase::Frozen { since: self.now.moment, digests, filters };
        session.holders.retain(|_| false);
        for (id, origin) in self.origins.iter() {
            let track = session.backlog.track(id);
            if track.awaits_mark.is_none() {
                track.reached = track.reached.max(origin.upto);
            }
        }
        session.backlog.hand_over();
        let origins: Vec<_> = session.backlog.tracks().map(|(origin, _)| origin).collect();
        origins.into_iter().for_each(|origin| _ = self.sessions.awaiting.remove(&(origin, record)));
    }

    pub(super) fn receive_manifest(&mut self, from: BrokerId, manifest: &Manifest) {
        let is_claimant = |&record: &RecordId| {
            let session = self.sessions.get(record);
            session.is_some_and(|s| s.generation == manifest.generation && s.is_listening())
        };
        let Some(record) = self.sessions.records_of(manifest.session).into_iter().find(is_claimant)
        else {
            return;
        };
        // Its buffer is of use only if it had every subscription that there was at the time. Its
        // clock also knows their ages, which the client's may have lost track of.
        let frozen = self.now.moment - manifest.age;
        let ages = BTreeMap::from_iter(manifest.subscriptions.iter().copied());
        let (mut had_all, mut older) = (true, Vec::new());
        for (id, filter, since) in self.subscriptions.local.of(record) {
            match ages.get(&id.digest(filter.text())) {
                Some(&age) => older.push((id, frozen - age)),
                None => had_all &= since.is_none_or(|since| since > frozen),
            }
        }
        older
            .into_iter()
            .for_each(|(id, since)| self.subscriptions.local.confirm((record, id), since));
        let Some(session) = self.sessions.get_mut(record) else { return };
        session.doubt = None;
        if !had_all || manifest.held_for < session.trusts_from {
            return self.post(from, Message::Release(manifest.record, None));
        }
        session.holders.add(from, manifest);
        let (now, mut forgotten) = (self.now.moment, Vec::new());
        for &(origin, _, upto) in &manifest.ranges {
            if self.origins.get(origin).is_none() && manifest.pending.contains(&origin) {
                // It came and went while the client was away, and this broker has forgotten it.
                self.origins.meet(origin, now);
                session.backlog.track(origin).awaits_mark.get_or_insert(0);
                forgotten.push((origin, record));
            }
            if session.backlog.get(origin).is_some_and(|track| track.awaits_mark.is_some()) {
                session.backlog.catch_up(origin, upto);
            }
        }
        self.sessions.awaiting.extend(forgotten);
        self.sessions.needy.insert(record);
        self.release_holders(record);
    }

    /// Tells a session's earlier records what the client has acknowledged since they last heard.
    pub(super) fn release_holders(&mut self, record: RecordId) {
        let Some(session) = self.sessions.get_mut(record) else { return };
        if session.is_running() && !session.holders.is_empty() {
            for (holder, release) in session.holders.take_releases(&session.backlog) {
                self.post(holder.broker, Message::Release(holder.record, release));
            }
        }
    }

    pub(super) fn receive_release(&mut self, record: RecordId, release: Release) {
        let session = self.sessions.get_mut(record);
        let Some(session) = session.filter(|s| matches!(s.phase, Phase::Frozen { .. })) else {
            return;
        };
        let Some(positions) = release else { return self.end_session(record) };
        for (origin, upto) in positions {
            session.backlog.acknowledge(origin, upto, |parcel| self.cache.release(parcel));
        }
        self.keep_session(record);
    }
}
