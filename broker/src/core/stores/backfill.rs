//! Backfill: a store's request for the matching items that the overlay already holds. A new store
//! makes one, and so does one that has had a gap or that may have missed a part of the overlay.

use std::time::Duration;

use eddy_protocol::frame::{Ending, Query, Reach, SourceRoute};
use eddy_protocol::{BrokerId, Moment, RequestId};
use rand::RngExt;
use tracing::warn;

use super::{Store, Stores, StoresMut};
use crate::core::disk::StoreId;
use crate::core::events::Event;
use crate::core::overlay::Tree;
use crate::core::requests::{self, Asker, Strategies};

/// A backfill that ends as incomplete is tried again after this pause, and so many times in all.
const PAUSE: Duration = Duration::from_millis(500);
const MOST_ATTEMPTS: u32 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Due {
        at: Moment,
        failures: u32,
    },
    /// With `again`, a reason for another has come up meanwhile.
    Running {
        failures: u32,
        again: bool,
    },
    Done,
}

pub struct Backfill {
    state: State,
    /// Until this time, it is repeated whenever more brokers come within reach. A new store's broker
    /// may not have met the whole overlay yet.
    repeat_until: Moment,
    /// For a copy that a manager is fetching: the only broker whose store it reads.
    source: Option<BrokerId>,
}

impl Backfill {
    pub fn new(is_done: bool, now: Moment, repeat_until: Moment) -> Self {
        let state = if is_done { State::Done } else { State::Due { at: now, failures: 0 } };
        Self { state, repeat_until, source: None }
    }

    pub fn has_source(&self) -> bool {
        self.source.is_some()
    }

    pub fn set_source(&mut self, source: Option<BrokerId>) {
        self.source = source;
    }
}

impl Store {
    /// Whether a backfill is due or running.
    pub fn is_backfilling(&self) -> bool {
        self.backfill.state != State::Done
    }

    /// This cancels an outbound migration, whose target would not get what the backfill brings.
    pub(super) fn backfill_again(&mut self, now: Moment) {
        self.row.is_filled = false;
        self.ingest.mark_dirty();
        self.migration.cancel_outbound();
        match &mut self.backfill.state {
            State::Running { again, .. } => *again = true,
            State::Done => self.backfill.state = State::Due { at: now, failures: 0 },
            State::Due { .. } => {}
        }
    }

    fn note_missing_past(&mut self, cause: &str) {
        warn!(filter = self.filter.text(), "a store may lack past items: {cause}");
        self.row.gaps += 1;
    }
}

impl Stores {
    /// More brokers have come within reach, and may hold items that a store has not seen.
    pub fn overlay_grew(&mut self, tree: &Tree, now: Moment) {
        for store in self.all.values_mut() {
            let is_awaited_back = store.row.awaited.iter().any(|&broker| tree.contains(broker));
            if is_awaited_back || now < store.backfill.repeat_until || !store.row.is_filled {
                store.backfill_again(now);
            }
        }
    }
}

