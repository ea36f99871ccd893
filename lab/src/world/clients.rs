//! Running clients in the simulator.

use std::time::Duration;

use eddy_client::{Close, CloseCode};

use super::{Node, Packet, Scenario, SocketId, World};

/// The simulated computer that a client runs on.
#[derive(Default)]
pub(super) struct ClientHost {
    pub socket: Option<SocketId>,
    pub timer: Option<Duration>,
}

impl<S: Scenario> World<S> {
    /// The broker that a client has a connection to.
    pub fn broker_of(&self, client: usize) -> Option<usize> {
        match self.network.nodes(self.client_hosts[client].socket?)? {
            (_, Node::Broker(broker)) => Some(broker),
            (_, Node::Client(_)) => None,
        }
    }

    pub(super) fn wake_client(&mut self, client: usize) {
        let driver = &mut self.clients[client];
        let now = driver.clock.read(self.time).moment;
        driver.machine.handle_timeout(now);
        self.poll_client(client);
    }

    pub(super) fn receive_at_client(&mut self, client: usize, at: SocketId, packet: Packet) {
        let driver = &mut self.clients[client];
        let (now, machine) = (driver.clock.read(self.time).moment, &mut driver.machine);
        match packet {
            _ if self.client_hosts[client].socket != Some(at) => {}
            Packet::Accept => machine.handle_connected(now),
            Packet::Frame(frame) => machine.handle_frame(now, frame),
            Packet::HangUp => {
                machine.handle_closed(now, Close::new(CloseCode::Broken, "it hung up"))
            }
            Packet::Bytes => machine.handle_activity(now),
            Packet::Connect => {}
        }
    }

    /// Lets a client make its calls, and then dials, sends and sets its timer as its state machine
    /// asks.
    pub fn poll_client(&mut self, client: usize) {
        loop {
            self.hang_up_if_done(client);
            if !S::step_client(self, client) {
                break;
            }
        }
        let driver = &mut self.clients[client];
        let (clock, now) = (driver.clock, driver.clock.read(self.time).moment);
        if driver.is_online()
            && let Some(address) = driver.machine.poll_dial(now)
        {
            self.client_hosts[client].socket = Some(self.dial(Node::Client(client), &address));
        }
        while let Some(socket) = self.client_hosts[client].socket
            && self.network.has_room(socket)
            && let Some(frame) = self.clients[client].machine.poll_any_transmit(now)
        {
            self.send_frame(socket, frame);
        }
        self.set_timer(Node::Client(client), clock, self.clients[client].next_wake(self.time));
    }

    fn hang_up_if_done(&mut self, client: usize) {
        let machine = &mut self.clients[client].machine;
        if let Some(socket) =
            self.client_hosts[client].socket.take_if(|_| !machine.wants_connection())
        {
            let farewell = machine.take_farewell();
            if self.network.has_room(socket) {
                farewell.into_iter().for_each(|frame| self.send_frame(socket, frame.into()));
            }
            self.hang_up(socket);
        }
    }
}
