//! Running brokers' cores in the simulator.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_broker::core::{Action, AnyAction, ConnectionId, Core};
use eddy_client::status::Status;
use eddy_client::{Close, CloseCode};
use eddy_protocol::BrokerId;
use eddy_protocol::frame::Identity;
use rand::RngExt;

use super::disk::Job;
use super::{Node, Packet, Scenario, SocketId, World};
use crate::clock::Clock;

/// The simulated computer that a broker runs on.
#[derive(Default)]
pub(super) struct BrokerHost {
    pub core: Option<Core>,
    pub clock: Clock,
    pub timer: Option<Duration>,
    pub sockets: BTreeMap<ConnectionId, SocketId>,
    is_stopping: bool,
    /// Whether it is to start again as soon as it has stopped.
    restarts: bool,
}

impl<S: Scenario> World<S> {
    /// Gives a broker that is not running its wall clock.
    pub fn set_clock(&mut self, broker: usize, clock: Clock) {
        self.broker_hosts[broker].clock = clock;
    }

    pub fn start(&mut self, broker: usize) {
        let host = &mut self.broker_hosts[broker];
        if host.core.is_some() {
            host.restarts = host.is_stopping;
            return;
        }
        let clock = host.clock.restarted(&mut self.random);
        let settings = self.settings[broker].clone();
        let (seed, now) = (self.random.random(), clock.read(self.time));
        let core = match self.conditions.is_durable {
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
        *host = BrokerHost { core: Some(core), clock, ..BrokerHost::default() };
        self.note_activity(Node::Broker(broker));
        S::broker_started(self, broker);
        self.poll_broker(broker, None);
    }

    pub fn stop(&mut self, broker: usize) {
        let host = &mut self.broker_hosts[broker];
        let Some(core) = &mut host.core else { return };
        host.is_stopping = true;
        core.stop(host.clock.read(self.time));
        self.poll_broker(broker, None);
    }

    /// Kills a broker. Frames that it has sent may or may not arrive. With `is_silent`, its peers
    /// are not told that its connections have closed.
    pub fn crash(&mut self, broker: usize, is_silent: bool) {
        let host = &mut self.broker_hosts[broker];
        if host.core.take().is_none() {
            return;
        }
        let sockets = std::mem::take(&mut host.sockets);
        S::broker_ended(self, broker);
        self.disks[broker].crash(self.conditions.is_durable, self.random.random());
        for socket in sockets.into_values() {
            if self.random.random() {
                self.network.lose_incoming(socket.far_end());
            }
            match is_silent {
                true => self.network.close(socket),
                false => self.hang_up(socket),
            }
        }
    }

    pub fn statuses(&self) -> impl Iterator<Item = (usize, Status)> {
        self.broker_hosts
            .iter()
            .enumerate()
            .filter_map(|(n, host)| Some((n, host.core.as_ref()?.status())))
    }

    pub fn core(&mut self, broker: usize) -> Option<&mut Core> {
        self.broker_hosts[broker].core.as_mut()
    }

    pub(super) fn wake_broker(&mut self, broker: usize) {
        let host = &mut self.broker_hosts[broker];
        if let Some(core) = &mut host.core {
            self.broker_events += 1;
            core.handle_timeout(host.clock.read(self.time));
            self.poll_broker(broker, None);
        }
    }

    pub(super) fn receive_at_broker(&mut self, broker: usize, at: SocketId, packet: Packet) {
        let host = &mut self.broker_hosts[broker];
        let now = host.clock.read(self.time);
        let (Some(core), Some(socket)) = (&mut host.core, self.network.get_mut(at)) else {
            return self.hang_up(at);
        };
        self.broker_events += 1;
        match (packet, socket.connection) {
            (Packet::Connect, _) if !host.is_stopping => {
                let connection = *socket.connection.insert(core.accept(now, format!("{at:?}")));
                host.sockets.insert(connection, at);
                self.send(at, Packet::Accept);
            }
            (Packet::Frame(frame), Some(connection)) => {
                core.handle_any_frame(now, connection, frame)
            }
            (Packet::HangUp, Some(connection)) => {
                core.handle_closed(now, connection, Close::new(CloseCode::Broken, "it hung up"));
            }
            (Packet::Bytes, Some(connection)) => core.handle_activity(now, connection),
            (Packet::Accept, _) => {}
            _ => self.hang_up(at),
        }
    }

    /// Carries out all of a broker's actions, after writing to `writable`, which may have room
    /// again.
    pub(super) fn poll_broker(&mut self, broker: usize, writable: Option<SocketId>) {
        let connection = writable.and_then(|socket| self.network.get(socket)?.connection);
        if let Some(connection) =
            connection.filter(|id| self.broker_hosts[broker].sockets.get(id) == writable.as_ref())
        {
            self.transmit(broker, connection);
        }
        while let Some(action) =
            self.broker_hosts[broker].core.as_mut().and_then(Core::poll_any_action)
        {
            let action = match action {
                AnyAction::Base(action) => action,
                AnyAction::Files(task) => {
                    self.begin_job(broker, Job::Files(task));
                    continue;
                }
                _ => panic!("the simulator cannot do {action:?}"),
            };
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
                    self.broker_hosts[broker].sockets.insert(connection, socket);
                }
                Action::Close { connection, farewell } => {
                    let Some(socket) = self.broker_hosts[broker].sockets.remove(&connection) else {
                        continue;
                    };
                    if self.network.has_room(socket) {
                        farewell
                            .into_iter()
                            .for_each(|frame| self.send_frame(socket, frame.into()));
                    }
                    self.hang_up(socket);
                }
            }
        }
        let BrokerHost { core: Some(ref mut core), clock, restarts, .. } =
            self.broker_hosts[broker]
        else {
            return;
        };
        self.scenario.broker_idle(broker, core, self.time);
        if !core.is_stopped() {
            let deadline = core.poll_timeout();
            return self.set_timer(Node::Broker(broker), clock, deadline);
        }
        self.crash(broker, false);
        if restarts {
            self.start(broker);
        }
    }

    fn transmit(&mut self, broker: usize, connection: ConnectionId) {
        let now = self.broker_hosts[broker].clock.read(self.time);
        while let Some(&socket) = self.broker_hosts[broker].sockets.get(&connection)
            && self.network.has_room(socket)
            && let Some(core) = &mut self.broker_hosts[broker].core
            && let Some(frame) = core.poll_any_transmit(now, connection)
        {
            self.send_frame(socket, frame);
        }
    }
}
