//! Getting matched items to sessions exactly once and in order, whether their clients are here,
//! slow, away or on the move (thesis 5.7).
//!
//! Each session has a *backlog*: for each origin, what it is owed, in order. Whatever the broker does
//! not have of that is a *hole*, which *repair* fills from a buffer, a journal or a store. What nobody
//! has becomes a *gap*, which the subscriber is told of.

mod backlog;
mod barriers;
mod buffers;
mod checkpoint;
mod coalesce;
mod cohorts;
mod consumer;
mod costly;
mod detach;
mod fetches;
mod handover;
mod history;
mod live;
mod origin_backlog;
mod origins;
mod out_of_reach;
mod partial;
mod repair;
mod restore;
mod resume;
mod roster;
mod send;
mod serve;
mod sessions;
mod sources;
mod streams;
mod subscribe;
mod switches;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use eddy_protocol::frame::Message;
use eddy_protocol::status::SessionsStatus;
use eddy_protocol::{BrokerId, Moment, RecordId};

use self::barriers::Barrier;
use self::checkpoint::Checkpoints;
use self::cohorts::Cohorts;
pub use self::consumer::{Consumer, ConsumerId, Update, hand_to};
use self::fetches::Fetches;
pub use self::live::SharedBatch;
pub use self::resume::superseded;
pub use self::serve::SliceBuilder;
pub use self::sessions::PublisherSequence;
use self::sessions::{Session, Sessions};
use self::streams::{Inbound, Outbound};
use super::cache::Cache;
use super::context::Context;
use super::holders::{Holders, Lacks};
use super::ids::{ConnectionId, Subscriber};
use super::journal::Journal;
use super::overlay::Overlay;
use super::subscriptions::Subscriptions;
use super::transport::Transport;

pub struct Delivery {
    sessions: Sessions,
    barriers: BTreeMap<ConnectionId, Barrier>,
    switches: BTreeMap<Subscriber, switches::Switch>,
    cohorts: Cohorts,
    fetches: Fetches,
    inbound: Inbound,
    outbound: Outbound,
    checkpoints: Checkpoints,
    /// The revision of the holders' tables at the last tick.
    holders_revision: u64,
    gaps_sent: u64,
}

/// Delivery, with the subsystems that it uses.
pub struct DeliveryMut<'a> {
    pub delivery: &'a mut Delivery,
    pub context: &'a mut Context,
    pub transport: &'a mut Transport,
    pub overlay: &'a mut Overlay,
    pub subscriptions: &'a mut Subscriptions,
    pub cache: &'a mut Cache,
    pub journal: &'a mut Journal,
    pub holders: &'a mut Holders,
}

impl Delivery {
    pub fn new(context: &Context) -> Self {
        Self {
            sessions: Sessions::starting_at(context.run_start.0),
            fetches: Fetches::starting_at(context.run_start.0),
            checkpoints: Checkpoints::new(context.now.moment),
            cohorts: Cohorts::default(),
            barriers: BTreeMap::new(),
            switches: BTreeMap::new(),
            inbound: Inbound::default(),
            outbound: Outbound::default(),
            holders_revision: 0,
            gaps_sent: 0,
        }
    }

    /// The numbering of what a session publishes on its present connection.
    pub fn publisher_mut(&mut self, record: RecordId) -> Option<&mut PublisherSequence> {
        self.sessions.get_mut(record).map(|session| &mut session.publisher)
    }

    /// Whether a repair can start or go on, or a backlog waits to be matched.
    pub fn has_work(&self) -> bool {
        !self.sessions.repair_queue.is_empty() && self.fetches.room() > 0
            || self.inbound.has_ready()
            || !self.sessions.to_match.is_empty()
    }

    pub fn pending_repairs(&self) -> usize {
        self.fetches.len()
    }

    /// Each detached session that still collects items: its record, the start of its id, when it
    /// expires, and how many batches wait for it.
    pub fn detached(&self) -> impl Iterator<Item = (RecordId, String, Moment, usize)> {
        let listening = self.sessions.with_members().filter(|(_, session)| session.is_listening());
        listening.filter_map(|(record, session)| {
            let deadline = session.deadline()?;
            let batches = self.with_stand_in(session).map(|one| one.backlog.segment_count());
            Some((record, roster::short_id(session), deadline, batches.sum()))
        })
    }

    pub fn status(&self, transport: &Transport) -> SessionsStatus {
        let sessions = || self.sessions.with_members().map(|(_, session)| session);
        let connections = || sessions().filter_map(|session| session.connection);
        let clients = || connections().filter(|&id| !transport.is_consumer(id));
        SessionsStatus {
            attached: clients().count(),
            detached: self.sessions.detached(),
            lagging: clients().filter(|&id| !transport.applies_back_pressure(id)).count(),
            queued_batches: sessions().map(|session| session.backlog.segment_count()).sum(),
            queued_bytes: sessions().map(|session| session.backlog.bytes()).sum(),
        }
    }
}

impl DeliveryMut<'_> {
    fn unicast(&mut self, to: BrokerId, message: Message) {
        self.overlay.unicast(self.transport, to, message);
    }

    /// Runs at each tick. It notices what the buffer has pushed out and which holders have come or
    /// gone, and sends the frames that were waiting for time to pass.
    pub fn review_sessions(&mut self) {
        let revision = self.holders.revision();
        let has_news = std::mem::replace(&mut self.delivery.holders_revision, revision) < revision;
        if has_news {
            self.find_carried_items();
        }
        self.form_cohorts();
        for record in self.delivery.sessions.matching(Session::is_running) {
            let Some(session) = self.delivery.sessions.get_mut(record) else { continue };
            session.backlog.absorb_all_evictions(|batch| self.cache.evicted_upto(batch));
            session.buffers.retain(|broker| self.overlay.tree().contains(broker));
            if !session.backlog.has_holes() {
                session.lacks = Lacks::default();
            } else {
                if has_news && !session.backlog.busy().any(|(_, backlog)| backlog.is_fetching) {
                    session.lacks.keep_journals();
                }
                self.delivery.sessions.repair_queue.insert(record);
                self.send_backlog(record);
            }
            self.release_deferred_frames(record);
            self.send_cursors(record);
            if has_news && self.subscriptions.local().count_of(record) > 0 {
                self.report_out_of_reach(record);
            }
        }
        self.review_barriers();
    }
}
