//! Fetching a copy for the manager. It fills from one chosen store, and counts as a copy only once that
//! has given all that it has. Otherwise it is deleted, since a part would hide the whole beyond it.

use eddy_protocol::frame::{Errand, Query, StoreSpec};
use eddy_protocol::{BrokerId, FilterDigest, RequestId};
use tracing::info;

use super::outlook::Wanted;
use crate::core::Core;
use crate::core::disk::StoreId;
use crate::core::management::Source;
use crate::core::pending_requests::Onward;

impl Core {
    /// Beyond `limits.stores`, the rest wait for a later turn.
    pub(super) fn begin_copy(&mut self, wanted: &Wanted) -> Option<StoreId> {
        let Wanted { filter, keeping, source, awaited } = wanted;
        if self.stores.all.len() >= self.settings.limits.stores {
            return None;
        }
        let spec = StoreSpec {
            filter: filter.text().into(),
            size: Some(keeping.bytes),
            items: Some(keeping.items),
            age: Some(keeping.age),
        };
        self.unsettled = true;
        let added = self.add_store(spec);
        let id = added.map_err(|cause| self.note_setback(filter.text(), "fetch", &cause)).ok()?;
        let store = self.stores.all.get_mut(&id)?;
        (store.source, store.row.is_fetching) = (Some(source.broker), true);
        store.row.awaited.extend(awaited);
        Some(id)
    }

    /// After the source come the caches and journals, which have what it has yet to catch up on.
    pub(super) fn fetch_from(
        &mut self,
        source: BrokerId,
        id: StoreId,
        request: RequestId,
        query: Query,
    ) {
        let Some(store) = self.stores.all.get(&id) else { return };
        let (connection, filter) = (store.connection, store.filter.clone());
        self.refresh_tree();
        let route = self.overlay.tree().route_to(source);
        if route.is_empty() {
            return self.abandon_fetch(id, "its source is out of reach");
        }
        let errand = Onward::Errand(Errand { route, store: filter.text().into() });
        let onward = [errand, Onward::Here, Onward::Tree].into();
        self.ask_along(connection, request, query, filter, onward);
    }

    /// For any other fill. Among managers the nearest copy may be as new as this store, and as empty.
    pub(super) fn errands_to_all_copies(&self, store: &str) -> Vec<Onward> {
        let offers = self.advertisements.offers(FilterDigest::of(store)).iter();
        let others = offers.filter(|offer| offer.broker != self.id);
        let routes = others.map(|offer| self.overlay.tree().route_to(offer.broker));
        routes.map(|route| Onward::Errand(Errand { route, store: store.into() })).collect()
    }

    pub(super) fn abandon_fetch(&mut self, id: StoreId, cause: &str) {
        let Some(filter) = self.stores.all.get(&id).map(|store| store.filter.clone()) else {
            return;
        };
        self.note_setback(filter.text(), "fetch", cause);
        self.remove_store(id, None);
        self.unsettled = true;
    }

    /// Whether the copy has come.
    pub(super) fn finish_copy(&mut self, id: StoreId, source: Source) -> bool {
        self.backdate(id, source.since);
        let Some(store) = self.stores.all.get_mut(&id) else { return false };
        info!(filter = store.filter.text(), "the manager has fetched a copy");
        // Like its source, it then asks again whenever brokers come back.
        store.row.is_filled &= source.is_filled;
        self.management.setbacks.note_success(store.digest);
        self.management.fetched += 1;
        true
    }
}
