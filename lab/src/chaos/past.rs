//! What a run about the past adds to a plan: stores, histories, requests, and the faults and settings
//! that make those hard. Each kind is in some runs only, so that no kind always hides another.

use std::time::Duration;

use eddy_broker::Settings;
use eddy_client::Reach;
use eddy_protocol::frame::{Order, Paging};
use rand::RngExt;

use super::generate::{FAULT_PHASE, Generator, SETTLED};
use super::plan::{FaultProfile, Plan, PlannedCall, Step};
use crate::check::PlannedStore;
use crate::client::RequestOptions;
use crate::clock::Clock;
use crate::oracle::Interest;
use crate::world::Node;

const DAY_MICROS: i64 = 86_400_000_000;

/// Longer than `overlay.forget_after` and `session.ttl` in a run that has long absences.
const LONG_ABSENCE: std::ops::Range<u64> = 3000..6000;

impl Generator {
    pub(super) fn add_the_past(&mut self, plan: &mut Plan) {
        self.more_stores(plan);
        for client in 0..plan.clients.len() {
            self.retrievals(plan, client);
            plan.clients[client].streamed_history_bytes = self.pick(&[2 << 10, usize::MAX]);
        }
        if self.profile == FaultProfile::SecondCopy {
            self.killed_for_good(plan);
        } else {
            if self.random.random_bool(0.4) {
                for broker in &mut plan.brokers {
                    set(broker, "journal.size", self.pick(&["2KiB", "16KiB"]));
                }
            }
            if self.profile != FaultProfile::RollingRestart && self.random.random_bool(0.4) {
                self.long_absences(plan);
            }
        }
        if self.random.random_bool(0.5) {
            self.skewed_clocks(plan);
        }
        if self.profile == FaultProfile::Durable {
            (0..self.pick(&[0, 1, 3])).for_each(|_| self.doubtful_commits());
            (0..self.pick(&[0, 0, 1, 2])).for_each(|_| self.restored_backup());
        }
        if self.random.random_bool(0.25) {
            self.managers(plan);
        }
        if self.random.random_bool(0.25) {
            for broker in &mut plan.brokers {
                set(broker, "routing.algorithm", "cache-aware");
                set(broker, "routing.interval", "700ms");
            }
        }
    }

    /// Their filters are equal to an earlier store's, or overlap it, and their limits differ.
    fn more_stores(&mut self, plan: &mut Plan) {
        for _ in plan.stores.len()..self.random.random_range(2..=4) {
            let interest = self.interest_near_a_store(plan);
            let (items, age) = match self.random.random_range(0..6) {
                0 | 1 => (Some(self.pick(&[10, 100, 400])), None),
                2 => (None, Some(Duration::from_secs(self.pick(&[2, 6, 15])))),
                _ => (None, None),
            };
            let broker = self.random.random_range(0..self.brokers);
            plan.add_store(PlannedStore { broker, interest, items, age });
        }
    }

    pub(super) fn interest_near_a_store(&mut self, plan: &Plan) -> Interest {
        let (any, stored) = (self.interest(), Vec::from_iter(&plan.stores));
        let Some(near) = (!stored.is_empty()).then(|| self.pick(&stored).interest) else {
            return any;
        };
        let (lowest, highest) = (near.lowest.min(any.lowest), near.highest.max(any.highest));
        let wider = Interest { lowest, highest, colour: None, ..near };
        let narrower = Interest { lowest: (near.lowest + near.highest) / 2, ..near };
        self.pick(&[near, near, wider, narrower, any])
    }

    /// Histories and requests, during the faults and once the overlay has settled.
    fn retrievals(&mut self, plan: &Plan, client: usize) {
        let during_faults = self.random.random_range(2..=6);
        for number in 0..=during_faults {
            let time = match number < during_faults {
                true => self.random.random_range(FAULT_PHASE.start..FAULT_PHASE.end + 1000),
                false => SETTLED + 800,
            };
            let interest = self.interest_near_a_store(plan);
            let call = match self.random.random_range(0..8) {
                0 | 1 => PlannedCall::Subscribe { interest, with_history: true },
                2 | 3 => PlannedCall::First(interest),
                4 | 5 => PlannedCall::Page(interest, self.page()),
                _ => PlannedCall::Request(interest, self.pick(&[Reach::Subscribed, Reach::All])),
            };
            self.at(time, Step::Client(client, call));
        }
    }

    fn page(&mut self) -> RequestOptions {
        let [since, until] = [(); 2].map(|()| {
            let time = Duration::from_millis(self.random.random_range(FAULT_PHASE));
            self.random.random_bool(0.3).then(|| Clock::default().read(time).wall)
        });
        let order = self.pick(&[Order::Oldest, Order::Newest]);
        let order = self.random.random_bool(0.8).then_some(order);
        RequestOptions {
            reach: Some(self.pick(&[Reach::Subscribed, Reach::All])),
            is_first: false,
            wait: None,
            limit: self.pick(&[None, Some(1), Some(10), Some(100)]),
            since,
            paging: Paging { order, until, after: None },
            further_pages: if order.is_some() { 2 } else { 0 },
        }
    }

