//! The open connections: who is at the other end, what waits to be sent, and who is held back.

mod outbox;
mod pressure;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use eddy_protocol::frame::{Close, CloseCode, Hello};
use eddy_protocol::{BrokerId, Frame, Heartbeat, Moment, Window};

pub(super) use self::outbox::Lane;
use self::outbox::Outbox;
use self::pressure::Pressure;
use super::Action;
use super::sessions::SessionKey;
use crate::Settings;

/// A connection, as the core and its driver know it. Numbers are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

/// Who is at the other end.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Party {
    /// Somebody who has not said hello.
    Stranger,
    /// A broker that has said hello, and is yet to say that this connection is the link.
    Candidate {
        id: BrokerId,
        name: String,
    },
    Peer,
    Client(SessionKey),
}

pub(super) struct Connection {
    pub party: Party,
    pub remote: String,
    heartbeat: Heartbeat,
    outbox: Outbox,
    /// What the other end has sent and not been credited for.
    inflow: Window,
    /// Whether the driver has been told that there are frames, and has not yet found none.
    announced: bool,
}

pub(super) struct Connections {
    open: BTreeMap<ConnectionId, Connection>,
    next_id: u64,
    pressure: Pressure,
    granting_credit: bool,
    overflowed: Vec<ConnectionId>,
    actions: VecDeque<Action>,
    handshake: Duration,
    window_bytes: usize,
    queue_bytes: usize,
    backlog_bytes: usize,
}

