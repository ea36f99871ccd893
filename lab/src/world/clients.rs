//! The simulator's driver for the client's state machine.

use eddy_client::{Close, CloseCode};

use super::World;
use super::network::{Packet, SocketId};
use crate::plan::Node;

impl World<'_> {
    pub(super) fn wake_client(&mut self, client: usize) {
        let app = &mut self.apps[client];
        app.machine.handle_timeout(app.clock.read(self.time).moment);
        self.turn_client(client);
    }

    pub(super) fn receive_at_client(&mut self, client: usize, at: SocketId, packet: Packet) {
        let app = &mut self.apps[client];
        let now = app.clock.read(self.time).moment;
        match packet {
            _ if app.socket != Some(at) => {}
            Packet::Answer => app.machine.handle_connected(now),
            Packet::Frame(frame) => app.machine.handle_frame(now, frame),
            Packet::HangUp => {
                app.machine.handle_closed(now, Close::new(CloseCode::Broken, "it hung up"))
            }
            Packet::Call => {}
        }
    }

    /// Lets an app make its calls, and does all that its machine asks.
    pub(super) fn turn_client(&mut self, client: usize) {
        loop {
            self.hang_up_if_done(client);
            if !self.apps[client].step(self.time, &mut self.log, &mut self.random) {
                break;
            }
        }
        let app = &mut self.apps[client];
        let now = app.clock.read(self.time).moment;
        if let Some(address) = app.machine.poll_dial(now) {
            self.apps[client].socket = Some(self.dial(Node::Client(client), &address));
        }
        while let Some(socket) = self.apps[client].socket.filter(|&s| self.network.has_room(s))
            && let Some(frame) = self.apps[client].machine.poll_transmit(now)
        {
            self.send_frame(socket, frame);
        }
        let app = &mut self.apps[client];
        while app.machine.poll_wake().is_some() {}
        let deadline = app.next_wake(self.time);
        self.set_alarm(Node::Client(client), deadline);
    }

    fn hang_up_if_done(&mut self, client: usize) {
        let app = &mut self.apps[client];
        if let Some(socket) = app.socket.take_if(|_| !app.machine.wants_connection()) {
            let farewell = app.machine.take_farewell();
            if self.network.has_room(socket) {
                farewell.into_iter().for_each(|frame| self.send_frame(socket, frame));
            }
            self.hang_up(socket);
        }
    }
}
