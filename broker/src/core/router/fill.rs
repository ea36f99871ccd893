//! A store's request for what the overlay already holds, and when it makes that again.

use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Ending, Errand, Query, Reach};
use eddy_protocol::{BrokerId, RequestId};
use rand::RngExt;
use tracing::warn;

use crate::core::Core;
use crate::core::disk::StoreId;
use crate::core::pending_requests::Onward;
use crate::core::stores::{Fill, Store};

/// A fill that comes back incomplete is tried again after this, and so many times in all.
const FILL_PAUSE: Duration = Duration::from_millis(500);
const FILL_ATTEMPTS: u32 = 8;

impl Core {
    /// Only once it is subscribed, so that what the request is too early for is sure to come live.
    pub(super) fn begin_fill_if_due(&mut self, id: StoreId) {
        let Some(store) = self.stores.all.get_mut(&id).filter(|store| store.is_subscribed) else {
            return;
        };
        let Fill::Due { at, failures } = store.fill else { return };
        if at > self.now.moment || self.stop_by.is_some() {
            return;
        }
        let request = RequestId(self.random.random());
        store.fill = Fill::Asking { request, failures, again: false };
        let (connection, filter) = (store.connection, store.filter.clone());
        let query = Query {
            filter: filter.text().into(),
            reach: Some(Reach::All),
            fills: true,
            ..Query::default()
        };
        let source = store.source;
        self.refresh_tree();
        let stores = match source {
            Some(source) => match self.errand_to(source, filter.text()) {
                Some(errand) => vec![errand],
                None => return self.abandon_fetch(id, "its source is out of reach"),
            },
            None => {
                let stored = self.advertisements.overlapping(&filter);
                self.await_stores(id, &stored);
                stored.into_iter().flat_map(|store| self.ways_to(store, &filter)).collect()
            }
        };
        // Stores come first, since they have the oldest items and it keeps the order of arrival. The
        // caches and journals have what those have yet to catch up on.
        let onward = stores.into_iter().chain([Onward::Here, Onward::Tree]).collect();
        self.ask_along(connection, request, query, filter, onward);
        self.unsettled = true;
    }

    /// Among managers every copy of a store's own filter is asked: the nearest may be as new, and as empty.
    fn ways_to(&self, store: String, own: &Filter) -> Vec<Onward> {
        match self.is_manager() && store == own.text() {
            true => self.others_with(&store).filter_map(|at| self.errand_to(at, &store)).collect(),
            false => vec![Onward::Store(store)],
        }
    }

    /// The way to a store at another broker, if that is within reach.
    pub(super) fn errand_to(&self, broker: BrokerId, store: &str) -> Option<Onward> {
        let route = self.overlay.tree().route_to(broker);
        (!route.is_empty()).then(|| Onward::Errand(Errand { route, store: store.into() }))
    }

    fn others_with(&self, store: &str) -> impl Iterator<Item = BrokerId> {
        let brokers = self.advertisements.offers(store).iter().map(|offer| offer.broker);
        brokers.filter(|&broker| broker != self.id)
    }

    /// If a store goes out of reach in mid-answer, the next attempt ends as complete without it. So its
    /// broker is remembered, and asked again whenever it is back.
    fn await_stores(&mut self, id: StoreId, stored: &[String]) {
        let others = Vec::from_iter(stored.iter().flat_map(|store| self.others_with(store)));
        self.stores.all.entry(id).and_modify(|store| store.row.awaited.extend(others));
    }

    pub(super) fn end_fill(&mut self, id: StoreId, ending: Ending) {
        self.refresh_tree();
        let has_all_peers = self.dialer.targets().iter().all(|target| target.reached.is_some());
        let is_within_reach = |broker: &BrokerId| self.overlay.tree().contains(*broker);
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        let Fill::Asking { failures, mut again, .. } = store.fill else { return };
        if store.source.take().is_some() {
            if let Some(reason) = &ending.incomplete {
                return self.abandon_fetch(id, &reason.to_string());
            }
            again |= store.row.awaited.iter().any(is_within_reach);
        }
        let failures = failures + u32::from(ending.incomplete.is_some());
        store.fill = match ending.incomplete {
            _ if again => Fill::Due { at: self.now.moment, failures },
            Some(_) if failures < FILL_ATTEMPTS => {
                Fill::Due { at: self.now.moment + FILL_PAUSE, failures }
            }
            Some(reason) => {
                note_lack(store, &reason.to_string());
                Fill::Done
            }
            None => {
                store.row.is_filled = has_all_peers;
                store.row.awaited.retain(|broker| !is_within_reach(broker));
                let has_other_copy = self.advertisements.ready(store.digest).next().is_some();
                if failures > 0 && !store.row.awaited.is_empty() && !has_other_copy {
                    note_lack(
                        store,
                        "another went out of reach, and is asked again when it is back",
                    );
                }
                Fill::Done
            }
        };
        store.is_dirty = true;
        self.release_early(id);
    }

    /// More brokers have come within reach, and may hold what a store has not seen.
    pub(super) fn fill_after_growth(&mut self) {
        let (now, tree) = (self.now.moment, self.overlay.tree());
        for store in self.stores.all.values_mut() {
            let is_back = store.row.awaited.iter().any(|&broker| tree.contains(broker));
            if is_back || now < store.young_until || !store.row.is_filled {
                store.fill_again(now);
            }
        }
    }
}

fn note_lack(store: &mut Store, cause: &str) {
    warn!(filter = store.filter.text(), "a store may lack past items: {cause}");
    store.row.gaps += 1;
}
