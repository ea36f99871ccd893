//! Queueing frames for a connection, and handing them to whoever reads it.

use eddy_protocol::Moment;
use eddy_protocol::frame::AnyFrame;

use super::outbox::Outbox;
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

    /// Sends a frame behind everything that is waiting, in whichever lane.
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
            && connection.outbox.is_ready()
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
        let Some((lane, frame)) = connection.outbox.pop() else {
            connection.is_notified = false;
            return None;
        };
        connection.heartbeat.iter_mut().for_each(|heartbeat| heartbeat.spoke(now));
        if lane == Lane::Live {
            connection.pace.dequeue(frame.cost());
        }
        if connection.pace.behind <= self.queue_bytes / 2 {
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

    /// Whether more responses may be queued. All of a connection's requests share this bound.
    pub fn has_room_for_answers(&self, id: ConnectionId) -> bool {
        self.queued_bytes(id, Lane::Answers) <= self.queue_bytes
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
