//! From a seed to a plan: a random overlay with cycles, clients that come and go, and faults.
//!
//! All faults begin and end within the fault phase. A quiet phase follows, after which the overlay
//! must have settled: everything has been delivered, and new items take no detours. Then every
//! client leaves.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use eddy_broker::Settings;
use eddy_client::Reach;
use eddy_client::machine::Options;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::plan::{FaultProfile, Plan, PlannedCall, Step};
use crate::check::PlannedStore;
use crate::oracle::{Interest, Topic};
use crate::world::Node;

/// The phases of a run, in milliseconds from its start.
pub(super) const FAULT_PHASE: Range<u64> = 0..7000;
pub(super) const SETTLED: u64 = 14_000;
pub(super) const LEAVING: u64 = 18_000;
const END: u64 = 19_500;

const LEVELS: i64 = 20;
const COLOURS: i64 = 3;

pub(super) struct Generator {
    pub random: Xoshiro256PlusPlus,
    pub profile: FaultProfile,
    pub brokers: usize,
    /// Each as the broker that dials and the one that is dialled.
    pub links: BTreeSet<(usize, usize)>,
    /// The brokers that no fault may bring down.
    safe: Vec<usize>,
    steps: Vec<(Duration, Step)>,
}

impl Plan {
    /// The run that a seed stands for. Consecutive seeds cycle through six fault profiles. Every
    /// second cycle is about the past: it has fewer brokers and clients, and more stores,
    /// histories and requests. Every fifth run also has thin links and clients that are costly to serve. Two in
    /// seven have cooperating caches, and requests that are carried. One in eleven has files.
    pub fn from_seed(seed: u64) -> Self {
        Self::generate(seed, seed % 12 >= 6)
    }

    pub(super) fn generate(seed: u64, is_about_the_past: bool) -> Self {
        use FaultProfile::{
            Durable, OriginCrashes, RollingRestart, SafeOrigins, SecondCopy, SmallBuffers,
            SmallLimits,
        };
        let profile =
            [SafeOrigins, SmallBuffers, OriginCrashes, SmallLimits, RollingRestart, Durable]
                [(seed % 6) as usize];
        let profile = if is_about_the_past && seed % 24 == 20 { SecondCopy } else { profile };
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let sizes = if is_about_the_past { [4, 6, 10] } else { [6, 12, 30] };
        let most = *sizes.choose(&mut random).expect("there are sizes");
        let brokers = random.random_range(3..=most);
        let mut generator = Generator {
            random,
            profile,
            brokers,
            links: BTreeSet::new(),
            safe: Vec::new(),
            steps: Vec::new(),
        };
        generator.make_links();
        let longest_delay = Duration::from_micros(generator.pick(&[200, 3000, 15_000]));
        let most_clients = if is_about_the_past { 5 } else { 10 };
        let clients = (0..generator.random.random_range(3..=most_clients))
            .map(|c| generator.client(c))
            .collect();
        match profile {
            RollingRestart => generator.rolling_restart(),
            _ => generator.faults(),
        }
        generator.at(SETTLED, Step::Settled);
        generator.at(END, Step::End);
        let mut plan = Self {
            seed,
            profile,
            brokers: (0..brokers).map(|broker| generator.settings(broker)).collect(),
            clients,
            stores: Vec::new(),
            skews: Default::default(),
            longest_delay,
            steps: Vec::new(),
            planted_fault: None,
        };
        generator.stores(&mut plan);
        if is_about_the_past {
            generator.add_the_past(&mut plan);
        }
        if seed % 5 == 1 {
            generator.add_load(&mut plan);
        }
        if matches!(seed % 7, 1 | 2) {
            generator.add_cooperation(&mut plan);
        }
        if seed % 11 == 4 {
            generator.add_files(&mut plan);
        }
        generator.steps.sort_by_key(|(time, _)| *time);
        Self { steps: generator.steps, ..plan }
    }
}

impl Generator {
    pub fn at(&mut self, millis: u64, step: Step) {
        let jitter = Duration::from_micros(self.random.random_range(0..1000));
        self.steps.push((Duration::from_millis(millis) + jitter, step));
    }

