//! The simulator's driver for the client's state machine.

use std::time::Duration;

use eddy_client::{Close, CloseCode};

use super::{App, Node, Packet, Scene, SocketId, World};

/// The machine that an app runs on.
#[derive(Default)]
pub(super) struct Terminal {
    socket: Option<SocketId>,
    pub alarm: Option<Duration>,
}

impl<S: Scene> World<S> {
    /// The broker that a client has a connection to.
    pub fn broker_of(&self, client: usize) -> Option<usize> {
        match self.network.nodes(self.terminals[client].socket?)? {
            (_, Node::Broker(broker)) => Some(broker),
            (_, Node::Client(_)) => None,
        }
    }

    pub(super) fn wake_client(&mut self, client: usize) {
        let app = &mut self.apps[client];
        let now = app.clock().read(self.time).moment;
        app.machine().handle_timeout(now);
        self.turn_client(client);
    }

    pub(super) fn receive_at_client(&mut self, client: usize, at: SocketId, packet: Packet) {
        let app = &mut self.apps[client];
        let (now, machine) = (app.clock().read(self.time).moment, app.machine());
        match packet {
            _ if self.terminals[client].socket != Some(at) => {}
            Packet::Answer => machine.handle_connected(now),
            Packet::Frame(frame) => machine.handle_frame(now, frame),
            Packet::HangUp => {
                machine.handle_closed(now, Close::new(CloseCode::Broken, "it hung up"))
            }
            Packet::Call => {}
        }
    }

    /// Lets an app make its calls, and does all that its machine asks.
    pub fn turn_client(&mut self, client: usize) {
        loop {
            self.hang_up_if_done(client);
            if !S::step(self, client) {
                break;
            }
        }
        let app = &mut self.apps[client];
        let (clock, now) = (app.clock(), app.clock().read(self.time).moment);
        if app.is_online()
            && let Some(address) = app.machine().poll_dial(now)
        {
            self.terminals[client].socket = Some(self.dial(Node::Client(client), &address));
        }
        while let Some(socket) = self.terminals[client].socket
            && self.network.has_room(socket)
            && let Some(frame) = self.apps[client].machine().poll_transmit(now)
        {
            self.send_frame(socket, frame);
        }
        self.set_alarm(Node::Client(client), clock, self.apps[client].next_wake(self.time));
    }

    fn hang_up_if_done(&mut self, client: usize) {
        let machine = self.apps[client].machine();
        if let Some(socket) = self.terminals[client].socket.take_if(|_| !machine.wants_connection())
        {
            let farewell = machine.take_farewell();
            if self.network.has_room(socket) {
                farewell.into_iter().for_each(|frame| self.send_frame(socket, frame));
            }
            self.hang_up(socket);
        }
    }
}
