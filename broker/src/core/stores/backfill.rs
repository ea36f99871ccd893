//! Backfill: a store's requests for the items that it cannot fetch by their places.
//!
//! They are other stores' unplaced items, what stores with narrower filters have of the ranges that nobody
//! has whole, all that a store at a broker of the first release has, and what caches have. A backfill lists
//! the ids that the store has already, so that only other items move.
//!
//! Unplaced items have no ranges to compare. So a store gives the *set* of those that it has a random
//! number, and a new one whenever the set grows. A store that has copied a set lists that number in its
//! own coverage, and does not ask for it again.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::frame::{Ending, Holding, Incomplete, Query, Reach, Scope, SourceRoute};
use eddy_protocol::{BrokerId, Coverage, FilterDigest, IdRun, Moment, RequestId};
use rand::{Rng, RngExt};

use super::search::Read;
use super::{Store, Stores, StoresMut};
use crate::core::disk::StoreId;
use crate::core::events::InboundMigration;
use crate::core::requests::{self, Asker, Incoming, Strategies};

/// A backfill that ends as incomplete is tried again after this pause, and so many times in all.
const PAUSE: Duration = Duration::from_millis(500);
const MOST_ATTEMPTS: u32 = 8;

/// The most unplaced sets that a store lists. Dropping one can only cause another comparison of ids.
const MOST_SETS: usize = 1024;

/// Another store.
type Key = (BrokerId, FilterDigest);

#[derive(Default)]
pub struct Backfill {
    running: Option<Job>,
    /// Whether there may be something to ask for, and the time before which nothing is.
    is_due: bool,
    not_before: Option<Moment>,
    failures: u32,
    wants_caches: bool,
    /// For each other store: what it has been asked for, and the part of that which it had.
    compared: BTreeMap<Key, (Coverage, Coverage)>,
}

pub struct Job {
    request: RequestId,
    /// The store that is asked. With none, the caches are.
    store: Option<(BrokerId, String)>,
    /// With none, the other store is asked for everything.
    within: Option<Coverage>,
    /// What its statement said that it had when it was asked, and what it says in its answer. A later statement
    /// may have items that the answer did not.
    stated: Coverage,
    holding: Option<Holding>,
    /// Whether its filter covers this store's, so that this one gets all its unplaced items and can add
    /// their set numbers to its own [`Coverage`].
    is_covering: bool,
    /// The migration that this is the first step of, if any.
    migration: Option<InboundMigration>,
    has_ended: bool,
}

impl Backfill {
    pub fn new(wants_caches: bool) -> Self {
        Self { wants_caches, ..Self::default() }
    }

    pub fn is_busy(&self) -> bool {
        self.is_due || self.running.is_some()
    }

    pub fn make_due(&mut self) {
        self.is_due = true;
    }

    pub fn ask_caches(&mut self) {
        (self.wants_caches, self.is_due) = (true, true);
    }

    pub fn note_holding(&mut self, holding: Holding) {
        self.running
            .iter_mut()
            .for_each(|job| _ = job.holding.get_or_insert_with(|| holding.clone()));
    }
}

impl Store {
    /// A backfill's items are committed, so the store can tell whether any of them were new to it.
    pub(super) fn finish_backfill(&mut self, random: &mut impl Rng) {
        let Some(job) = self.backfill.running.take() else { return };
        let sets =
            job.holding.filter(|_| job.is_covering && job.has_ended).map(|one| one.held.unplaced);
        // A store that was asked for everything also gave its placed items, which are in none of its sets.
        let has_own_items =
            sets.is_none() || job.within.is_none() || !self.extent.keeps_whole_sets();
        self.row.received.unplaced.extend(sets.into_iter().flatten());
        self.list_unplaced(has_own_items, random);
        self.ingest.next_commit().is_news = true;
        self.backfill.is_due = true;
    }

    /// Draws a new number for its own unplaced set, if that has grown. Other stores then compare it again.
    /// Without `has_own_items`, the new items all belong to sets that it lists already.
    pub(super) fn list_unplaced(&mut self, has_own_items: bool, random: &mut impl Rng) {
        if self.row.unplaced_listed < self.extent.unplaced_added {
            self.row.unplaced_listed = self.extent.unplaced_added;
            self.migration.cancel_outbound();
            self.row.own_set = random.random();
            self.row.received.unplaced.extend(has_own_items.then_some(self.row.own_set));
        }
        while self.row.received.unplaced.len() > MOST_SETS {
            self.row.received.unplaced.pop_first();
        }
    }
}

impl Stores {
    /// More brokers have come within reach. A young store's broker may not have met their caches yet.
    pub fn overlay_grew(&mut self, young_since: Moment) {
        let young = self.all.values_mut().filter(|store| store.created > young_since);
        young.for_each(|store| store.backfill.ask_caches());
    }
}

