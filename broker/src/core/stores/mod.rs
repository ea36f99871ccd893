//! This broker's stores (thesis 3.3), which subscribe for good and keep what they get.
//!
//! Each of a store's jobs has a file and a part of its state:
//!
//! - `ingest` takes live items as a consumer, and writes them in group commits.
//! - `search` answers requests and fetches.
//! - `replication` fetches the ranges that its coverage lacks, and `holes` accounts for the rest.
//! - `backfill` copies the items that cannot be fetched by their places.
//! - `for_groups` is what a group needs of the store that it reads.
//! - `migration` lets a manager give the store up, or have it take another's place.

mod backfill;
mod for_groups;
mod holes;
mod ingest;
mod lifecycle;
mod migration;
mod replication;
pub mod retention;
mod search;
mod store;
mod table;

use eddy_filter::Filter;
use eddy_protocol::Moment;
use eddy_protocol::frame::{Advertisement, Holding, Request, Scope};

pub use self::migration::OutboundMigration;
pub use self::store::Store;
use self::table::Table;
use super::cache::Cache;
use super::context::Context;
use super::delivery::{Consumer, Delivery, DeliveryMut};
use super::disk::StoreId;
use super::holders::Holders;
use super::ids::ConnectionId;
use super::journal::Journal;
use super::overlay::Overlay;
use super::requests::{Requests, RequestsMut};
use super::subscriptions::Subscriptions;
use super::transport::Transport;

pub struct Stores {
    all: Table,
    /// The revision of the holders' tables when every store last ran.
    holders_revision: u64,
    last_id: u64,
    has_had_any: bool,
    /// Whether the broker's statement of what its stores hold is out of date.
    has_news: bool,
    /// How many reads the driver is working on.
    reads_in_flight: usize,
    is_costly_read_in_flight: bool,
}

/// The stores, with the subsystems that they use.
pub struct StoresMut<'a> {
    pub stores: &'a mut Stores,
    pub context: &'a mut Context,
    pub transport: &'a mut Transport,
    pub overlay: &'a mut Overlay,
    pub subscriptions: &'a mut Subscriptions,
    pub cache: &'a mut Cache,
    pub journal: &'a mut Journal,
    pub holders: &'a mut Holders,
    pub delivery: &'a mut Delivery,
    pub requests: &'a mut Requests,
}

impl Stores {
    pub fn new(context: &Context) -> Self {
        let last_id = context.run_start.0;
        Self {
            all: Table::default(),
            holders_revision: 0,
            is_costly_read_in_flight: false,
            last_id,
            has_had_any: false,
            has_news: true,
            reads_in_flight: 0,
        }
    }

