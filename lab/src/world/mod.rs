//! The virtual world: a clock, a queue of events, and the brokers and clients that they wake.

mod app;
mod brokers;
mod clients;
mod disk;
mod network;
mod tap;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt;
use std::time::Duration;

use eddy_protocol::{Frame, Moment, Now, Timestamp};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use self::app::App;
use self::brokers::Host;
use self::disk::Disk;
use self::network::{Network, Packet, SocketId, Stage};
use self::tap::Tap;
use crate::log::Log;
use crate::plan::{Node, Plan, Step};

/// What the least piece of work takes, so that time moves on while a long job is done in slices.
const TURN: Duration = Duration::from_micros(20);

/// How often every broker's status is noted.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Step(usize),
    Arrival(SocketId),
    Alarm(Node),
    /// A job of a broker's disk is done.
    Disk(usize, u64),
    Sample,
}

/// One process's clocks. No two monotonic ones start together.
#[derive(Clone, Copy, Default)]
struct Clock {
    start: Moment,
    /// When it has asked to be woken, in the world's time.
    alarm: Option<Duration>,
}

impl Clock {
    fn random(random: &mut Xoshiro256PlusPlus) -> Self {
        Self { start: Moment(random.random_range(-1_000_000_000..1_000_000_000)), alarm: None }
    }

    fn read(&self, time: Duration) -> Now {
        const WALL_START: Timestamp = Timestamp(1_700_000_000_000_000);
        Now { moment: self.start + time, wall: WALL_START + time }
    }
}

pub(crate) type Trace<'a> = &'a mut dyn FnMut(fmt::Arguments<'_>);

pub(crate) struct World<'a> {
    plan: &'a Plan,
    time: Duration,
    /// Events at one time keep the order in which they were queued.
    queue: BinaryHeap<Reverse<(Duration, u64, Event)>>,
    queued: u64,
    random: Xoshiro256PlusPlus,
    network: Network,
    hosts: Vec<Host>,
    disks: Vec<Disk>,
    apps: Vec<App>,
    tap: Tap,
    log: Log,
    trace: Option<Trace<'a>>,
}

