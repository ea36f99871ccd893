//! A manager's cycle (thesis 4.4): report, wait for a turn, fetch the copies that are to come, and
//! then give up those that are to go.

use eddy_placement::ManagerAlgorithm;
use eddy_protocol::BrokerId;
use eddy_protocol::frame::{BroadcastBody, Message, ReplicaReport, StoreSpec};
use tracing::info;

use super::coordinator::Instruction;
use super::planner::{Change, NewCopy, slots_taken};
use super::{Replicas, ReplicasMut};
use crate::core::disk::StoreId;

/// A count of requests that has decayed below this is left out of reports.
const LEAST_COUNT: f64 = 0.05;

/// A change that this manager is in the middle of.
pub struct Turn {
    /// Who gave the turn, and its number for that.
    coordinator: BrokerId,
    round: u64,
    coming: Vec<StoreId>,
    /// The least useful first. Only as many go as it takes to fit the capacity.
    going: Vec<StoreId>,
    /// Whether the fetching is over, and the migrations have begun.
    is_migrating: bool,
    has_fetched: bool,
}

impl Replicas {
    /// At the coordinator: what a manager's best change would gain.
    pub fn receive_bid(&mut self, from: BrokerId, round: u64, gain: Option<f32>) {
        self.coordinator.note_bid(from, round, gain);
        self.may_coordinate = true;
    }

    /// At the coordinator: a manager has finished its turn.
    pub fn receive_done(&mut self, round: u64, has_moved: bool) {
        self.coordinator.note_done(round, has_moved);
        self.may_coordinate = true;
    }
}

