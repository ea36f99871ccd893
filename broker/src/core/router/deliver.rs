//! From a match to the client: sharing a batch out into sessions' backlogs, sending what is next,
//! and letting go of what is acknowledged.

use std::collections::{BTreeMap, BTreeSet};

use eddy_protocol::frame::{Deliveries, Source, Target, ToClient};
use eddy_protocol::{Batch, BrokerId, Cursor, Frame, Lot, Moment, RecordId, Selection};
use foldhash::HashMap;

use crate::core::cache::{Buffered, ParcelId};
use crate::core::connections::Lane;
use crate::core::sessions::{Content, Piece};
use crate::core::subscriptions::Matches;
use crate::core::{ConnectionId, Core};

/// What was sent and is not acknowledged is kept up to this many times `flow.queue`: twice the
/// SDK's default window.
const UNACKNOWLEDGED_QUEUES: usize = 4;

/// One batch, and its parts. Each is cut once, and shared by all who want the same items.
pub(super) struct Parts<'a> {
    pub lot: Lot,
    source: Source,
    pub hops: u16,
    pub whole: &'a Batch,
    seen: Moment,
    cut: HashMap<Selection, Batch>,
}

impl<'a> Parts<'a> {
    pub fn new(lot: Lot, source: Source, hops: u16, whole: &'a Batch, seen: Moment) -> Self {
        Self { lot, source, hops, whole, seen, cut: HashMap::default() }
    }

    pub fn select(&mut self, selection: Selection) -> Batch {
        if selection.len() == self.whole.len() {
            return self.whole.clone();
        }
        self.cut.entry(selection).or_insert_with(|| self.whole.select(&selection)).clone()
    }

    /// The frame for one session's subscriptions.
    fn deliveries(&mut self, mut targets: Vec<Target>) -> Deliveries {
        let wanted = union(&targets);
        targets.iter_mut().for_each(|target| target.items = target.items.within(&wanted));
        let (lot, source, hops) = (self.lot, self.source, self.hops);
        Deliveries { lot, source, hops, targets, items: self.select(wanted) }
    }
}

fn union(targets: &[Target]) -> Selection {
    let mut all = Selection::default();
    targets.iter().for_each(|target| all |= target.items);
    all
}

impl Core {
    pub(super) fn deliver_live(
        &mut self,
        from: ConnectionId,
        mut matches: BTreeMap<RecordId, Vec<Target>>,
        parts: &mut Parts<'_>,
    ) {
        let (origin, now) = (parts.lot.origin, self.now.moment);
        let stretch = parts.lot.start_of(parts.whole)..parts.lot.upto;
        matches.retain(|&record, _| {
            let session = self.sessions.get_mut(record).filter(|session| session.is_listening());
            session.is_some_and(|session| session.backlog.admits(origin, &stretch, now))
        });
        let has_room = |core: &Self, record| {
            core.sessions.get(record).is_some_and(|session| {
                let allowance = session.connection.and_then(|id| core.connections.allowance(id));
                allowance.is_some_and(|bytes| session.backlog.waiting_bytes() <= bytes)
            })
        };
        for (record, piece, cost) in self.share_out(matches, parts, has_room) {
            let Some(session) = self.sessions.get_mut(record) else { continue };
            session.backlog.push(origin, piece);
            if let Some(connection) = session.connection {
                self.connections.feed(connection, from, cost, now);
                self.pump(record);
            }
        }
    }

