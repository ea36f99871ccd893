//! Queueing frames for a connection, and handing them to whoever reads it.

use eddy_protocol::frame::{AnyFrame, Extension, Peer};
use eddy_protocol::{BrokerId, Moment, PathContinuity, Position, Urgency};

use super::outbox::{Outbox, StreamId};
use super::{Connection, ConnectionRole, Lane, Transport};
use crate::core::actions::Action;
use crate::core::ids::ConnectionId;

impl Transport {
    /// Sends a control frame, which never waits behind items.
    pub fn send(&mut self, id: ConnectionId, frame: impl Into<AnyFrame>) {
        self.send_in(Lane::Control, id, frame);
    }

    pub fn send_in(&mut self, lane: Lane, id: ConnectionId, frame: impl Into<AnyFrame>) {
        self.enqueue(id, frame.into(), |outbox, frame| outbox.push(lane, frame));
    }

    pub fn send_watermark(
        &mut self,
        id: ConnectionId,
        origin: BrokerId,
        upto: Position,
        trail: PathContinuity,
    ) {
        if let Some(Connection { path: Some(path), outbox, .. }) = self.open.get_mut(&id)
            && !path.is_open()
        {
            outbox.drop_watermark(origin);
        }
        self.send_in(Lane::Live, id, Peer::Watermark { origin, upto, trail });
    }

    /// Drops the parts of a fetch stream that wait for a link.
    pub fn drop_stream(&mut self, id: ConnectionId, stream: StreamId) {
        self.open.entry(id).and_modify(|link| link.outbox.drop_stream(stream));
    }

    /// Sends a frame behind the live items and the answers that are waiting.
    pub fn send_last(&mut self, id: ConnectionId, frame: impl Into<AnyFrame>) {
        self.enqueue(id, frame.into(), Outbox::push_last);
    }

    /// An extension is dropped unless the other end has the capability for it.
    fn enqueue(
        &mut self,
        id: ConnectionId,
        frame: AnyFrame,
        push: impl FnOnce(&mut Outbox, AnyFrame),
    ) {
        let connection =
            self.open.get_mut(&id).filter(|to| frame.is_understood_by(to.capabilities));
        let Some(Connection { outbox, .. }) = connection else { return };
        let had_room = outbox.overhead_bytes() <= self.backlog_bytes;
        push(outbox, frame);
        if had_room && outbox.overhead_bytes() > self.backlog_bytes {
            self.overflowed.push(id);
        }
        self.notify(id);
    }

    /// Tells a connection's reader, once, that it has a frame to take.
    pub(super) fn notify(&mut self, id: ConnectionId) {
        if let Some(connection) = self.open.get_mut(&id)
            && !connection.is_notified
            && connection.outbox.is_ready(connection.path.as_deref())
        {
            connection.is_notified = true;
            match connection.role {
                ConnectionRole::Consumer(_) => self.ready_consumers.push(id),
                _ => self.actions.push_back(Action::Transmit(id)),
            }
        }
    }

    pub fn poll_transmit(&mut self, id: ConnectionId, now: Moment) -> Option<AnyFrame> {
        let connection = self.open.get_mut(&id)?;
        let Some(frame) = connection.next_frame(now) else {
            connection.is_notified = false;
            return None;
        };
        if connection.pace.behind <= self.queue_bytes / 2 + connection.pace.slack {
            self.release(id);
        }
        Some(frame)
    }

    pub fn pop_ready_consumer(&mut self) -> Option<ConnectionId> {
        self.ready_consumers.pop()
    }

    pub fn has_ready_consumers(&self) -> bool {
        !self.ready_consumers.is_empty()
    }

    /// A connection whose control frames have outgrown `limits.backlog`. It must be closed.
    pub fn pop_overflowed(&mut self) -> Option<ConnectionId> {
        self.overflowed.pop()
    }

    /// Whether more may be queued in a lane that has no credit of its own. All of a connection's requests
    /// share this bound, and so do its fetches. On a thin link it is low, so that a small answer does not
    /// wait long behind a large one.
    pub fn has_room(&self, id: ConnectionId, lane: Lane) -> bool {
        let window = self
            .path(id)
            .filter(|_| matches!(lane, Lane::Answers | Lane::Bulk))
            .map_or(usize::MAX, |path| path.window());
        self.queued_bytes(id, lane) <= self.queue_bytes.min(window)
    }

    /// Whether nothing waits in a connection's live lane.
    pub fn is_live_lane_free(&self, id: ConnectionId) -> bool {
        self.open.get(&id).is_some_and(|connection| connection.outbox.is_free(Lane::Live))
    }

    pub fn queued_bytes(&self, id: ConnectionId, lane: Lane) -> usize {
        self.open.get(&id).map_or(0, |connection| connection.outbox.queued_bytes(lane))
    }

    /// Whether no frame waits for any connection.
    pub fn is_drained(&self) -> bool {
        self.open.values().all(|connection| connection.outbox.is_empty())
    }
}

impl Connection {
    /// Control frames go first, then any timing frame, and then items.
    fn next_frame(&mut self, now: Moment) -> Option<AnyFrame> {
        let (frame, bytes) = if let Some(control) = self.outbox.pop_control() {
            control
        } else if let Some(timing) = self.path.as_mut().and_then(|path| path.poll_timing(now)) {
            let frame = AnyFrame::from(Extension::Timing(timing));
            self.bytes[0] += frame.wire_bytes() as u64;
            return Some(frame);
        } else {
            let (lane, frame, bytes) = self.outbox.pop_data(self.path.as_deref())?;
            if lane == Lane::Live {
                self.pace.dequeue(frame.cost());
            }
            let urgency = match lane {
                Lane::Live if frame.cost() > 0 => Urgency::Live,
                Lane::Bulk => Urgency::Bulk,
                _ => Urgency::Other,
            };
            self.path
                .iter_mut()
                .for_each(|path| path.note_urgency(urgency, self.outbox.has_backlog()));
            (frame, bytes)
        };
        self.bytes[0] += bytes as u64;
        match (&mut self.path, &mut self.heartbeat) {
            // Heartbeats then keep their own pace, since they also measure the path.
            (Some(path), _) => path.note_sent(bytes),
            (None, Some(heartbeat)) => heartbeat.spoke(now),
            (None, None) => {}
        }
        Some(frame)
    }
}
