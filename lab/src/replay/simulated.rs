//! The simulator as a backend.

use std::pin::pin;
use std::task::{self, Poll, Waker};
use std::time::Duration;

use eddy_broker::core::Core;
use eddy_client::status::{Details, Status};
use eddy_deploy::ClusterError;
use eddy_deploy::topology::Topology;
use eddy_protocol::Frame;
use eddy_protocol::frame::AnyFrame;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::runner::{Backend, SharedRecording, broker_names, new_recording, run_script};
use super::summary::Replay;
use crate::client::{Call, Client, Context};
use crate::clock::Clock;
use crate::script::Script;
use crate::step::{BrokerChange, LinkChange, Step};
use crate::world::{Conditions, Node, Packet, Scenario, SocketId, World};

/// About what loopback takes. It is the delay between a client and its broker, and the least that a
/// link has. While the overlay forms every link has it, so that link states come in few waves.
const LOOPBACK: Duration = Duration::from_micros(50);

struct Simulation<'a> {
    topology: &'a Topology,
    delays: Vec<Duration>,
    /// Each client has its own generator, so that one client's calls do not change another's ids.
    client_randoms: Vec<Xoshiro256PlusPlus>,
    recording: SharedRecording,
}

impl Script {
    /// Replays it on a virtual clock. The same script and seed give the same result. `progress` is
    /// told how far into the script the run has got.
    pub fn simulate(&self, progress: &mut dyn FnMut(Duration)) -> Result<Replay, ClusterError> {
        self.simulate_with(true, progress)
    }

    pub(super) fn simulate_with(
        &self,
        skips_idle_time: bool,
        progress: &mut dyn FnMut(Duration),
    ) -> Result<Replay, ClusterError> {
        let (layout, recording, names) = (&self.layout, new_recording(self), broker_names(self));
        let mut random = Xoshiro256PlusPlus::seed_from_u64(!self.seed);
        let new_client = |number| {
            let client = Client::new(number, names.clone(), Clock::random(&mut random));
            (client, Xoshiro256PlusPlus::seed_from_u64(random.random()))
        };
        let (clients, client_randoms) = (0..self.clients.len()).map(new_client).unzip();
        let settings = layout.all_settings().enumerate().map(|(broker, settings)| {
            let mut settings = settings.clone();
            settings.peers =
                layout.dialled_by(broker).map(|(_, peer)| names[peer].clone()).collect();
            settings
        });
        let delays = vec![LOOPBACK; self.topology().links().len()];
        let scenario = Simulation {
            topology: self.topology(),
            delays,
            client_randoms,
            recording: recording.clone(),
        };
        let conditions = Conditions {
            socket_bytes: None,
            has_jitter: false,
            is_durable: layout.is_durable,
            skips_idle_time,
        };
        let mut world = World::new(scenario, settings.collect(), clients, conditions, random);
        for link in LinkChange::down_at_start(self.topology()) {
            world.change_link(link, LinkChange::Down);
        }
        (0..names.len()).for_each(|broker| world.start(broker));

        let outcome = pin!(run_script(self, &mut world, &recording, progress))
            .poll(&mut task::Context::from_waker(Waker::noop()));
        let Poll::Ready(replay) = outcome else { unreachable!("the simulator never waits") };
        let mut replay = replay?;
        replay.summary.broker_events = Some(world.broker_events);
        replay.summary.control = Some(recording.borrow().meters.control);
        Ok(replay)
    }
}

