//! The simulator: a virtual clock, a queue of events, and the brokers and clients that the events
//! wake.

mod brokers;
mod clients;
mod disk;
mod idle;
mod network;
mod packets;
mod queue;
mod scenario;

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_broker::Settings;
use eddy_protocol::Moment;
use rand::rngs::Xoshiro256PlusPlus;

use self::brokers::BrokerHost;
use self::clients::ClientHost;
use self::disk::Disk;
use self::idle::Idleness;
pub(crate) use self::network::{Network, Node, Packet, SocketId, SocketState};
use self::queue::Queue;
pub(crate) use self::scenario::Scenario;
use crate::client::Client;
use crate::clock::Clock;

/// A timer fires no sooner than this, so that time moves on while a long job is done in slices.
const LEAST_TIMER_DELAY: Duration = Duration::from_micros(20);

#[derive(Clone, Copy)]
enum Event {
    Arrival(SocketId),
    Timer(Node),
    /// A job of a broker's disk is done.
    Disk(usize, u64),
    /// A node is to wake, if it sleeps.
    Rouse(Node),
}

#[derive(Clone, Copy)]
pub(crate) struct Conditions {
    /// How many bytes may be in flight on a socket before its writer must wait. With `None`, only
    /// flow control holds the writer back.
    pub socket_bytes: Option<usize>,
    /// Whether a packet takes anything up to twice its connection's delay, and disks are erratic.
    pub has_jitter: bool,
    /// Whether brokers have data folders.
    pub is_durable: bool,
    /// Whether idle brokers and clients sleep. See the module `idle`.
    pub skips_idle_time: bool,
}

pub(crate) struct World<S: Scenario> {
    pub scenario: S,
    pub time: Duration,
    pub random: Xoshiro256PlusPlus,
    pub network: Network,
    pub clients: Vec<Client>,
    /// How many frames, connections, time-outs and disk jobs brokers have been handed.
    pub broker_events: u64,
    conditions: Conditions,
    queue: Queue<Event>,
    idleness: Option<Idleness>,
    /// The sockets whose owners are polled once every event at the present time has been handled.
    ready: Vec<(Node, SocketId)>,
    settings: Vec<Settings>,
    /// A broker's address is its name.
    addresses: BTreeMap<String, usize>,
    broker_hosts: Vec<BrokerHost>,
    disks: Vec<Disk>,
    client_hosts: Vec<ClientHost>,
}

impl<S: Scenario> World<S> {
    /// A world in which no broker has started yet.
    pub fn new(
        scenario: S,
        settings: Vec<Settings>,
        clients: Vec<Client>,
        conditions: Conditions,
        random: Xoshiro256PlusPlus,
    ) -> Self {
        Self {
            scenario,
            time: Duration::ZERO,
            random,
            network: Network::new(conditions.socket_bytes),
            broker_events: 0,
            conditions,
            queue: Queue::default(),
            idleness: conditions
                .skips_idle_time
                .then(|| Idleness::new(settings.len(), clients.len())),
            ready: Vec::new(),
            addresses: settings.iter().map(|broker| broker.name.clone()).zip(0..).collect(),
            broker_hosts: settings.iter().map(|_| BrokerHost::default()).collect(),
            disks: settings.iter().map(|_| Disk::default()).collect(),
            client_hosts: clients.iter().map(|_| ClientHost::default()).collect(),
            settings,
            clients,
        }
    }

    /// Handles every event that is due before a time.
    pub fn advance_to(&mut self, until: Duration) {
        while let Some((time, event)) = self.queue.pop_before(until) {
            self.time = time;
            match event {
                Event::Arrival(socket) => self.deliver(socket),
                Event::Timer(node) => self.fire_timer(node),
                Event::Disk(broker, job) => self.finish_job(broker, job),
                Event::Rouse(node) => self.rouse(node),
            }
            if !self.queue.has_more_at(time) {
                self.poll_ready();
            }
        }
        self.time = self.time.max(until);
    }

    fn poll_ready(&mut self) {
        let mut ready = std::mem::take(&mut self.ready);
        for (node, socket) in ready.drain(..) {
            match node {
                Node::Broker(broker) => self.poll_broker(broker, Some(socket)),
                Node::Client(client) => self.poll_client(client),
            }
        }
        self.ready = ready;
    }

    /// When a process has asked to be woken.
    fn timer(&mut self, node: Node) -> &mut Option<Duration> {
        match node {
            Node::Broker(broker) => &mut self.broker_hosts[broker].timer,
            Node::Client(client) => &mut self.client_hosts[client].timer,
        }
    }

    fn set_timer(&mut self, node: Node, clock: Clock, deadline: Moment) {
        let mut due = clock.time_of(deadline).max(self.time + LEAST_TIMER_DELAY);
        match self.sleep_of(node) {
            Some(_) if self.timer(node).is_some() => return,
            // A deadline that has come already means that there is work in hand.
            Some(sleep) if clock.time_of(deadline) > self.time => {
                due = due.max((self.time + sleep).min(self.next_expiry(node)));
            }
            _ => {}
        }
        if deadline < Moment::NEVER && self.timer(node).is_none_or(|timer| due < timer) {
            *self.timer(node) = Some(due);
            self.queue.push(due, Event::Timer(node));
        }
    }

    fn fire_timer(&mut self, node: Node) {
        let time = self.time;
        if self.timer(node).take_if(|timer| *timer <= time).is_some() {
            self.vouch_for_connections(node);
            self.handle_timeout(node);
        }
    }

    fn handle_timeout(&mut self, node: Node) {
        match node {
            Node::Broker(broker) => self.wake_broker(broker),
            Node::Client(client) => self.wake_client(client),
        }
    }
}
