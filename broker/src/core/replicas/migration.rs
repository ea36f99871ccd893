//! Giving up a copy without ever losing the last one.
//!
//! The manager asks another broker with a store of the same filter, the *target*, to fetch all that its
//! own holds and the target lacks. It deletes its own only once the target has every item, and has said so.
//!
//! At least one copy always remains, without any clock or common view. A store that is migrating refuses
//! to be a target, and an answer counts only for the migration that asked for it. Take the last store to
//! accept a migration. It was not migrating when it did, so to leave it would need a still later acceptance.

use eddy_protocol::BrokerId;
use eddy_protocol::frame::{Message, Migration, RetentionLimits};
use rand::RngExt;
use tracing::info;

use super::ReplicasMut;
use crate::core::disk::StoreId;
use crate::core::events::InboundMigration;
use crate::core::stores::{OutboundMigration, Store};

impl ReplicasMut<'_> {
    /// Whether a store has all that it can get, and is going to stay.
    fn is_stable(&self, store: &Store) -> bool {
        !store.is_filling() && store.outbound().is_none() && self.journal.is_accepting(self.context)
    }

    /// A store does not fetch again what it has evicted. So it can replace another only if it has
    /// evicted nothing that the other's limits would keep.
    fn can_replace(&self, store: &Store, limits: RetentionLimits) -> bool {
        let is_staying = store.outbound().is_none() && self.journal.is_accepting(self.context);
        is_staying && store.is_filled() && store.replica(self.context).depth.covers(limits)
    }

    /// The target for a store, if it is fit to go: the nearest copy that could replace it, or after each
    /// failure the next.
    pub(super) fn target_for(&self, id: StoreId) -> Option<BrokerId> {
        let own = self.stores.get(id).filter(|store| self.is_stable(store))?.replica(self.context);
        let able =
            self.other_copies(own.filter).filter(|(_, other)| other.depth.covers(own.keeping));
        let targets = Vec::from_iter(able.map(|(broker, _)| broker));
        let failures = self.replicas.backoff.failures(own.filter) as usize;
        Some(targets[failures.checked_rem(targets.len())?])
    }

    /// Asks the target. From here on the store is advertised as a last resort.
    pub(super) fn begin_migration(&mut self, id: StoreId) {
        let Some((target, store)) = self.target_for(id).zip(self.stores.get(id)) else { return };
        let (serial, replica) = (self.context.random.random(), store.replica(self.context));
        let (last_read, is_accepted) = (self.context.now.moment, false);
        self.stores
            .set_outbound(id, Some(OutboundMigration { target, serial, last_read, is_accepted }));
        self.unicast(target, Message::Bequest(Box::new(Migration { serial, replica })));
        self.context.has_pending_work = true;
    }

    /// At the target: starts to catch up with the other store, or refuses.
    pub fn receive_migration(&mut self, from: BrokerId, Migration { serial, replica }: Migration) {
        let migration = InboundMigration { from, serial, limits: replica.keeping };
        let own = self.stores.iter().find(|(_, store)| store.digest() == replica.filter);
        let own =
            own.filter(|(_, store)| self.can_replace(store, migration.limits)).map(|(id, _)| id);
        match own {
            Some(id) => self.stores.begin_check(id, migration),
            None => self.unicast(from, Message::Inherited(serial, false)),
        }
        self.context.has_pending_work = true;
    }

    /// At the target: answers, now that it has caught up or has failed to.
    pub fn answer_migration(
        &mut self,
        id: StoreId,
        migration: InboundMigration,
        has_all_items: bool,
    ) {
        let Some(store) = self.stores.get(id) else { return };
        let is_accepted = has_all_items && self.can_replace(store, migration.limits);
        self.unicast(migration.from, Message::Inherited(migration.serial, is_accepted));
    }

    pub fn receive_migration_answer(&mut self, target: BrokerId, serial: u64, is_accepted: bool) {
        let is_asked =
            |(_, one): &(_, OutboundMigration)| (one.target, one.serial) == (target, serial);
        let Some((id, migration)) = self.outbound().into_iter().find(is_asked) else { return };
        if is_accepted {
            self.stores.set_outbound(id, Some(OutboundMigration { is_accepted, ..migration }));
        } else {
            let name = self.overlay.name_of(target);
            self.cancel(id, &format!("the copy at {name:?} is busy, or lacks some of its items"));
        }
    }

    /// Deletes each store whose migration was accepted, once it has answered its last requests, and
    /// cancels the migrations that have stalled.
    pub(super) fn finish_migrations(&mut self) {
        let now = self.context.now.moment;
        let timeout = self.context.settings.overlay.link_timeout.saturating_mul(2);
        for (id, migration) in self.outbound() {
            let Some(store) = self.stores.get(id) else { continue };
            if !self
                .requests
                .advertisements()
                .ready(store.digest())
                .any(|at| at == migration.target)
            {
                self.cancel(id, "the other copy has gone");
            } else if self.ready_elsewhere(store.digest()).count()
                < self.context.settings.manager.copies
            {
                self.cancel(id, "fewer than manager.copies would remain");
            } else if migration.is_accepted {
                if !self.requests.has_branches_on(store.queue()) {
                    info!(filter = store.filter().text(), "the manager has handed a copy over");
                    self.replicas.backoff.note_success(store.digest());
                    self.stores_mut().remove(id, None);
                    self.replicas.dropped += 1;
                }
            } else if store.is_read_by_store(now) {
                self.stores
                    .set_outbound(id, Some(OutboundMigration { last_read: now, ..migration }));
            } else if now.since(migration.last_read) > timeout {
                self.cancel(id, "the other copy's broker did not answer");
            }
        }
    }

    fn outbound(&self) -> Vec<(StoreId, OutboundMigration)> {
        self.stores.iter().filter_map(|(id, store)| Some((id, store.outbound()?))).collect()
    }

    fn cancel(&mut self, id: StoreId, cause: &str) {
        let Some(store) = self.stores.get(id) else { return };
        self.replicas.note_failure(
            store.filter().text(),
            "give up",
            cause,
            self.context.now.moment,
        );
        self.stores.set_outbound(id, None);
        self.context.has_pending_work = true;
    }
}