impl Backend for World<Simulation<'_>> {
    fn time(&self) -> Duration {
        self.time
    }

    async fn wait_until(&mut self, time: Duration) -> Result<(), ClusterError> {
        self.advance_to(time);
        Ok(())
    }

    fn begin(&mut self) {
        for link in 0..self.scenario.topology.links().len() {
            for change in LinkChange::all_stated(self.scenario.topology, link) {
                self.change_link(link, change);
            }
        }
    }

    fn foresee(&mut self, time: Duration, step: &Step) {
        /// Longer than the pause between two dials, so that a link comes up as soon as it would have.
        const NOTICE: Duration = Duration::from_secs(3);
        let nodes: Vec<_> = match *step {
            Step::Client(..) => return,
            Step::Link(link, _) => {
                self.scenario.topology.links()[link].ends.map(Node::Broker).into()
            }
            Step::Broker(broker, _) => {
                let brokers =
                    self.scenario.topology.neighbours(broker).iter().copied().chain([broker]);
                brokers.map(Node::Broker).collect()
            }
        };
        nodes.into_iter().for_each(|node| self.rouse_at(time.saturating_sub(NOTICE), node));
    }

    fn call(&mut self, client: usize, call: Call) {
        self.rouse(Node::Client(client));
        self.clients[client].queue(call);
        self.poll_client(client);
    }

    fn change_link(&mut self, link: usize, change: LinkChange) {
        let [a, b] = self.scenario.topology.links()[link].ends.map(Node::Broker);
        let mut capacity = self.network.capacity(a, b);
        match change {
            LinkChange::Rate(rate) => capacity.bits_per_second = rate,
            LinkChange::Loss(loss) => capacity.loss = loss,
            LinkChange::Down => {
                self.heal(a, b);
                self.cut(a, b);
            }
            LinkChange::Silent => {
                [(a, b), (b, a)].into_iter().for_each(|(a, b)| self.network.silence(a, b))
            }
            LinkChange::Up => self.heal(a, b),
            LinkChange::Delay(delay) => {
                self.scenario.delays[link] = delay.max(LOOPBACK);
                for socket in self.network.between(a, b) {
                    self.network.set_delay(socket, self.scenario.delays[link]);
                }
            }
        }
        self.network.set_capacity(a, b, capacity);
    }

    fn change_broker(&mut self, broker: usize, change: BrokerChange) {
        match change {
            BrokerChange::Start => {
                self.start(broker);
                // Any client may be waiting for it.
                (0..self.clients.len()).for_each(|client| self.rouse(Node::Client(client)));
            }
            BrokerChange::Stop => self.stop(broker),
            BrokerChange::Crash => self.crash(broker, false),
        }
    }

    async fn status(&mut self, broker: usize) -> Option<(Status, Details)> {
        self.core(broker).map(|core| (core.status(), core.details()))
    }
}

impl Scenario for Simulation<'_> {
    fn step_client(world: &mut World<Self>, client: usize) -> bool {
        let record = &mut world.scenario.recording.borrow_mut().record;
        let random = &mut world.scenario.client_randoms[client];
        world.clients[client].step(Context { time: world.time, record, random })
    }

    fn delay(world: &mut World<Self>, from: Node, to: Node) -> Duration {
        let (Node::Broker(from), Node::Broker(to)) = (from, to) else { return LOOPBACK };
        world
            .scenario
            .topology
            .link_between(from, to)
            .map_or(LOOPBACK, |link| world.scenario.delays[link])
    }

    fn send(world: &mut World<Self>, socket: SocketId, from: Node, to: Node, frame: AnyFrame) {
        if let (Node::Broker(from), Node::Broker(to)) = (from, to) {
            let meters = &mut world.scenario.recording.borrow_mut().meters;
            match frame.base() {
                Frame::Request(request) => meters.note_request(from, to, request, world.time),
                _ => meters.note_control(&frame, world.time),
            }
        }
        world.send(socket, Packet::Frame(frame));
    }

    fn broker_started(world: &mut World<Self>, broker: usize) {
        world.core(broker).into_iter().for_each(Core::watch_cache);
    }

    fn broker_ended(world: &mut World<Self>, broker: usize) {
        world.scenario.recording.borrow_mut().meters.note_end(broker, world.time);
    }

    fn broker_idle(&mut self, broker: usize, core: &mut Core, time: Duration) {
        for change in core.take_cache_changes() {
            self.recording.borrow_mut().meters.absorption.note(broker, change, time);
        }
    }
}
