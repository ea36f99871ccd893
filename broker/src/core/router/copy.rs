//! Fetching a copy for the manager. It fills from one chosen store, and counts as a copy only once that
//! has given all that it has. Otherwise it is deleted, since a part would hide the whole beyond it.

use eddy_protocol::frame::StoreSpec;
use tracing::info;

use super::outlook::Wanted;
use crate::core::Core;
use crate::core::disk::StoreId;
use crate::core::management::Source;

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
        store.source = Some(source.broker);
        store.row.awaited.extend(awaited);
        Some(id)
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
