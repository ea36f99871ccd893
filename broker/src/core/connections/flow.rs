//! Flow control over the open connections: credit in both directions, and who is held back.

use eddy_protocol::frame::{Close, CloseCode};
use eddy_protocol::{Frame, Moment};

use super::pace::{Gait, TRIAL_QUEUES};
use super::{ConnectionId, Connections, Lane, Party};

impl Connections {
    /// Counts live items that `sender` has added to what waits for `reader`, and holds `sender`
    /// back if that is now too much.
    pub fn feed(&mut self, reader: ConnectionId, sender: ConnectionId, cost: usize, now: Moment) {
        let is_pacing = self.is_pacing(reader);
        let company = self.open.get_mut(&sender).and_then(|sender| {
            if is_pacing {
                sender.readers.note(reader, now);
            }
            sender.readers.other_than(reader, now - self.stall - self.stall)
        });
        let Some(pace) = self.open.get_mut(&reader).map(|reader| &mut reader.pace) else { return };
        if let Some(company) = company {
            pace.company = Some((company, now));
        }
        pace.company.take_if(|(_, seen)| now.since(*seen) > self.stall);
        pace.arrive(cost, self.queue_bytes, now);
        if pace.gait == Gait::Pacing && pace.behind > self.queue_bytes {
            self.pressure.hold(sender, reader);
        }
    }

    pub fn is_pacing(&self, id: ConnectionId) -> bool {
        self.open.get(&id).is_some_and(|connection| connection.pace.gait == Gait::Pacing)
    }

    /// Whether a reader has read nothing for `session.stall`, counting from no earlier than `since`.
    pub fn is_idle(&self, id: ConnectionId, since: Moment, now: Moment) -> bool {
        self.open
            .get(&id)
            .is_some_and(|reader| now.since(reader.pace.active.max(since)) >= self.stall)
    }

    /// How many bytes may wait for a pacing reader: those that it is behind, and a queue's worth.
    pub fn allowance(&self, id: ConnectionId) -> Option<usize> {
        let pace = &self.open.get(&id)?.pace;
        (pace.gait == Gait::Pacing).then_some(pace.behind + self.queue_bytes)
    }

    /// Whether a link that holds nobody back has all the live items that may wait for it.
    pub fn is_shedding(&self, id: ConnectionId) -> bool {
        !self.is_pacing(id)
            && self.queued_bytes(id, Lane::Live) > (TRIAL_QUEUES + 1) * self.queue_bytes
    }

    /// Notes that nothing waits for a reader.
    pub fn level(&mut self, id: ConnectionId) {
        if let Some(connection) = self.open.get_mut(&id) {
            connection.pace.behind = 0;
            self.release(id);
        }
    }

    /// Looks at every reader's pace, and returns those whose gait has changed for the worse.
    pub fn review_paces(&mut self, now: Moment) -> Vec<(ConnectionId, Gait)> {
        let mut lagging = Vec::new();
        for id in self.ids() {
            // One at a time, so that of two readers who are as slow as each other, one still paces.
            // A store is there to miss nothing, so it is never left behind for being slow.
            let company = self.open[&id].pace.company.filter(|_| !self.is_internal(id));
            let has_company = company.is_some_and(|(other, _)| self.is_pacing(other));
            let Some(connection) = self.open.get_mut(&id) else { continue };
            let before = connection.pace.gait;
            connection.pace.review(now, self.stall, self.pressure.is_holding(id), has_company);
            let (gait, is_peer) = (connection.pace.gait, connection.party == Party::Peer);
            let has_sent = std::mem::take(&mut connection.has_sent_items);
            if before == Gait::Pacing && gait != before {
                lagging.push((id, gait));
                self.release(id);
            }
            // A peer that is held back, or has a slow link, must not think that this broker has stalled.
            if is_peer && (has_sent || self.pressure.is_held(id)) {
                self.send(id, Frame::Credit(0));
            }
        }
        lagging
    }

    /// Counts live items that have arrived against the sender's credit.
    pub fn charge(&mut self, id: ConnectionId, cost: usize) -> Result<(), Close> {
        let Some(connection) = self.open.get_mut(&id) else { return Ok(()) };
        if !connection.inflow.is_open() {
            return Err(Close::new(CloseCode::Protocol, "items were sent without credit"));
        }
        connection.inflow.spend(cost);
        connection.has_sent_items = true;
        Ok(())
    }

    /// Returns a sender's credit, unless a queue that it feeds is full.
    pub fn grant_credit(&mut self, id: ConnectionId) {
        let Some(connection) = self.open.get_mut(&id) else { return };
        let owed = connection.inflow.in_flight();
        if self.granting_credit
            && connection.inflow.is_worth_returning(owed)
            && !self.pressure.is_held(id)
        {
            connection.inflow.refund(owed);
            self.send(id, Frame::Credit(owed));
        }
    }

    /// Grants no more credit to anyone, so that the queues can run dry.
    pub fn withhold_credit(&mut self) {
        self.granting_credit = false;
    }

    pub fn receive_credit(&mut self, id: ConnectionId, bytes: usize, now: Moment) {
        if let Some(connection) = self.open.get_mut(&id) {
            connection.outbox.window.refund(bytes);
            connection.pace.read(bytes, now);
            self.announce(id);
        }
    }

    /// Counts what a returning client has yet to read as sent.
    pub fn spend_credit(&mut self, id: ConnectionId, bytes: usize) {
        if let Some(connection) = self.open.get_mut(&id) {
            connection.outbox.window.spend(bytes);
        }
    }

    /// Lets go of everyone who was held back for a reader's sake.
    pub(super) fn release(&mut self, reader: ConnectionId) {
        for sender in self.pressure.release(reader) {
            self.grant_credit(sender);
        }
    }
}
