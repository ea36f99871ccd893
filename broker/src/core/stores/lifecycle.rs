//! Adding a store, restoring one from the data folder, and removing one.

use eddy_filter::Filter;
use eddy_protocol::frame::{StoreChange, StoreSpec, ToClient};
use rand::RngExt;
use tracing::{error, info};

use super::ingest::WINDOW_BYTES;
use super::{Store, StoresMut};
use crate::core::disk::{Extent, StoreId, StoreRow};
use crate::core::ids::{ConnectionId, StoreWaiter};
use crate::core::subscriptions::parse_peer_filter;
use crate::core::transport::parse_client_filter;

impl StoresMut<'_> {
    /// A client adds or removes a store. It is answered once the change is on disk, and a new store
    /// has fetched all that it can.
    pub fn change(&mut self, from: ConnectionId, number: u64, change: StoreChange) {
        if let Err(reason) = self.try_change((from, number), change) {
            self.transport.send(from, ToClient::StoresChanged(number, Some(reason)));
        }
    }

    fn try_change(&mut self, waiter: StoreWaiter, change: StoreChange) -> Result<(), String> {
        let now = self.context.now.moment;
        self.transport.check_right(now, waiter.0, |user| user.stores, "change stores")?;
        match change {
            StoreChange::Add(spec) => {
                let id = self.add(spec)?;
                self.stores.all.modify(id, |store| store.ingest.add_waiter(waiter));
            }
            StoreChange::Remove(text) => {
                let filter = parse_peer_filter(&text).map_err(|error| error.message)?;
                let id = self.stores.find(&filter).or_else(|| self.stores.only_keyed(&filter));
                let id = id.ok_or("it has no store with that filter")?;
                if self.stores.all[&id].groups > 0 {
                    return Err("a group reads that store; remove the group first".into());
                }
                self.remove(id, Some(waiter));
            }
        }
        Ok(())
    }

    /// Adds the stores that the settings name.
    pub fn add_from_settings(&mut self) {
        let settings = &self.context.settings;
        let listed = settings.stores.iter().map(|spec| (spec.clone(), settings.manager.pins));
        for (spec, is_pinned) in
            Vec::from_iter(settings.mqtt_stores().map(|spec| (spec, true)).chain(listed))
        {
            match self.add(spec) {
                Ok(id) => self.stores.all.modify(id, |s| s.migration.pin(is_pinned)),
                Err(reason) => error!("cannot keep a store: {reason}"),
            }
        }
    }

    /// Adds a store, or sets the limits of the one that has the filter.
    pub fn add(&mut self, spec: StoreSpec) -> Result<StoreId, String> {
        let filter = parse_client_filter(&self.context.settings, &spec.filter)?;
        if let Some(fault) = self.journal.commits().store_write_failure() {
            return Err(fault.into());
        }
        if let Some(id) = self.stores.find(&filter) {
            self.stores.all.modify(id, |store| store.add_again(spec));
            return Ok(id);
        }
        let limit = self.context.settings.limits.stores;
        if self.stores.len() >= limit {
            return Err(format!("the broker has its limits.stores of {limit} already"));
        }
        self.stores.last_id += 1;
        let (id, now) = (StoreId(self.stores.last_id), self.context.now);
        let own_set = self.context.random.random();
        let row = StoreRow { spec, created: now.wall, own_set, ..StoreRow::default() };
        self.insert(id, filter, row, None);
        Ok(id)
    }

    /// Takes up a store from the data folder. It fetches whatever its coverage lacks.
    pub fn restore(&mut self, id: StoreId, row: StoreRow, extent: Extent) {
        // A manager's copy that was not yet whole would only take up room.
        if row.is_fetching {
            return self.journal.commit_removal(id, None);
        }
        let Ok(filter) = parse_peer_filter(&row.spec.filter) else { return };
        self.insert(id, filter, row, Some(extent));
        // The last run may have ended in the middle of a backfill.
        self.stores.all.modify(id, |store| store.list_unplaced(true, &mut self.context.random));
    }

    fn insert(&mut self, id: StoreId, filter: Filter, row: StoreRow, extent: Option<Extent>) {
        info!(filter = filter.text(), "keeping a store");
        let name = format!("the store of {:?}", filter.text());
        let consumer = self.delivery_mut().add_consumer(name, filter.clone(), WINDOW_BYTES);
        self.requests.add_local_store(filter.text(), consumer.connection);
        let (created, now) = (self.context.moment_at(row.created), self.context.now.moment);
        self.stores
            .all
            .insert(id, Store::new((row, extent), (filter, consumer), created.min(now), now));
        self.stores.has_had_any = true;
    }

    /// Removes a store and its items. `waiter` is answered once they are gone from the disk too.
    pub fn remove(&mut self, id: StoreId, waiter: Option<StoreWaiter>) {
        let Some(mut store) = self.stores.all.remove(&id) else { return };
        info!(filter = store.filter.text(), "removing a store");
        self.journal.commit_removal(id, waiter);
        self.delivery_mut().remove_consumer(store.consumer);
        self.requests_mut().remove_local_store(store.filter.text());
        for (client, number) in store.ingest.take_waiters() {
            let reason = Some("the store was removed".into());
            self.transport.send(client, ToClient::StoresChanged(number, reason));
        }
        self.context.has_pending_work = true;
    }
}

impl Store {
    /// A user has asked for this store, so it stays, whatever a manager was doing with it.
    pub(super) fn add_again(&mut self, spec: StoreSpec) {
        self.migration.cancel_outbound();
        self.migration.set_source(None);
        self.ingest.mark_dirty();
        // Naming it again with no limits, as `--store` does at each start, leaves them as they are.
        if spec.size.is_some() || spec.items.is_some() || spec.age.is_some() {
            self.row.spec = StoreSpec { filter: self.filter.text().into(), ..spec };
        }
    }
}
