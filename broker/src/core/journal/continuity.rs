//! Finding out whether an origin's live stream has reached this broker whole.
//!
//! Filters thin a stream out, so a jump in positions is no sign of loss. Instead each frame carries
//! its *path continuity*: a stamp of the path that it took, and the last position that any broker on
//! that path dropped. A *probe* goes up the tree behind this broker's filters. From the position in
//! the origin's reply on, all that comes down the same path has met those filters at every hop.
//! A *watermark* is a frame with no items, which moves positions on while nothing matches.

use eddy_protocol::frame::{Message, Peer, Probe, ProbeReply, Reading};
use eddy_protocol::{BrokerId, PathContinuity, PathStamp, Position};

use super::announce::Announcement;
use super::{Journal, JournalMut};
use crate::core::events::Event;
use crate::core::ids::ConnectionId;
use crate::core::overlay::Overlay;

impl Journal {
    /// A frame's continuity, once it has passed this broker's end of a link.
    pub fn continuity_after(
        &self,
        overlay: &Overlay,
        link: ConnectionId,
        origin: BrokerId,
        continuity: PathContinuity,
    ) -> PathContinuity {
        PathContinuity {
            path: continuity.path + overlay.stamp(link),
            unbroken_after: continuity.unbroken_after.max(self.origins.dropped_upto(origin, link)),
        }
    }
}

impl JournalMut<'_> {
    /// Adds the link that a live frame came by to its continuity. Gives `None`, and notes the frame
    /// as dropped, if the tree leads to its origin another way.
    pub fn check_upstream(
        &mut self,
        link: ConnectionId,
        origin: BrokerId,
        upto: Position,
        continuity: PathContinuity,
    ) -> Option<PathContinuity> {
        self.journal.origins.insert_if_new(origin, self.context.now.moment);
        if !self.overlay.is_upstream(link, origin) {
            self.journal.origins.note_dropped(origin, link, upto);
            return None;
        }
        let continuity = self.journal.continuity_after(self.overlay, link, origin, continuity);
        self.journal.origins.note_heard(origin, (link, upto, continuity));
        Some(continuity)
    }

    /// A link has gone, and with it the watermarks that would have followed its last items. So this
    /// broker sends them, and all brokers behind it know how far those origins got.
    pub fn link_closed(&mut self, link: ConnectionId) {
        for (origin, upto, continuity) in self.journal.origins.heard_over(link) {
            self.forward_watermark(Some(link), origin, upto, continuity);
        }
        self.journal.origins.remove_link(link);
    }

    /// Moves an origin's live position on, and raises `ItemsMissed` if the stream has a break. Returns
    /// whether the items that came with this position may be delivered.
    pub fn advance(
        &mut self,
        origin: BrokerId,
        upto: Position,
        continuity: PathContinuity,
    ) -> bool {
        let now = self.context.now.moment;
        let Some(range) = self.journal.origins.advance(origin, upto, continuity, now) else {
            return false;
        };
        let is_deliverable = range.end < upto;
        if !range.is_empty() {
            self.context.raise(Event::ItemsMissed { origin, range });
        }
        is_deliverable
    }

    /// Sends this broker's watermark if it has accepted items since the last one, or if `force` is
    /// set. After a change of the overlay, a watermark shows every broker its new path even if no more
    /// items come. It follows the link states down the tree, so each broker on the way agrees.
    pub fn send_watermark(&mut self, force: bool) {
        let upto = self.journal.ring.upto();
        if let Announcement::Done { watermark } = &mut self.journal.announcement
            && (std::mem::replace(watermark, upto) < upto || force)
        {
            self.forward_watermark(None, self.context.id, upto, PathContinuity::default());
        }
    }

    pub fn receive_watermark(
        &mut self,
        from: ConnectionId,
        origin: BrokerId,
        upto: Position,
        continuity: PathContinuity,
    ) {
        if let Some(continuity) = self.check_upstream(from, origin, upto, continuity) {
            self.forward_watermark(Some(from), origin, upto, continuity);
            self.advance(origin, upto, continuity);
        }
    }

    fn forward_watermark(
        &mut self,
        from: Option<ConnectionId>,
        origin: BrokerId,
        upto: Position,
        continuity: PathContinuity,
    ) {
        for (link, _) in self.subscriptions.tree_links(from) {
            let trail = self.journal.continuity_after(self.overlay, link, origin, continuity);
            self.transport.send_watermark(link, origin, upto, trail);
        }
    }

    /// Probes the origins whose paths are not trusted, if anybody here subscribes to anything.
    pub fn send_probes(&mut self) {
        self.send_last_heard();
        if self.subscriptions.local().len() == 0 {
            return;
        }
        let (tree, now, asker) = (self.overlay.tree(), self.context.now.moment, self.context.id);
        for (origin, serial) in self.journal.origins.take_probes(now, |id| tree.contains(id)) {
            self.forward_probe(Probe {
                origin,
                asker,
                serial,
                path: PathStamp::default(),
                hops: 0,
            });
        }
    }

    pub fn receive_probe(&mut self, from: ConnectionId, probe: Probe) {
        // Filters from a link outside the tree have gone no further, so the probe must not either.
        if self.subscriptions.is_in_tree(from) {
            self.subscriptions.send_changes(self.context, self.transport);
            self.forward_probe(Probe { path: probe.path + self.overlay.stamp(from), ..probe });
        }
    }

    fn forward_probe(&mut self, probe: Probe) {
        if probe.origin == self.context.id {
            let reply = Message::Mark(self.probe_reply(probe.serial, probe.path));
            return self.overlay.unicast(self.transport, probe.asker, reply);
        }
        let next = self.overlay.tree().toward(probe.origin);
        if let Some(link) = next.and_then(|next| self.overlay.link_to(next))
            && self.overlay.is_within_hop_limit(probe.hops)
            // A probe must follow all the filters. One that is dropped here is repeated.
            && self.subscriptions.has_sent_all(link)
        {
            let (path, hops) = (probe.path + self.overlay.stamp(link), probe.hops + 1);
            self.transport.send(link, Peer::Probe(Probe { path, hops, ..probe }));
            // So the reply is back before `subscribe` returns, and the first items need no repair.
            self.subscriptions.sync(link);
        }
    }

    pub(super) fn probe_reply(&self, serial: u64, path: PathStamp) -> ProbeReply {
        let clock = Reading { run: self.context.run_start, moment: self.context.now.moment };
        ProbeReply { serial, path, upto: self.journal.ring.upto(), clock }
    }

    pub fn receive_probe_reply(&mut self, origin: BrokerId, reply: ProbeReply) {
        if let Some(missed) = self.journal.origins.trust(origin, reply, self.context.now.moment) {
            self.context.raise(Event::ProbeAnswered { origin, reply, missed });
        }
    }
}
