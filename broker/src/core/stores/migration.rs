//! A store's part in being moved by a manager. `replicas::migration` has the protocol, and why it
//! never loses the last copy.

use std::collections::VecDeque;
use std::time::Duration;

use eddy_protocol::frame::{Holding, Replica, RetentionLimits, StoreSpec};
use eddy_protocol::{BrokerId, Coverage, Moment};

use super::{Store, Stores, StoresMut};
use crate::core::context::Context;
use crate::core::disk::{StoreId, StoreLimits};
use crate::core::events::{Event, InboundMigration};

/// A store's wait for another broker's store, its target, to take its place.
#[derive(Clone, Copy)]
pub struct OutboundMigration {
    pub target: BrokerId,
    pub serial: u64,
    /// When the target was last seen to be reading this store.
    pub last_read: Moment,
    pub is_accepted: bool,
}

#[derive(Default)]
pub struct Migration {
    /// Whether a manager must leave the store where it is.
    is_pinned: bool,
    /// For a copy that a manager is fetching: the broker whose store it must get whole.
    source: Option<BrokerId>,
    outbound: Option<OutboundMigration>,
    /// The stores that want to migrate here. Each first waits for a backfill of its unplaced items, and
    /// then for this store to fetch the rest of its coverage.
    inbound: VecDeque<InboundMigration>,
    catching_up: Vec<(InboundMigration, Coverage)>,
}

impl Migration {
    pub fn pin(&mut self, is_pinned: bool) {
        self.is_pinned = is_pinned;
    }

    pub fn source(&self) -> Option<BrokerId> {
        self.source
    }

    pub fn set_source(&mut self, source: Option<BrokerId>) {
        self.source = source;
    }

    /// The target would not get what the store has just been given, or a user wants the store to stay.
    pub fn cancel_outbound(&mut self) {
        self.outbound = None;
    }

    pub fn is_busy(&self) -> bool {
        !self.inbound.is_empty() || !self.catching_up.is_empty()
    }

    pub fn next_inbound(&mut self) -> Option<InboundMigration> {
        self.inbound.pop_front()
    }
}

impl Store {
    pub fn outbound(&self) -> Option<OutboundMigration> {
        self.migration.outbound
    }

    /// Whether it counts against the manager's capacity, and the manager may give it up.
    pub fn is_managed(&self) -> bool {
        !self.migration.is_pinned && self.groups == 0 && self.migration.outbound.is_none()
    }

    /// Whether it has once fetched all that it could.
    pub fn is_filled(&self) -> bool {
        self.row.is_filled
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
            awaited: Vec::new(),
            standing: context.now.moment.since(self.created),
        }
    }
}

impl Stores {
    pub fn set_outbound(&mut self, id: StoreId, outbound: Option<OutboundMigration>) {
        self.all.modify(id, |store| store.migration.outbound = outbound);
    }

    /// Has a store catch up with one that wants to migrate to it. `MigrationChecked` follows.
    pub fn begin_check(&mut self, id: StoreId, migration: InboundMigration) {
        let Some(store) = self.all.get_mut(&id) else { return };
        store.migration.inbound.push_back(migration);
        store.backfill.make_due();
    }
}

impl StoresMut<'_> {
    /// Adds a manager's copy of the store at `source`.
    pub fn add_copy(&mut self, spec: StoreSpec, source: BrokerId) -> Result<StoreId, String> {
        self.context.has_pending_work = true;
        let id = self.add(spec)?;
        self.stores.all.modify(id, |store| store.migration.source = Some(source));
        Ok(id)
    }

    /// Removes a manager's copy that cannot be fetched whole. A part of one would only take up room.
    pub(super) fn abandon_copy(&mut self, id: StoreId, cause: &str) {
        let Some(store) = self.stores.get(id) else { return };
        let (filter, cause) = (store.filter.text().into(), cause.into());
        self.context.raise(Event::CopyFailed { filter, cause });
        self.remove(id, None);
    }

    /// A migrating store has given its unplaced items and said what it holds, or else has failed to.
    pub(super) fn catch_up_with(
        &mut self,
        id: StoreId,
        migration: InboundMigration,
        other: Option<Holding>,
    ) {
        let Some(Holding { held, holes, .. }) = other else {
            return self.report_check(id, migration, false);
        };
        self.inherit(id, &held, &holes);
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        store.migration.catching_up.push((migration, held.of_origins(|_| true)));
    }

    pub(super) fn run_migrations(&mut self, id: StoreId) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        if let Some(source) = store.migration.source
            && !self
                .requests
                .advertisements()
                .offers(store.filter.text())
                .iter()
                .any(|offer| offer.broker == source)
        {
            return self.abandon_copy(id, "its source is out of reach");
        }
        if store.migration.catching_up.is_empty() || store.replication.is_busy() {
            return;
        }
        let (all, mut failed) = (std::mem::take(&mut store.migration.catching_up), Vec::new());
        for (migration, held) in all {
            match held.without(&store.row.received).without(&store.extent.evicted).is_empty() {
                true => store.ingest.next_commit().migrations.push(migration),
                false => failed.push(migration),
            }
        }
        failed.into_iter().for_each(|migration| self.report_check(id, migration, false));
    }

    pub(super) fn report_check(
        &mut self,
        store: StoreId,
        migration: InboundMigration,
        has_all_items: bool,
    ) {
        self.context.raise(Event::MigrationChecked { store, migration, has_all_items });
    }
}