impl StoresMut<'_> {
    /// Starts the next backfill, once the store has fetched all that it can by place.
    pub(super) fn begin_backfill_if_due(&mut self, id: StoreId) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        let Backfill { running, is_due, not_before, .. } = &store.backfill;
        if !is_due
            || running.is_some()
            || store.replication.is_busy()
            || *not_before > Some(self.context.now.moment)
            || self.context.is_stopping()
        {
            return;
        }
        let (migration, request) =
            (store.migration.next_inbound(), RequestId(self.context.random.random()));
        let job = self.next_job(&self.stores.all[&id], request, migration);
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        store.backfill.compared.retain(|&(broker, _), _| self.overlay.state(broker).is_some());
        store.row.copied.retain(|&(broker, _)| {
            self.overlay.state(broker).is_some() || self.holders.is_absent(broker)
        });
        store.backfill.wants_caches &= job.as_ref().is_some_and(|job| job.store.is_some());
        store.backfill.is_due = false;
        match job {
            Some(job) => {
                store.backfill.running = Some(job);
                store.reads.push(Read::Ids, self.context.now.moment);
            }
            None if !store.row.is_filled => {
                (store.row.is_filled, store.ingest.next_commit().is_news) = (true, true);
                store.migration.set_source(None);
            }
            None => {}
        }
    }

    fn next_job(
        &self,
        store: &Store,
        request: RequestId,
        migration: Option<InboundMigration>,
    ) -> Option<Job> {
        let job = |from: Option<(BrokerId, &str)>, within, is_covering| Job {
            request,
            store: from.map(|(broker, filter)| (broker, filter.into())),
            within,
            stated: Coverage::default(),
            holding: None,
            is_covering,
            migration,
            has_ended: false,
        };
        if let Some(migration) = migration {
            let within = Coverage::default().with_unplaced();
            return Some(job(Some((migration.from, store.filter.text())), Some(within), true));
        }
        let (advertisements, unfilled) = (self.requests.advertisements(), store.unfilled());
        for text in advertisements.overlapping(&store.filter) {
            let (digest, none) = (FilterDigest::of(&text), Default::default());
            let is_covering =
                advertisements.filter(digest).is_some_and(|other| other.covers(&store.filter));
            let others = advertisements.offers(&text).iter().map(|offer| offer.broker);
            for broker in
                others.filter(|&broker| (broker, digest) != (self.context.id, store.digest()))
            {
                let Some(stated) = self.holders.at(broker).find(|one| one.holding.filter == text)
                else {
                    if store.row.copied.contains(&(broker, digest)) {
                        continue;
                    }
                    return Some(job(Some((broker, &text)), None, is_covering));
                };
                let (asked, confirmed) =
                    store.backfill.compared.get(&(broker, digest)).unwrap_or(&none);
                let mut wanted = if is_covering { Coverage::default() } else { unfilled.clone() };
                let unasked = wanted.clone().without(asked).without(&stated.holding.excused);
                wanted.unplaced = &stated.holding.held.unplaced - &store.row.received.unplaced;
                let within =
                    wanted.intersection(&stated.holding.held).without(confirmed).union(&unasked);
                if !within.is_empty() {
                    let job = job(Some((broker, &text)), Some(within), is_covering);
                    return Some(Job { stated: stated.holding.held.clone(), ..job });
                }
            }
        }
        // Caches have nothing new unless there is a range that nobody has, or an origin's end is unknown.
        let tree = self.overlay.tree();
        let mut origins = self.journal.origins().iter();
        let may_lack = !unfilled.is_empty()
            || origins.any(|(id, origin)| !tree.contains(id) && !origin.has_stopped());
        // A cache's item may have been superseded by one that is missing.
        (store.backfill.wants_caches && may_lack && store.key.is_none())
            .then(|| job(None, None, false))
    }

    /// The storage has listed the ids that the store has, so the backfill's request can go out.
    pub(super) fn open_backfill(&mut self, id: StoreId, answered: Vec<IdRun>) {
        let Some(store) = self.stores.all.get(&id) else { return };
        let Some(job) = &store.backfill.running else { return };
        let (asker, reach) = (Asker::local(store.queue(), job.request), Some(Reach::Flood));
        let strategies = match &job.store {
            Some((broker, _)) if !self.overlay.tree().contains(*broker) => {
                let incomplete = Some(Incomplete::OverlayChanged);
                return self.end_backfill(id, &Ending { incomplete, brokers: 0 });
            }
            Some((broker, filter)) => {
                let route = SourceRoute {
                    route: self.overlay.tree().route_to(*broker),
                    store: filter.clone(),
                };
                Strategies::from([requests::along_route(route)])
            }
            None => Strategies::from([requests::here(), requests::along_tree(reach)]),
        };
        let query =
            Query { filter: store.filter.text().into(), reach, fills: true, ..Query::default() };
        let scope = Some(Scope { within: job.within.clone(), ..Scope::default() });
        let incoming = Incoming { asker, query, scope, answered, notes: Default::default() };
        self.requests_mut().open_own(incoming, strategies);
        self.context.has_pending_work = true;
    }

    pub(super) fn end_backfill(&mut self, id: StoreId, ending: &Ending) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        let backfill = &mut store.backfill;
        let Some(job) = &mut backfill.running else { return };
        store.ingest.next_commit().ends_backfill = true;
        job.has_ended = ending.incomplete.is_none();
        if let Some(migration) = job.migration {
            let (holding, has_ended) = (job.holding.clone(), job.has_ended);
            return self.catch_up_with(
                id,
                migration,
                has_ended.then(|| holding.unwrap_or_default()),
            );
        }
        backfill.failures = if job.has_ended { 0 } else { backfill.failures + 1 };
        if !job.has_ended && backfill.failures < MOST_ATTEMPTS {
            backfill.not_before = Some(self.context.now.moment + PAUSE);
            backfill.wants_caches |= job.store.is_none();
            return;
        }
        backfill.failures = 0;
        if let Some((broker, filter)) = &job.store {
            let key = (*broker, FilterDigest::of(filter));
            match &job.within {
                None => _ = store.row.copied.insert(key),
                Some(within) => {
                    let held = job
                        .holding
                        .iter()
                        .fold(job.stated.clone(), |all, one| all.union(&one.held));
                    let (asked, confirmed) = backfill.compared.entry(key).or_default();
                    asked.add(within);
                    confirmed.add(&held.intersection(within));
                }
            }
        }
        if let Some(reason) = &ending.incomplete {
            tracing::warn!(filter = store.filter.text(), "a store may lack past items: {reason}");
            store.row.gaps += 1;
            if store.migration.source().is_some() {
                self.abandon_copy(id, &reason.to_string());
            }
        }
    }
}