    /// Makes each session's piece of a batch, with what it will cost to send. For those without
    /// room of their own, the items go to the cache's buffer, once for all of them.
    pub(super) fn share_out(
        &mut self,
        matches: BTreeMap<RecordId, Vec<Target>>,
        parts: &mut Parts<'_>,
        has_room: impl Fn(&Self, RecordId) -> bool,
    ) -> Vec<(RecordId, Piece, usize)> {
        let (lot, seen) = (parts.lot, parts.seen);
        let (mut pieces, mut crowded) = (Vec::with_capacity(matches.len()), Vec::new());
        for (record, targets) in matches {
            if has_room(self, record) {
                let deliveries = parts.deliveries(targets);
                let (after, cost) = (lot.start_of(&deliveries.items), deliveries.cost());
                let content = Content::Ready(Box::new(deliveries));
                pieces.push((record, Piece { after, upto: lot.upto, seen, content }, cost));
            } else {
                crowded.push((record, union(&targets)));
            }
        }
        if crowded.is_empty() {
            return pieces;
        }
        let mut all = Selection::default();
        crowded.iter().for_each(|(_, wanted)| all |= *wanted);
        let items = parts.select(all);
        let (after, cost) = (lot.start_of(&items), items.cost());
        let parcel = self.cache.keep(
            Buffered { lot, hops: parts.hops, seen, items },
            crowded.len(),
            self.now,
        );
        pieces.extend(crowded.into_iter().map(|(record, wanted)| {
            let piece = Piece { after, upto: lot.upto, seen, content: Content::Buffered(parcel) };
            (record, piece, cost * wanted.len() / all.len())
        }));
        pieces
    }

    /// Moves what a session holds to the cache's buffer, since it has stopped reading or has left.
    pub(super) fn move_to_buffer(&mut self, record: RecordId) {
        let Some(session) = self.sessions.get_mut(record) else { return };
        session.backlog.move_to_buffer(|&Deliveries { lot, hops, ref items, .. }, seen| {
            self.cache.keep(Buffered { lot, hops, seen, items: items.clone() }, 1, self.now)
        });
    }

    /// Keeps a frame ready for a session's connection, for as long as it has any that can go.
    pub(in crate::core) fn pump(&mut self, record: RecordId) {
        while let Some(session) = self.sessions.get_mut(record)
            && let Some(connection) = session.connection
            && session.is_running()
            && self.connections.is_live_lane_free(connection)
        {
            session.backlog.absorb_evictions(|parcel| self.cache.evicted_upto(parcel));
            let next = session.next_origin();
            let is_due = |(after, _): &mut (Moment, _)| next.is_none_or(|(seen, _)| seen > *after);
            if let Some((_, frame)) = session.trailers.pop_front_if(is_due) {
                self.connections.send_last(connection, frame);
                continue;
            }
            let piece =
                next.and_then(|(_, origin)| Some((origin, session.backlog.take_next(origin)?)));
            if session.backlog.has_holes() {
                self.sessions.needy.insert(record);
            } else if piece.is_none() {
                self.connections.level(connection);
            }
            let Some((origin, piece)) = piece else { return };
            if let Some(frame) = self.send_piece(record, origin, piece) {
                self.connections.send_in(Lane::Live, connection, frame);
            }
        }
    }

    /// The frame for a piece, which is kept until the client acknowledges it.
    fn send_piece(
        &mut self,
        record: RecordId,
        origin: BrokerId,
        mut piece: Piece,
    ) -> Option<ToClient> {
        let frame = match &mut piece.content {
            Content::Ready(deliveries) => {
                let targets = std::mem::take(&mut deliveries.targets);
                Some(ToClient::Deliver(Deliveries { targets, ..(**deliveries).clone() }))
            }
            &mut Content::Buffered(parcel) => {
                self.read_buffer(record, parcel, piece.seen).map(ToClient::Deliver)
            }
            Content::Gap(gap) => {
                // Only the gap that an origin's loss leaves open covers no known positions.
                let cursor =
                    Cursor { origin, position: piece.upto, ended: piece.after == piece.upto };
                let (subscriptions, loss) = (**gap).clone();
                Some(ToClient::Gap { subscriptions, loss, cursor: Some(cursor) })
            }
            Content::Hole => None,
        };
        let backlog = &mut self.sessions.get_mut(record)?.backlog;
        if frame.is_none() {
            piece.parcel().into_iter().for_each(|parcel| self.cache.release(parcel));
            return None;
        }
        backlog.note_sent(origin, piece);
        let most_bytes = UNACKNOWLEDGED_QUEUES * self.settings.flow.queue_bytes;
        backlog.limit_sent(origin, most_bytes, |parcel| self.cache.release(parcel));
        frame
    }

