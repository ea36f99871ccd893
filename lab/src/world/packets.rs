//! Moving packets from one socket to another, and breaking the paths between nodes.

use std::time::Duration;

use eddy_protocol::frame::AnyFrame;
use rand::RngExt;

use super::{Event, Node, Packet, Scenario, SocketId, SocketState, World};

impl<S: Scenario> World<S> {
    /// Breaks the connections between two nodes, and refuses new ones.
    pub fn cut(&mut self, a: Node, b: Node) {
        self.network.cut(a, b);
        for socket in self.network.between(a, b) {
            self.network.lose_incoming(socket);
            self.send(socket.far_end(), Packet::HangUp);
        }
    }

    /// Ends a cut or a silence.
    pub fn heal(&mut self, a: Node, b: Node) {
        self.network.heal(a, b);
        for socket in self.network.between(a, b) {
            self.queue.push(self.time, Event::Arrival(socket));
        }
    }

    /// Opens a connection to the broker at an address, and returns the caller's end.
    pub(super) fn dial(&mut self, from: Node, address: &str) -> SocketId {
        let to = Node::Broker(self.addresses[address]);
        let delay = S::delay(self, from, to);
        let socket = self.network.connect(from, to, delay);
        match self.network.is_cut(from, to) {
            true => self.hang_up(socket.far_end()),
            false => self.send(socket, Packet::Connect),
        }
        socket
    }

    pub fn send(&mut self, from: SocketId, packet: Packet) {
        const BYTES_INTERVAL: Duration = Duration::from_millis(250);
        let mut leaving = self.network.shape(from, &packet, self.time);
        while leaving.start + BYTES_INTERVAL < leaving.end {
            leaving.start += BYTES_INTERVAL;
            self.send_at(leaving.start, from, Packet::Bytes);
        }
        self.send_at(leaving.end, from, packet);
    }

    fn send_at(&mut self, time: Duration, from: SocketId, packet: Packet) {
        let lag = self.conditions.has_jitter.then(|| self.random.random_range(1.0..2.0));
        if let Some(due) = self.network.send(from, packet, time, lag) {
            self.queue.push(due, Event::Arrival(from.far_end()));
        }
    }

    pub(super) fn send_frame(&mut self, from: SocketId, frame: AnyFrame) {
        let Some((sender, receiver)) = self.network.nodes(from) else { return };
        if !self.network.is_cut(sender, receiver) {
            S::send(self, from, sender, receiver, frame);
        }
    }

    pub(super) fn hang_up(&mut self, socket: SocketId) {
        self.send(socket, Packet::HangUp);
        self.network.close(socket);
    }

    pub(super) fn hand_over(&mut self, receiver: Node, at: SocketId, packet: Packet) {
        match receiver {
            Node::Broker(broker) => self.receive_at_broker(broker, at, packet),
            Node::Client(client) => self.receive_at_client(client, at, packet),
        }
    }

    /// Hands a socket's owner all that has arrived.
    pub(super) fn deliver(&mut self, at: SocketId) {
        let Some((receiver, sender)) = self.network.nodes(at) else { return };
        while let Some(packet) = self.network.receive(at, self.time) {
            let was_open = self
                .network
                .get(at)
                .is_some_and(|own| matches!(own.state, SocketState::Open { .. }));
            // A dial that is refused leaves its caller as idle as it was.
            if !packet.is_heartbeat() && (was_open || !matches!(packet, Packet::HangUp)) {
                self.rouse(receiver);
            }
            let Some(socket) =
                self.network.get_mut(at).filter(|own| own.state != SocketState::Closed)
            else {
                continue;
            };
            if matches!(packet, Packet::Connect | Packet::Accept) {
                socket.state = SocketState::Open { since: self.time };
            }
            S::received(self, sender, receiver, &packet);
            self.hand_over(receiver, at, packet);
        }
        self.ready.push((receiver, at));
        // The sender may have been waiting for the room.
        self.ready.extend(self.conditions.socket_bytes.map(|_| (sender, at.far_end())));
    }
}
