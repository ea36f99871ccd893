//! The virtual world: a clock, a queue of events, and the brokers and clients that they wake.

mod brokers;
mod clients;
mod disk;
mod network;
mod queue;
mod scene;
mod wires;

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_broker::Settings;
use eddy_protocol::Moment;
use rand::rngs::Xoshiro256PlusPlus;

use self::brokers::Host;
use self::clients::Terminal;
use self::disk::Disk;
use self::network::Network;
pub(crate) use self::network::{Node, Packet, SocketId, Stage};
use self::queue::Queue;
pub(crate) use self::scene::{App, Clock, Scene};

/// What the least piece of work takes, so that time moves on while a long job is done in slices.
const TURN: Duration = Duration::from_micros(20);

#[derive(Clone, Copy)]
enum Event {
    Arrival(SocketId),
    Alarm(Node),
    /// A job of a broker's disk is done.
    Disk(usize, u64),
}

#[derive(Clone, Copy)]
pub(crate) struct Conditions {
    /// What a socket takes before its writer must wait. With none, only credit holds it back.
    pub socket_bytes: Option<usize>,
    /// Whether a packet takes anything up to twice its connection's delay, and disks are erratic.
    pub has_jitter: bool,
    /// Whether brokers have data folders.
    pub is_durable: bool,
}

pub(crate) struct World<S: Scene> {
    pub scene: S,
    pub time: Duration,
    pub random: Xoshiro256PlusPlus,
    pub network: Network,
    pub apps: Vec<S::App>,
    /// How many frames, connections, time-outs and disk jobs brokers have been handed.
    pub broker_events: u64,
    conditions: Conditions,
    queue: Queue<Event>,
    /// The sockets whose owners get a turn once all that arrives at this very time has.
    stirred: Vec<(Node, SocketId)>,
    settings: Vec<Settings>,
    /// A broker's address is its name.
    addresses: BTreeMap<String, usize>,
    hosts: Vec<Host>,
    disks: Vec<Disk>,
    terminals: Vec<Terminal>,
}

impl<S: Scene> World<S> {
    /// A world in which no broker has started yet.
    pub fn new(
        scene: S,
        settings: Vec<Settings>,
        apps: Vec<S::App>,
        conditions: Conditions,
        random: Xoshiro256PlusPlus,
    ) -> Self {
        Self {
            scene,
            time: Duration::ZERO,
            random,
            network: Network::new(conditions.socket_bytes),
            broker_events: 0,
            conditions,
            queue: Queue::default(),
            stirred: Vec::new(),
            addresses: settings.iter().map(|broker| broker.name.clone()).zip(0..).collect(),
            hosts: settings.iter().map(|_| Host::default()).collect(),
            disks: settings.iter().map(|_| Disk::default()).collect(),
            terminals: apps.iter().map(|_| Terminal::default()).collect(),
            settings,
            apps,
        }
    }

    /// Lets all happen that is due before a time.
    pub fn advance_to(&mut self, until: Duration) {
        while let Some((time, event)) = self.queue.pop_before(until) {
            self.time = time;
            match event {
                Event::Arrival(socket) => self.deliver(socket),
                Event::Alarm(node) => self.ring(node),
                Event::Disk(broker, job) => self.finish_job(broker, job),
            }
            if !self.queue.has_more_at(time) {
                self.give_turns();
            }
        }
        self.time = self.time.max(until);
    }

    fn give_turns(&mut self) {
        let mut stirred = std::mem::take(&mut self.stirred);
        for (node, socket) in stirred.drain(..) {
            match node {
                Node::Broker(broker) => self.turn_broker(broker, Some(socket)),
                Node::Client(client) => self.turn_client(client),
            }
        }
        self.stirred = stirred;
    }

    /// When a process has asked to be woken.
    fn alarm(&mut self, node: Node) -> &mut Option<Duration> {
        match node {
            Node::Broker(broker) => &mut self.hosts[broker].alarm,
            Node::Client(client) => &mut self.terminals[client].alarm,
        }
    }

    fn set_alarm(&mut self, node: Node, clock: Clock, deadline: Moment) {
        let due = clock.time_of(deadline).max(self.time + TURN);
        if deadline < Moment::NEVER && self.alarm(node).is_none_or(|alarm| due < alarm) {
            *self.alarm(node) = Some(due);
            self.queue.push(due, Event::Alarm(node));
        }
    }

    fn ring(&mut self, node: Node) {
        let time = self.time;
        if self.alarm(node).take_if(|alarm| *alarm <= time).is_some() {
            match node {
                Node::Broker(broker) => self.wake_broker(broker),
                Node::Client(client) => self.wake_client(client),
            }
        }
    }
}
