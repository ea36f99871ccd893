//! Giving up a copy. Its broker asks another that has one, the heir, to take in all that it holds. It
//! deletes its own only once the heir has committed that, and has said so.
//!
//! No clock or common view is needed. A store that is leaving is nobody's heir, and an answer counts
//! only for the departure that asked for it. So of any stores that leave, the heir that answered last
//! was not leaving then, and could go only on a later answer: it stays.

use eddy_protocol::frame::{Bequest, Errand, Keeping, Message, Query, Replica};
use eddy_protocol::{BrokerId, Moment, RequestId};
use rand::RngExt;
use tracing::info;

use crate::core::Core;
use crate::core::disk::StoreId;
use crate::core::pending_requests::Onward;
use crate::core::stores::{Departure, Fill, Legacy, Store};

impl Core {
    pub(super) fn replica(&self, store: &Store) -> Replica {
        let limits = store.limits(&self.settings);
        Replica {
            filter: store.digest,
            bytes: store.extent.bytes,
            keeping: Keeping {
                bytes: limits.bytes,
                items: limits.items.unwrap_or(u64::MAX),
                age: limits.age.unwrap_or(std::time::Duration::MAX),
                is_durable: self.is_durable(),
            },
            standing: self.now.wall.since(store.row.created),
        }
    }

    /// Whether a store has all that it can get, and means to keep it.
    fn is_sound(&self, store: &Store) -> bool {
        store.fill == Fill::Done && store.departure.is_none() && self.is_accepting()
    }

    /// The nearest broker that could take a store over, if the store is fit to go.
    pub(super) fn heir(&self, id: StoreId) -> Option<BrokerId> {
        let store = self.stores.all.get(&id).filter(|store| self.is_sound(store))?;
        let own = self.replica(store);
        let keeps_as_well = |&broker: &BrokerId| {
            let mut replicas =
                self.management.stocks.get(broker).into_iter().flat_map(|s| &s.replicas);
            replicas.any(|other| other.filter == own.filter && other.keeping.covers(own.keeping))
        };
        let mut others = self.advertisements.ready(store.digest).filter(|&at| at != self.id);
        others.find(keeps_as_well).filter(|_| !self.is_catching_up(store.record))
    }

    /// From here on the store is advertised as a last resort, so requests go to the others.
    pub(super) fn bequeath(&mut self, id: StoreId) {
        let Some(heir) = self.heir(id) else { return };
        let (serial, replica) = (self.random.random(), self.replica(&self.stores.all[&id]));
        let departure = Departure { heir, serial, heard: self.now.moment, is_accepted: false };
        // A commit deletes what has expired, which the heir could never match in size.
        let leave = |store: &mut Store| (store.departure, store.is_dirty) = (Some(departure), true);
        self.stores.all.entry(id).and_modify(leave);
        self.post(heir, Message::Bequest(Box::new(Bequest { serial, replica })));
        self.unsettled = true;
    }

    /// At the heir: a request for everything, to that one store, with its own store as the asker.
    pub(super) fn inherit(&mut self, from: BrokerId, Bequest { serial, replica }: Bequest) {
        let route = self.overlay.tree().route_to(from);
        let found = self.stores.all.iter().find(|(_, store)| store.digest == replica.filter);
        let found = found.filter(|(_, store)| {
            let has_shed = store.extent.numbers.start > 0 && store.extent.bytes < replica.bytes;
            self.is_sound(store) && self.replica(store).keeping.covers(replica.keeping) && !has_shed
        });
        let Some((&id, store)) = found.filter(|_| !route.is_empty()) else {
            return self.post(from, Message::Inherited(serial, false));
        };
        let (connection, filter) = (store.connection, store.filter.clone());
        let request = RequestId(self.random.random());
        let legacy = Legacy { from, serial, bytes: replica.bytes };
        self.stores.all.entry(id).and_modify(|store| _ = store.intakes.insert(request, legacy));
        self.backdate(id, self.now.moment - replica.standing);
        let query = Query { filter: filter.text().into(), fills: true, ..Query::default() };
        let errand = Errand { route, store: filter.text().into() };
        self.ask_along(connection, request, query, filter, [Onward::Errand(errand)].into());
    }

    /// Has a store be owed what an older one is: the items of an origin that has long been cut off.
    pub(super) fn backdate(&mut self, id: StoreId, since: Moment) {
        let created = self.wall_at(since);
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        (store.row.created, store.is_dirty) = (store.row.created.min(created), true);
        self.subscriptions.local.confirm((store.record, super::store::SUBSCRIPTION), since);
        self.unsettled = true;
    }

    /// At the heir, once it has committed all that came, or that has failed. A store never takes back
    /// what it shed under earlier, lower limits, so it must also have come to the other's size.
    pub(super) fn answer_bequest(&mut self, id: StoreId, legacy: Legacy, has_all: bool) {
        let is_whole = |store: &Store| self.is_sound(store) && store.extent.bytes >= legacy.bytes;
        let is_safe = has_all && self.stores.all.get(&id).is_some_and(is_whole);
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
            _ => self.stay(id, "the other copy did not take it over"),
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
