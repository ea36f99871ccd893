//! A store's part in being moved by a manager. `replicas::migration` has the protocol, and why it
//! never loses the last copy.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::frame::{Ending, Query, Replica, RetentionLimits, StoreSpec};
use eddy_protocol::{BrokerId, Moment, RequestId};
use rand::RngExt;
use tracing::warn;

use super::{Store, Stores, StoresMut};
use crate::core::context::Context;
use crate::core::disk::{StoreId, StoreLimits};
use crate::core::events::{Event, InboundMigration};
use crate::core::requests::{self, Asker};

/// A store's wait for another broker's store, its target, to take its place.
#[derive(Clone, Copy)]
pub struct OutboundMigration {
    pub target: BrokerId,
    pub serial: u64,
    /// When the target was last seen to be reading this store.
    pub last_read: Moment,
    pub is_accepted: bool,
}

/// A comparison of this store's items with those of one that wants to migrate here.
#[derive(Clone, Copy)]
pub struct Check {
    migration: InboundMigration,
    /// `Migration::failed_comparisons` when it began.
    failed_before: u64,
}

#[derive(Default)]
pub struct Migration {
    /// Whether a manager must leave the store where it is.
    is_pinned: bool,
    outbound: Option<OutboundMigration>,
    /// By the request that reads the other store.
    checks: BTreeMap<RequestId, Check>,
    /// How many commits have found that this store lacks an item which another has.
    failed_comparisons: u64,
}

impl Migration {
    pub fn pin(&mut self, is_pinned: bool) {
        self.is_pinned = is_pinned;
    }

    pub fn cancel_outbound(&mut self) {
        self.outbound = None;
    }

    pub fn is_checking(&self, request: RequestId) -> bool {
        self.checks.contains_key(&request)
    }

    pub fn note_missing_items(&mut self) {
        self.failed_comparisons += 1;
    }
}

impl Store {
    pub fn outbound(&self) -> Option<OutboundMigration> {
        self.migration.outbound
    }

    /// Whether it counts against the manager's capacity, and the manager may give it up.
    pub fn is_managed(&self) -> bool {
        !self.migration.is_pinned && self.migration.outbound.is_none()
    }

    /// The store as managers describe it to each other.
    pub fn replica(&self, context: &Context) -> Replica {
        let convert = |limits: StoreLimits| RetentionLimits {
            bytes: limits.bytes,
            items: limits.items.unwrap_or(u64::MAX),
            age: limits.age.unwrap_or(Duration::MAX),
            is_durable: context.is_durable(),
        };
        let limits = convert(self.limits(&context.settings));
        Replica {
            filter: self.digest(),
            bytes: self.extent.bytes,
            keeping: limits,
            depth: self.extent.evicted_under.map_or(limits, |past| limits.narrowest(convert(past))),
            is_filled: self.row.is_filled,
            awaited: self.row.awaited.iter().copied().collect(),
            standing: context.now.wall.since(self.row.created),
        }
    }
}

impl Stores {
    pub fn set_outbound(&mut self, id: StoreId, outbound: Option<OutboundMigration>) {
        self.all.entry(id).and_modify(|store| store.migration.outbound = outbound);
    }
}

impl StoresMut<'_> {
    /// Adds a store that backfills from the one at `source`. It is also to backfill from the brokers
    /// that the source still awaits.
    pub fn add_copy(
        &mut self,
        spec: StoreSpec,
        source: BrokerId,
        awaited: &[BrokerId],
    ) -> Result<StoreId, String> {
        self.context.has_pending_work = true;
        let id = self.add(spec)?;
        self.stores.all.entry(id).and_modify(|store| {
            store.backfill.set_source(Some(source));
            store.row.awaited.extend(awaited);
        });
        Ok(id)
    }

    /// Makes a fetched copy as old as the copies before it. If its source had not been backfilled with
    /// the whole overlay in reach, it too backfills again whenever brokers come back.
    pub fn finish_copy(&mut self, id: StoreId, since: Moment, is_source_filled: bool) {
        self.backdate(id, since);
        self.stores.all.entry(id).and_modify(|store| store.row.is_filled &= is_source_filled);
    }

    /// Makes a store owed the items that were accepted from `since` on. It stands in for an older
    /// store, so it must get what that was still owed by origins which have long been out of reach.
    fn backdate(&mut self, id: StoreId, since: Moment) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        store.row.created = store.row.created.min(self.context.wall_at(since));
        store.ingest.mark_dirty();
        let consumer = store.consumer;
        self.delivery_mut().backdate(consumer, since);
        self.context.has_pending_work = true;
    }

    /// Reads all the items of a store that wants to migrate here and has existed for `age`, to compare
    /// them with this one's. `MigrationChecked` follows, unless this returns `false` because the other
    /// is out of reach.
    pub fn begin_check(&mut self, id: StoreId, migration: InboundMigration, age: Duration) -> bool {
        let Some(filter) = self.stores.get(id).map(|store| store.filter.clone()) else {
            return false;
        };
        let Some(route) = self.route_to(migration.from, filter.text()) else { return false };
        let Some(store) = self.stores.all.get_mut(&id) else { return false };
        let asker = Asker::local(store.queue(), RequestId(self.context.random.random()));
        let check = Check { migration, failed_before: store.migration.failed_comparisons };
        store.migration.checks.insert(asker.id, check);
        self.backdate(id, self.context.now.moment - age);
        let query = Query { filter: filter.text().into(), fills: true, ..Query::default() };
        self.requests_mut().open(asker, query, filter, [requests::along_route(route)].into());
        true
    }

    /// The other store has been read. Its last items are compared in the next commit.
    pub(super) fn end_check(&mut self, id: StoreId, request: RequestId, ending: &Ending) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        let Some(check) = store.migration.checks.remove(&request) else { return };
        match ending.incomplete {
            None => store.ingest.next_commit().checks.push(check),
            Some(_) => self.report_check(id, check, false),
        }
    }

    pub(super) fn report_check(&mut self, id: StoreId, check: Check, has_read_all: bool) {
        let Some(store) = self.stores.get(id) else { return };
        let lacks_items = store.migration.failed_comparisons != check.failed_before;
        if lacks_items {
            let advice = "if that lasts, remove this store and add it again";
            warn!(filter = store.filter.text(), "another copy has items that this lacks; {advice}");
        }
        let (migration, has_all_items) = (check.migration, has_read_all && !lacks_items);
        self.context.raise(Event::MigrationChecked { store: id, migration, has_all_items });
    }
}