impl ReplicasMut<'_> {
    /// Runs at each tick. It forgets managers that have gone or fallen silent, and reports if due.
    pub fn review(&mut self) {
        let (replicas, now) = (&mut *self.replicas, self.context.now.moment);
        replicas.reports.forget(now, |broker| self.overlay.tree().contains(broker));
        replicas.demands.retain(|&broker, _| replicas.reports.get(broker).is_some());
        replicas.backoff.forget(now);
        replicas.may_coordinate = true;
        if now >= replicas.next_report {
            replicas.next_report = now + self.context.settings.manager.interval;
            self.report_copies();
            self.report_demand();
        }
    }

    fn report_copies(&mut self) {
        let staying = self.stores.iter().filter(|(_, store)| store.outbound().is_none());
        self.broadcast(BroadcastBody::Stock(ReplicaReport {
            interval: self.context.settings.manager.interval,
            is_moving: self.replicas.turn.is_some(),
            replicas: staying.map(|(_, store)| store.replica(self.context)).collect(),
        }));
    }

    fn report_demand(&mut self) {
        let (now, requests) = (self.context.now.moment, &self.replicas.requests);
        let seconds = requests.seconds(now.since(self.context.started));
        let counts = requests.iter(now).filter(|&(_, count)| count >= LEAST_COUNT);
        let rates = counts.map(|(&filter, count)| (filter, (count / seconds) as f32)).collect();
        match self.context.settings.manager.algorithm {
            // A myopic manager goes by its own demand alone, so none tells the others.
            Some(ManagerAlgorithm::Myopic) => {
                _ = self.replicas.demands.insert(self.context.id, rates)
            }
            _ => self.broadcast(BroadcastBody::Demand(rates)),
        }
    }

    /// Tells every manager, this one included.
    fn broadcast(&mut self, body: BroadcastBody) {
        self.subscriptions.broadcast(self.context, self.transport, &body);
        self.receive_broadcast(self.context.id, body);
    }

    pub fn receive_broadcast(&mut self, from: BrokerId, body: BroadcastBody) {
        match body {
            BroadcastBody::Stock(report) => {
                self.replicas.reports.insert(
                    from,
                    self.context.now.moment,
                    report.interval,
                    report,
                );
                self.replicas.may_coordinate = true;
            }
            BroadcastBody::Demand(rates) => _ = self.replicas.demands.insert(from, rates),
            BroadcastBody::Call(round) => {
                let gain = self.best_change().map(|change| change.gain);
                self.unicast(from, Message::Bid(round, gain));
            }
            BroadcastBody::Chances(_) | BroadcastBody::Unknown => {}
        }
    }

    /// Takes this manager's turn as far as it can go, and coordinates if that falls to this broker.
    pub fn run(&mut self) {
        self.advance_turn();
        self.finish_migrations();
        if std::mem::take(&mut self.replicas.may_coordinate) {
            self.coordinate();
        }
    }

    fn coordinate(&mut self) {
        let (replicas, now) = (&mut *self.replicas, self.context.now.moment);
        let (settings, timeout) =
            (&self.context.settings.manager, self.context.settings.overlay.link_timeout);
        if replicas.managers().next() != Some(self.context.id) {
            return replicas.coordinator.rest(now + settings.interval);
        }
        if replicas.is_any_moving() {
            return;
        }
        let managers = Vec::from_iter(replicas.managers());
        let takes_bids = settings.algorithm == Some(ManagerAlgorithm::Cooperative);
        match replicas.coordinator.step(now, &managers, takes_bids, [settings.interval, timeout]) {
            Some(Instruction::Call(round)) => self.broadcast(BroadcastBody::Call(round)),
            Some(Instruction::Turn(round, manager)) => self.unicast(manager, Message::Turn(round)),
            None => {}
        }
    }

    /// Begins to fetch the copies of this manager's best change. It passes if it has none, if it
    /// takes another broker for the coordinator, or if any manager is still making a change.
    pub fn begin_turn(&mut self, coordinator: BrokerId, round: u64) {
        let is_due =
            self.replicas.managers().next() == Some(coordinator) && !self.replicas.is_any_moving();
        let Some(Change { coming, going, .. }) = is_due.then(|| self.best_change()).flatten()
        else {
            return self.unicast(coordinator, Message::Done(round, false));
        };
        let coming = coming.iter().filter_map(|copy| self.begin_copy(copy));
        let (coming, is_migrating, has_fetched) = (coming.collect(), false, false);
        self.replicas.turn =
            Some(Turn { coordinator, round, coming, going, is_migrating, has_fetched });
        self.report_copies();
    }

    /// Copies beyond `limits.stores` wait for a later turn.
    fn begin_copy(&mut self, copy: &NewCopy) -> Option<StoreId> {
        let NewCopy { filter, limits, source } = copy;
        if self.stores.len() >= self.context.settings.limits.stores {
            return None;
        }
        let spec = StoreSpec {
            filter: filter.text().into(),
            size: Some(limits.bytes),
            items: Some(limits.items),
            age: Some(limits.age),
        };
        let (added, now) = (self.stores_mut().add_copy(spec, *source), self.context.now);
        added.map_err(|cause| self.replicas.copy_failed(filter.text(), &cause, now.moment)).ok()
    }

    /// Counts a copy as fetched, and says so, unless it was removed for not coming whole.
    fn finish_copy(&mut self, id: StoreId) -> bool {
        let Some(store) = self.stores.get(id) else { return false };
        info!(filter = store.filter().text(), "the manager has fetched a copy");
        self.replicas.backoff.note_success(store.digest());
        self.replicas.fetched += 1;
        true
    }

    fn advance_turn(&mut self) {
        let Some(mut turn) = self.replicas.turn.take() else { return };
        let is_able = self.journal.is_accepting(self.context);
        let is_fetching = |id: &_| self.stores.get(*id).is_some_and(|store| !store.is_filled());
        if is_able && !turn.is_migrating && !turn.coming.iter().any(is_fetching) {
            for &id in &turn.coming {
                turn.has_fetched |= self.finish_copy(id);
            }
            for &id in &turn.going {
                let settings = &self.context.settings;
                if slots_taken(settings, self.stores) > settings.manager.capacity as u64 {
                    self.begin_migration(id);
                }
            }
            turn.is_migrating = true;
        }
        let migrations = || turn.going.iter().filter_map(|&id| self.stores.get(id)?.outbound());
        if is_able && (!turn.is_migrating || migrations().any(|one| !one.is_accepted)) {
            self.replicas.turn = Some(turn);
            return;
        }
        let has_moved = turn.has_fetched
            || migrations().any(|one| one.is_accepted)
            || turn.going.iter().any(|&id| self.stores.get(id).is_none());
        self.report_copies();
        self.unicast(turn.coordinator, Message::Done(turn.round, has_moved));
    }
}
