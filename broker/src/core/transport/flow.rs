//! Flow control for live items: credit in both directions, and which senders are held back.
//!
//! A *sender* is a connection that items come from, and a *reader* one that they go to.

use eddy_protocol::frame::{Close, CloseCode};
use eddy_protocol::{Frame, Moment};
use tracing::warn;

use super::pacing::{ReaderState, TRIAL_QUEUES};
use super::{Connection, ConnectionRole, Lane, Outcome, Transport};
use crate::core::context::Context;
use crate::core::events::Event;
use crate::core::ids::ConnectionId;

impl Transport {
    /// Counts live items that `sender` has added to what waits for `reader`, and holds `sender`
    /// back if that is now too much.
    pub fn note_queued(
        &mut self,
        reader: ConnectionId,
        sender: ConnectionId,
        cost: usize,
        now: Moment,
    ) {
        let applies_back_pressure = self.applies_back_pressure(reader);
        let mut slack = 0;
        let other_reader = self.open.get_mut(&sender).and_then(|sender| {
            slack = sender.inflow.growth() / 3;
            if applies_back_pressure {
                sender.readers.note(reader, now);
            }
            sender.readers.other_than(reader, now - self.stall - self.stall)
        });
        let Some(pace) = self.open.get_mut(&reader).map(|reader| &mut reader.pace) else { return };
        if let Some(other) = other_reader {
            pace.other_reader = Some((other, now));
        }
        pace.other_reader.take_if(|(_, seen)| now.since(*seen) > self.stall);
        pace.enqueue(cost, self.queue_bytes, now);
        if pace.state == ReaderState::Pacing && pace.behind > self.queue_bytes + slack {
            pace.slack = slack;
            self.pressure.hold(sender, reader);
        }
    }

    /// Whether a sender is a publisher that has lately fed no reader but one.
    pub fn feeds_only(&self, sender: ConnectionId, reader: ConnectionId, now: Moment) -> bool {
        self.open.get(&sender).is_some_and(|own| {
            own.role != ConnectionRole::Peer
                && own.readers.other_than(reader, now - self.stall).is_none()
        })
    }

    /// Whether a reader holds its senders back when its queue is full.
    pub fn applies_back_pressure(&self, id: ConnectionId) -> bool {
        self.open.get(&id).is_some_and(|connection| connection.pace.state == ReaderState::Pacing)
    }

    /// Whether a reader has read nothing for `session.stall`, counting from no earlier than `since`.
    pub fn is_idle(&self, id: ConnectionId, since: Moment, now: Moment) -> bool {
        self.open
            .get(&id)
            .is_some_and(|reader| now.since(reader.pace.active.max(since)) >= self.stall)
    }

    /// How many bytes may wait for a pacing reader: those that it is behind, plus one full queue.
    /// It is `None` for a reader that does not hold senders back.
    pub fn allowance(&self, id: ConnectionId) -> Option<usize> {
        let pace = &self.open.get(&id)?.pace;
        (pace.state == ReaderState::Pacing).then_some(pace.behind + self.queue_bytes)
    }

    /// Whether live items for a link must be dropped: it does not hold its senders back, and its
    /// queue has reached the limit. It then sheds until the queue is nearly empty, since each range that is
    /// dropped costs the brokers behind it a round trip to fetch.
    pub fn should_shed(&mut self, id: ConnectionId) -> bool {
        let Some(Connection { pace, outbox, .. }) = self.open.get_mut(&id) else { return false };
        let queues = if pace.is_shedding { 1 } else { TRIAL_QUEUES + 1 };
        pace.is_shedding = pace.state != ReaderState::Pacing
            && outbox.queued_bytes(Lane::Live) > queues * self.queue_bytes;
        pace.is_shedding
    }

    /// Notes that nothing more waits for a reader.
    pub fn note_caught_up(&mut self, id: ConnectionId) {
        if let Some(connection) = self.open.get_mut(&id) {
            connection.pace.behind = 0;
            self.release(id);
        }
    }

