//! What a group needs of the store that it reads.

use eddy_filter::Filter;
use eddy_protocol::frame::StoreSpec;

use super::{Store, Stores};
use crate::Settings;
use crate::core::context::Context;
use crate::core::disk::{Scan, Search, StoreId, Task};
use crate::core::journal::Journal;

impl Stores {
    /// A store that has every match of a filter. The store of that very filter comes first.
    pub fn covering(&self, filter: &Filter) -> Option<StoreId> {
        let has_all = |store: &Store| store.key.is_none() && store.filter.covers(filter);
        self.find_where(|store| has_all(store) && filter.covers(&store.filter))
            .or_else(|| self.find_where(has_all))
    }

    /// Keeps a store where it is, for as long as a group reads it.
    pub fn hold(&mut self, id: StoreId) {
        self.all.modify(id, |store| {
            store.add_again(StoreSpec::default());
            store.groups += 1;
        });
    }

    /// Returns whether no group reads the store any more.
    pub fn release(&mut self, id: StoreId) -> bool {
        self.all.modify(id, |store| store.groups -= 1);
        self.get(id).is_some_and(|store| store.groups == 0)
    }
}

impl Store {
    /// Whether it has been written, and gets every item that is accepted from now on.
    pub fn is_live(&self) -> bool {
        self.row.is_filled && self.ingest.is_subscribed() && self.extent.serial > 0
    }

    /// The number after its last committed item.
    pub fn end(&self) -> u64 {
        self.extent.numbers.end
    }

    /// A number beyond those of the items that its limits have evicted, and how many gaps it has had.
    pub fn losses(&self) -> (u64, u64) {
        (self.extent.dropped_below, self.row.gaps)
    }

    /// A search through all that it has committed.
    pub fn scan(&self, filter: Filter, settings: &Settings) -> Scan {
        Scan {
            filter,
            end: self.end(),
            age: self.limits(settings).age,
            key: self.key.clone(),
            ..Scan::default()
        }
    }

    /// A read for the storage, which leaves out what the store has yet to remove.
    pub fn search(&self, id: StoreId, task: Task, context: &Context, journal: &Journal) -> Search {
        let retractions = journal.retractions().rows_after(self.extent.retracted_upto, context);
        Search { store: id, now: context.now.wall, task: Box::new(task), retractions }
    }
}
