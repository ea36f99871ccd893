//! A resume, at the brokers that the client has left. A *claim* makes each earlier record of the
//! session stop buffering, and answer with a *manifest* of what it holds. The record then stays
//! frozen until the new one has fetched its items and released it.

use eddy_filter::Filter;
use eddy_protocol::frame::{Claims, Manifest, Message, Peer};
use eddy_protocol::{BrokerId, Generation, RecordId, SessionId, SubscriptionId};

use super::buffers::Release;
use super::sessions::{Phase, Session};
use super::{Delivery, DeliveryMut};
use crate::core::ids::ConnectionId;

impl Delivery {
    pub fn connection_of(&self, record: RecordId) -> Option<ConnectionId> {
        self.sessions.get(record)?.connection
    }

    /// A session's records here that are earlier than a generation, and the running ones that are later.
    pub fn records_around(
        &self,
        id: SessionId,
        generation: Generation,
    ) -> (Vec<RecordId>, Vec<RecordId>) {
        let (mut earlier, mut later) = (Vec::new(), Vec::new());
        for record in self.sessions.records_of(id) {
            match self.sessions.get(record) {
                Some(session) if session.generation < generation => earlier.push(record),
                Some(session) if session.generation > generation && session.is_running() => {
                    later.push(record);
                }
                _ => {}
            }
        }
        (earlier, later)
    }
}

impl DeliveryMut<'_> {
    /// Sends claims down the tree. The round then waits for each link, and so for its manifests.
    pub fn forward_claims(&mut self, from: Option<ConnectionId>, claims: &Claims) {
        for link in Vec::from_iter(self.subscriptions.tree_links(from).map(|(link, _)| link)) {
            let onward = Claims { hops: claims.hops + 1, ..claims.clone() };
            self.transport.send(link, Peer::Claims(onward));
            self.subscriptions.sync(link);
        }
    }

    /// Freezes a record that has no connection, and sends its manifest to the broker that has claimed
    /// the session for a later generation.
    pub fn hand_over(&mut self, record: RecordId, claimant: BrokerId, generation: Generation) {
        if self.delivery.sessions.get(record).is_some_and(Session::is_listening) {
            self.freeze(record);
        }
        let Some(session) = self.delivery.sessions.get(record) else { return };
        let Phase::Frozen { since, digests, .. } = &session.phase else { return };
        let origins = || session.backlog.origins();
        let pending = origins().filter(|(_, backlog)| backlog.segments().next().is_some());
        let manifest = Manifest {
            session: session.id,
            generation,
            held_for: session.generation,
            record,
            subscriptions: digests.clone(),
            age: self.context.now.moment.since(*since),
            ranges: origins().map(|(id, backlog)| (id, backlog.floor, backlog.reached)).collect(),
            pending: pending.map(|(id, _)| id).collect(),
        };
        self.unicast(claimant, Message::Manifest(Box::new(manifest)));
    }

    /// Ends a record's subscriptions, and fixes the range of each origin that its buffer covers.
    fn freeze(&mut self, record: RecordId) {
        self.take_share(record);
        self.return_quotas(record);
        self.delivery.cohorts.candidates.remove(&record);
        let now = self.context.now.moment;
        let with_age = |(id, filter, since): (SubscriptionId, &Filter, _)| {
            Some((id.digest(filter.text()), now.since(since?)))
        };
        let digests = self.subscriptions.local().of(record).filter_map(with_age).collect();
        let filters = self.subscriptions.unsubscribe_all(record);
        let Some(session) = self.delivery.sessions.get_mut(record) else { return };
        session.phase = Phase::Frozen { since: now, digests, filters };
        session.buffers.clear();
        for (id, origin) in self.journal.origins().iter() {
            let backlog = session.backlog.origin_mut(id);
            if backlog.awaits_probe.is_none() {
                backlog.reached = backlog.reached.max(origin.upto());
            }
        }
        session.backlog.hand_over();
        self.delivery.sessions.stop_awaiting_probes(record);
    }

    /// The client has received what a frozen record holds, up to some positions or all of it.
    pub fn receive_release(&mut self, record: RecordId, release: Release) {
        let Some(session) = self.delivery.sessions.get_mut(record).filter(|s| s.is_frozen()) else {
            return;
        };
        let Some(positions) = release else { return self.end_session(record) };
        for (origin, upto) in positions {
            session.backlog.acknowledge(origin, upto, |batch| self.cache.release(batch));
        }
        self.renew_deadline(record);
    }
}
