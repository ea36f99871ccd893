//! Carrying out a plan in the virtual world.

use std::fmt;
use std::time::Duration;

use eddy_protocol::Frame;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::app::App;
use super::log::{Log, Run, RunId};
use super::plan::{Plan, Step, Weather};
use super::tap::Tap;
use crate::world::{Conditions, Node, Packet, Scene, SocketId, World};

/// How often every broker's status is noted.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);

/// What a socket takes before its writer must wait.
const SOCKET_BYTES: usize = 16 << 10;

pub(super) type Trace<'a> = &'a mut dyn FnMut(fmt::Arguments<'_>);

pub(super) struct Trial<'a> {
    plan: &'a Plan,
    /// Each broker's latest run.
    pub runs: Vec<RunId>,
    pub tap: Tap,
    pub log: Log,
    trace: Option<Trace<'a>>,
}

pub(super) fn run<'a>(plan: &'a Plan, trace: Option<Trace<'a>>) -> Log {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(!plan.seed);
    let clients = plan.clients.iter().enumerate();
    let apps = clients.map(|(number, options)| App::new(number, options, &mut random)).collect();
    let runs = vec![0; plan.brokers.len()];
    let trial = Trial { plan, runs, tap: Tap::default(), log: Log::default(), trace };
    let conditions = Conditions {
        socket_bytes: Some(SOCKET_BYTES),
        has_jitter: true,
        is_durable: plan.weather == Weather::Durable,
    };
    let mut world = World::new(trial, plan.brokers.clone(), apps, conditions, random);
    (0..plan.clients.len()).for_each(|client| world.turn_client(client));

    let mut next_sample = SAMPLE_INTERVAL;
    for (time, step) in &plan.steps {
        while next_sample < *time {
            world.advance_to(next_sample);
            let statuses: Vec<_> = world.statuses().map(|(n, s)| (next_sample, n, s)).collect();
            world.scene.log.statuses.extend(statuses);
            next_sample += SAMPLE_INTERVAL;
        }
        world.advance_to(*time);
        world.take_step(step);
    }
    world.scene.log.last_statuses = world.statuses().map(|(_, status)| status).collect();
    world.scene.log
}

impl World<Trial<'_>> {
    pub(super) fn say(&mut self, line: fmt::Arguments<'_>) {
        if let Some(trace) = &mut self.scene.trace {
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
        self.scene.log.faults += u64::from(is_fault);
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
            Step::DiskFull(broker, is_full) => self.fill_disk(broker, is_full),
            Step::Cut(a, b) => self.cut(a, b),
            Step::Silence(from, to) => self.network.silence(from, to),
            Step::Heal(a, b) => self.heal(a, b),
            Step::Calm => self.note_calm(),
            Step::End => {}
        }
    }
}

impl Scene for Trial<'_> {
    type App = App;

    fn step(world: &mut World<Self>, client: usize) -> bool {
        world.apps[client].step(world.time, &mut world.scene.log, &mut world.random)
    }

    fn delay(world: &mut World<Self>, _: Node, _: Node) -> Duration {
        world.scene.plan.longest_delay.mul_f64(world.random.random_range(0.05..0.5))
    }

    fn send(world: &mut World<Self>, socket: SocketId, from: Node, to: Node, frame: Frame) {
        let frames = match world.scene.plan.sabotage {
            Some(sabotage) => sabotage.apply(frame),
            None => vec![frame],
        };
        for frame in frames {
            world.note_sent(socket, from, to, &frame);
            world.send(socket, Packet::Frame(frame));
        }
    }

    fn received(world: &mut World<Self>, from: Node, to: Node, packet: &Packet) {
        match packet {
            Packet::Frame(frame) => world.note_received(from, to, frame),
            Packet::HangUp => world.say(format_args!("{from} > {to} hangs up")),
            Packet::Call | Packet::Answer => {}
        }
    }

    fn started(world: &mut World<Self>, broker: usize) {
        let (Self { runs, log, .. }, started) = (&mut world.scene, world.time);
        runs[broker] = log.runs.len();
        log.runs.push(Run { broker, id: None, started, ended: None, witnesses: None });
    }

    fn ended(world: &mut World<Self>, broker: usize) {
        world.scene.log.runs[world.scene.runs[broker]].ended = Some(world.time);
    }
}
