//! Requests for past items (thesis 5.2.1): who waits for what, and where each request goes next.
//!
//! The same conversation takes place on every hop. An *asker* opens a request and grants credit. The
//! broker answers from its cache, sends the request on over *branches*, and relays what they answer.
//! `pipelines::request` has the order of those steps.

mod advertisements;
mod answer;
mod carried;
mod demand;
mod forward;
mod latest;
mod lifecycle;
mod local;
mod merge;
mod pending;
mod plan;
mod request;
mod routes;
mod routing;
mod strategy;

use std::collections::BTreeMap;

use eddy_protocol::status::{AdvertisementStatus, Demand, RequestsStatus, RoutesStatus};
use eddy_protocol::{Moment, RequestId};

pub use self::advertisements::Advertisements;
pub use self::answer::Step;
pub use self::carried::Wait;
use self::demand::DemandTable;
pub use self::lifecycle::Incoming;
use self::pending::PendingRequests;
pub use self::plan::{History, Plan};
pub use self::request::{Asker, BACKFILL_RUNS, BranchId};
use self::routes::Routes;
pub use self::strategy::{Strategies, along_route, along_tree, here};
use super::cache::Cache;
use super::context::Context;
use super::delivery::{Delivery, DeliveryMut};
use super::holders::Holders;
use super::ids::ConnectionId;
use super::journal::Journal;
use super::overlay::Overlay;
use super::subscriptions::Subscriptions;
use super::transport::Transport;

pub struct Requests {
    pending: PendingRequests,
    advertisements: Advertisements,
    /// The queue of each store at this broker, by its filter's text.
    local_stores: BTreeMap<String, ConnectionId>,
    demand: DemandTable,
    routes: Routes,
    tally: RequestsStatus,
    /// How many requests have joined an identical one.
    shared: u64,
    /// How many of its own clients' requests have ended as incomplete.
    incomplete_answers: u64,
    duplicates_dropped: u64,
}

/// Requests, with the subsystems that they use.
pub struct RequestsMut<'a> {
    pub requests: &'a mut Requests,
    pub context: &'a mut Context,
    pub transport: &'a mut Transport,
    pub overlay: &'a mut Overlay,
    pub subscriptions: &'a mut Subscriptions,
    pub cache: &'a mut Cache,
    pub journal: &'a mut Journal,
    pub holders: &'a mut Holders,
    pub delivery: &'a mut Delivery,
}

impl RequestsMut<'_> {
    fn delivery_mut(&mut self) -> DeliveryMut<'_> {
        let Self {
            context,
            transport,
            overlay,
            subscriptions,
            cache,
            journal,
            holders,
            delivery,
            ..
        } = self;
        DeliveryMut {
            context,
            transport,
            overlay,
            subscriptions,
            cache,
            journal,
            holders,
            delivery,
        }
    }
}

impl Requests {
    pub fn new(context: &Context) -> Self {
        Self {
            pending: PendingRequests::default(),
            advertisements: Advertisements::default(),
            local_stores: BTreeMap::new(),
            demand: DemandTable::default(),
            routes: Routes::new(context.settings.routing.interval, context.now.moment),
            tally: RequestsStatus::default(),
            shared: 0,
            incomplete_answers: 0,
            duplicates_dropped: 0,
        }
    }

    pub fn advertisements(&self) -> &Advertisements {
        &self.advertisements
    }

    /// Rebuilds the advertisement table from the link states of the brokers within reach.
    pub fn update_advertisements(&mut self, overlay: &Overlay) {
        self.advertisements.replace(overlay.reachable().flat_map(|state| {
            state.stores.iter().map(|store| (state.id, overlay.tree().distance_to(state.id), store))
        }));
    }

    /// Makes a store at this broker a place that requests can be sent to.
    pub fn add_local_store(&mut self, filter: &str, queue: ConnectionId) {
        self.local_stores.insert(filter.into(), queue);
    }

    /// Counts a client's request for `eddy demand`.
    pub fn count_demand(&mut self, filter: &str, now: Moment) {
        self.demand.count(filter, now);
    }

    pub fn demand(&self, context: &Context) -> Vec<Demand> {
        self.demand.rates(context.started, context.now.moment)
    }

    /// The next request that may be able to take a step. They take turns, so that a large answer
    /// holds up no other.
    pub fn pop_ready(&mut self) -> Option<RequestId> {
        self.pending.pop_ready()
    }

    pub fn has_work(&self) -> bool {
        self.pending.has_work()
    }

    /// A response has left a connection's queue, so the requests that waited for room may go on.
    pub fn response_sent(&mut self, asker: ConnectionId) {
        self.pending.unpark(asker);
    }

    /// Whether any request still waits for a branch.
    pub fn has_branch(&self, branch: BranchId) -> bool {
        self.pending.has_branch(branch)
    }

    pub fn has_branches_on(&self, connection: ConnectionId) -> bool {
        !self.pending.branches_on(connection).is_empty()
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub fn incomplete_answers(&self) -> u64 {
        self.incomplete_answers
    }

    pub fn shared(&self) -> u64 {
        self.shared
    }

    pub fn tally(&self) -> RequestsStatus {
        self.tally
    }

    pub fn duplicates_dropped(&self) -> u64 {
        self.duplicates_dropped
    }

    pub fn routes_status(&self) -> RoutesStatus {
        self.routes.status()
    }

    pub fn advertisement_statuses(&self, overlay: &Overlay) -> Vec<AdvertisementStatus> {
        let status = |filter: &str| {
            let nearest = self.advertisements.nearest(filter, None);
            let mut stores = Vec::from_iter(nearest.iter().map(|one| overlay.name_of(one.broker)));
            stores.sort();
            AdvertisementStatus { filter: filter.into(), stores, distance: nearest[0].distance }
        };
        self.advertisements.filters().map(status).collect()
    }
}
