//! The life of an origin, as the overlay knows it: its notice when it first accepts items, its notice
//! of a clean stop, and being given up.

use std::time::Duration;

use eddy_protocol::frame::{Identity, Notice, Peer};
use eddy_protocol::{BrokerId, PathStamp, Position};
use tracing::{info, warn};

use super::copies::Sender;
use super::origins::Learned;
use super::{Journal, JournalMut, Submission};
use crate::core::events::{Event, RoundWaiter};
use crate::core::ids::ConnectionId;
use crate::core::overlay::Tree;
use crate::core::transport::{Outcome, violation};
use crate::settings::check_name;

/// Whether the overlay knows this broker as an origin. It must before the first acknowledgement.
/// Otherwise a crash could lose items, and no broker would know to report a gap.
pub enum Announcement {
    NotBegun,
    /// These batches wait for it. Their publishers' windows bound them.
    UnderWay(Vec<Submission>),
    Done {
        /// The position in the last watermark.
        watermark: Position,
    },
}

impl Journal {
    /// Whether this broker has announced itself as an origin, or has begun to.
    pub fn is_origin(&self) -> bool {
        !matches!(self.announcement, Announcement::NotBegun)
    }

    /// Whether a stopping broker should now tell the overlay its last position.
    pub fn is_end_due(&self, own: BrokerId) -> bool {
        let is_open =
            self.origins.get(own).is_some_and(|own| own.is_announced() && own.end.is_none());
        let is_copying = self.sender.as_ref().is_some_and(Sender::is_copying);
        is_open && !self.commits.has_publications() && !is_copying
    }

    /// Notes that a broker needs no more repairs from this one, which is stopping.
    pub fn note_released_by(&mut self, broker: BrokerId) {
        self.released_by.insert(broker);
    }

    /// Whether no broker needs this one's journal any more.
    pub fn is_released(&self, tree: &Tree) -> bool {
        !self.is_origin() || tree.members().all(|broker| self.released_by.contains(&broker))
    }
}

impl JournalMut<'_> {
    /// Floods this broker's notice. Publishers' batches wait until the whole tree has it.
    pub fn begin_announcement(&mut self) {
        self.journal.announcement = Announcement::UnderWay(Vec::new());
        self.announce(None);
        self.subscriptions.wait(RoundWaiter::Announcement);
    }

    /// Answers this broker's own probes. Its sessions' filters are always in place here.
    pub fn answer_own_probe(&mut self) {
        let reply = self.probe_reply(u64::MAX, PathStamp::default());
        self.receive_probe_reply(self.context.id, reply);
    }

    pub fn finish_announcement(&mut self) {
        let done = Announcement::Done { watermark: Position::START };
        if let Announcement::UnderWay(waiting) =
            std::mem::replace(&mut self.journal.announcement, done)
            && !self.context.is_stopping()
        {
            for submission in waiting {
                let accepted = self.journal.submit(self.context, submission);
                self.context.events.extend(accepted.map(Event::Accepted));
            }
            self.context.has_pending_work = true;
        }
    }

    /// Tells the overlay that this broker will accept nothing after its present position.
    pub fn announce_end(&mut self) {
        self.context.has_pending_work = true;
        // No neighbour has the batches that still wait, so their publishers send them again elsewhere.
        self.journal.sender.iter_mut().for_each(|sender| sender.gate = Default::default());
        self.announce(Some(self.journal.ring.upto()));
    }

    fn announce(&mut self, end: Option<Position>) {
        let Some(own) = self.overlay.state(self.context.id) else { return };
        let identity = Identity { origin: own.id, name: own.name.clone(), started: own.started };
        let (run, end) = (self.context.run_start, end.map(|end| (end, Duration::ZERO)));
        let notice = Notice { identity, run, end, absent_for: Duration::ZERO, lost_for: None };
        self.learn_notice(None, notice);
    }

    /// Tells a new peer of every origin.
    pub fn send_notices(&mut self, link: ConnectionId) {
        let (origins, now) = (&self.journal.origins, self.context.now.moment);
        for notice in origins.iter().filter_map(|(id, _)| origins.notice(id, now)) {
            self.transport.send(link, Peer::Notice(notice));
        }
    }

    pub fn receive_notice(&mut self, from: ConnectionId, notice: Notice) -> Outcome {
        check_name(&notice.identity.name)
            .map_err(|expected| violation(format!("a name: {expected}")))?;
        match notice.identity.origin == self.context.id {
            true => self.journal.skipped.note_own_notice(&notice),
            false => self.learn_notice(Some(from), notice),
        }
        Ok(())
    }

    /// Announces a broker that may have become an origin, and been lost, while nobody was there to hear.
    /// It is then given up like any other.
    pub fn presume_origin(&mut self, identity: Identity) {
        let (run, absent_for) = (Position::START, Duration::ZERO);
        self.learn_notice(None, Notice { identity, run, end: None, absent_for, lost_for: None });
    }

    /// Takes in a notice, and floods it if it is news.
    pub fn learn_notice(&mut self, from: Option<ConnectionId>, notice: Notice) {
        let (id, now) = (notice.identity.origin, self.context.now.moment);
        let learned = self.journal.origins.learn(notice, now, &self.context.settings);
        if learned == Learned::Nothing {
            return;
        }
        let Some(notice) = self.journal.origins.notice(id, now) else { return };
        let is_lost = notice.lost_for.is_some();
        self.overlay.flood(self.transport, from, &Peer::Notice(notice));
        if learned == Learned::Sighting {
            return;
        }
        // The origin's round then ends only once every broker has had the notice.
        self.subscriptions.sync_all();
        if is_lost {
            self.give_up(id);
        }
        self.context.raise(Event::OriginAnnounced);
    }

    /// Gives up the origins that have stopped, restarted or stayed out of reach.
    pub fn give_up_absent_origins(&mut self) {
        let overlay = &*self.overlay;
        let has_restarted = |origin: &Identity| {
            overlay
                .reachable()
                .any(|state| state.name == origin.name && state.started > origin.started)
        };
        let is_reachable = |id| overlay.tree().contains(id);
        let (now, settings) = (self.context.now.moment, &self.context.settings);
        for id in self.journal.origins.review(now, settings, is_reachable, has_restarted) {
            self.give_up(id);
        }
        self.send_last_heard();
    }

    fn give_up(&mut self, origin: BrokerId) {
        match self.journal.origins.close(origin) {
            Some(range) => {
                if self.journal.origins.get(origin).is_some_and(|lost| !lost.has_stopped()) {
                    let broker = self.journal.origins.name_of(origin);
                    info!(broker, "gave up a broker whose neighbours have copies of its items");
                }
                self.context.raise(Event::ItemsMissed { origin, range });
            }
            None => {
                let broker = self.journal.origins.name_of(origin);
                warn!(broker, "gave up a broker that had accepted items");
            }
        }
        self.context.raise(Event::OriginLost(origin));
    }

    pub fn forget_old_origins(&mut self) {
        let forgotten =
            self.journal.origins.forget(self.context.now.moment, &self.context.settings);
        for origin in &forgotten {
            self.journal.copy_lists.remove(origin);
            self.journal.copies.remove(*origin);
        }
        self.context.events.extend(forgotten.into_iter().map(Event::OriginForgotten));
    }
}
