//! The open connections: who is at the other end, what waits to be sent, and who is held back.

mod flow;
mod outbox;
mod pace;
mod pressure;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use eddy_protocol::frame::{Close, CloseCode, Hello};
use eddy_protocol::{BrokerId, Frame, Heartbeat, Moment, RecordId, Window};

pub(super) use self::outbox::Lane;
use self::outbox::Outbox;
pub(super) use self::pace::Gait;
use self::pace::{Pace, Readers};
use self::pressure::Pressure;
use super::Action;
use crate::Settings;
use crate::settings::User;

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
    Client(RecordId),
}

pub(super) struct Connection {
    pub party: Party,
    pub remote: String,
    /// Whose rights bind a client, if the broker has users.
    user: Option<Arc<User>>,
    /// Whether the other end has shown a certificate from the overlay's authority.
    is_certified: bool,
    /// Whether it leads to one of this broker's stores, and so is no business of the driver's.
    is_internal: bool,
    heartbeat: Heartbeat,
    outbox: Outbox,
    /// What the other end has sent and not been credited for.
    inflow: Window,
    /// Whether it has sent any since the last tick.
    has_sent_items: bool,
    /// How it keeps up as a reader.
    pace: Pace,
    /// Whom it feeds as a sender.
    readers: Readers,
    /// Whether the driver has been told that there are frames, and has not yet found none.
    announced: bool,
}

pub(super) struct Connections {
    open: BTreeMap<ConnectionId, Connection>,
    next_id: u64,
    pressure: Pressure,
    granting_credit: bool,
    overflowed: Vec<ConnectionId>,
    /// The internal connections that have frames.
    internal: Vec<ConnectionId>,
    actions: VecDeque<Action>,
    handshake: Duration,
    stall: Duration,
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
            internal: Vec::new(),
            actions: VecDeque::new(),
            handshake: settings.limits.handshake,
            stall: settings.session.stall,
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

    /// The record of the session, if the other end is a client.
    pub fn record(&self, id: ConnectionId) -> Option<RecordId> {
        match self.party(id)? {
            Party::Client(record) => Some(*record),
            _ => None,
        }
    }

    pub fn remote(&self, id: ConnectionId) -> Option<&str> {
        self.open.get(&id).map(|connection| connection.remote.as_str())
    }

    pub fn user(&self, id: ConnectionId) -> Option<&Arc<User>> {
        self.open.get(&id)?.user.as_ref()
    }

    pub fn set_user(&mut self, id: ConnectionId, user: Option<Arc<User>>) {
        self.open.entry(id).and_modify(|connection| connection.user = user);
    }

    pub fn is_certified(&self, id: ConnectionId) -> bool {
        self.open.get(&id).is_some_and(|connection| connection.is_certified)
    }

    pub fn certify(&mut self, id: ConnectionId) {
        self.open.entry(id).and_modify(|connection| connection.is_certified = true);
    }

    pub fn open(&mut self, now: Moment, remote: String) -> ConnectionId {
        self.next_id += 1;
        let id = ConnectionId(self.next_id);
        let connection = Connection {
            party: Party::Stranger,
            remote,
            user: None,
            is_certified: false,
            is_internal: false,
            heartbeat: Heartbeat::opening(now, self.handshake),
            outbox: Outbox::default(),
            inflow: Window::new(self.window_bytes),
            has_sent_items: false,
            pace: Pace::default(),
            readers: Readers::default(),
            announced: false,
        };
        self.open.insert(id, connection);
        id
    }

    pub fn open_internal(&mut self, now: Moment, remote: String) -> ConnectionId {
        let id = self.open(now, remote);
        self.open.entry(id).and_modify(|connection| connection.is_internal = true);
        id
    }

    pub fn is_internal(&self, id: ConnectionId) -> bool {
        self.open.get(&id).is_some_and(|connection| connection.is_internal)
    }

    pub fn pop_internal(&mut self) -> Option<ConnectionId> {
        self.internal.pop()
    }

    pub fn has_internal_frames(&self) -> bool {
        !self.internal.is_empty()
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
        if !connection.is_internal {
            self.actions.push_back(Action::Close { connection: id, farewell });
        }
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

    fn announce(&mut self, id: ConnectionId) {
        if let Some(connection) = self.open.get_mut(&id)
            && !connection.announced
            && connection.outbox.is_ready()
        {
            connection.announced = true;
            match connection.is_internal {
                true => self.internal.push(id),
                false => self.actions.push_back(Action::Transmit(id)),
            }
        }
    }

    pub fn poll_transmit(&mut self, id: ConnectionId, now: Moment) -> Option<Frame> {
        let connection = self.open.get_mut(&id)?;
        let Some((lane, frame)) = connection.outbox.pop() else {
            connection.announced = false;
            return None;
        };
        connection.heartbeat.spoke(now);
        if lane == Lane::Live {
            connection.pace.leave(frame.cost());
        }
        if connection.pace.behind <= self.queue_bytes / 2 {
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