    /// A session's share of a parcel. Matching again spares keeping its targets all that time.
    fn read_buffer(&self, record: RecordId, parcel: ParcelId, seen: Moment) -> Option<Deliveries> {
        let Buffered { lot, hops, items, .. } = self.cache.buffered(parcel)?;
        let mut matches = self.match_past(lot.origin, &items, &[record].into(), seen);
        let targets = matches.sessions.remove(&record)?;
        Some(Parts::new(lot, Source::Buffer, hops, &items, seen).deliveries(targets))
    }

    /// Who wants which of an origin's items that were accepted by a time.
    pub(super) fn match_past(
        &self,
        origin: BrokerId,
        items: &Batch,
        among: &BTreeSet<RecordId>,
        by: Moment,
    ) -> Matches {
        self.subscriptions
            .local
            .match_past(items, among, |record| self.counts_as(record, origin, by))
    }

    /// The time at which to judge which of a session's subscriptions are owed items from before `by`.
    pub(super) fn counts_as(&self, record: RecordId, origin: BrokerId, by: Moment) -> Moment {
        let track = self.sessions.get(record).and_then(|session| session.backlog.get(origin));
        track.and_then(|track| track.exact_until).map_or(by, |resumed| resumed.max(by))
    }

    /// Sends a frame behind the live items that wait for a connection.
    pub(super) fn send_after_items(&mut self, connection: ConnectionId, frame: Frame) {
        let Some(record) = self.connections.record(connection) else {
            return self.connections.send_last(connection, frame);
        };
        if let Some(session) = self.sessions.get_mut(record) {
            session.trailers.push_back((self.now.moment, frame));
        }
        self.pump(record);
    }

    /// An app that waits for the end of a history may read nothing else until it has it. Then the
    /// end must go ahead of the items that wait for its other subscriptions.
    pub(super) fn free_trailers(&mut self, record: RecordId) {
        while let Some(session) = self.sessions.get_mut(record)
            && let Some(connection) = session.connection
            && let Some((_, frame)) = session.trailers.pop_front_if(|(since, _)| {
                self.connections.is_idle(connection, *since, self.now.moment)
            })
        {
            self.connections.send_in(Lane::Answers, connection, frame);
        }
    }

    pub(super) fn receive_cursors(&mut self, record: RecordId, cursors: &[Cursor]) {
        let Some(session) = self.sessions.get_mut(record) else { return };
        for &Cursor { origin, position, .. } in cursors {
            session.backlog.acknowledge(origin, position, |parcel| self.cache.release(parcel));
        }
        self.release_holders(record);
    }

    pub(super) fn tell_all_cursors(&mut self) {
        let attached = self.sessions.matching(|session| session.connection.is_some());
        attached.into_iter().for_each(|record| self.tell_cursors(record));
    }

    /// Tells a client of new origins, and moves its cursors on for those of which nothing waits.
    pub(super) fn tell_cursors(&mut self, record: RecordId) {
        let session = self.sessions.get_mut(record).filter(|session| session.is_running());
        let Some((connection, session)) = session.and_then(|s| Some((s.connection?, s))) else {
            return;
        };
        let is_behind = session.told < self.origins.revision() || !session.untold.is_empty();
        if !is_behind || self.subscriptions.local.count_of(record) == 0 {
            return;
        }
        let origins: Vec<_> = self.origins.announced_since(session.told).cloned().collect();
        if !origins.is_empty() {
            self.connections.send(connection, ToClient::Origins(origins));
        }
        session.untold.extend(self.origins.changed_since(session.told));
        session.told = self.origins.revision();
        if !self.connections.is_live_lane_free(connection) {
            return;
        }
        let level = session.untold.extract_if(.., |&origin| {
            let track = session.backlog.get(origin);
            track.is_none_or(|track| track.next().is_none() && track.awaits_mark.is_none())
        });
        let cursors: Vec<_> = level.filter_map(|origin| self.origins.cursor(origin)).collect();
        if !cursors.is_empty() {
            self.connections.send_in(Lane::Live, connection, ToClient::Watermarks(cursors));
        }
    }
}