    /// A partition and a detached client, each for longer than brokers wait.
    fn long_absences(&mut self, plan: &mut Plan) {
        for broker in &mut plan.brokers {
            set(broker, "overlay.forget_after", "1500ms");
            set(broker, "session.ttl", "2s");
            set(broker, "session.linger", "500ms");
        }
        let [apart, away] = [(); 2].map(|()| {
            let length = self.random.random_range(LONG_ABSENCE);
            let start = self.random.random_range(FAULT_PHASE.start..FAULT_PHASE.end - length);
            start..start + length
        });
        if self.random.random_bool(0.7) {
            self.partition(&apart);
        }
        // The clients with odd numbers publish nothing, and so may resume at any broker.
        let client = self.random.random_range(1..plan.clients.len() - 1) | 1;
        let place = self.random.random_range(0..self.brokers);
        self.at(away.start, Step::Client(client, PlannedCall::Detach));
        self.at(away.end, Step::Client(client, PlannedCall::Resume(place)));
    }

    /// The first publisher's broker dies. It is given up after the faults, and before the overlay must
    /// have settled. Its neighbours have links of their own, and every client knows one of them.
    fn killed_for_good(&mut self, plan: &mut Plan) {
        for broker in &mut plan.brokers {
            set(broker, "journal.copies", "2");
            set(broker, "overlay.forget_after", "8500ms");
        }
        let name = |broker| Node::Broker(broker).to_string();
        let victim = (0..self.brokers).find(|&broker| name(broker) == plan.clients[0].brokers[0]);
        let victim = victim.expect("a client knows only the plan's brokers");
        let neighbours = Vec::from_iter((0..self.brokers).filter(|&other| {
            self.links.contains(&(victim, other)) || self.links.contains(&(other, victim))
        }));
        for pair in neighbours.windows(2).filter(|pair| !self.links.contains(&(pair[0], pair[1]))) {
            plan.brokers[pair[0]].peers.push(name(pair[1]));
        }
        plan.clients.iter_mut().for_each(|client| client.brokers.push(name(neighbours[0])));
        let (time, is_silent) = (self.random.random_range(500..3500), self.random.random());
        self.at(time, Step::Crash { broker: victim, is_silent });
    }

    fn skewed_clocks(&mut self, plan: &mut Plan) {
        let clients = (0..plan.clients.len()).map(Node::Client);
        for node in (0..self.brokers).map(Node::Broker).chain(clients) {
            let most = self.pick(&[0, 3_000_000, DAY_MICROS]);
            plan.skews.insert(node, self.random.random_range(-most..=most));
        }
    }

    /// Commits that are reported as failed, though they were written. A restart then shows what the
    /// folder has.
    fn doubtful_commits(&mut self) {
        let (period, broker) = (self.period(), self.random.random_range(0..self.brokers));
        self.at(period.start, Step::SyncFails(broker, true));
        self.at(period.end, Step::SyncFails(broker, false));
        let restart = self.random.random_range(period.end..FAULT_PHASE.end + 2);
        self.at(restart, Step::Crash { broker, is_silent: false });
        self.at(restart + 2, Step::Start(broker));
    }

    fn restored_backup(&mut self) {
        let (period, broker) = (self.period(), self.random.random_range(0..self.brokers));
        self.at(period.start + 2, Step::BackUp(broker));
        self.at(period.end + 2, Step::Restore(broker));
        self.at(period.end + 4, Step::Start(broker));
    }

    /// The stores in the settings are pinned, and managers add and remove copies of them.
    fn managers(&mut self, plan: &mut Plan) {
        let algorithm = self.pick(&["cooperative", "holistic", "holistic-all", "myopic"]);
        for broker in &mut plan.brokers {
            set(broker, "manager.algorithm", algorithm);
            set(broker, "manager.capacity", self.pick(&["0", "1", "1", "2"]));
            set(broker, "manager.interval", "700ms");
            set(broker, "manager.memory", "5s");
        }
        // Enough demand at one place to be worth a copy, and then demand for something else.
        let client = self.random.random_range(0..plan.clients.len());
        for (start, count) in [(500, 4), (3500, 8)] {
            let interest = self.pick(&Vec::from_iter(&plan.stores)).interest;
            for number in 0..count {
                self.at(start + 100 * number, Step::Client(client, PlannedCall::First(interest)));
            }
        }
    }
}

pub(super) fn set(settings: &mut Settings, key: &str, value: &str) {
    settings.set(key, value).expect("these are valid settings");
}
