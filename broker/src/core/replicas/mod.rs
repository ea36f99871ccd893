//! This broker's cache manager (thesis 4.2), which moves copies of stores to where they are asked for.
//!
//! Managers report their copies and their clients' demand to each other. The `coordinator` gives them
//! turns. On its turn a `manager` asks the `planner` for its best change, fetches the copies that are
//! to come, and only then gives up those that are to go, by `migration`.

mod backoff;
mod coordinator;
mod manager;
mod migration;
mod planner;

use std::collections::BTreeMap;

use eddy_protocol::frame::{Message, ReplicaReport};
use eddy_protocol::status::ManagerStatus;
use eddy_protocol::{BrokerId, FilterDigest, Moment};
use tracing::warn;

use self::backoff::RetryBackoff;
use self::coordinator::Coordinator;
use self::manager::Turn;
use super::cache::Cache;
use super::context::Context;
use super::decaying_counter::DecayingCounter;
use super::delivery::Delivery;
use super::holders::Holders;
use super::journal::Journal;
use super::overlay::{Overlay, Reports};
use super::requests::Requests;
use super::stores::{Stores, StoresMut};
use super::subscriptions::Subscriptions;
use super::transport::Transport;

pub struct Replicas {
    /// The requests of this broker's own clients, by the stored filters that they are for.
    requests: DecayingCounter<FilterDigest>,
    /// What each manager has last reported, this one included.
    reports: Reports<ReplicaReport>,
    demands: BTreeMap<BrokerId, Vec<(FilterDigest, f32)>>,
    next_report: Moment,
    coordinator: Coordinator,
    /// Whether anything has happened that could let the coordinator take a step.
    may_coordinate: bool,
    turn: Option<Turn>,
    backoff: RetryBackoff,
    fetched: u64,
    dropped: u64,
}

/// The manager, with the subsystems that it uses. It needs most of them only to reach the stores.
pub struct ReplicasMut<'a> {
    pub replicas: &'a mut Replicas,
    pub context: &'a mut Context,
    pub transport: &'a mut Transport,
    pub overlay: &'a mut Overlay,
    pub subscriptions: &'a mut Subscriptions,
    pub cache: &'a mut Cache,
    pub journal: &'a mut Journal,
    pub holders: &'a mut Holders,
    pub delivery: &'a mut Delivery,
    pub requests: &'a mut Requests,
    pub stores: &'a mut Stores,
}

impl Replicas {
    pub fn new(context: &Context) -> Self {
        let (settings, now) = (&context.settings.manager, context.now.moment);
        Self {
            requests: DecayingCounter::new(settings.memory),
            reports: Reports::default(),
            demands: BTreeMap::new(),
            next_report: now,
            // After two intervals it has had a report from every other manager.
            coordinator: Coordinator::new(now + settings.interval + settings.interval),
            may_coordinate: false,
            turn: None,
            backoff: RetryBackoff::new(settings.interval),
            fetched: 0,
            dropped: 0,
        }
    }

    /// Counts a client's request for the stored filters that it is sent to. A first request counts
    /// only for the one that it tries first.
    pub fn count_request(&mut self, context: &Context, stored: &[String], is_first: bool) {
        if context.is_manager() {
            for filter in stored.iter().take(if is_first { 1 } else { usize::MAX }) {
                self.requests.count(&FilterDigest::of(filter), context.now.moment);
            }
        }
    }

    /// Leaves a filter alone for a while. `action` completes the sentence "the manager cannot ...".
    fn note_failure(&mut self, filter: &str, action: &str, cause: &str, now: Moment) {
        warn!(filter, "the manager cannot {action} a copy for now: {cause}");
        self.backoff.note_failure(FilterDigest::of(filter), now);
    }

    pub fn copy_failed(&mut self, filter: &str, cause: &str, now: Moment) {
        self.note_failure(filter, "fetch", cause, now);
    }

    /// In the order of their ids. The first is the coordinator.
    fn managers(&self) -> impl Iterator<Item = BrokerId> {
        self.reports.iter().map(|(broker, _)| broker)
    }

    fn is_any_moving(&self) -> bool {
        self.reports.iter().any(|(_, report)| report.is_moving)
    }

    pub fn status(&self, context: &Context, overlay: &Overlay, stores: &Stores) -> ManagerStatus {
        ManagerStatus {
            algorithm: context.settings.manager_algorithm().into(),
            capacity: context.settings.manager.capacity as u64,
            used: planner::slots_taken(&context.settings, stores),
            managers: self.managers().count(),
            chair: self.managers().next().map(|id| overlay.name_of(id)).unwrap_or_default(),
            moving: self.turn.is_some(),
            fetched: self.fetched,
            dropped: self.dropped,
        }
    }
}

impl ReplicasMut<'_> {
    fn stores_mut(&mut self) -> StoresMut<'_> {
        StoresMut {
            stores: self.stores,
            context: self.context,
            transport: self.transport,
            overlay: self.overlay,
            subscriptions: self.subscriptions,
            cache: self.cache,
            journal: self.journal,
            holders: self.holders,
            delivery: self.delivery,
            requests: self.requests,
        }
    }

    fn unicast(&mut self, to: BrokerId, message: Message) {
        self.overlay.unicast(self.transport, to, message);
    }
}