    /// Updates every reader's state, and raises `ReaderLagging` for sessions that stop pacing.
    pub fn review_paces(&mut self, context: &mut Context) {
        // One at a time, so that of two readers who are as slow as each other, one still paces.
        for id in self.ids() {
            // A store must miss nothing, so a consumer keeps pacing however fast others could go.
            let other = self.open[&id].pace.other_reader.filter(|_| !self.is_consumer(id));
            let has_other_reader =
                other.is_some_and(|(other, _)| self.applies_back_pressure(other));
            let Some(connection) = self.open.get_mut(&id) else { continue };
            let (before, is_holding) = (connection.pace.state, self.pressure.is_holding(id));
            connection.pace.review(context.now.moment, self.stall, is_holding, has_other_reader);
            let is_peer = connection.role == ConnectionRole::Peer;
            let has_sent = std::mem::take(&mut connection.has_sent_items);
            if before == ReaderState::Pacing && connection.pace.state != before {
                let (reader, (client, user)) = (&connection.remote, connection.names());
                if connection.pace.state == ReaderState::Stalled {
                    warn!(
                        client,
                        user, reader, "a reader has stalled; publishers go on without it"
                    );
                } else {
                    warn!(
                        client,
                        user,
                        reader,
                        "a reader is slow; publishers go on while others are far faster"
                    );
                }
                context.events.extend(self.record(id).map(Event::ReaderLagging));
                self.release(id);
            }
            // Empty credit tells a peer that is held back, or is on a slow link, that this broker
            // has not stalled.
            if is_peer && (has_sent || self.pressure.is_held(id)) {
                self.send(id, Frame::Credit(0));
            }
        }
    }

    /// Counts live items that have arrived against the sender's credit.
    pub fn debit_sender(&mut self, id: ConnectionId, cost: usize, now: Moment) -> Outcome {
        let Some(connection) = self.open.get_mut(&id) else { return Ok(()) };
        if !connection.inflow.is_open() {
            return Err(Close::new(CloseCode::Protocol, "items were sent without credit"));
        }
        let round_trip = connection.round_trip().filter(|_| !self.is_window_fixed);
        connection.inflow.receive(cost, round_trip, now);
        connection.has_sent_items = true;
        Ok(())
    }

    /// Returns a sender's credit, unless a queue that it feeds is full.
    pub fn grant_credit(&mut self, id: ConnectionId) {
        let Some(connection) = self.open.get_mut(&id) else { return };
        if self.is_granting_credit && !self.pressure.is_held(id) {
            connection.inflow.pass_on(connection.inflow.held(), &self.window_memory);
            if let Some(credit) = connection.inflow.take_credit() {
                self.send(id, Frame::Credit(credit));
            }
        }
    }

    /// Grants no more credit to anyone, so that the queues can drain.
    pub fn withhold_credit(&mut self) {
        self.is_granting_credit = false;
    }

    pub fn receive_credit(&mut self, id: ConnectionId, bytes: usize, now: Moment) {
        if let Some(connection) = self.open.get_mut(&id) {
            // A client's window is the buffer that its app has chosen, and only a broker's can grow.
            match connection.role {
                ConnectionRole::Peer => connection.outbox.window.grant(bytes),
                _ => connection.outbox.window.refund(bytes),
            }
            connection.pace.read(bytes, now);
            self.notify(id);
        }
    }

    /// Takes bytes off a reader's window. A resuming client still holds items that its app has not
    /// read, and will return credit for them.
    pub fn spend_credit(&mut self, id: ConnectionId, bytes: usize) {
        if let Some(connection) = self.open.get_mut(&id) {
            connection.outbox.window.spend(bytes);
        }
    }

    /// Grants credit to the senders that were held back by this reader alone.
    pub(super) fn release(&mut self, reader: ConnectionId) {
        for sender in self.pressure.release(reader) {
            self.grant_credit(sender);
        }
    }
}
