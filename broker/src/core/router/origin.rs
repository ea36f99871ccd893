//! The life of an origin: announcing itself, sending watermarks, answering probes, and going.

use std::time::Duration;

use eddy_protocol::frame::{Identity, Loss, Mark, Message, Notice, Peer, Probe, Reading};
use eddy_protocol::{BrokerId, Moment, PathStamp, Position, RecordId, Trail};
use tracing::warn;

use super::publish::Submission;
use super::{Outcome, violation};
use crate::core::connections::Lane;
use crate::core::origins::Stretch;
use crate::core::sessions::{Content, Piece, Session};
use crate::core::subscriptions::Waiter;
use crate::core::{ConnectionId, Core};
use crate::settings::check_name;

/// Whether the overlay knows this broker as an origin. It must before the first acknowledgement, or
/// a crash could lose items with nobody the wiser.
#[derive(Default)]
pub(in crate::core) enum Announcement {
    #[default]
    Unmade,
    /// These wait for it. Their publishers' windows bound them.
    UnderWay(Vec<Submission>),
    Made {
        /// The position in the last watermark.
        watermark: Position,
    },
}

impl Core {
    pub(super) fn submit(&mut self, submission: Submission) {
        match &mut self.announcement {
            Announcement::Made { .. } if self.run > Position::START => {
                self.commits.submissions.push(submission)
            }
            Announcement::Made { .. } => {
                let from = submission.from;
                let (lot, items) = self.number(submission);
                self.accept_items(from, lot, items);
            }
            Announcement::UnderWay(waiting) => waiting.push(submission),
            Announcement::Unmade => self.begin_announcement(vec![submission]),
        }
    }

    pub(super) fn begin_announcement(&mut self, waiting: Vec<Submission>) {
        self.announcement = Announcement::UnderWay(waiting);
        self.announce(None);
        // Every filter here is in place already, so this answers any probe that is awaited.
        self.receive_mark(self.id, self.mark(u64::MAX, PathStamp::default()));
        self.subscriptions.wait(Waiter::Announcement);
    }

    pub(super) fn finish_announcement(&mut self) {
        let made = Announcement::Made { watermark: Position::START };
        if let Announcement::UnderWay(waiting) = std::mem::replace(&mut self.announcement, made)
            && self.stop_by.is_none()
        {
            waiting.into_iter().for_each(|submission| self.submit(submission));
            self.unsettled = true;
        }
    }

    fn announce(&mut self, end: Option<Position>) {
        let Some(own) = self.overlay.state(self.id) else { return };
        let identity = Identity { origin: self.id, name: own.name.clone(), started: own.started };
        let end = end.map(|end| (end, Duration::ZERO));
        self.learn_notice(
            None,
            Notice { identity, run: self.run, end, absent_for: Duration::ZERO, lost_for: None },
        );
    }

    /// Tells the overlay that this broker will accept no more, once its last commit is done.
    pub(super) fn announce_end(&mut self) {
        let is_open =
            self.origins.get(self.id).is_some_and(|own| own.is_announced() && own.end.is_none());
        if is_open && !self.commits.has_publications() {
            self.unsettled = true;
            self.announce(Some(self.journal.upto()));
            self.send_own_watermark(true);
        }
    }

    pub(super) fn receive_notice(&mut self, from: ConnectionId, notice: Notice) -> Outcome {
        self.refresh_tree();
        check_name(&notice.identity.name)
            .map_err(|expected| violation(format!("a name: {expected}")))?;
        if notice.identity.origin != self.id {
            self.learn_notice(Some(from), notice);
        }
        Ok(())
    }

    fn learn_notice(&mut self, from: Option<ConnectionId>, notice: Notice) {
        self.refresh_tree();
        let (id, now) = (notice.identity.origin, self.now.moment);
        if !self.origins.learn(notice, now, &self.settings) {
            return;
        }
        let Some(notice) = self.origins.notice(id, now) else { return };
        for (link, _) in self.links.up().filter(|(link, _)| Some(*link) != from) {
            self.connections.send(link, Peer::Notice(notice.clone()));
        }
        // The origin's wait for the tree then ends only once every broker has heard of it.
        self.subscriptions.sync_all();
        if notice.lost_for.is_some() {
            self.give_up_origin(id);
        }
        self.tell_all_cursors();
    }

