//! From a session's backlog to its connection: sending what is next, moving the client's cursors on,
//! and freeing what it acknowledges.

use std::collections::BTreeSet;

use eddy_protocol::frame::{AnyFrame, Deliveries, Source, ToClient};
use eddy_protocol::{Batch, BrokerId, Cursor, Moment, RecordId};

use super::origin_backlog::{Content, Gap, Segment};
use super::{Delivery, DeliveryMut, SharedBatch};
use crate::core::cache::{Buffered, BufferedId};
use crate::core::ids::ConnectionId;
use crate::core::subscriptions::Matches;
use crate::core::transport::Lane;

/// What was sent and is not acknowledged is kept up to this many times `flow.queue`: twice the
/// SDK's default window.
const UNACKNOWLEDGED_QUEUES: usize = 4;

impl Delivery {
    /// The time at which an origin's item counts as accepted, for one session. Subscriptions that are
    /// older than that are owed the item. A session that resumed from an exact cursor is owed all
    /// that follows the cursor, so for it no item counts as older than the resume.
    pub(super) fn effective_time(
        &self,
        record: RecordId,
        origin: BrokerId,
        accepted: Moment,
    ) -> Moment {
        let backlog = self.sessions.get(record).and_then(|s| s.backlog.get(origin));
        backlog.and_then(|backlog| backlog.resumed_exactly).map_or(accepted, |at| at.max(accepted))
    }
}

