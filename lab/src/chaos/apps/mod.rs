//! A seeded run about apps: a small fleet that uses an outbox, last values, a changing filter, a group, a retraction,
//! calls, deadlines and wills, while brokers and clients are killed and links cut. Every broker has a data folder, and
//! every client's clock is hours off.

mod actors;
mod disk;
#[cfg(test)]
mod planted;
mod record;
mod rules;

use std::fmt;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use eddy_broker::Settings;
use eddy_broker::settings::StoreSpec;
use eddy_client::Item;
use eddy_client::machine::{Machine, Options};
use eddy_protocol::Secret;
use eddy_protocol::frame::{AnyFrame, AppPeer, Extension, Routed, RoutedMessage};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use self::actors::{Actor, Role, Turn, last_positions};
use self::disk::OutboxDisk;
use self::record::Record;
use super::past::set;
use crate::check::Breach;
use crate::client::Client;
use crate::clock::Clock;
use crate::world::{Conditions, Node, Packet, Scenario, SocketId, World};

const TICK: Duration = Duration::from_millis(20);
const FAULTS: Range<Duration> = Duration::from_secs(3)..Duration::from_secs(11);
/// By this time every fault has been repaired, and its effects have passed.
const CALM: Duration = Duration::from_secs(18);
const LAST_ITEM: Duration = Duration::from_secs(20);
const LAST_QUESTIONS: Duration = Duration::from_secs(24);
const END: Duration = Duration::from_secs(27);

const ROLES: [Role; 6] =
    [Role::Vehicle, Role::Office, Role::Watcher, Role::Operator, Role::Worker, Role::Worker];

pub(super) type Trace<'a> = &'a mut dyn FnMut(fmt::Arguments<'_>);

#[derive(Clone, Copy, Debug)]
enum Step {
    Crash(usize),
    Start(usize),
    Cut(Node, Node),
    Heal(Node, Node),
    /// Kills a client, and starts it again.
    Restart(usize),
    Move(usize, usize),
}

struct AppsRun<'a> {
    actors: [Actor; ROLES.len()],
    options: Vec<Options>,
    disk: OutboxDisk,
    record: Record,
    rewrite: fn(&mut AnyFrame, Node),
    trace: Option<Trace<'a>>,
}

/// Makes the run of a seed, and returns the promises that it broke.
pub(super) fn check(seed: u64, trace: Option<Trace<'_>>) -> Vec<Breach> {
    run(seed, |_, _| {}, trace)
}

fn run(seed: u64, rewrite: fn(&mut AnyFrame, Node), trace: Option<Trace<'_>>) -> Vec<Breach> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let brokers = brokers(&mut random);
    let (count, names) = (
        brokers.len(),
        Rc::new(indexmap::IndexSet::from_iter(brokers.iter().map(|one| one.name.clone()))),
    );
    let options =
        Vec::from_iter((0..ROLES.len()).map(|client| options(client, &brokers, &mut random)));
    let clients = Vec::from_iter(options.iter().cloned().enumerate().map(|(client, options)| {
        let clock = Clock::skewed(random.random_range(-10_000_000_000..10_000_000_000));
        Client::dialling(client, names.clone(), options, clock, &mut random)
    }));
    let mut steps = faults(count, &mut random);
    let (actors, disk, record) = Default::default();
    let conditions = Conditions {
        socket_bytes: Some(16 << 10),
        has_jitter: true,
        is_durable: true,
        skips_idle_time: false,
    };
    let mut world = World::new(
        AppsRun { actors, options, disk, record, rewrite, trace },
        brokers,
        clients,
        conditions,
        random,
    );
    (0..count).for_each(|broker| world.start(broker));
    world.restart(Role::Vehicle as usize);
    while world.time < END {
        world.advance_to(world.time + TICK);
        while let Some((_, step)) = steps.pop_if(|(at, _)| *at <= world.time) {
            world.take_step(step);
        }
        (0..ROLES.len()).for_each(|client| world.tick(client));
    }
    rules::check(&world.scenario.record)
}

/// A line or a ring, with two stores of everything and two of the last positions.
fn brokers(random: &mut Xoshiro256PlusPlus) -> Vec<Settings> {
    let (count, is_ring) = (random.random_range(3..6), random.random::<bool>());
    let mut all = Vec::from_iter((0..count).map(|broker| {
        let mut settings = Settings::default();
        let peers =
            (broker > 0 || is_ring).then(|| Node::Broker((broker + count - 1) % count).to_string());
        (settings.name, settings.peers) = (Node::Broker(broker).to_string(), Vec::from_iter(peers));
        for (key, value) in [
            ("overlay.link_timeout", "1s"),
            ("session.timeout", "2s"),
            ("limits.handshake", "1s"),
            ("session.will_delay", "1s"),
        ] {
            set(&mut settings, key, value);
        }
        settings
    }));
    for filter in ["kind IN ('Job', 'Secret')", last_positions().text()] {
        for broker in rand::seq::index::sample(random, count, 2) {
            all[broker].stores.push(StoreSpec { filter: filter.into(), ..StoreSpec::default() });
        }
    }
    all
}

fn options(client: usize, brokers: &[Settings], random: &mut Xoshiro256PlusPlus) -> Options {
    let mut brokers = Vec::from_iter(brokers.iter().map(|broker| broker.name.clone()));
    brokers.shuffle(random);
    brokers.truncate(random.random_range(1..3));
    let (timeout, will) =
        (Duration::from_secs(2), Some(Item::new().with("kind", "Will").with("n", client as i64)));
    Options {
        brokers,
        timeout,
        connect_timeout: timeout / 2,
        will,
        is_background: true,
        reads_clock: true,
        ..Options::default()
    }
}