    /// After a change of the overlay, a watermark shows every broker its new path, even if no more
    /// items come. It follows the link states down the tree, so each broker on the way agrees.
    pub(super) fn send_own_watermark(&mut self, overlay_changed: bool) {
        let upto = self.journal.upto();
        if let Announcement::Made { watermark } = &mut self.announcement
            && (std::mem::replace(watermark, upto) < upto || overlay_changed)
        {
            self.spread_watermark(None, self.id, upto, Trail::default());
        }
    }

    pub(super) fn relay_watermark(
        &mut self,
        from: ConnectionId,
        origin: BrokerId,
        upto: Position,
        trail: Trail,
    ) {
        if let Some(trail) = self.take_in(from, origin, upto, trail) {
            self.spread_watermark(Some(from), origin, upto, trail);
            self.advance_origin(origin, upto, trail);
        }
    }

    fn spread_watermark(
        &mut self,
        from: Option<ConnectionId>,
        id: BrokerId,
        upto: Position,
        trail: Trail,
    ) {
        let Some(origin) = self.origins.get(id) else { return };
        for (link, _) in self.subscriptions.tree_links(from) {
            let trail = origin.extend(trail, link, self.links.stamp(link));
            self.connections.send_in(Lane::Live, link, Peer::Watermark { origin: id, upto, trail });
        }
    }

    /// Moves an origin's live position on, and says whether what came with it may be delivered.
    pub(super) fn advance_origin(&mut self, id: BrokerId, upto: Position, trail: Trail) -> bool {
        let Some(missed) = self.origins.advance(id, upto, trail, self.now.moment) else {
            return false;
        };
        self.open_holes(id, &missed);
        missed.end < upto
    }

    /// Gives every subscriber a hole where the broker has missed live items.
    fn open_holes(&mut self, origin: BrokerId, missed: &Stretch) {
        if missed.is_empty() {
            return;
        }
        for record in self.sessions.matching(Session::is_listening) {
            // A subscription that is not yet confirmed is owed nothing from before now.
            if self.subscriptions.local.earliest(record).is_some()
                && let Some(session) = self.sessions.get_mut(record)
            {
                session.backlog.miss(origin, missed, self.now.moment);
                self.sessions.needy.insert(record);
            }
        }
    }

    pub(super) fn send_probes(&mut self) {
        if self.subscriptions.local.len() == 0 {
            return;
        }
        let tree = self.overlay.tree();
        for (origin, serial) in self.origins.take_probes(self.now.moment, |id| tree.contains(id)) {
            let path = PathStamp::default();
            self.pass_probe(Probe { origin, asker: self.id, serial, path, hops: 0 });
        }
    }

    pub(super) fn relay_probe(&mut self, from: ConnectionId, probe: Probe) {
        self.refresh_tree();
        // Filters from a link outside the tree have gone no further, so the probe must not either.
        if self.subscriptions.is_in_tree(from) {
            self.send_filter_changes();
            self.pass_probe(Probe { path: probe.path + self.links.stamp(from), ..probe });
        }
    }

    fn pass_probe(&mut self, probe: Probe) {
        if probe.origin == self.id {
            return self.post(probe.asker, Message::Mark(self.mark(probe.serial, probe.path)));
        }
        let next = self.overlay.tree().toward(probe.origin);
        if let Some(link) = next.and_then(|next| self.links.connection_to(next))
            && self.may_travel_on(probe.hops)
        {
            let (path, hops) = (probe.path + self.links.stamp(link), probe.hops + 1);
            self.connections.send(link, Peer::Probe(Probe { path, hops, ..probe }));
            // So the mark is back before `subscribe` returns, and the first items need no repair.
            self.subscriptions.sync(link);
        }
    }

    fn mark(&self, serial: u64, path: PathStamp) -> Mark {
        Mark {
            serial,
            path,
            upto: self.journal.upto(),
            clock: Reading { run: self.run, moment: self.now.moment },
        }
    }

    pub(super) fn receive_mark(&mut self, origin: BrokerId, mark: Mark) {
        let Some(missed) = self.origins.trust(origin, mark, self.now.moment) else { return };
        self.open_holes(origin, &missed);
        let awaiting = (origin, RecordId(0))..=(origin, RecordId(u64::MAX));
        for (_, record) in self.sessions.awaiting.range(awaiting).copied().collect::<Vec<_>>() {
            let Some(session) = self.sessions.get_mut(record) else { continue };
            let track = session.backlog.track(origin);
            if track.awaits_mark.take_if(|serial| *serial <= mark.serial).is_some() {
                track.knows_loss = false;
                let deferred = track.deferred_upto;
                session.backlog.catch_up(origin, mark.upto.max(missed.end));
                // A record from the data folder has no other to leave its holes to.
                if session.left == Moment::NEVER {
                    session.backlog.track(origin).deferred_upto = deferred;
                }
                self.sessions.awaiting.remove(&(origin, record));
                self.sessions.needy.insert(record);
            }
        }
    }

