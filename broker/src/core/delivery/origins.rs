//! What news of an origin means for each session: a hole to repair, a gap to report, or nothing more
//! to ask of it.

use eddy_protocol::frame::{Loss, Message, ProbeReply};
use eddy_protocol::{BrokerId, Moment, RecordId};

use super::DeliveryMut;
use super::origin_backlog::Segment;
use super::sessions::Session;
use crate::core::ids::PositionRange;

impl DeliveryMut<'_> {
    /// Gives every subscriber a hole where the broker has missed live items.
    pub fn open_holes(&mut self, origin: BrokerId, missed: &PositionRange) {
        if missed.is_empty() {
            return;
        }
        let sessions = &mut self.delivery.sessions;
        for record in sessions.matching(Session::is_listening) {
            // A subscription that is not yet confirmed is owed nothing from before now.
            if self.subscriptions.local().earliest(record).is_some()
                && let Some(session) = sessions.get_mut(record)
            {
                session.backlog.miss(origin, missed, self.context.now.moment);
                sessions.repair_queue.insert(record);
            }
        }
    }

    /// An origin's live items can be relied on from here. The resumed sessions that were waiting for
    /// that get a hole for all that came before.
    pub fn probe_answered(&mut self, origin: BrokerId, reply: ProbeReply, missed: &PositionRange) {
        self.open_holes(origin, missed);
        let sessions = &mut self.delivery.sessions;
        let waiting = (origin, RecordId(0))..=(origin, RecordId(u64::MAX));
        for (_, record) in Vec::from_iter(sessions.awaiting_probe.range(waiting).copied()) {
            let Some(session) = sessions.get_mut(record) else { continue };
            let backlog = session.backlog.origin_mut(origin);
            if backlog.awaits_probe.take_if(|serial| *serial <= reply.serial).is_some() {
                backlog.knows_loss = false;
                let deferred = backlog.deferred_upto;
                session.backlog.catch_up(origin, reply.upto.max(missed.end));
                // A record that was restored from the data folder has no earlier record that holds
                // these items, so its hole must not be deferred.
                if session.left == Moment::NEVER {
                    session.backlog.origin_mut(origin).deferred_upto = deferred;
                }
                sessions.awaiting_probe.remove(&(origin, record));
                sessions.repair_queue.insert(record);
            }
        }
    }

    pub fn origin_lost(&mut self, origin: BrokerId) {
        for record in self.delivery.sessions.matching(Session::is_running) {
            self.account_for_loss(record, origin);
            self.report_out_of_reach(record);
            self.send_backlog(record);
        }
    }

    /// If an origin has been given up, records what one session may lack of it. After a clean stop
    /// that is a known range, and so a hole like any other. Otherwise it is a gap of unknown size.
    pub(super) fn account_for_loss(&mut self, record: RecordId, id: BrokerId) {
        if !self.overlay.tree().contains(id) {
            self.find_carried(record, id);
        }
        let (origins, sessions) = (self.journal.origins(), &mut self.delivery.sessions);
        let Some(origin) = origins.get(id) else { return };
        let (Some(gone), Some(session)) = (origin.gone_since(), sessions.get_mut(record)) else {
            return;
        };
        let subscriptions = self.subscriptions.local().made_by(record, gone);
        let is_concerned = origin.is_announced() && !subscriptions.is_empty();
        if !is_concerned && session.backlog.get(id).is_none() {
            return;
        }
        let backlog = session.backlog.origin_mut(id);
        // The loss that the client knows of may be an earlier one, if the origin was back in between.
        let is_known = std::mem::take(&mut backlog.knows_loss)
            && backlog.reached >= origin.run()
            && (origin.absent_since() <= Some(session.left) || !origin.is_announced());
        if let Some(end) = origin.end() {
            if backlog.awaits_probe.take().is_some() {
                session.backlog.catch_up(id, end);
            }
            sessions.awaiting_probe.remove(&(id, record));
        } else if !is_known && !subscriptions.is_empty() {
            let live = origin.upto().max(backlog.reached);
            let upto = if backlog.awaits_probe.is_some() { backlog.reached } else { live };
            let loss = Loss::BrokerLost { broker: origins.name_of(id) };
            let gap = Segment::gap(upto..upto, subscriptions, loss);
            session.backlog.push(id, Segment { seen: self.context.now.moment, ..gap });
        }
        sessions.repair_queue.insert(record);
    }

    pub fn origin_forgotten(&mut self, origin: BrokerId) {
        let sessions = &mut self.delivery.sessions;
        for record in sessions.matching(|session| session.backlog.get(origin).is_some()) {
            sessions.awaiting_probe.remove(&(origin, record));
            sessions.get_mut(record).into_iter().for_each(|session| session.backlog.forget(origin));
        }
    }

    /// Tells each of some origins that are stopping, if no subscriber here needs its journal any more.
    pub fn release_stopping_origins(&mut self, origins: Vec<BrokerId>) {
        for id in origins {
            let needs_journal = |session: &Session| {
                session.backlog.get(id).filter(|_| session.is_listening()).is_some_and(|backlog| {
                    let is_consumer =
                        session.connection.is_some_and(|to| self.transport.is_consumer(to));
                    (session.connection.is_some() || backlog.is_fetching) && backlog.is_incomplete()
                        || is_consumer && backlog.next().is_some()
                })
            };
            let Some(origin) = self.journal.origins().get(id) else { continue };
            let has_all =
                Some(origin.upto()) >= origin.end() || self.subscriptions.local().len() == 0;
            if has_all && !self.delivery.sessions.iter().any(|(_, session)| needs_journal(session))
            {
                self.journal.origins_mut().mark_released(id);
                self.unicast(id, Message::Settled);
            }
        }
    }
}