impl Connections {
    pub fn new(settings: &Settings) -> Self {
        Self {
            open: BTreeMap::new(),
            next_id: 0,
            pressure: Pressure::default(),
            granting_credit: true,
            overflowed: Vec::new(),
            actions: VecDeque::new(),
            handshake: settings.limits.handshake,
            window_bytes: settings.flow.window_bytes,
            queue_bytes: settings.flow.queue_bytes,
            backlog_bytes: settings.limits.backlog_bytes,
        }
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn ids(&self) -> Vec<ConnectionId> {
        self.open.keys().copied().collect()
    }

    pub fn party(&self, id: ConnectionId) -> Option<&Party> {
        self.open.get(&id).map(|connection| &connection.party)
    }

    pub fn open(&mut self, now: Moment, remote: String) -> ConnectionId {
        self.next_id += 1;
        let id = ConnectionId(self.next_id);
        let connection = Connection {
            party: Party::Stranger,
            remote,
            heartbeat: Heartbeat::opening(now, self.handshake),
            outbox: Outbox::default(),
            inflow: Window::new(self.window_bytes),
            announced: false,
        };
        self.open.insert(id, connection);
        id
    }

    pub fn dial(&mut self, now: Moment, address: &str) -> ConnectionId {
        let connection = self.open(now, address.into());
        self.actions.push_back(Action::Dial { connection, address: address.into() });
        connection
    }

    /// Takes on the terms of the other end's hello.
    pub fn greet(&mut self, id: ConnectionId, hello: &Hello, now: Moment, patience: Duration) {
        if let Some(connection) = self.open.get_mut(&id) {
            connection.heartbeat = Heartbeat::new(now, patience, hello.patience);
            connection.outbox.window = Window::new(hello.window);
        }
    }

    pub fn identify(&mut self, id: ConnectionId, party: Party) {
        if let Some(connection) = self.open.get_mut(&id) {
            connection.party = party;
        }
    }

    /// Lets go of a connection, and of everyone who was held back for its sake.
    pub fn close(&mut self, id: ConnectionId, reason: Close) -> Option<Connection> {
        let mut connection = self.open.remove(&id)?;
        let mut farewell = connection.outbox.last_words();
        farewell.push(reason.into());
        self.actions.push_back(Action::Close { connection: id, farewell });
        self.release(id);
        Some(connection)
    }

    /// Sends a control frame, which never waits behind items.
    pub fn send(&mut self, id: ConnectionId, frame: impl Into<Frame>) {
        self.send_in(Lane::Control, id, frame);
    }

    pub fn send_in(&mut self, lane: Lane, id: ConnectionId, frame: impl Into<Frame>) {
        let Some(connection) = self.open.get_mut(&id) else { return };
        let had_room = connection.outbox.overhead_bytes() <= self.backlog_bytes;
        connection.outbox.push(lane, frame.into());
        if had_room && connection.outbox.overhead_bytes() > self.backlog_bytes {
            self.overflowed.push(id);
        }
        self.announce(id);
    }

    /// Sends a frame behind everything that is waiting, in whichever lane.
    pub fn send_last(&mut self, id: ConnectionId, frame: impl Into<Frame>) {
        if let Some(connection) = self.open.get_mut(&id) {
            connection.outbox.push_last(frame.into());
            self.announce(id);
        }
    }

    /// Sends live items that came from `source`, and holds `source` back if too many are waiting.
    pub fn send_items(&mut self, id: ConnectionId, source: ConnectionId, frame: impl Into<Frame>) {
        self.send_in(Lane::Live, id, frame);
        if self.queued_bytes(id, Lane::Live) > self.queue_bytes {
            self.pressure.hold(source, id);
        }
    }

    /// Whether more responses may be queued. All of a connection's requests share this bound.
    pub fn has_room_for_answers(&self, id: ConnectionId) -> bool {
        self.queued_bytes(id, Lane::Answers) <= self.queue_bytes
    }

    fn queued_bytes(&self, id: ConnectionId, lane: Lane) -> usize {
        self.open.get(&id).map_or(0, |connection| connection.outbox.queued_bytes(lane))
    }

    /// Counts live items that have arrived against the sender's credit.
    pub fn charge(&mut self, id: ConnectionId, cost: usize) -> Result<(), Close> {
        let Some(connection) = self.open.get_mut(&id) else { return Ok(()) };
        if !connection.inflow.is_open() {
            return Err(Close::new(CloseCode::Protocol, "items were sent without credit"));
        }
        connection.inflow.spend(cost);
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

    pub fn receive_credit(&mut self, id: ConnectionId, bytes: usize) {
        if let Some(connection) = self.open.get_mut(&id) {
            connection.outbox.window.refund(bytes);
            self.announce(id);
        }
    }

    fn release(&mut self, queue: ConnectionId) {
        for source in self.pressure.release(queue) {
            self.grant_credit(source);
        }
    }

    fn announce(&mut self, id: ConnectionId) {
        if let Some(connection) = self.open.get_mut(&id)
            && !connection.announced
            && connection.outbox.is_ready()
        {
            connection.announced = true;
            self.actions.push_back(Action::Transmit(id));
        }
    }

    pub fn poll_transmit(&mut self, id: ConnectionId, now: Moment) -> Option<Frame> {
        let connection = self.open.get_mut(&id)?;
        let Some(frame) = connection.outbox.pop() else {
            connection.announced = false;
            return None;
        };
        connection.heartbeat.spoke(now);
        if connection.outbox.queued_bytes(Lane::Live) <= self.queue_bytes / 2 {
            self.release(id);
        }
        Some(frame)
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Notes a sign of life. A stranger's time runs out however many bytes it trickles.
    pub fn heard(&mut self, id: ConnectionId, now: Moment) {
        if let Some(connection) = self.open.get_mut(&id)
            && matches!(connection.party, Party::Peer | Party::Client(_))
        {
            connection.heartbeat.heard(now);
        }
    }

    /// Pings the connections that are due, and returns those that have been silent for too long.
    pub fn check_heartbeats(&mut self, now: Moment) -> Vec<(ConnectionId, Close)> {
        let (mut silent, mut due) = (Vec::new(), Vec::new());
        for (&id, connection) in &mut self.open {
            if connection.heartbeat.is_silent(now) {
                let what = match connection.party {
                    Party::Stranger | Party::Candidate { .. } => "the handshake did not finish in",
                    Party::Peer | Party::Client(_) => "nothing was heard for",
                };
                let patience = humantime::format_duration(connection.heartbeat.patience());
                silent.push((id, Close::new(CloseCode::Silent, format!("{what} {patience}"))));
            } else if connection.heartbeat.take_ping(now) {
                due.push(id);
            }
        }
        due.into_iter().for_each(|id| self.send(id, Frame::Ping));
        silent
    }

    /// A connection whose control frames have outgrown the backlog, and must be closed.
    pub fn pop_overflowed(&mut self) -> Option<ConnectionId> {
        self.overflowed.pop()
    }

    pub fn is_drained(&self) -> bool {
        self.open.values().all(|connection| connection.outbox.is_empty())
    }
}
