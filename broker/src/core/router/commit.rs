//! Group commit. With a data folder a publication is forwarded and acknowledged only once it is on
//! disk, so nobody ever sees an item that a crash could take back.

use std::sync::Arc;
use std::time::Duration;

use eddy_protocol::frame::{Request, ToClient};
use tracing::{error, info};

use crate::core::commits::Flight;
use crate::core::disk::{Commit, Committed, Floor, JournalRow, StoreId, Written};
use crate::core::stores::Promises;
use crate::core::{Action, Core};

/// After a failure, publications are refused for this long before the disk is tried again.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

impl Core {
    /// Starts the next commit, if none is under way and there is anything to write.
    pub(super) fn begin_commit(&mut self) {
        if !self.commits.has_publications() {
            self.refuse_while_failing();
        }
        if self.commits.flight.is_some() {
            return;
        }
        // Removals go alone and at once, since they may be what makes room for the rest.
        let removals = std::mem::take(&mut self.commits.removals);
        let removed_stores: Vec<_> = removals.iter().map(|&(id, ..)| id).collect();
        let mut publishers = Vec::new();
        let commit = if !removals.is_empty() {
            Commit { removed_stores, ..Commit::default() }
        } else if self.commits.failure.as_ref().is_some_and(|(_, retry)| self.now.moment < *retry) {
            return;
        } else if !self.commits.failed_removals.is_empty() {
            Commit {
                removed_stores: std::mem::take(&mut self.commits.failed_removals),
                ..Commit::default()
            }
        } else if let Some(mut carried) = self.commits.carried.take() {
            carried.stores.retain(|write| self.stores.all.contains_key(&write.id));
            carried
        } else {
            let submissions = std::mem::take(&mut self.commits.submissions);
            publishers.extend(submissions.iter().map(|submission| submission.from));
            let journal = submissions.into_iter().map(|submission| {
                let (lot, items) = self.number(submission);
                JournalRow { lot, accepted: self.now.wall, items }
            });
            let journal = journal.collect();
            let commit = self.gather(journal);
            // After a failure even an empty one is made, to see whether the trouble is over.
            if commit == Commit::default() && self.commits.failure.is_none() {
                return;
            }
            commit
        };
        let commit = Arc::new(commit);
        self.storage_actions.push_back(Action::Commit(commit.clone()));
        self.commits.flight = Some(Flight { commit, publishers, removals });
    }

    fn gather(&mut self, journal: Vec<JournalRow>) -> Commit {
        let (upto, accepted, items) = self.journal.floor();
        let has_dropped = !journal.is_empty() && self.commits.saved_floor < upto;
        let floor = has_dropped.then(|| Floor { upto, accepted: self.wall_at(accepted), items });
        let stores = self.stores.all.iter_mut();
        let stores = stores
            .filter_map(|(&id, store)| store.take_write(id, &self.settings, self.now))
            .collect();
        Commit {
            journal,
            floor,
            stores,
            removed_stores: Vec::new(),
            checkpoint: self.take_checkpoint(),
        }
    }

    fn refuse_while_failing(&mut self) {
        let Some((cause, retry)) = self.commits.failure.clone() else { return };
        if self.now.moment < retry || self.commits.fault().is_some() {
            for submission in std::mem::take(&mut self.commits.submissions) {
                self.refuse_batch(submission.from, submission.last, &cause);
            }
        }
    }

    fn refuse_batch(&mut self, publisher: crate::core::ConnectionId, upto: u64, cause: &str) {
        self.connections.send(publisher, ToClient::RefusedAll { upto, reason: cause.into() });
        self.connections.grant_credit(publisher);
    }

    pub(in crate::core) fn finish_commit(&mut self, outcome: Result<Committed, String>) {
        let Some(Flight { commit, publishers, removals }) = self.commits.flight.take() else {
            return;
        };
        let cause = outcome
            .as_ref()
            .err()
            .map(|cause| format!("it cannot write to its data folder: {cause}"));
        for (client, number) in removals.iter().filter_map(|&(_, client)| client) {
            self.connections.send(client, ToClient::StoresChanged(number, cause.clone()));
        }
        let (Ok(Committed(written)), None) = (outcome, &cause) else {
            return self.fail_commit(&commit, &publishers, cause.unwrap_or_default());
        };
        // A carried commit is the proof that the trouble is over, if there is one.
        if self.commits.carried.is_none() && self.commits.failure.take().is_some() {
            info!("the data folder can be written again");
        }
        self.commits.saved_floor =
            commit.floor.map_or(self.commits.saved_floor, |floor| floor.upto);
        for (from, row) in publishers.into_iter().zip(&commit.journal) {
            self.accept_items(from, row.lot, row.items.clone());
        }
        for (id, Written { extent, falls_short }) in written {
            if let Some(store) = self.stores.all.get_mut(&id) {
                store.extent = extent;
                store.shortfalls += u64::from(falls_short);
            }
            self.keep_promises(id);
        }
    }

    fn fail_commit(
        &mut self,
        commit: &Commit,
        publishers: &[crate::core::ConnectionId],
        cause: String,
    ) {
        for (&from, row) in publishers.iter().zip(&commit.journal) {
            self.refuse_batch(from, row.lot.last, &cause);
        }
        if self.commits.failure.as_ref().is_none_or(|(known, _)| *known != cause) {
            error!("refusing publications, since {cause}");
        }
        self.commits.failure = Some((cause, self.now.moment + RETRY_PAUSE));
        self.commits.failed_removals.extend(&commit.removed_stores);
        let rest = Commit {
            journal: Vec::new(),
            floor: None,
            removed_stores: Vec::new(),
            ..commit.clone()
        };
        if rest != Commit::default() {
            self.commits.carried = Some(rest);
        }
        for store in self.stores.all.values_mut() {
            let waiting = store.committing.iter_mut().chain([&mut store.next]);
            let requests = waiting.flat_map(|promises| promises.hunts.drain(..)).collect();
            store.hunt_unwritten(requests, self.commits.stuck());
        }
    }

    fn keep_promises(&mut self, id: StoreId) {
        let Some(store) = self.stores.all.get_mut(&id) else { return };
        let Some(Promises { credit, fill_credit, cursors, hunts, sponsors, legacies }) =
            store.committing.take()
        else {
            return;
        };
        store.ready.extend(hunts);
        for (client, number) in sponsors {
            self.connections.send(client, ToClient::StoresChanged(number, None));
        }
        let (connection, record) = (store.connection, store.record);
        self.connections.receive_credit(connection, credit, self.now.moment);
        self.receive_cursors(record, &cursors);
        for (request, bytes) in fill_credit {
            let credit = Request::Credit(request, bytes);
            self.dispatch_request(connection, true, credit).expect("credit is always in order");
        }
        legacies.into_iter().for_each(|legacy| self.answer_bequest(id, legacy, true));
    }

    /// Whether a stopping broker has written all that it can.
    pub(super) fn is_saved(&mut self) -> bool {
        if self.commits.flight.is_none() && self.commits.fault().is_none() {
            let unsaved = self.stores.all.values_mut().filter(|store| store.has_unsaved_cursors());
            unsaved.for_each(|store| store.is_dirty = true);
            self.commits.checkpoint_at = self.now.moment;
            self.begin_commit();
        }
        self.commits.flight.is_none()
    }
}
