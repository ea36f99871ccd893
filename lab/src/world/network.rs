//! Connections as TCP has them: ordered and reliable until they break, with delay, and with only so
//! much room.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use eddy_broker::core::ConnectionId;
use eddy_protocol::Frame;

use crate::plan::Node;

/// What a socket takes before its writer must wait.
const SOCKET_BYTES: usize = 16 << 10;

pub(super) enum Packet {
    Call,
    Answer,
    Frame(Frame),
    HangUp,
}

impl Packet {
    fn bytes(&self) -> usize {
        const HEADER_BYTES: usize = 16;
        HEADER_BYTES + if let Self::Frame(frame) = self { frame.cost() } else { 0 }
    }
}

/// One end of a connection. The two ends are numbered next to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SocketId(usize);

impl SocketId {
    pub fn far_end(self) -> Self {
        Self(self.0 ^ 1)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Opening,
    Open { since: Duration },
    Closed,
}

pub(super) struct Socket {
    pub node: Node,
    pub stage: Stage,
    /// What a broker calls it.
    pub connection: Option<ConnectionId>,
    delay: Duration,
    /// What is on its way to this end, each with the earliest time that it can arrive.
    incoming: VecDeque<(Duration, Packet)>,
    incoming_bytes: usize,
}

#[derive(Default)]
pub(super) struct Network {
    sockets: BTreeMap<SocketId, Socket>,
    next_id: usize,
    cut: BTreeSet<(Node, Node)>,
    silent: BTreeSet<(Node, Node)>,
}

impl Network {
    /// A new connection. Returns the caller's end.
    pub fn connect(&mut self, from: Node, to: Node, delay: Duration) -> SocketId {
        for node in [from, to] {
            let (stage, incoming) = (Stage::Opening, VecDeque::new());
            let socket =
                Socket { node, stage, connection: None, delay, incoming, incoming_bytes: 0 };
            self.sockets.insert(SocketId(self.next_id), socket);
            self.next_id += 1;
        }
        SocketId(self.next_id - 2)
    }

    pub fn get(&self, id: SocketId) -> Option<&Socket> {
        self.sockets.get(&id)
    }

    pub fn get_mut(&mut self, id: SocketId) -> Option<&mut Socket> {
        self.sockets.get_mut(&id)
    }

    /// Each socket, with the nodes at its own end and at the other.
    pub fn ends(&self) -> impl Iterator<Item = (SocketId, Node, Node)> {
        self.sockets.iter().map(|(&id, own)| (id, own.node, self.sockets[&id.far_end()].node))
    }

    pub fn has_room(&self, from: SocketId) -> bool {
        self.get(from).is_some_and(|own| matches!(own.stage, Stage::Open { .. }))
            && self.sockets[&from.far_end()].incoming_bytes < SOCKET_BYTES
    }

    /// Sends a packet, and returns when it can arrive. Those sent before it still arrive first.
    pub fn send(&mut self, from: SocketId, packet: Packet, now: Duration, lag: f64) -> Duration {
        let Some(to) = self.sockets.get_mut(&from.far_end()) else { return now };
        let after = to.incoming.back().map_or(now, |(due, _)| *due);
        let due = after.max(now + to.delay.mul_f64(lag));
        to.incoming_bytes += packet.bytes();
        to.incoming.push_back((due, packet));
        due
    }

    /// The next packet that has arrived at a socket.
    pub fn receive(&mut self, at: SocketId, now: Duration) -> Option<Packet> {
        let from = self.get(at.far_end())?.node;
        let socket =
            self.sockets.get_mut(&at).filter(|to| !self.silent.contains(&(from, to.node)))?;
        let (_, packet) = socket.incoming.pop_front_if(|(due, _)| *due <= now)?;
        socket.incoming_bytes -= packet.bytes();
        Some(packet)
    }

    /// Loses what is on its way to a socket.
    pub fn lose_incoming(&mut self, at: SocketId) {
        if let Some(socket) = self.sockets.get_mut(&at) {
            socket.incoming.clear();
            socket.incoming_bytes = 0;
        }
    }

    pub fn close(&mut self, id: SocketId) {
        self.sockets.entry(id).and_modify(|socket| socket.stage = Stage::Closed);
        if self.get(id.far_end()).is_some_and(|far| far.stage == Stage::Closed) {
            self.sockets.remove(&id);
            self.sockets.remove(&id.far_end());
        }
    }

    pub fn is_cut(&self, a: Node, b: Node) -> bool {
        self.cut.contains(&(a.min(b), a.max(b)))
    }

    pub fn is_sound(&self, a: Node, b: Node) -> bool {
        !self.is_cut(a, b) && !self.silent.contains(&(a, b)) && !self.silent.contains(&(b, a))
    }

    pub fn cut(&mut self, a: Node, b: Node) {
        self.cut.insert((a.min(b), a.max(b)));
    }

    pub fn silence(&mut self, from: Node, to: Node) {
        self.silent.insert((from, to));
    }

    pub fn heal(&mut self, a: Node, b: Node) {
        self.cut.remove(&(a.min(b), a.max(b)));
        self.silent.retain(|pair| *pair != (a, b) && *pair != (b, a));
    }

    /// Both ends of every connection between two nodes.
    pub fn between(&self, a: Node, b: Node) -> Vec<SocketId> {
        let ends =
            self.ends().filter(|&(_, own, far)| (own, far) == (a, b) || (own, far) == (b, a));
        ends.map(|(id, ..)| id).collect()
    }
}
