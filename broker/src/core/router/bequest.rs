//! Giving up a copy. Its broker asks another that has one, the heir, to read all that it holds. It
//! deletes its own only once the heir has found that it has each item, and has said so.
//!
//! No clock or common view is needed. A store that is leaving is nobody's heir, and an answer counts
//! only for the departure that asked for it. So of any stores that leave, the heir that answered last
//! was not leaving then, and could go only on a later answer: it stays.

use eddy_protocol::frame::{Bequest, Keeping, Message, Query, Replica};
use eddy_protocol::{BrokerId, Moment, RequestId};
use rand::RngExt;
use tracing::{info, warn};

use crate::core::Core;
use crate::core::disk::{StoreId, StoreLimits};
use crate::core::stores::{Departure, Fill, Legacy, Store};

impl Core {
    pub(super) fn replica(&self, store: &Store) -> Replica {
        let keeping_of = |limits: StoreLimits| Keeping {
            bytes: limits.bytes,
            items: limits.items.unwrap_or(u64::MAX),
            age: limits.age.unwrap_or(std::time::Duration::MAX),
            is_durable: self.is_durable(),
        };
        let keeping = keeping_of(store.limits(&self.settings));
        Replica {
            filter: store.digest,
            bytes: store.extent.bytes,
            keeping,
            depth: store
                .extent
                .shed_under
                .map_or(keeping, |shed| keeping.narrowest(keeping_of(shed))),
            is_filled: store.row.is_filled,
            awaited: store.row.awaited.iter().copied().collect(),
            standing: self.now.wall.since(store.row.created),
        }
    }

    /// Whether a store has all that it can get, and means to keep it.
    fn is_sound(&self, store: &Store) -> bool {
        store.fill == Fill::Done && store.departure.is_none() && self.is_accepting()
    }

    /// A store knows the ids of the items that it has shed as if it had them, so it must have shed none
    /// that the other would keep.
    fn can_inherit(&self, store: &Store, keeping: Keeping) -> bool {
        self.is_sound(store) && self.replica(store).depth.covers(keeping)
    }

    /// The nearest broker that could take a store over, or after each failure the next, if the store is
    /// fit to go.
    pub(super) fn heir(&self, id: StoreId) -> Option<BrokerId> {
        let is_fit = |store: &&Store| self.is_sound(store) && !self.is_catching_up(store.record);
        let own = self.replica(self.stores.all.get(&id).filter(is_fit)?);
        let heirs =
            self.other_copies(own.filter).filter(|(_, other)| other.depth.covers(own.keeping));
        let heirs = Vec::from_iter(heirs.map(|(broker, _)| broker));
        let failures = self.management.setbacks.failures(own.filter) as usize;
        Some(heirs[failures.checked_rem(heirs.len())?])
    }

    /// From here on the store is advertised as a last resort, so requests go to the others.
    pub(super) fn bequeath(&mut self, id: StoreId) {
        let Some(heir) = self.heir(id) else { return };
        let (serial, replica) = (self.random.random(), self.replica(&self.stores.all[&id]));
        let departure = Departure { heir, serial, heard: self.now.moment, is_accepted: false };
        self.stores.all.entry(id).and_modify(|store| store.departure = Some(departure));
        self.post(heir, Message::Bequest(Box::new(Bequest { serial, replica })));
        self.unsettled = true;
    }

    /// At the heir: a request for everything, to that one store, with its own store as the asker.
    pub(super) fn inherit(&mut self, from: BrokerId, Bequest { serial, replica }: Bequest) {
        let found = self.stores.all.iter().find(|(_, store)| store.digest == replica.filter);
        let found = found.filter(|(_, store)| self.can_inherit(store, replica.keeping));
        let errand = found.and_then(|(_, store)| self.errand_to(from, store.filter.text()));
        let Some(((&id, store), errand)) = found.zip(errand) else {
            return self.post(from, Message::Inherited(serial, false));
        };
        let (connection, filter) = (store.connection, store.filter.clone());
        let request = RequestId(self.random.random());
        let legacy =
            Legacy { from, serial, keeping: replica.keeping, shortfalls: store.shortfalls };
        self.stores.all.entry(id).and_modify(|store| _ = store.intakes.insert(request, legacy));
        self.backdate(id, self.now.moment - replica.standing);
        let query = Query { filter: filter.text().into(), fills: true, ..Query::default() };
        self.ask_along(connection, request, query, filter, [errand].into());
    }

    /// Has a store be owed what an older one is: the items of an origin that has long been cut off.
    pub(super) fn backdate(&mut self, id: StoreId, since: Moment) {
        let created = self.wall_at(since);
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        (store.row.created, store.is_dirty) = (store.row.created.min(created), true);
        self.subscriptions.local.confirm((store.record, super::store::SUBSCRIPTION), since);
        self.unsettled = true;
    }

    /// At the heir, once it has checked all that came, or that has failed.
    pub(super) fn answer_bequest(&mut self, id: StoreId, legacy: Legacy, has_read_all: bool) {
        let Some(store) = self.stores.all.get(&id) else { return };
        let has_all = store.shortfalls == legacy.shortfalls;
        if !has_all {
            let advice = "if that lasts, remove this store and add it again";
            warn!(filter = store.filter.text(), "another copy has items that this lacks; {advice}");
        }
        let is_safe = has_read_all && has_all && self.can_inherit(store, legacy.keeping);
        self.post(legacy.from, Message::Inherited(legacy.serial, is_safe));
    }

    pub(super) fn note_inherited(&mut self, heir: BrokerId, serial: u64, is_safe: bool) {
        let is_asked = |one: Departure| (one.heir, one.serial) == (heir, serial);
        let mut all = self.stores.all.iter_mut();
        let Some((&id, store)) = all.find(|(_, store)| store.departure.is_some_and(is_asked))
        else {
            return;
        };
        match &mut store.departure {
            Some(departure) if is_safe => departure.is_accepted = true,
            _ => {
                let name = self.overlay.state(heir).map_or("", |state| &state.name);
                self.stay(id, &format!("the copy at {name:?} is busy, or lacks some of its items"));
            }
        }
    }

    /// Deletes the stores that have been taken over, once they have answered their last requests.
    pub(super) fn finish_departures(&mut self) {
        let (now, patience) =
            (self.now.moment, self.settings.overlay.link_timeout.saturating_mul(2));
        let leaving =
            self.stores.all.iter().filter_map(|(&id, store)| Some((id, store.departure?)));
        for (id, Departure { heir, heard, is_accepted, .. }) in Vec::from_iter(leaving) {
            let Some(store) = self.stores.all.get_mut(&id) else { continue };
            if !self.advertisements.ready(store.digest).any(|broker| broker == heir) {
                self.stay(id, "the other copy has gone");
            } else if is_accepted {
                if self.requests.branches_on(store.connection).is_empty() {
                    info!(filter = store.filter.text(), "the manager has handed a copy over");
                    self.management.setbacks.note_success(store.digest);
                    self.remove_store(id, None);
                    self.management.dropped += 1;
                }
            } else if store.hunts.values().any(|hunt| hunt.fills) {
                store.departure.iter_mut().for_each(|departure| departure.heard = now);
            } else if now.since(heard) > patience {
                self.stay(id, "the other copy's broker did not answer");
            }
        }
    }

    fn stay(&mut self, id: StoreId, cause: &str) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        store.departure = None;
        let filter = store.filter.clone();
        self.note_setback(filter.text(), "give up", cause);
        self.unsettled = true;
    }
}
