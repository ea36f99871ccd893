//! The simulator as a stage.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use eddy_broker::core::Core;
use eddy_client::status::Status;
use eddy_deploy::ClusterError;
use eddy_deploy::topology::Topology;
use eddy_protocol::Frame;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::actor::{Actor, names_of};
use super::director::{SharedBooks, Stage, open_books, perform};
use super::summary::Replay;
use crate::script::Script;
use crate::step::{BrokerChange, Call, LinkChange};
use crate::world::{Clock, Conditions, Node, Packet, Scene, SocketId, World};

/// About what loopback takes. It is the delay between a client and its broker, and the least that a
/// link has. While the overlay forms every link has it, so that link states come in few waves.
const LOOPBACK: Duration = Duration::from_micros(50);

struct Simulation<'a> {
    topology: &'a Topology,
    delays: Vec<Duration>,
    books: SharedBooks,
}

impl Script {
    /// Replays it on a virtual clock. The same script and seed give the same result. `progress` is
    /// told how far into the script the run has got.
    pub fn simulate(&self, progress: &mut dyn FnMut(Duration)) -> Result<Replay, ClusterError> {
        let (layout, books, names) = (&self.layout, open_books(self), names_of(self));
        let mut random = Xoshiro256PlusPlus::seed_from_u64(!self.seed);
        let actor =
            |number| Actor::new(number, names.clone(), Clock::random(&mut random), random.random());
        let actors = (0..self.clients.len()).map(actor).collect();
        let settings = layout.all_settings().enumerate().map(|(broker, settings)| {
            let mut settings = settings.clone();
            settings.peers =
                layout.dialled_by(broker).map(|(_, peer)| names[peer].clone()).collect();
            settings
        });
        let delays = vec![LOOPBACK; self.topology().links().len()];
        let scene = Simulation { topology: self.topology(), delays, books: books.clone() };
        let conditions =
            Conditions { socket_bytes: None, has_jitter: false, is_durable: layout.is_durable };
        let mut world = World::new(scene, settings.collect(), actors, conditions, random);
        (0..names.len()).for_each(|broker| world.start(broker));

        let outcome = pin!(perform(self, &mut world, &books, progress))
            .poll(&mut Context::from_waker(Waker::noop()));
        let Poll::Ready(replay) = outcome else { unreachable!("the simulator never waits") };
        let mut replay = replay?;
        replay.summary.broker_events = Some(world.broker_events);
        replay.summary.control = Some(books.borrow().meters.control);
        Ok(replay)
    }
}

impl Stage for World<Simulation<'_>> {
    fn time(&self) -> Duration {
        self.time
    }

    async fn wait_until(&mut self, time: Duration) -> Result<(), ClusterError> {
        self.advance_to(time);
        Ok(())
    }

    fn begin(&mut self) {
        for (number, link) in self.scene.topology.links().iter().enumerate() {
            self.change_link(number, LinkChange::Delay(link.delay));
        }
    }

    fn call(&mut self, client: usize, call: Call) {
        self.apps[client].queue(call);
        self.turn_client(client);
    }

    fn change_link(&mut self, link: usize, change: LinkChange) {
        let [a, b] = self.scene.topology.links()[link].ends.map(Node::Broker);
        match change {
            LinkChange::Down => {
                self.heal(a, b);
                self.cut(a, b);
            }
            LinkChange::Silent => {
                [(a, b), (b, a)].into_iter().for_each(|(a, b)| self.network.silence(a, b))
            }
            LinkChange::Up => self.heal(a, b),
            LinkChange::Delay(delay) => {
                self.scene.delays[link] = delay.max(LOOPBACK);
                for socket in self.network.between(a, b) {
                    self.network.set_delay(socket, self.scene.delays[link]);
                }
            }
        }
    }

    fn change_broker(&mut self, broker: usize, change: BrokerChange) {
        match change {
            BrokerChange::Start => self.start(broker),
            BrokerChange::Stop => self.stop(broker),
            BrokerChange::Crash => self.crash(broker, false),
        }
    }

    async fn status(&mut self, broker: usize) -> Option<Status> {
        Some(self.core(broker)?.status())
    }
}

impl Scene for Simulation<'_> {
    type App = Actor;

    fn step(world: &mut World<Self>, client: usize) -> bool {
        world.apps[client].step(world.time, &mut world.scene.books.borrow_mut().record)
    }

    fn delay(world: &mut World<Self>, from: Node, to: Node) -> Duration {
        let (Node::Broker(from), Node::Broker(to)) = (from, to) else { return LOOPBACK };
        world
            .scene
            .topology
            .link_between(from, to)
            .map_or(LOOPBACK, |link| world.scene.delays[link])
    }

    fn send(world: &mut World<Self>, socket: SocketId, from: Node, to: Node, frame: Frame) {
        if let (Node::Broker(from), Node::Broker(to)) = (from, to) {
            let meters = &mut world.scene.books.borrow_mut().meters;
            match &frame {
                Frame::Request(request) => meters.note_request(from, to, request, world.time),
                Frame::Peer(_) if frame.cost() == 0 => meters.note_control(&frame, world.time),
                _ => {}
            }
        }
        world.send(socket, Packet::Frame(frame));
    }

    fn started(world: &mut World<Self>, broker: usize) {
        world.core(broker).into_iter().for_each(Core::watch_cache);
    }

    fn ended(world: &mut World<Self>, broker: usize) {
        world.scene.books.borrow_mut().meters.note_end(broker, world.time);
    }

    fn rested(&mut self, broker: usize, core: &mut Core, time: Duration) {
        for change in core.take_cache_changes() {
            self.books.borrow_mut().meters.absorption.note(broker, change, time);
        }
    }
}
