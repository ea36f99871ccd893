//! What goes into a commit, and what a broker starts from when it has a data folder.

use crate::core::Core;
use crate::core::disk::{Commit, Recovered};
use crate::core::journal::JournalMut;

impl Core {
    /// Starts the next commit, if none is in flight and there is anything to write.
    pub(in crate::core) fn begin_commit(&mut self) {
        let can_begin = self.step(
            |Self { context, transport, overlay, subscriptions, journal, stores, .. }| {
                JournalMut { context, transport, overlay, subscriptions, journal }
                    .prepare_commit(|id| stores.get(id).is_some())
            },
        );
        if can_begin {
            let others = Commit {
                stores: self.stores.take_writes(&self.context, &self.journal),
                checkpoint: self.delivery_mut().take_checkpoint(),
                remembered: self.holders_mut().take_remembered(),
                bundles: self.carrying_mut().take_rows(),
                retractions: self.journal.retractions_mut().take_rows(&self.context),
                groups: self.groups.take_writes(&self.context),
                ..Commit::default()
            };
            self.journal_mut().begin_commit(others);
            self.stores.rest();
        }
    }

    /// Commits even what could otherwise wait, since the broker is stopping. Returns whether all that
    /// can be written has been.
    pub(in crate::core) fn save_everything(&mut self) -> bool {
        let commits = self.journal.commits();
        if !commits.is_in_flight() && commits.store_write_failure().is_none() {
            self.stores.save_coverage();
            self.delivery.checkpoint_now(self.context.now.moment);
            self.begin_commit();
        }
        !self.journal.commits().is_in_flight()
    }

    /// Restores the remembered brokers, the journal, the stores, the detached sessions, the bundles, the files,
    /// the retractions and the groups.
    pub(in crate::core) fn restore(&mut self, recovered: Recovered) {
        let Recovered {
            floor,
            journal,
            skipped,
            stores,
            checkpoint,
            remembered,
            bundles,
            files,
            retractions,
            groups,
            ..
        } = recovered;
        self.files.restore(files);
        self.journal.retractions_mut().restore(&self.context, retractions);
        self.holders.restore(&self.context, &self.overlay, remembered);
        let has_accepted_items = self.journal.restore(&self.context, floor, journal, skipped);
        if has_accepted_items {
            self.become_origin();
        }
        stores.into_iter().for_each(|(id, row, extent)| self.stores_mut().restore(id, row, extent));
        self.delivery_mut().restore_sessions(checkpoint);
        self.carrying_mut().restore(bundles);
        self.groups_mut().restore(groups);
    }
}
