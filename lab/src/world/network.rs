//! Connections as TCP has them: ordered and reliable until they break, with delay, perhaps a rate and
//! loss, and with only so much room.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::ops::Range;
use std::time::Duration;

use eddy_broker::core::ConnectionId;
use eddy_deploy::internal::Shaper;
use eddy_deploy::topology::Capacity;
use eddy_protocol::frame::AnyFrame;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Node {
    Broker(usize),
    Client(usize),
}

impl fmt::Display for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Broker(number) => write!(formatter, "b{number}"),
            Self::Client(number) => write!(formatter, "c{number}"),
        }
    }
}

pub(crate) enum Packet {
    Connect,
    Accept,
    Frame(AnyFrame),
    /// Part of a frame that takes long to cross.
    Bytes,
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
pub(crate) struct SocketId(usize);

impl SocketId {
    pub fn far_end(self) -> Self {
        Self(self.0 ^ 1)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SocketState {
    Opening,
    Open { since: Duration },
    Closed,
}

pub(crate) struct Socket {
    pub node: Node,
    pub state: SocketState,
    /// Its id in the broker's core, if this end is at a broker.
    pub connection: Option<ConnectionId>,
    delay: Duration,
    /// What is on its way to this end, each with the earliest time that it can arrive.
    incoming: VecDeque<(Duration, Packet)>,
    incoming_bytes: usize,
}

pub(crate) struct Network {
    /// Every connection that there has been, as its two ends, until both have closed.
    connections: Vec<Option<Box<[Socket; 2]>>>,
    /// The numbers of those that remain.
    open: BTreeSet<usize>,
    socket_bytes: usize,
    cut: BTreeSet<(Node, Node)>,
    silent: BTreeSet<(Node, Node)>,
    /// The directions of links that have a rate or a loss.
    shaped: BTreeMap<(Node, Node), (Capacity, Shaper)>,
}

impl Network {
    pub fn new(socket_bytes: Option<usize>) -> Self {
        let (connections, open, cut, silent, shaped) = Default::default();
        Self {
            connections,
            open,
            socket_bytes: socket_bytes.unwrap_or(usize::MAX),
            cut,
            silent,
            shaped,
        }
    }

    /// A new connection. Returns the caller's end.
    pub fn connect(&mut self, from: Node, to: Node, delay: Duration) -> SocketId {
        let socket = |node| {
            let (state, incoming) = (SocketState::Opening, VecDeque::new());
            Socket { node, state, connection: None, delay, incoming, incoming_bytes: 0 }
        };
        let number = self.connections.len();
        self.connections.push(Some(Box::new([from, to].map(socket))));
        self.open.insert(number);
        SocketId(2 * number)
    }

    pub fn get(&self, id: SocketId) -> Option<&Socket> {
        Some(&self.connections[id.0 / 2].as_ref()?[id.0 % 2])
    }

    pub fn get_mut(&mut self, id: SocketId) -> Option<&mut Socket> {
        Some(&mut self.connections[id.0 / 2].as_mut()?[id.0 % 2])
    }

    /// The nodes at a socket's own end and at the other.
    pub fn nodes(&self, id: SocketId) -> Option<(Node, Node)> {
        Some((self.get(id)?.node, self.get(id.far_end())?.node))
    }

    /// Each socket, with its [`nodes`](Self::nodes).
    pub fn ends(&self) -> impl Iterator<Item = (SocketId, Node, Node)> {
        let ids = self.open.iter().flat_map(|number| [2 * number, 2 * number + 1]).map(SocketId);
        ids.filter_map(|id| self.nodes(id).map(|(own, far)| (id, own, far)))
    }

    /// A link with a rate takes whatever it is given, as the queues before a real one nearly do.
    pub fn has_room(&self, from: SocketId) -> bool {
        self.get(from).zip(self.get(from.far_end())).is_some_and(|(own, far)| {
            matches!(own.state, SocketState::Open { .. })
                && (far.incoming_bytes < self.socket_bytes
                    || self.shaped.contains_key(&(own.node, far.node)))
        })
    }

    pub fn capacity(&self, from: Node, to: Node) -> Capacity {
        self.shaped.get(&(from, to)).map(|(capacity, _)| *capacity).unwrap_or_default()
    }

    /// Gives the link between two nodes a rate and a loss. What is on its way keeps its times.
    pub fn set_capacity(&mut self, a: Node, b: Node, capacity: Capacity) {
        for way in [(a, b), (b, a)] {
            match capacity == Capacity::default() {
                true => _ = self.shaped.remove(&way),
                false => self.shaped.entry(way).or_default().0 = capacity,
            }
        }
    }

    /// How long a packet would wait behind others before it could enter a link.
    pub fn queue_time(&self, from: Node, to: Node, now: Duration) -> Duration {
        self.shaped
            .get(&(from, to))
            .map_or(Duration::ZERO, |(_, shaper)| shaper.busy_until().saturating_sub(now))
    }

    /// Queues a packet before its link. Returns when its first byte can leave, and when its last one does.
    pub fn shape(&mut self, from: SocketId, packet: &Packet, now: Duration) -> Range<Duration> {
        if self.shaped.is_empty() {
            return now..now;
        }
        let (Some(way), Some(&Socket { delay, .. })) = (self.nodes(from), self.get(from.far_end()))
        else {
            return now..now;
        };
        let (Some((capacity, shaper)), Packet::Frame(frame)) = (self.shaped.get_mut(&way), packet)
        else {
            return now..now;
        };
        shaper.busy_until().max(now)..shaper.send(frame.wire_bytes(), now, *capacity, delay)
    }

    /// Queues a packet, with the connection's delay multiplied by `lag`. No packet overtakes
    /// another. Returns the time of its arrival, or `None` if it arrives together with the packet
    /// before it.
    pub fn send(
        &mut self,
        from: SocketId,
        packet: Packet,
        now: Duration,
        lag: Option<f64>,
    ) -> Option<Duration> {
        let to = self.get_mut(from.far_end())?;
        let after = to.incoming.back().map(|(due, _)| *due);
        let due = now + lag.map_or(to.delay, |lag| to.delay.mul_f64(lag));
        to.incoming_bytes += packet.bytes();
        to.incoming.push_back((after.unwrap_or(due).max(due), packet));
        (after < Some(due)).then_some(due)
    }

    /// The next packet that has arrived at a socket.
    pub fn receive(&mut self, at: SocketId, now: Duration) -> Option<Packet> {
        self.nodes(at).filter(|&(to, from)| !self.silent.contains(&(from, to)))?;
        let socket = self.get_mut(at)?;
        let (_, packet) = socket.incoming.pop_front_if(|(due, _)| *due <= now)?;
        socket.incoming_bytes -= packet.bytes();
        Some(packet)
    }

    /// Loses what is on its way to a socket.
    pub fn lose_incoming(&mut self, at: SocketId) {
        if let Some((_, shaper)) =
            self.nodes(at.far_end()).and_then(|way| self.shaped.get_mut(&way))
        {
            *shaper = Shaper::default();
        }
        if let Some(socket) = self.get_mut(at) {
            socket.incoming.clear();
            socket.incoming_bytes = 0;
        }
    }

    pub fn set_delay(&mut self, to: SocketId, delay: Duration) {
        self.get_mut(to).into_iter().for_each(|socket| socket.delay = delay);
    }

    pub fn close(&mut self, id: SocketId) {
        self.get_mut(id).into_iter().for_each(|socket| socket.state = SocketState::Closed);
        if self.get(id.far_end()).is_some_and(|far| far.state == SocketState::Closed) {
            self.connections[id.0 / 2] = None;
            self.open.remove(&(id.0 / 2));
        }
    }

    pub fn is_cut(&self, a: Node, b: Node) -> bool {
        self.cut.contains(&(a.min(b), a.max(b)))
    }

    pub fn is_working(&self, a: Node, b: Node) -> bool {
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