impl StoresMut<'_> {
    /// A backfill waits for the store's subscription, so that every item is either old enough for the
    /// request to find it, or sure to come live.
    pub(super) fn begin_backfill_if_due(&mut self, id: StoreId) {
        let store = self.stores.all.get_mut(&id).filter(|store| store.ingest.is_subscribed());
        let Some(store) = store else { return };
        let State::Due { at, failures } = store.backfill.state else { return };
        if at > self.context.now.moment || self.context.is_stopping() {
            return;
        }
        store.backfill.state = State::Running { failures, again: false };
        let asker = Asker::local(store.queue(), RequestId(self.context.random.random()));
        let filter = store.filter.clone();
        // Stores come first, since they have the oldest items and items are kept in the order of their
        // arrival. Caches and journals then supply what those stores have yet to get.
        let mut strategies = match store.backfill.source {
            Some(source) => match self.route_to(source, filter.text()) {
                Some(route) => Strategies::from([requests::along_route(route)]),
                None => return self.abandon_copy(id, "its source is out of reach"),
            },
            None => self.strategies_for_stores(id),
        };
        let reach = Some(Reach::All);
        strategies.extend([requests::here(), requests::along_tree(reach)]);
        let query = Query { filter: filter.text().into(), reach, fills: true, ..Query::default() };
        self.requests_mut().open(asker, query, filter, strategies);
        self.context.has_pending_work = true;
    }

    /// Plans to read a store of every advertised filter that overlaps this one's.
    ///
    /// Their brokers are saved as *awaited*. If one goes out of reach in mid-answer, the next attempt
    /// ends as complete without it, so it must be asked again when it is back.
    fn strategies_for_stores(&mut self, id: StoreId) -> Strategies {
        let (own, advertisements) = (&self.stores.all[&id].filter, self.requests.advertisements());
        let (mut strategies, mut awaited) = (Strategies::new(), Vec::new());
        for stored in advertisements.overlapping(own) {
            let brokers = advertisements.offers(&stored).iter().map(|offer| offer.broker);
            let others = brokers.filter(|&broker| broker != self.context.id);
            awaited.extend(others.clone());
            // Among managers, the nearest copy may be as new and as empty as this one. So all are read.
            if self.context.is_manager() && stored == own.text() {
                let routes = others.filter_map(|broker| self.route_to(broker, &stored));
                strategies.extend(routes.map(requests::along_route));
            } else {
                strategies.push_back(requests::to_nearest_store(stored));
            }
        }
        self.stores.all.entry(id).and_modify(|store| store.row.awaited.extend(awaited));
        strategies
    }

    /// The route to a store at another broker, if that is within reach.
    pub(super) fn route_to(&self, broker: BrokerId, store: &str) -> Option<SourceRoute> {
        let route = self.overlay.tree().route_to(broker);
        (!route.is_empty()).then(|| SourceRoute { route, store: store.into() })
    }

    pub(super) fn end_backfill(&mut self, id: StoreId, ending: Ending) {
        let is_within_reach = |broker: &BrokerId| self.overlay.tree().contains(*broker);
        let (Some(store), now) = (self.stores.all.get_mut(&id), self.context.now.moment) else {
            return;
        };
        let State::Running { failures, mut again } = store.backfill.state else { return };
        if store.backfill.source.take().is_some() {
            if let Some(reason) = &ending.incomplete {
                return self.abandon_copy(id, &reason.to_string());
            }
            again |= store.row.awaited.iter().any(is_within_reach);
        }
        let failures = failures + u32::from(ending.incomplete.is_some());
        store.backfill.state = match ending.incomplete {
            _ if again => State::Due { at: now, failures },
            Some(_) if failures < MOST_ATTEMPTS => State::Due { at: now + PAUSE, failures },
            Some(reason) => {
                store.note_missing_past(&reason.to_string());
                State::Done
            }
            None => {
                store.row.is_filled = self.overlay.has_reached_all_peers();
                store.row.awaited.retain(|broker| !is_within_reach(broker));
                let has_other_copy =
                    self.requests.advertisements().ready(store.digest()).count() > 0;
                if failures > 0 && !store.row.awaited.is_empty() && !has_other_copy {
                    let cause = "another went out of reach, and is asked again when it is back";
                    store.note_missing_past(cause);
                }
                State::Done
            }
        };
        store.ingest.mark_dirty();
        store.release_held_back(now);
    }

    /// Removes a manager's copy that could not be fetched whole. A part of one would draw requests
    /// away from the whole copies further on.
    fn abandon_copy(&mut self, id: StoreId, cause: &str) {
        let Some(store) = self.stores.get(id) else { return };
        let (filter, cause) = (store.filter.text().into(), cause.into());
        self.context.raise(Event::CopyFailed { filter, cause });
        self.remove(id, None);
    }
}