/// The steps of a run, the last first.
fn faults(brokers: usize, random: &mut Xoshiro256PlusPlus) -> Vec<(Duration, Step)> {
    let mut steps = Vec::new();
    for _ in 0..random.random_range(4..20) {
        let (at, length) =
            (random.random_range(FAULTS), random.random_range(TICK..Duration::from_secs(3)));
        let (broker, client) =
            (random.random_range(0..brokers), random.random_range(0..ROLES.len()));
        let link = |other| {
            vec![Step::Cut(Node::Broker(broker), other), Step::Heal(Node::Broker(broker), other)]
        };
        let fault = match random.random_range(0..5) {
            0 => vec![Step::Crash(broker), Step::Start(broker)],
            1 => link(Node::Broker((broker + 1) % brokers)),
            2 => link(Node::Client(client)),
            3 => vec![Step::Move(client, broker)],
            _ => vec![Step::Restart(
                [Role::Vehicle as usize, Role::Worker as usize + client % 2][client / 3],
            )],
        };
        steps.extend([at, at + length].into_iter().zip(fault));
    }
    steps.sort_by_key(|&(at, _)| std::cmp::Reverse(at));
    steps
}

impl World<AppsRun<'_>> {
    fn log(&mut self, line: fmt::Arguments<'_>) {
        if let Some(trace) = &mut self.scenario.trace {
            trace(format_args!("{:>10.6} apps {line}", self.time.as_secs_f64()));
        }
    }

    fn turn(&mut self, client: usize) -> (&mut Actor, Turn<'_>) {
        let (Client { machine, clock, .. }, AppsRun { actors, disk, record, .. }) =
            (&mut self.clients[client], &mut self.scenario);
        (
            &mut actors[client],
            Turn {
                machine,
                now: clock.read(self.time),
                time: self.time,
                record,
                random: &mut self.random,
                disk,
            },
        )
    }

    fn tick(&mut self, client: usize) {
        let (role, time) = (ROLES[client], self.time);
        let (actor, mut turn) = self.turn(client);
        match role {
            // The second worker joins once the group has a home.
            Role::Worker if time < FAULTS.start * (client as u32 - 3) / 3 => {}
            Role::Worker if time >= LAST_QUESTIONS => turn.machine.leave(),
            Role::Vehicle if time >= LAST_QUESTIONS => turn
                .machine
                .end(eddy_client::Close::new(eddy_client::CloseCode::Broken, "it was killed")),
            _ => actor.act(role, &mut turn),
        }
        self.poll_client(client);
    }

    fn take_step(&mut self, step: Step) {
        self.log(format_args!("== {step:?}"));
        match step {
            Step::Crash(broker) => {
                let is_silent = self.random.random();
                self.crash(broker, is_silent);
            }
            Step::Start(broker) => self.start(broker),
            Step::Cut(a, b) => self.cut(a, b),
            Step::Heal(a, b) => self.heal(a, b),
            Step::Restart(client) => self.restart(client),
            Step::Move(client, broker) => {
                let (_, turn) = self.turn(client);
                let _ = turn.machine.move_to(Node::Broker(broker).to_string(), turn.now.moment);
                self.poll_client(client);
            }
        }
    }

    /// A write to the outbox that is under way may or may not have reached the disk.
    fn restart(&mut self, client: usize) {
        let options = self.scenario.options[client].clone();
        let (actor, Turn { machine, now, record, random, disk, .. }) = self.turn(client);
        (*actor, *machine) =
            (Actor::default(), Machine::new(Secret(random.random()), options, now.moment));
        if ROLES[client] == Role::Vehicle {
            disk.running.take_if(|_| random.random());
            let saved = disk.finish().map(|(saved, _)| saved).unwrap_or_default();
            record.items.iter_mut().for_each(|item| item.exists |= saved.contains(&item.id));
            machine.open_outbox(disk.state, Secret(random.random()), u64::MAX);
        }
        self.poll_client(client);
    }
}

impl Scenario for AppsRun<'_> {
    fn step_client(world: &mut World<Self>, client: usize) -> bool {
        let (actor, mut turn) = world.turn(client);
        actor.read(&mut turn);
        false
    }

    fn delay(world: &mut World<Self>, _: Node, _: Node) -> Duration {
        Duration::from_micros(world.random.random_range(100..8000))
    }

    fn send(world: &mut World<Self>, socket: SocketId, _: Node, to: Node, mut frame: AnyFrame) {
        (world.scenario.rewrite)(&mut frame, to);
        world.send(socket, Packet::Frame(frame));
    }

    fn received(world: &mut World<Self>, from: Node, to: Node, packet: &Packet) {
        if let Packet::Frame(frame) = packet
            && !packet.is_heartbeat()
        {
            world.log(format_args!("{from} > {to} {frame:?}"));
            if let AnyFrame::Extension(Extension::AppPeer(frame)) = frame
                && let AppPeer::Routed(Routed { message: RoutedMessage::Merged(_), .. }) = **frame
            {
                world.scenario.record.merged = Some(world.time);
            }
            if let (Node::Client(_), Node::Broker(broker), Some(items)) = (from, to, frame.items())
            {
                for (item, _) in items.iter() {
                    world.scenario.record.sent_to.entry(item.id).or_default().insert(broker);
                }
            }
        }
    }

    fn broker_started(_: &mut World<Self>, _: usize) {}

    fn broker_ended(_: &mut World<Self>, _: usize) {}
}