    /// Most brokers never have a store, and can skip the work that stores need.
    pub fn has_had_any(&self) -> bool {
        self.has_had_any
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// A number that changes whenever a store has taken an item.
    pub fn arrived(&self) -> u64 {
        self.all.values().fold(0, |sum, store| sum.wrapping_add(store.extent.numbers.end))
    }

    /// The stores that may have something to do, given the revision of the holders' tables.
    pub fn active(&mut self, holders_revision: u64) -> Vec<StoreId> {
        if std::mem::replace(&mut self.holders_revision, holders_revision) != holders_revision {
            self.activate_all();
        }
        self.all.active()
    }

    /// Has every store run, since time has passed or something that concerns them all has happened.
    pub fn activate_all(&mut self) {
        self.all.activate_all();
    }

    /// The active stores have run, and have had their turn in a commit.
    pub fn rest(&mut self) {
        self.all.rest();
    }

    pub fn get(&self, id: StoreId) -> Option<&Store> {
        self.all.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (StoreId, &Store)> {
        self.all.iter().map(|(&id, store)| (id, store))
    }

    /// The store of a filter, however that is spelled.
    pub fn find(&self, filter: &Filter) -> Option<StoreId> {
        self.find_where(|store| store.filter.text() == filter.text())
            .or_else(|| self.find_where(|store| store.filter.is_equivalent(filter)))
    }

    /// The last-value store of a plain filter's matches, if there is just one.
    fn only_keyed(&self, filter: &Filter) -> Option<StoreId> {
        let is_of_filter = |store: &Store| {
            let keyed =
                store.key.as_ref().and_then(|key| eddy_protocol::latest::filter(filter, key).ok());
            keyed.is_some_and(|keyed| keyed.is_equivalent(&store.filter))
        };
        let mut found = self.iter().filter(|(_, store)| is_of_filter(store)).map(|(id, _)| id);
        found.next().filter(|_| found.next().is_none())
    }

    /// Whether every store has removed the items of the retractions up to a serial.
    pub fn have_retracted(&self, serial: u64) -> bool {
        self.all.values().all(|store| store.extent.retracted_upto >= serial)
    }

    pub fn find_where(&self, test: impl Fn(&Store) -> bool) -> Option<StoreId> {
        self.iter().find(|(_, store)| test(store)).map(|(id, _)| id)
    }

    /// Has the next statement made anew. One is needed whenever an origin goes out of reach, since live
    /// items alone are not worth one.
    pub fn restate(&mut self) {
        self.has_news = true;
    }

    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    pub fn holdings(&self, now: Moment) -> Vec<Holding> {
        self.all.values().map(|store| store.holding(store.stored(), &store.extent, now)).collect()
    }

    /// The store that reads a queue of the transport.
    pub fn consumer(&mut self, queue: ConnectionId) -> Option<&mut impl Consumer> {
        self.all.find_mut(|store| store.queue() == queue)
    }
}

impl StoresMut<'_> {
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

    fn requests_mut(&mut self) -> RequestsMut<'_> {
        RequestsMut {
            requests: self.requests,
            context: self.context,
            transport: self.transport,
            overlay: self.overlay,
            subscriptions: self.subscriptions,
            cache: self.cache,
            journal: self.journal,
            holders: self.holders,
            delivery: self.delivery,
        }
    }

    /// Takes the next part of a request from a store's queue. The store answers requests that are
    /// sent to it, and asks its own for a backfill.
    pub fn receive_request(&mut self, queue: ConnectionId, part: Request, scope: Option<Scope>) {
        let Some(id) = self.stores.find_where(|store| store.queue() == queue) else { return };
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        match part {
            Request::Seek { id: request, query, .. } => {
                store.begin_search(self.context, request, query, scope);
                let consumer = store.consumer;
                self.delivery_mut().report_progress(consumer);
            }
            Request::Credit(request, bytes) => self.respond(id, request, bytes),
            Request::Cancel(request) => store.reads.cancel(request),
            Request::Respond(request, responses) => {
                store.ingest.add_unplaced(request, responses.items, self.context.now.wall);
            }
            Request::End(_, ending) => self.end_backfill(id, &ending),
            _ => {}
        }
    }

    /// The store that a backfill asks has said what it holds.
    pub fn receive_holding(&mut self, queue: ConnectionId, holding: Holding) {
        let store = self.stores.all.find_mut(|store| store.queue() == queue);
        store.into_iter().for_each(|store| store.backfill.note_holding(holding.clone()));
    }

    /// Does whatever a store can do now.
    pub fn run(&mut self, id: StoreId) {
        self.replicate(id);
        self.run_migrations(id);
        self.begin_backfill_if_due(id);
        self.answer_waiters(id);
        self.run_reads(id);
    }

    /// Keeps this broker's link state up to date with its stores, and says whether that has changed. One
    /// that is new, cannot write, or is migrating away is advertised as filling, so that requests prefer
    /// any other.
    pub fn advertise(&mut self) -> bool {
        if !self.stores.all.may_have_changed() {
            return false;
        }
        let is_failing = self.journal.commits().store_write_failure().is_some();
        let stores = self.stores.all.values().map(|store| {
            let is_last_resort = !store.row.is_filled || is_failing || store.outbound().is_some();
            (store.filter.text(), is_last_resort)
        });
        let own = self.overlay.state(self.context.id);
        let advertised = own.into_iter().flat_map(|state| &state.stores);
        let has_changed =
            !stores.clone().eq(advertised.map(|known| (known.filter.as_str(), known.is_filling)));
        if has_changed {
            let stores = stores
                .map(|(filter, is_filling)| Advertisement { filter: filter.into(), is_filling });
            self.overlay.advertise(stores.collect());
            self.context.has_pending_work = true;
        }
        has_changed
    }
}
