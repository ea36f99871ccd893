//! The table of stores, which notes those that have been touched.
//!
//! Deferred work runs after every few frames, and most of those concern no store, or one. So it looks only
//! at the *active* stores: those that something has changed, and those that wait for something else to.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;

use super::Store;
use crate::core::disk::StoreId;

#[derive(Default)]
pub(crate) struct Table {
    stores: BTreeMap<StoreId, Store>,
    active: BTreeSet<StoreId>,
    /// Whether a store has been removed since the active ones last rested.
    has_shrunk: bool,
}

impl Deref for Table {
    type Target = BTreeMap<StoreId, Store>;

    fn deref(&self) -> &Self::Target {
        &self.stores
    }
}

impl Table {
    pub fn insert(&mut self, id: StoreId, store: Store) {
        self.active.insert(id);
        self.stores.insert(id, store);
    }

    pub fn remove(&mut self, id: &StoreId) -> Option<Store> {
        self.active.remove(id);
        self.has_shrunk = true;
        self.stores.remove(id)
    }

    pub fn get_mut(&mut self, id: &StoreId) -> Option<&mut Store> {
        self.stores.get_mut(id).inspect(|_| _ = self.active.insert(*id))
    }

    pub fn modify(&mut self, id: StoreId, change: impl FnOnce(&mut Store)) {
        self.get_mut(&id).map(change);
    }

    pub fn find_mut(&mut self, test: impl Fn(&Store) -> bool) -> Option<&mut Store> {
        let id = *self.stores.iter().find(|(_, store)| test(store))?.0;
        self.get_mut(&id)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut Store> {
        self.activate_all();
        self.stores.values_mut()
    }

    pub fn activate_all(&mut self) {
        self.active.extend(self.stores.keys());
    }

    pub fn active(&self) -> Vec<StoreId> {
        self.active.iter().copied().collect()
    }

    pub fn may_have_changed(&self) -> bool {
        self.has_shrunk || !self.active.is_empty()
    }

    /// Leaves only the stores that wait for something active.
    pub fn rest(&mut self) {
        self.has_shrunk = false;
        self.active.retain(|id| self.stores[id].is_waiting());
    }
}