impl<'a> World<'a> {
    pub fn new(plan: &'a Plan, trace: Option<Trace<'a>>) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(!plan.seed);
        let apps = plan.clients.iter().enumerate();
        Self {
            plan,
            time: Duration::ZERO,
            queue: BinaryHeap::new(),
            queued: 0,
            network: Network::default(),
            disks: plan.brokers.iter().map(|_| Disk::default()).collect(),
            hosts: plan.brokers.iter().map(|_| Host::default()).collect(),
            apps: apps.map(|(number, options)| App::new(number, options, &mut random)).collect(),
            random,
            tap: Tap::default(),
            log: Log::default(),
            trace,
        }
    }

    pub fn run(mut self) -> Log {
        let plan = self.plan;
        plan.steps
            .iter()
            .enumerate()
            .for_each(|(n, (time, _))| self.schedule(*time, Event::Step(n)));
        self.schedule(SAMPLE_INTERVAL, Event::Sample);
        (0..self.apps.len()).for_each(|client| self.turn_client(client));
        while let Some(Reverse((time, _, event))) = self.queue.pop() {
            self.time = time;
            match event {
                Event::Step(number) if matches!(plan.steps[number].1, Step::End) => break,
                Event::Step(number) => self.take_step(&plan.steps[number].1),
                Event::Arrival(socket) => self.deliver(socket),
                Event::Alarm(node) => self.ring(node),
                Event::Disk(broker, job) => self.finish_job(broker, job),
                Event::Sample => {
                    let statuses: Vec<_> =
                        self.statuses().map(|(n, status)| (time, n, status)).collect();
                    self.log.statuses.extend(statuses);
                    self.schedule(time + SAMPLE_INTERVAL, Event::Sample);
                }
            }
        }
        self.log.last_statuses = self.statuses().map(|(_, status)| status).collect();
        self.log
    }

    fn schedule(&mut self, time: Duration, event: Event) {
        self.queued += 1;
        self.queue.push(Reverse((time, self.queued, event)));
    }

    fn say(&mut self, line: fmt::Arguments<'_>) {
        if let Some(trace) = &mut self.trace {
            trace(format_args!("{:>10.6} {line}", self.time.as_secs_f64()));
        }
    }

    fn take_step(&mut self, step: &Step) {
        self.say(format_args!("== {step:?}"));
        let is_fault = matches!(
            step,
            Step::Stop(_)
                | Step::Crash { .. }
                | Step::DiskFull(_, true)
                | Step::Cut(..)
                | Step::Silence(..)
        );
        self.log.faults += u64::from(is_fault);
        match *step {
            Step::Client(client, ref call) => {
                self.apps[client].calls.push_back(call.clone());
                self.turn_client(client);
            }
            Step::Throttle(client, events) => {
                self.apps[client].throttle(events, self.time);
                self.turn_client(client);
            }
            Step::Start(broker) => self.start(broker),
            Step::Stop(broker) => self.stop(broker),
            Step::Crash { broker, is_silent } => self.crash(broker, is_silent),
            Step::DiskFull(broker, is_full) => self.disks[broker].is_full = is_full,
            Step::Cut(a, b) => {
                self.network.cut(a, b);
                for socket in self.network.between(a, b) {
                    self.network.lose_incoming(socket);
                    self.send(socket.far_end(), Packet::HangUp);
                }
            }
            Step::Silence(from, to) => self.network.silence(from, to),
            Step::Heal(a, b) => {
                self.network.heal(a, b);
                for socket in self.network.between(a, b) {
                    self.schedule(self.time, Event::Arrival(socket));
                }
            }
            Step::Calm => self.note_calm(),
            Step::End => {}
        }
    }

    fn clock(&mut self, node: Node) -> &mut Clock {
        match node {
            Node::Broker(broker) => &mut self.hosts[broker].clock,
            Node::Client(client) => &mut self.apps[client].clock,
        }
    }

    fn set_alarm(&mut self, node: Node, deadline: Moment) {
        let (time, clock) = (self.time + TURN, self.clock(node));
        let due = deadline.since(clock.start).max(time);
        if deadline < Moment::NEVER && clock.alarm.is_none_or(|alarm| due < alarm) {
            clock.alarm = Some(due);
            self.schedule(due, Event::Alarm(node));
        }
    }

    fn ring(&mut self, node: Node) {
        let time = self.time;
        if self.clock(node).alarm.take_if(|alarm| *alarm <= time).is_some() {
            match node {
                Node::Broker(broker) => self.wake_broker(broker),
                Node::Client(client) => self.wake_client(client),
            }
        }
    }

    /// Opens a connection to the broker at an address, and returns the caller's end.
    fn dial(&mut self, from: Node, address: &str) -> SocketId {
        let broker = self.plan.brokers.iter().position(|settings| settings.name == address);
        let to = Node::Broker(broker.expect("every address is a broker's name"));
        let delay = self.plan.longest_delay.mul_f64(self.random.random_range(0.05..0.5));
        let socket = self.network.connect(from, to, delay);
        match self.network.is_cut(from, to) {
            true => self.hang_up(socket.far_end()),
            false => self.send(socket, Packet::Call),
        }
        socket
    }

    fn send(&mut self, from: SocketId, packet: Packet) {
        let due = self.network.send(from, packet, self.time, self.random.random_range(1.0..2.0));
        self.schedule(due, Event::Arrival(from.far_end()));
    }

    fn send_frame(&mut self, from: SocketId, frame: Frame) {
        let node = |socket| self.network.get(socket).map(|socket| socket.node);
        let (Some(sender), Some(receiver)) = (node(from), node(from.far_end())) else { return };
        if self.network.is_cut(sender, receiver) {
            return;
        }
        let frames = match self.plan.sabotage {
            Some(sabotage) => sabotage.apply(frame),
            None => vec![frame],
        };
        for frame in frames {
            self.note_sent(from, sender, receiver, &frame);
            self.send(from, Packet::Frame(frame));
        }
    }

    fn hang_up(&mut self, socket: SocketId) {
        self.send(socket, Packet::HangUp);
        self.network.close(socket);
    }

    /// Hands a socket's owner all that has arrived, and then lets both ends go on.
    fn deliver(&mut self, at: SocketId) {
        let node = |socket| self.network.get(socket).map(|socket| socket.node);
        let (Some(receiver), Some(sender)) = (node(at), node(at.far_end())) else { return };
        while let Some(packet) = self.network.receive(at, self.time) {
            let Some(socket) = self.network.get_mut(at).filter(|own| own.stage != Stage::Closed)
            else {
                continue;
            };
            match &packet {
                Packet::Call | Packet::Answer => socket.stage = Stage::Open { since: self.time },
                Packet::Frame(frame) => self.note_received(sender, receiver, frame),
                Packet::HangUp => self.say(format_args!("{sender} > {receiver} hangs up")),
            }
            match receiver {
                Node::Broker(broker) => self.receive_at_broker(broker, at, packet),
                Node::Client(client) => self.receive_at_client(client, at, packet),
            }
        }
        for (node, socket) in [(receiver, at), (sender, at.far_end())] {
            match node {
                Node::Broker(broker) => self.turn_broker(broker, Some(socket)),
                Node::Client(client) => self.turn_client(client),
            }
        }
    }
}