    /// Gives up the origins that have restarted or stayed away, and forgets those long gone.
    pub(super) fn review_origins(&mut self) {
        let (now, overlay) = (self.now.moment, &self.overlay);
        let has_successor = |origin: &Identity| {
            overlay
                .reachable()
                .any(|state| state.name == origin.name && state.started > origin.started)
        };
        let is_reachable = |id| overlay.tree().contains(id);
        for id in self.origins.review(now, &self.settings, is_reachable, has_successor) {
            self.give_up_origin(id);
        }
        for id in self.origins.forget(now, &self.settings) {
            for record in self.sessions.matching(|session| session.backlog.get(id).is_some()) {
                self.sessions.awaiting.remove(&(id, record));
                self.sessions.get_mut(record).into_iter().for_each(|s| s.backlog.forget(id));
            }
        }
    }

    fn give_up_origin(&mut self, id: BrokerId) {
        match self.origins.close(id) {
            Some(missed) => self.open_holes(id, &missed),
            None => {
                warn!(broker = self.origins.name_of(id), "gave up a broker that had accepted items")
            }
        }
        for record in self.sessions.matching(Session::is_running) {
            self.account_for_loss(record, id);
            self.pump(record);
        }
    }

    /// Settles a session's account with an origin, if that has been given up. After a clean stop,
    /// what is missing is known, and is a hole like any other. Otherwise it is a gap with no end.
    pub(super) fn account_for_loss(&mut self, record: RecordId, id: BrokerId) {
        let Some(origin) = self.origins.get(id) else { return };
        let (Some(gone), Some(session)) = (origin.gone_since(), self.sessions.get_mut(record))
        else {
            return;
        };
        let subscriptions = self.subscriptions.local.made_by(record, gone);
        let is_concerned = origin.is_announced() && !subscriptions.is_empty();
        if !is_concerned && session.backlog.get(id).is_none() {
            return;
        }
        let track = session.backlog.track(id);
        // It may have come back and gone again since the client heard.
        let knew = std::mem::take(&mut track.knows_loss)
            && track.reached >= origin.run
            && (origin.absent_since <= Some(session.left) || !origin.is_announced());
        if let Some(end) = origin.end {
            if track.awaits_mark.take().is_some() {
                session.backlog.catch_up(id, end);
            }
            self.sessions.awaiting.remove(&(id, record));
        } else if !knew && !subscriptions.is_empty() {
            let live = origin.upto.max(track.reached);
            let upto = if track.awaits_mark.is_some() { track.reached } else { live };
            let loss = Loss::BrokerLost { broker: self.origins.name_of(id) };
            let content = Content::Gap(Box::new((subscriptions, loss)));
            session.backlog.push(id, Piece { after: upto, upto, seen: self.now.moment, content });
        }
        self.sessions.needy.insert(record);
    }

    /// Tells each origin that is stopping, once no subscriber here needs its journal any more.
    pub(super) fn settle_with_origins(&mut self) {
        for id in self.origins.unsettled() {
            let needs_it = |session: &Session| {
                session.backlog.get(id).filter(|_| session.is_listening()).is_some_and(|track| {
                    let is_reading = session.connection.is_some() || track.is_fetching;
                    is_reading && (track.has_holes() || track.awaits_mark.is_some())
                })
            };
            let Some(origin) = self.origins.get_mut(id) else { continue };
            let has_all = Some(origin.upto) >= origin.end || self.subscriptions.local.len() == 0;
            if has_all && !self.sessions.iter().any(|(_, session)| needs_it(session)) {
                origin.is_settled = true;
                self.post(id, Message::Settled);
            }
        }
    }

    /// Whether no broker needs this one's journal any more.
    pub(super) fn is_journal_settled(&self) -> bool {
        matches!(self.announcement, Announcement::Unmade)
            || self.overlay.tree().members().all(|broker| self.settled.contains(&broker))
    }
}
