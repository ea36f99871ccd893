//! The simulator's driver for the broker's core.

use std::collections::BTreeMap;

use eddy_broker::core::{Action, ConnectionId, Core};
use eddy_client::status::Status;
use eddy_client::{Close, CloseCode};
use eddy_protocol::BrokerId;
use eddy_protocol::frame::Identity;
use rand::RngExt;

use super::disk::Job;
use super::network::{Packet, SocketId};
use super::{Clock, World};
use crate::log::{Run, RunId};
use crate::plan::{Node, Weather};

/// The machine that a broker runs on.
#[derive(Default)]
pub(super) struct Host {
    pub core: Option<Core>,
    pub run: RunId,
    pub clock: Clock,
    sockets: BTreeMap<ConnectionId, SocketId>,
    is_stopping: bool,
    /// Whether it is to start again as soon as it has stopped.
    restarts: bool,
}

impl World<'_> {
    pub(super) fn start(&mut self, broker: usize) {
        let host = &mut self.hosts[broker];
        if host.core.is_some() {
            host.restarts = host.is_stopping;
            return;
        }
        let clock = Clock::random(&mut self.random);
        let settings = self.plan.brokers[broker].clone();
        let (seed, now) = (self.random.random(), clock.read(self.time));
        let core = match self.plan.weather == Weather::Durable {
            true => {
                let fresh = Identity {
                    origin: BrokerId(seed),
                    name: settings.name.clone(),
                    started: now.wall,
                };
                let recovered = self.disks[broker].storage().begin_run(None, &fresh);
                Core::recover(settings, seed, now, recovered.expect("memory does not fail"))
            }
            false => Core::new(settings, seed, now),
        };
        *host = Host { core: Some(core), run: self.log.runs.len(), clock, ..Host::default() };
        self.log.runs.push(Run {
            broker,
            id: None,
            started: self.time,
            ended: None,
            witnesses: None,
        });
        self.turn_broker(broker, None);
    }

    pub(super) fn stop(&mut self, broker: usize) {
        let host = &mut self.hosts[broker];
        let Some(core) = &mut host.core else { return };
        host.is_stopping = true;
        core.stop(host.clock.read(self.time));
        self.turn_broker(broker, None);
    }

    /// What a process has written before it is killed may or may not get out.
    pub(super) fn crash(&mut self, broker: usize, is_silent: bool) {
        let host = &mut self.hosts[broker];
        if host.core.take().is_none() {
            return;
        }
        self.log.runs[host.run].ended = Some(self.time);
        self.disks[broker].cut_power(self.plan.weather == Weather::Durable, self.random.random());
        for socket in std::mem::take(&mut host.sockets).into_values() {
            if self.random.random() {
                self.network.lose_incoming(socket.far_end());
            }
            match is_silent {
                true => self.network.close(socket),
                false => self.hang_up(socket),
            }
        }
    }

    pub(super) fn statuses(&self) -> impl Iterator<Item = (usize, Status)> {
        self.hosts
            .iter()
            .enumerate()
            .filter_map(|(n, host)| Some((n, host.core.as_ref()?.status())))
    }

    pub(super) fn wake_broker(&mut self, broker: usize) {
        let host = &mut self.hosts[broker];
        if let Some(core) = &mut host.core {
            core.handle_timeout(host.clock.read(self.time));
            self.turn_broker(broker, None);
        }
    }

    pub(super) fn receive_at_broker(&mut self, broker: usize, at: SocketId, packet: Packet) {
        let host = &mut self.hosts[broker];
        let now = host.clock.read(self.time);
        let (Some(core), Some(socket)) = (&mut host.core, self.network.get_mut(at)) else {
            return self.hang_up(at);
        };
        match (packet, socket.connection) {
            (Packet::Call, _) if !host.is_stopping => {
                let connection = *socket.connection.insert(core.accept(now, format!("{at:?}")));
                host.sockets.insert(connection, at);
                self.send(at, Packet::Answer);
            }
            (Packet::Frame(frame), Some(connection)) => core.handle_frame(now, connection, frame),
            (Packet::HangUp, Some(connection)) => {
                core.handle_closed(now, connection, Close::new(CloseCode::Broken, "it hung up"));
            }
            (Packet::Answer, _) => {}
            _ => self.hang_up(at),
        }
    }

    /// Does all that a broker asks, after writing to a socket that may have room again.
    pub(super) fn turn_broker(&mut self, broker: usize, writable: Option<SocketId>) {
        let connection = writable.and_then(|socket| self.network.get(socket)?.connection);
        if let Some(connection) =
            connection.filter(|id| self.hosts[broker].sockets.get(id) == writable.as_ref())
        {
            self.transmit(broker, connection);
        }
        while let Some(action) = self.hosts[broker].core.as_mut().and_then(Core::poll_action) {
            match action {
                Action::Transmit(connection) => self.transmit(broker, connection),
                Action::Commit(commit) => self.begin_job(broker, Job::Commit(commit)),
                Action::Search(search) => self.begin_job(broker, Job::Search(search)),
                Action::Dial { connection, address } => {
                    let socket = self.dial(Node::Broker(broker), &address);
                    self.network
                        .get_mut(socket)
                        .into_iter()
                        .for_each(|s| s.connection = Some(connection));
                    self.hosts[broker].sockets.insert(connection, socket);
                }
                Action::Close { connection, farewell } => {
                    let Some(socket) = self.hosts[broker].sockets.remove(&connection) else {
                        continue;
                    };
                    if self.network.has_room(socket) {
                        farewell.into_iter().for_each(|frame| self.send_frame(socket, frame));
                    }
                    self.hang_up(socket);
                }
            }
        }
        let host = &self.hosts[broker];
        match host.core.as_ref().map(|core| (core.is_stopped(), core.poll_timeout())) {
            Some((false, deadline)) => self.set_alarm(Node::Broker(broker), deadline),
            Some((true, _)) => {
                let restarts = host.restarts;
                self.crash(broker, false);
                if restarts {
                    self.start(broker);
                }
            }
            None => {}
        }
    }

    fn transmit(&mut self, broker: usize, connection: ConnectionId) {
        let now = self.hosts[broker].clock.read(self.time);
        while let Some(&socket) = self.hosts[broker].sockets.get(&connection)
            && self.network.has_room(socket)
            && let Some(core) = &mut self.hosts[broker].core
            && let Some(frame) = core.poll_transmit(now, connection)
        {
            self.send_frame(socket, frame);
        }
    }
}