    /// Adds a step that comes before any broker starts.
    pub fn at_start(&mut self, step: Step) {
        self.steps.insert(0, (Duration::ZERO, step));
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).expect("there is a choice")
    }

    /// A period within the fault phase. It may be a few milliseconds, or longer than any time-out.
    pub fn period(&mut self) -> Range<u64> {
        let start = self.random.random_range(FAULT_PHASE);
        let longest = self.pick(&[30, 500, 4000]);
        start..(start + self.random.random_range(2..longest)).min(FAULT_PHASE.end + 1)
    }

    /// A random tree, and more links to make cycles. Some are dialled from both ends.
    fn make_links(&mut self) {
        for broker in 1..self.brokers {
            let earliest = self.pick(&[0, broker - 1]);
            self.links.insert((broker, self.random.random_range(earliest..broker)));
        }
        self.links.insert((0, self.brokers - 1));
        for _ in 0..self.random.random_range(1..=self.brokers) {
            let mut any = || self.random.random_range(0..self.brokers);
            self.links.extend(Some((any(), any())).filter(|(from, to)| from != to));
        }
        self.safe = (0..self.brokers).collect();
        self.safe.shuffle(&mut self.random);
        self.safe.truncate(match self.profile {
            FaultProfile::SafeOrigins | FaultProfile::SmallBuffers => self.brokers.div_ceil(3),
            FaultProfile::SecondCopy => self.brokers,
            _ => 0,
        });
        (0..self.brokers).for_each(|broker| self.at(0, Step::Start(broker)));
    }

    fn settings(&mut self, broker: usize) -> Settings {
        let dialled = self.links.iter().filter(|(from, _)| *from == broker);
        let peers = dialled.map(|&(_, to)| Node::Broker(to).to_string()).collect();
        let mut chosen = vec![
            ("overlay.link_timeout", "1s"),
            ("overlay.link_cost", self.pick(&["1", "1", "2", "5"])),
            ("overlay.priority", self.pick(&["0", "0", "0", "1"])),
            ("session.timeout", "2s"),
            ("session.stall", "300ms"),
            ("limits.handshake", "1s"),
            ("request.timeout", "3s"),
            ("cache.placement", self.pick(&["sel", "nrt"])),
            ("cache.replacement", self.pick(&["prt", "lru", "lfu", "fifo"])),
        ];
        if self.profile.has_small_buffers() {
            chosen.push(("flow.window", self.pick(&["1KiB", "8KiB"])));
            chosen.push(("flow.queue", self.pick(&["1KiB", "4KiB"])));
            chosen.push(("cache.items", self.pick(&["0", "10", "100"])));
        }
        if self.profile == FaultProfile::SmallLimits {
            chosen.extend([
                ("overlay.forget_after", "1500ms"),
                ("journal.size", self.pick(&["0", "2KiB", "16KiB"])),
                ("session.ttl", "2s"),
                ("session.linger", "500ms"),
            ]);
        }
        let mut settings = Settings::default();
        (settings.name, settings.peers) = (Node::Broker(broker).to_string(), peers);
        for (key, value) in chosen {
            settings.set(key, value).expect("these are valid settings");
        }
        settings
    }

    /// Adds up to three stores. One in memory comes back empty after a crash, which exercises
    /// backfill.
    fn stores(&mut self, plan: &mut Plan) {
        let mut interest = self.interest();
        for _ in 0..self.random.random_range(0..=3) {
            let broker = self.random.random_range(0..self.brokers);
            plan.add_store(PlannedStore { broker, interest, items: None, age: None });
            if self.random.random() {
                interest = self.interest();
            }
        }
    }

    /// Every other client publishes, and all but the first subscribe.
    fn client(&mut self, client: usize) -> Options {
        let publishes = client.is_multiple_of(2);
        let brokers = match publishes && !self.safe.is_empty() {
            true => self.safe.clone(),
            false => (0..self.brokers).collect(),
        };
        let known: Vec<_> =
            (0..self.random.random_range(1..=3)).map(|_| self.pick(&brokers)).collect();
        if publishes {
            self.publications(client);
        }
        if client > 0 {
            self.subscriptions(client);
        }
        if self.profile != FaultProfile::RollingRestart {
            self.client_faults(client, &brokers, known[0]);
        }
        let (interest, reach) =
            (self.interest(), self.pick(&[Reach::Subscribed, Reach::Flood, Reach::All]));
        self.at(SETTLED + 900, Step::Client(client, PlannedCall::First(interest)));
        self.at(SETTLED + 1000, Step::Client(client, PlannedCall::Request(interest, reach)));
        self.at(LEAVING, Step::Client(client, PlannedCall::Leave));
        let is_small = self.profile.has_small_buffers();
        Options {
            brokers: known.iter().map(|&broker| Node::Broker(broker).to_string()).collect(),
            connect_timeout: Duration::from_secs(1),
            timeout: Duration::from_secs(2),
            receive_bytes: if is_small { self.pick(&[512, 4096]) } else { 4 << 20 },
            allows_delayed_acks: client.is_multiple_of(4),
            ..Options::default()
        }
    }

    fn publications(&mut self, client: usize) {
        let during_faults =
            (0..self.random.random_range(5..80)).map(|_| self.random.random_range(FAULT_PHASE));
        for time in during_faults.chain([SETTLED + 100]).collect::<Vec<_>>() {
            let most = self.pick(&[1, 1, 8, 60]);
            let topics = (0..self.random.random_range(1..=most)).map(|_| Topic {
                level: self.random.random_range(0..LEVELS),
                colour: self.random.random_range(0..COLOURS),
            });
            let call = PlannedCall::Publish(topics.collect());
            self.at(time, Step::Client(client, call));
        }
    }

    pub fn interest(&mut self) -> Interest {
        let lowest = self.pick(&[0, 1]) * self.random.random_range(0..LEVELS);
        let highest = self.random.random_range(lowest..LEVELS);
        let colour = self.random.random_bool(0.3).then(|| self.random.random_range(0..COLOURS));
        Interest { lowest, highest, colour, is_costly: false }
    }

    fn subscriptions(&mut self, client: usize) {
        for number in 0..self.random.random_range(1..=6) {
            let time = self.random.random_range(if number == 0 { 0..1000 } else { FAULT_PHASE });
            let interest = self.interest();
            let call = match self.random.random_range(0..8) {
                0 if number > 0 => PlannedCall::Unsubscribe,
                1 | 2 if number > 0 => PlannedCall::Request(
                    interest,
                    self.pick(&[Reach::Subscribed, Reach::Flood, Reach::All]),
                ),
                4 if number > 0 => PlannedCall::First(interest),
                kind => PlannedCall::Subscribe { interest, with_history: kind == 3 },
            };
            self.at(time, Step::Client(client, call));
        }
    }

    fn client_faults(&mut self, client: usize, brokers: &[usize], home: usize) {
        let (own, home) = (Node::Client(client), Node::Broker(home));
        for _ in 0..self.random.random_range(0..6) {
            let (period, place) = (self.period(), self.pick(brokers));
            let call = |call| Step::Client(client, call);
            let (first, then) = match self.random.random_range(0..6) {
                0 => (call(PlannedCall::Move(place)), call(PlannedCall::Move(self.pick(brokers)))),
                1 | 2 => (call(PlannedCall::Detach), call(PlannedCall::Resume(place))),
                3 => (
                    Step::Throttle(client, Some(self.pick(&[0, 1, 10]))),
                    Step::Throttle(client, None),
                ),
                4 => (Step::Cut(own, home), Step::Heal(own, home)),
                _ => {
                    let (from, to) = self.pick(&[(own, home), (home, own)]);
                    (Step::Silence(from, to), Step::Heal(own, home))
                }
            };
            self.at(period.start, first);
            self.at(period.end, then);
        }
    }

    fn faults(&mut self) {
        let links: Vec<_> = self.links.iter().copied().collect();
        for _ in 0..self.random.random_range(1..=12) {
            let period = self.period();
            let broker = self.random.random_range(0..self.brokers);
            match self.random.random_range(0..10) {
                0 if self.profile == FaultProfile::Durable => {
                    self.at(period.start, Step::DiskFull(broker, true));
                    self.at(period.end, Step::DiskFull(broker, false));
                }
                0..5 => {
                    let link = self.pick(&links);
                    self.break_link(link, &period);
                }
                5 | 6 => self.partition(&period),
                kind => {
                    if !self.safe.contains(&broker) {
                        let crash = Step::Crash { broker, is_silent: kind == 8 };
                        self.at(period.start, if kind == 9 { Step::Stop(broker) } else { crash });
                        self.at(period.end, Step::Start(broker));
                    }
                }
            }
        }
    }

    pub fn partition(&mut self, period: &Range<u64>) {
        let side: Vec<bool> = (0..self.brokers).map(|_| self.random.random()).collect();
        let crossing = self.links.clone().into_iter().filter(|&(from, to)| side[from] != side[to]);
        crossing.for_each(|link| self.break_link(link, period));
    }

    fn break_link(&mut self, (from, to): (usize, usize), period: &Range<u64>) {
        let (from, to) = (Node::Broker(from), Node::Broker(to));
        let faults = match self.random.random_range(0..5) {
            0 | 1 => vec![Step::Cut(from, to)],
            2 => vec![Step::Silence(from, to)],
            3 => vec![Step::Silence(to, from)],
            _ => vec![Step::Silence(from, to), Step::Silence(to, from)],
        };
        faults.into_iter().for_each(|fault| self.at(period.start, fault));
        self.at(period.end, Step::Heal(from, to));
    }

    /// The restarts are far enough apart for the overlay to recover from each before the next.
    fn rolling_restart(&mut self) {
        for time in [2000, 4500, 7000] {
            let broker = self.random.random_range(0..self.brokers);
            self.at(time, Step::Stop(broker));
            self.at(time + 2, Step::Start(broker));
        }
    }
}
