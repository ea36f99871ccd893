//! Carrying out a plan in the simulator.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Duration;

use eddy_broker::core::Commit;
use eddy_client::{Filter, Item, Reach};
use eddy_protocol::frame::AnyFrame;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::apps::{self, Trace};
use super::plan::{FaultProfile, Plan, PlannedCall, Step};
use super::tap::Tap;
use super::{Report, Tally, verdict};
use crate::check::{Breach, Point};
use crate::client::{BrokerNames, Call, Client, Context, Publication, Record, RequestOptions};
use crate::clock::Clock;
use crate::oracle::{Interest, Topic};
use crate::world::{Conditions, Node, Packet, Scenario, SocketId, World};

/// How often every broker's status is sampled.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);

/// What a socket takes before its writer must wait.
const SOCKET_BYTES: usize = 16 << 10;

/// One seed in so many also has a run about apps.
const APPS_EVERY: u64 = 13;

struct SeededRun<'a> {
    plan: &'a Plan,
    record: Record,
    tap: Tap,
    trace: Option<Trace<'a>>,
}

impl Plan {
    /// Carries the plan out, and checks the promise.
    pub fn run(&self) -> Report {
        self.run_and_check(None)
    }

    /// Like [`run`](Self::run), and gives each step and frame to `line`.
    pub fn trace(&self, line: &mut dyn FnMut(fmt::Arguments<'_>)) -> Report {
        self.run_and_check(Some(line))
    }

    fn run_and_check(&self, mut trace: Option<Trace<'_>>) -> Report {
        let run = || {
            let (record, tap) = simulate(self, trace.as_deref_mut().map(|line| line as _));
            let mut report = verdict::report(self, &record, &tap);
            if self.seed % APPS_EVERY == 1 && self.planted_fault.is_none() {
                report.breaches.extend(apps::check(self.seed, trace));
            }
            report
        };
        match catch_unwind(AssertUnwindSafe(run)) {
            Ok(report) => report,
            Err(_) => {
                let breaches =
                    vec![Breach { point: Point::Bounds, what: "the run panicked".into() }];
                Report { seed: self.seed, tally: Tally::default(), breaches }
            }
        }
    }
}

fn simulate<'a>(plan: &'a Plan, trace: Option<Trace<'a>>) -> (Record, Tap) {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(!plan.seed);
    let names: BrokerNames = Rc::new(plan.brokers.iter().map(|one| one.name.clone()).collect());
    let clients = plan.clients.iter().cloned().enumerate();
    let clock = |node| Clock::skewed(plan.skews.get(&node).copied().unwrap_or(0));
    let clients = clients.map(|(n, options)| {
        Client::dialling(n, names.clone(), options, clock(Node::Client(n)), &mut random)
    });
    let clients = clients.collect();
    let run =
        SeededRun { plan, record: Record::new(plan.clients.len()), tap: Tap::new(plan), trace };
    let conditions = Conditions {
        socket_bytes: Some(SOCKET_BYTES),
        has_jitter: true,
        is_durable: plan.profile == FaultProfile::Durable,
        skips_idle_time: false,
    };
    let mut world = World::new(run, plan.brokers.clone(), clients, conditions, random);
    (0..plan.brokers.len()).for_each(|broker| world.set_clock(broker, clock(Node::Broker(broker))));
    (0..plan.clients.len()).for_each(|client| world.poll_client(client));

    let mut next_sample = SAMPLE_INTERVAL;
    for (time, step) in &plan.steps {
        while next_sample < *time {
            world.advance_to(next_sample);
            let statuses: Vec<_> = world.statuses().map(|(n, s)| (next_sample, n, s)).collect();
            world.scenario.tap.log.statuses.extend(statuses);
            world.sample_carried(next_sample);
            world.sample_pieces();
            world.scenario.tap.sample_links(&world.network, next_sample);
            next_sample += SAMPLE_INTERVAL;
        }
        world.advance_to(*time);
        world.take_step(step);
    }
    for (broker, status) in Vec::from_iter(world.statuses()) {
        let stores = world.stored_ids(broker).into_iter();
        let mut details = world.core(broker).into_iter().flat_map(|core| core.details().stores);
        let has_holes = details.any(|store| !store.holes.is_empty());
        let log = &mut world.scenario.tap.log;
        log.with_holes.extend(has_holes.then_some(broker));
        log.contents.extend(stores.map(|(filter, ids)| ((broker, filter), ids)));
        log.last_statuses.insert(broker, status);
    }
    world.sample_carried(world.time);
    world.scenario.tap.finish(world.time);
    (world.scenario.record, world.scenario.tap)
}

