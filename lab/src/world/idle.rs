//! Skipping idle time.
//!
//! An idle broker still looks at its timers ten times a second, sends heartbeats, and dials links
//! that are down. In a trace of days that is nearly all the work. So a broker or a client that has had
//! nothing but heartbeats for [`QUIET_BEFORE_SLEEP`] *sleeps*: its timer fires at ever longer
//! intervals, and its working connections count as heard from. Anything else that reaches it wakes it,
//! and first fires the timer if that is overdue.

use std::time::Duration;

use eddy_broker::core::Core;
use eddy_protocol::Frame;
use eddy_protocol::frame::{AnyFrame, Extension};

use super::{Event, Node, Packet, Scenario, SocketId, SocketState, World};

const QUIET_BEFORE_SLEEP: Duration = Duration::from_secs(10);

/// A sleeper's timer is late by at most its time of quiet, divided by this.
const QUIET_PER_LATENESS: u32 = 25;

/// When each node last did or was told anything but a heartbeat.
pub(super) struct Idleness {
    brokers: Vec<Duration>,
    clients: Vec<Duration>,
}

impl Idleness {
    pub fn new(brokers: usize, clients: usize) -> Self {
        Self { brokers: vec![Duration::ZERO; brokers], clients: vec![Duration::ZERO; clients] }
    }
}

impl Packet {
    /// Whether it shows only that its sender is alive.
    pub fn is_heartbeat(&self) -> bool {
        matches!(
            self,
            Self::Frame(
                AnyFrame::Base(Frame::Ping | Frame::Credit(0))
                    | AnyFrame::Extension(Extension::Timing(_))
            )
        )
    }
}

impl<S: Scenario> World<S> {
    /// The interval at which a sleeping node's timer fires, or `None` if the node is awake.
    pub(super) fn sleep_of(&self, node: Node) -> Option<Duration> {
        let idleness = self.idleness.as_ref()?;
        let quiet = self.time
            - match node {
                Node::Broker(broker) => idleness.brokers[broker],
                Node::Client(client) => idleness.clients[client],
            };
        (quiet >= QUIET_BEFORE_SLEEP).then(|| quiet / QUIET_PER_LATENESS)
    }

    /// When the next item expires in a node's cache. Lifetimes are measured, so this is never late.
    pub(super) fn next_expiry(&self, node: Node) -> Duration {
        let Node::Broker(broker) = node else { return Duration::MAX };
        let host = &self.broker_hosts[broker];
        let expiry = host.core.as_ref().and_then(Core::next_expiry);
        expiry.map_or(Duration::MAX, |moment| host.clock.time_of(moment))
    }

    /// Schedules a node to wake, so that its timers run at their usual pace when a fault or a contact comes.
    pub fn rouse_at(&mut self, time: Duration, node: Node) {
        self.queue.push(time.max(self.time), Event::Rouse(node));
    }

    /// Notes that something is about to happen to a node. A sleeper first catches up with its timer.
    pub fn rouse(&mut self, node: Node) {
        let was_asleep = self.sleep_of(node).is_some();
        if was_asleep {
            self.vouch_for_connections(node);
        }
        self.note_activity(node);
        if was_asleep && self.timer(node).take().is_some() {
            self.handle_timeout(node);
        }
    }

    pub(super) fn note_activity(&mut self, node: Node) {
        match (&mut self.idleness, node) {
            (Some(idleness), Node::Broker(broker)) => idleness.brokers[broker] = self.time,
            (Some(idleness), Node::Client(client)) => idleness.clients[client] = self.time,
            (None, _) => {}
        }
    }

    /// Stands in for the heartbeats that sleepers do not send.
    pub(super) fn vouch_for_connections(&mut self, node: Node) {
        if self.idleness.is_none() {
            return;
        }
        let is_open = |socket: SocketId| {
            self.network
                .get(socket)
                .is_some_and(|end| matches!(end.state, SocketState::Open { .. }))
        };
        let needs_it = |&socket: &SocketId| {
            is_open(socket)
                && is_open(socket.far_end())
                && self.network.nodes(socket).is_some_and(|(own, far)| {
                    self.sleep_of(own).or(self.sleep_of(far)).is_some()
                        && self.network.is_working(own, far)
                })
        };
        let sockets: Vec<_> = match node {
            Node::Broker(broker) => {
                self.broker_hosts[broker].sockets.values().copied().filter(needs_it).collect()
            }
            Node::Client(client) => {
                self.client_hosts[client].socket.into_iter().filter(needs_it).collect()
            }
        };
        sockets.into_iter().for_each(|socket| self.hand_over(node, socket, Packet::Bytes));
    }
}