impl DeliveryMut<'_> {
    /// Puts a session's next frame into its connection's live lane, if that is empty. The rest wait
    /// in the backlog, where a later resume can still find them.
    pub fn send_backlog(&mut self, record: RecordId) {
        while let Some(session) = self.delivery.sessions.get_mut(record)
            && let Some(connection) = session.connection
            && session.is_running()
            && self.transport.is_live_lane_free(connection)
        {
            session.backlog.absorb_evictions(|batch| self.cache.evicted_upto(batch));
            let next = session.next_origin();
            let is_due = |(after, _): &mut (Moment, _)| next.is_none_or(|(seen, _)| seen > *after);
            if let Some((_, frame)) = session.deferred_frames.pop_front_if(is_due) {
                self.transport.send_last(connection, frame);
                continue;
            }
            if next.is_some_and(|(_, origin)| self.needs_matching(record, origin)) {
                self.delivery.sessions.to_match.insert(record);
                self.delivery.sessions.repair_queue.insert(record);
                return;
            }
            let Some(session) = self.delivery.sessions.get_mut(record) else { return };
            let segment =
                next.and_then(|(_, origin)| Some((origin, session.backlog.take_next(origin)?)));
            if session.backlog.has_holes() {
                self.delivery.sessions.repair_queue.insert(record);
            } else if segment.is_none() {
                self.transport.note_caught_up(connection);
            }
            let Some((origin, segment)) = segment else { return };
            if matches!(segment.content, Content::Gap(_)) && self.transport.is_consumer(connection)
            {
                // A consumer needs to know where its hole starts.
                let cursor = Cursor { origin, position: segment.after, ended: false };
                self.transport.send_in(Lane::Live, connection, ToClient::Watermarks(vec![cursor]));
            }
            if let Some(frame) = self.frame_for(record, origin, segment) {
                self.transport.send_in(Lane::Live, connection, frame);
            }
        }
    }

    /// Makes a segment's frame, and keeps the segment until the client acknowledges it.
    fn frame_for(
        &mut self,
        record: RecordId,
        origin: BrokerId,
        mut segment: Segment,
    ) -> Option<ToClient> {
        let frame = match &mut segment.content {
            Content::Ready(deliveries) => {
                let targets = std::mem::take(&mut deliveries.targets);
                self.still_due(Deliveries { targets, ..(**deliveries).clone() }, segment.seen)
            }
            &mut Content::Buffered(batch) => {
                let deliveries = self.read_buffer(record, batch, segment.seen);
                // Matching it may have got the session isolated, and so left it out.
                if self.subscriptions.local().is_isolated(record) {
                    self.delivery.sessions.get_mut(record)?.backlog.put_back(origin, segment);
                    return None;
                }
                deliveries.and_then(|deliveries| self.still_due(deliveries, segment.seen))
            }
            Content::Gap(gap) => {
                let Gap { subscriptions, loss, ends_origin: ended } = (**gap).clone();
                // A gap that some of its range's items follow has no end to give. With its start in place
                // of that, a client could take it to lie within a history, and drop it.
                let has_end = ended || segment.after < segment.upto;
                let cursor = has_end.then_some(Cursor { origin, position: segment.upto, ended });
                Some(ToClient::Gap { subscriptions, loss, cursor })
            }
            Content::Hole | Content::Unmatched(_) => None,
        };
        let backlog = &mut self.delivery.sessions.get_mut(record)?.backlog;
        if frame.is_none() {
            segment.buffered().into_iter().for_each(|batch| self.cache.release(batch));
            return None;
        }
        backlog.note_sent(origin, segment);
        let most_bytes = UNACKNOWLEDGED_QUEUES * self.context.settings.flow.queue_bytes;
        backlog.limit_sent(origin, most_bytes, |batch| self.cache.release(batch));
        frame
    }

    /// The frame for some items, without those that have been retracted or have passed their deadlines while they waited.
    #[inline]
    fn still_due(&mut self, mut deliveries: Deliveries, seen: Moment) -> Option<ToClient> {
        if let Some(kept) =
            self.journal.retractions().set().survivors(&deliveries.items, deliveries.lot, seen)
        {
            deliveries.keep(kept);
        }
        if let Some(kept) = self.context.deadlines.in_time(&deliveries.items, self.context.now.wall)
        {
            deliveries.keep(kept);
        }
        (!deliveries.items.is_empty()).then_some(ToClient::Deliver(deliveries))
    }

    /// A session's share of a buffered batch. It is matched again, so that the buffer need not store
    /// which subscription wants which item.
    fn read_buffer(
        &mut self,
        record: RecordId,
        batch: BufferedId,
        seen: Moment,
    ) -> Option<Deliveries> {
        let Buffered { header, hops, items, .. } = self.cache.buffered(batch)?;
        let mut matches = self.match_past(header.origin, &items, &[record].into(), seen);
        let targets = matches.sessions.remove(&record)?;
        Some(SharedBatch::new(header, Source::Buffer, hops, &items, seen).deliveries(targets))
    }

    /// Which of some sessions' subscriptions are owed which of an origin's past items. Isolated sessions
    /// are left out.
    pub(super) fn match_past(
        &mut self,
        origin: BrokerId,
        items: &Batch,
        among: &BTreeSet<RecordId>,
        accepted: Moment,
    ) -> Matches {
        let time = |record| self.delivery.effective_time(record, origin, accepted);
        self.subscriptions.local_mut().match_past(items, among, time)
    }

    /// Sends a frame behind the live items that wait for a connection, in its queue or its backlog.
    pub fn send_after_items(&mut self, connection: ConnectionId, frame: AnyFrame) {
        let Some(record) = self.transport.record(connection) else {
            return self.transport.send_last(connection, frame);
        };
        if let Some(session) = self.delivery.sessions.get_mut(record) {
            session.deferred_frames.push_back((self.context.now.moment, frame));
        }
        self.send_backlog(record);
    }

    /// Lets deferred frames overtake the items of a client that has stopped reading. An app that
    /// waits for the end of a history may read none of its other subscriptions until it has that.
    pub(super) fn release_deferred_frames(&mut self, record: RecordId) {
        while let Some(session) = self.delivery.sessions.get_mut(record)
            && let Some(connection) = session.connection
            && let Some((_, frame)) = session.deferred_frames.pop_front_if(|(since, _)| {
                self.transport.is_idle(connection, *since, self.context.now.moment)
            })
        {
            self.transport.send_in(Lane::Answers, connection, frame);
        }
    }

    /// The client has all that was sent up to these cursors.
    pub fn receive_cursors(&mut self, record: RecordId, cursors: &[Cursor]) {
        let Some(session) = self.delivery.sessions.get_mut(record) else { return };
        for &Cursor { origin, position, .. } in cursors {
            session.backlog.acknowledge(origin, position, |batch| self.cache.release(batch));
        }
        self.release_buffers(record);
    }

    pub fn send_all_cursors(&mut self) {
        let attached = self.delivery.sessions.matching(|session| session.connection.is_some());
        attached.into_iter().for_each(|record| self.send_cursors(record));
    }

    /// Tells a client of new origins, and moves its cursors on for those of which nothing waits.
    pub(super) fn send_cursors(&mut self, record: RecordId) {
        let session = self.delivery.sessions.get_mut(record).filter(|s| s.is_running());
        let Some((connection, session)) = session.and_then(|s| Some((s.connection?, s))) else {
            return;
        };
        let origins = self.journal.origins();
        let is_behind = session.sent_revision < origins.revision() || !session.unsent.is_empty();
        if !is_behind || self.subscriptions.local().count_of(record) == 0 {
            return;
        }
        let new: Vec<_> = origins.announced_since(session.sent_revision).cloned().collect();
        if !new.is_empty() {
            self.transport.send(connection, ToClient::Origins(new));
        }
        session.unsent.extend(origins.changed_since(session.sent_revision));
        session.sent_revision = origins.revision();
        if !self.transport.is_live_lane_free(connection) {
            return;
        }
        let caught_up = session.unsent.extract_if(.., |&origin| {
            let backlog = session.backlog.get(origin);
            backlog.is_none_or(|backlog| backlog.next().is_none() && backlog.awaits_probe.is_none())
        });
        let cursors: Vec<_> = caught_up.filter_map(|origin| origins.cursor(origin)).collect();
        if !cursors.is_empty() {
            self.transport.send_in(Lane::Live, connection, ToClient::Watermarks(cursors));
        }
    }
}