impl World<SeededRun<'_>> {
    fn sample_carried(&mut self, time: Duration) {
        for broker in 0..self.scenario.plan.brokers.len() {
            let bytes = self.core(broker).map_or(0, |core| core.carried_bytes());
            self.scenario.tap.log.carried.extend((bytes > 0).then_some((time, broker, bytes)));
        }
    }

    fn sample_pieces(&mut self) {
        for broker in 0..self.scenario.plan.brokers.len() {
            let bytes = self.piece_bytes(broker);
            let most = self.scenario.tap.log.most_piece_bytes.entry(broker).or_default();
            *most = bytes.max(*most);
        }
    }

    fn trace(&mut self, line: fmt::Arguments<'_>) {
        if let Some(trace) = &mut self.scenario.trace {
            trace(format_args!("{:>10.6} {line}", self.time.as_secs_f64()));
        }
    }

    fn take_step(&mut self, step: &Step) {
        match step {
            // The released output has this name for the step.
            Step::Settled => self.trace(format_args!("== Calm")),
            _ => self.trace(format_args!("== {step:?}")),
        }
        self.scenario.tap.note_step(step, self.time);
        match *step {
            Step::Client(client, ref call) => {
                queue(&mut self.clients[client], call);
                self.poll_client(client);
            }
            Step::Throttle(client, events) => {
                self.clients[client].set_throttle(events, self.time);
                self.poll_client(client);
            }
            Step::Start(broker) => self.start(broker),
            Step::Stop(broker) => self.stop(broker),
            Step::Crash { broker, is_silent } => self.crash(broker, is_silent),
            Step::DiskFull(broker, is_full) => self.set_disk_full(broker, is_full),
            Step::SyncFails(broker, fails) => self.set_sync_fails(broker, fails),
            Step::DamagePiece(broker) => self.damage_next_piece(broker),
            Step::BackUp(broker) => self.back_up(broker),
            Step::Restore(broker) => self.restore(broker),
            Step::Cut(a, b) => self.cut(a, b),
            Step::Silence(from, to) => self.network.silence(from, to),
            Step::Heal(a, b) => self.heal(a, b),
            Step::Shape(a, b, capacity) => self.network.set_capacity(a, b, capacity),
            Step::Settled => {
                let brokers =
                    (0..self.clients.len()).map(|client| self.broker_of(client)).collect();
                self.scenario.tap.note_settled(brokers, &self.network, self.time);
            }
            Step::End => {}
        }
    }
}

/// Gives a client a planned call, with the oracle's filters and topics turned into real ones.
fn queue(client: &mut Client, call: &PlannedCall) {
    let filter =
        |interest: Interest| Filter::parse(&interest.to_string()).expect("an interest is a filter");
    let request = |interest, reach, is_first| {
        Call::Request(
            filter(interest),
            RequestOptions { reach: Some(reach), is_first, ..RequestOptions::default() },
        )
    };
    let publish = |&topic: &Topic| {
        let item = Item::new().with("level", topic.level).with("colour", topic.colour);
        Call::Publish(Publication::new(item, 0, Some(topic)))
    };
    let call = match *call {
        PlannedCall::Publish(ref topics) => {
            return topics.iter().rev().for_each(|topic| client.queue(publish(topic)));
        }
        PlannedCall::Subscribe { interest, with_history: false } => {
            Call::Subscribe(filter(interest))
        }
        PlannedCall::Subscribe { interest, with_history: true } => Call::History(filter(interest)),
        PlannedCall::Unsubscribe => Call::UnsubscribeFirst,
        PlannedCall::Request(interest, reach) => request(interest, reach, false),
        PlannedCall::First(interest) => request(interest, Reach::Subscribed, true),
        PlannedCall::Page(interest, options) => Call::Request(filter(interest), options),
        PlannedCall::File(ref call) => Call::File(call.clone()),
        PlannedCall::Move(broker) => Call::Move(broker),
        PlannedCall::Detach => Call::Detach,
        PlannedCall::Resume(broker) => Call::Resume(broker),
        PlannedCall::Leave => Call::Leave,
    };
    client.queue(call);
}

impl Scenario for SeededRun<'_> {
    fn step_client(world: &mut World<Self>, client: usize) -> bool {
        let (Self { record, tap, .. }, random) = (&mut world.scenario, &mut world.random);
        let has_acted = world.clients[client].step(Context { time: world.time, record, random });
        tap.follow_new_items(record);
        has_acted
    }

    fn delay(world: &mut World<Self>, _: Node, _: Node) -> Duration {
        world.scenario.plan.longest_delay.mul_f64(world.random.random_range(0.05..0.5))
    }

    fn send(world: &mut World<Self>, socket: SocketId, _: Node, to: Node, frame: AnyFrame) {
        let plan = world.scenario.plan;
        let frames = match plan.planted_fault {
            Some(fault) => fault.apply(frame, to, plan),
            None => vec![frame],
        };
        for frame in frames {
            let Self { record, tap, .. } = &mut world.scenario;
            tap.note_sent(socket, frame.base(), record, &world.network, world.time);
            tap.note_wait(socket, &frame, &world.network, world.time);
            world.send(socket, Packet::Frame(frame));
        }
    }

    fn received(world: &mut World<Self>, from: Node, to: Node, packet: &Packet) {
        match packet {
            Packet::Connect | Packet::Accept | Packet::Bytes => {}
            _ if packet.is_heartbeat() => {}
            Packet::Frame(frame) => {
                match frame {
                    AnyFrame::Extension(own) => world.trace(format_args!("{from} > {to} {own:?}")),
                    _ => world.trace(format_args!("{from} > {to} {:?}", frame.base())),
                }
                let Self { record, tap, .. } = &mut world.scenario;
                tap.note_received(from, to, frame, record, world.time);
            }
            Packet::HangUp => world.trace(format_args!("{from} > {to} hangs up")),
        }
    }

    fn commit_ended(
        &mut self,
        broker: usize,
        commit: &Commit,
        has_succeeded: bool,
        time: Duration,
    ) {
        self.tap.log.unplaced.extend(commit.unplaced_ids());
        self.tap.note_commit(broker, has_succeeded, time);
    }

    fn broker_started(world: &mut World<Self>, broker: usize) {
        world.scenario.tap.note_started(broker, world.time);
    }

    fn broker_ended(world: &mut World<Self>, broker: usize) {
        world.scenario.tap.note_ended(broker, world.time);
    }
}
