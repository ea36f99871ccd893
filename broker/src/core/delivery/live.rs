//! Sharing a batch out among the backlogs of the sessions that want it.

use std::collections::BTreeMap;

use eddy_protocol::frame::{Deliveries, Source, Target};
use eddy_protocol::{Batch, BatchHeader, Moment, RecordId, Selection};
use foldhash::HashMap;

use super::DeliveryMut;
use super::origin_backlog::{Content, Segment};
use super::sessions::Session;
use crate::core::cache::Buffered;
use crate::core::ids::ConnectionId;
use crate::core::transport::Transport;

/// A batch and its subsets. Each subset is copied once, and shared by all who want the same items.
pub struct SharedBatch<'a> {
    pub(super) header: BatchHeader,
    pub(super) source: Source,
    pub(super) hops: u16,
    pub(super) whole: &'a Batch,
    /// When its items were accepted, or a little later.
    pub(super) seen: Moment,
    subsets: HashMap<Selection, Batch>,
    /// Each item's bytes, once a subset has been asked for.
    encodings: Vec<&'a [u8]>,
}

impl<'a> SharedBatch<'a> {
    pub fn new(
        header: BatchHeader,
        source: Source,
        hops: u16,
        whole: &'a Batch,
        seen: Moment,
    ) -> Self {
        Self {
            header,
            source,
            hops,
            whole,
            seen,
            subsets: HashMap::default(),
            encodings: Vec::new(),
        }
    }

    pub(super) fn encodings(&mut self) -> &[&'a [u8]] {
        if self.encodings.is_empty() {
            self.encodings.reserve_exact(self.whole.len());
            self.encodings.extend(self.whole.encodings());
        }
        &self.encodings
    }

    pub fn select(&mut self, selection: Selection) -> Batch {
        if selection.len() == self.whole.len() {
            return self.whole.clone();
        }
        self.encodings();
        let subset = || self.whole.select_among(&self.encodings, &selection);
        self.subsets.entry(selection).or_insert_with(subset).clone()
    }

    /// The frame for one session's subscriptions.
    pub(super) fn deliveries(&mut self, mut targets: Vec<Target>) -> Deliveries {
        let wanted = union(&targets);
        targets.iter_mut().for_each(|target| target.items = target.items.within(&wanted));
        let (lot, source, hops) = (self.header, self.source, self.hops);
        Deliveries { lot, source, hops, targets, items: self.select(wanted) }
    }
}

pub(super) fn union(targets: &[Target]) -> Selection {
    let mut all = Selection::default();
    targets.iter().for_each(|target| all |= target.items);
    all
}

impl Session {
    fn has_room_for_live(&self, transport: &Transport) -> bool {
        let allowance = self.connection.and_then(|id| transport.allowance(id));
        allowance.is_some_and(|bytes| self.backlog.waiting_bytes() <= bytes)
    }
}

impl DeliveryMut<'_> {
    /// Adds live items from the connection `from` to each matching session's backlog, and sends
    /// what can go.
    pub fn deliver_live(
        &mut self,
        from: ConnectionId,
        mut matches: BTreeMap<RecordId, Vec<Target>>,
        batch: &mut SharedBatch<'_>,
    ) {
        let (origin, now) = (batch.header.origin, self.context.now.moment);
        let range = batch.header.start_of(batch.whole)..batch.header.upto;
        matches.retain(|&record, targets| {
            let session = self.delivery.sessions.get_mut(record).filter(|s| s.is_listening());
            let Some(session) = session else { return false };
            if !session.backlog.admits(origin, &range, now) {
                return false;
            }
            // A deferred frame must follow the items that wait, and no later ones.
            if let Some(connection) = session.connection
                && session.deferred_frames.is_empty()
                && session.has_room_for_live(self.transport)
                && let Some(cost) = session.backlog.extend_last(batch, targets)
            {
                self.transport.note_queued(connection, from, cost, now);
                return false;
            }
            true
        });
        let has_room = |this: &Self, record| {
            this.delivery
                .sessions
                .get(record)
                .is_some_and(|one| one.has_room_for_live(this.transport))
        };
        for (record, segment, cost) in self.share_out(matches, batch, has_room) {
            let Some(session) = self.delivery.sessions.get_mut(record) else { continue };
            session.backlog.push(origin, segment);
            if let Some(connection) = session.connection {
                self.transport.note_queued(connection, from, cost, now);
                self.send_backlog(record);
            }
        }
    }

    /// Makes each session's segment of a batch, with what it will cost to send. For the sessions
    /// without room of their own, the items go to the cache's buffer, once for all of them.
    pub(super) fn share_out(
        &mut self,
        matches: BTreeMap<RecordId, Vec<Target>>,
        batch: &mut SharedBatch<'_>,
        has_room: impl Fn(&Self, RecordId) -> bool,
    ) -> Vec<(RecordId, Segment, usize)> {
        let SharedBatch { header, hops, seen, .. } = *batch;
        let segment = |after, content| Segment { after, upto: header.upto, seen, content };
        let (mut segments, mut without_room) = (Vec::with_capacity(matches.len()), Vec::new());
        for (record, targets) in matches {
            if has_room(self, record) {
                let deliveries = batch.deliveries(targets);
                let (after, cost) = (header.start_of(&deliveries.items), deliveries.cost());
                segments.push((record, segment(after, Content::Ready(Box::new(deliveries))), cost));
            } else {
                without_room.push((record, union(&targets)));
            }
        }
        if without_room.is_empty() {
            return segments;
        }
        let mut all = Selection::default();
        without_room.iter().for_each(|(_, wanted)| all |= *wanted);
        let items = batch.select(all);
        let (after, cost) = (header.start_of(&items), items.cost());
        let buffered = Buffered { header, hops, seen, items };
        let buffered = self.cache.buffer(self.context, buffered, without_room.len());
        segments.extend(without_room.into_iter().map(|(record, wanted)| {
            (record, segment(after, Content::Buffered(buffered)), cost * wanted.len() / all.len())
        }));
        segments
    }

    /// Moves what a session holds to the cache's buffer, since it has stopped reading or has left.
    pub fn move_to_buffer(&mut self, record: RecordId) {
        let Some(session) = self.delivery.sessions.get_mut(record) else { return };
        session.backlog.move_to_buffer(|&Deliveries { lot, hops, ref items, .. }, seen| {
            let items = self
                .journal
                .retractions()
                .set()
                .without(items, lot, seen)
                .unwrap_or_else(|| items.clone());
            let buffered = Buffered { header: lot, hops, seen, items };
            self.cache.buffer(self.context, buffered, 1)
        });
    }
}
