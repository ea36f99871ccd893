//! Group commit. One commit is in flight at a time, and the next takes all that has come meanwhile:
//! publishers' batches, stores' items and the sessions' checkpoint. So they share the cost of a sync.
//!
//! A commit that fails may have reached the disk all the same, and a restart would then deliver items
//! that were refused. So the next commit deletes them, and their publishers are refused only after it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use eddy_protocol::frame::ToClient;
use eddy_protocol::{Moment, Position};
use tracing::{error, info};

use super::gate::Passed;
use super::{Journal, JournalMut};
use crate::core::actions::Action;
use crate::core::disk::{Commit, Committed, Floor, JournalRow, StoreId};
use crate::core::events::{Accepted, Event};
use crate::core::ids::{ConnectionId, PositionRange, StoreWaiter};

/// After a failure, publications are refused for this long before the disk is tried again.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

struct InFlight {
    commit: Arc<Commit>,
    /// Who published each of the commit's journal rows.
    publishers: Vec<ConnectionId>,
    /// The clients that wait to hear that the stores which it removes are gone.
    waiters: Vec<StoreWaiter>,
}

#[derive(Default)]
pub struct GroupCommit {
    in_flight: Option<InFlight>,
    /// The stores to remove, each with any client that waits for that.
    removals: Vec<(StoreId, Option<StoreWaiter>)>,
    failed_removals: Vec<StoreId>,
    /// What a failed commit had for stores and sessions. It is tried again before anything new.
    retry: Option<Commit>,
    /// The publishers of the commit that has just failed, each with its batch's last sequence number.
    /// While there are any, the commit in flight is the one that deletes their batches.
    to_refuse: Vec<(ConnectionId, u64)>,
    /// The last sequence number that was refused on each connection. Its later batches must not claim the
    /// earlier ones, or subscribers would drop those as repeats if another broker accepts them.
    last_refused: BTreeMap<ConnectionId, u64>,
    /// The positions of failed commits. Every commit deletes them, until one succeeds.
    refused: Option<PositionRange>,
    /// Why the last commit failed, and when to try again.
    failure: Option<(String, Moment)>,
    /// The journal on disk has dropped its items up to here.
    saved_floor: Position,
}

impl GroupCommit {
    pub(super) fn starting_at(saved_floor: Position) -> Self {
        Self { saved_floor, ..Self::default() }
    }

    pub fn is_in_flight(&self) -> bool {
        self.in_flight.is_some()
    }

    /// Why the last commit failed, if it did.
    pub fn last_failure(&self) -> Option<&str> {
        self.failure.as_ref().map(|(cause, _)| cause.as_str())
    }

    /// Why stores cannot be written: the last commit failed, and a retry is due or in flight.
    pub fn store_write_failure(&self) -> Option<&str> {
        self.last_failure().filter(|_| self.retry.is_some() || self.is_in_flight())
    }

    /// Whether a publication has its positions, and is neither acknowledged nor refused.
    pub(super) fn has_publications(&self) -> bool {
        let is_writing = |in_flight: &InFlight| !in_flight.publishers.is_empty();
        self.in_flight.as_ref().is_some_and(is_writing) || !self.to_refuse.is_empty()
    }
}

impl Journal {
    /// Has the next commit delete a store. `waiter` is told once that is done.
    pub fn commit_removal(&mut self, store: StoreId, waiter: Option<StoreWaiter>) {
        self.commits.removals.push((store, waiter));
    }
}

impl JournalMut<'_> {
    /// Starts a removal or a retry if one is due, since those go first. Returns whether the way is
    /// clear for [`begin_commit`](Self::begin_commit) instead.
    pub fn prepare_commit(&mut self, has_store: impl Fn(StoreId) -> bool) -> bool {
        self.refuse_while_failing();
        let commits = &mut self.journal.commits;
        if commits.is_in_flight() {
            return false;
        }
        // Removals go alone and at once, since they may be what makes room for the rest.
        let removals = std::mem::take(&mut commits.removals);
        let removing = |removed_stores| Commit { removed_stores, ..Commit::default() };
        let commit = if !removals.is_empty() {
            removing(removals.iter().map(|&(store, _)| store).collect())
        } else if commits.failure.as_ref().is_some_and(|(_, at)| self.context.now.moment < *at) {
            return false;
        } else if !commits.failed_removals.is_empty() {
            removing(std::mem::take(&mut commits.failed_removals))
        } else if let Some(mut retry) = commits.retry.take() {
            retry.stores.retain(|write| has_store(write.id));
            retry
        } else {
            return true;
        };
        let waiters = removals.into_iter().filter_map(|(_, waiter)| waiter).collect();
        self.start(commit, Vec::new(), waiters);
        false
    }

    /// Commits the batches that wait at the accept gate, together with the others' changes.
    pub fn begin_commit(&mut self, others: Commit) {
        let (mut publishers, mut journal) = (Vec::new(), Vec::new());
        for mut submission in self.journal.gate.take_waiting() {
            if let Some(refused) = self.journal.commits.last_refused.get(&submission.publisher) {
                submission.first_on_connection = refused + 1;
            }
            let Accepted { publisher, header, items } =
                self.journal.number(self.context, submission);
            publishers.push(publisher);
            journal.push(JournalRow { header, accepted: self.context.now.wall, items });
        }
        self.journal.commits.last_refused.retain(|&from, _| self.transport.record(from).is_some());
        let (upto, accepted, items) = self.journal.ring.floor();
        let has_dropped = !journal.is_empty() && self.journal.commits.saved_floor < upto;
        let floor =
            has_dropped.then(|| Floor { upto, accepted: self.context.wall_at(accepted), items });
        let skipped = self.journal.skipped.take_changed();
        let commit = Commit { journal, floor, skipped, ..others };
        // After a failure even an empty commit is made, to find out whether the disk works again.
        if commit != Commit::default() || self.journal.commits.failure.is_some() {
            self.start(commit, publishers, Vec::new());
        }
    }

    fn start(&mut self, commit: Commit, publishers: Vec<ConnectionId>, waiters: Vec<StoreWaiter>) {
        let commit = Arc::new(Commit { refused: self.journal.commits.refused.clone(), ..commit });
        self.context.storage_actions.push_back(Action::Commit(commit.clone()).into());
        self.journal.commits.in_flight = Some(InFlight { commit, publishers, waiters });
    }

    /// A refusal covers all of a publisher's earlier batches, so it waits for any in flight.
    fn refuse_while_failing(&mut self) {
        let commits = &self.journal.commits;
        let Some((cause, retry_at)) = commits.failure.clone() else { return };
        let is_failing =
            self.context.now.moment < retry_at || commits.store_write_failure().is_some();
        if is_failing && !commits.has_publications() {
            for submission in self.journal.gate.take_waiting() {
                self.refuse_batch(submission.publisher, submission.last, &cause);
            }
        }
    }

    fn refuse_batch(&mut self, publisher: ConnectionId, upto: u64, cause: &str) {
        self.journal.commits.last_refused.insert(publisher, upto);
        self.pass(Passed::Refused { publisher, upto, reason: cause.into() });
    }

    /// Raises `Accepted` for each batch and `Committed` for each store, or else `CommitFailed`.
    pub fn finish_commit(&mut self, outcome: Result<Committed, String>) {
        let commits = &mut self.journal.commits;
        let Some(InFlight { commit, publishers, waiters }) = commits.in_flight.take() else {
            return;
        };
        commits.refused.take_if(|_| outcome.is_ok());
        if let Some((cause, _)) = commits.failure.clone().filter(|_| !commits.to_refuse.is_empty())
        {
            for (publisher, upto) in std::mem::take(&mut commits.to_refuse) {
                self.refuse_batch(publisher, upto, &cause);
            }
            return;
        }
        let outcome =
            outcome.map_err(|cause| format!("it cannot write to its data folder: {cause}"));
        for (client, number) in waiters {
            let error = outcome.as_ref().err().cloned();
            self.transport.send(client, ToClient::StoresChanged(number, error));
        }
        let written = match outcome {
            Ok(Committed(written)) => written,
            Err(cause) => return self.fail_commit(&commit, &publishers, cause),
        };
        // A removal can succeed on a full disk. The failure is over only once no retry waits.
        if commits.retry.is_none() && commits.failure.take().is_some() {
            info!("the data folder can be written again");
        }
        commits.saved_floor = commit.floor.map_or(commits.saved_floor, |floor| floor.upto);
        for (publisher, row) in publishers.into_iter().zip(&commit.journal) {
            let (header, items) = (row.header, row.items.clone());
            self.pass(Passed::Accepted(Accepted { publisher, header, items }));
        }
        for (store, written) in written {
            self.context.raise(Event::Committed(store, written));
        }
    }

    fn fail_commit(&mut self, commit: &Commit, publishers: &[ConnectionId], cause: String) {
        let commits = &mut self.journal.commits;
        if commits.last_failure() != Some(&cause) {
            error!("refusing publications, since {cause}");
        }
        commits.failure = Some((cause, self.context.now.moment + RETRY_PAUSE));
        commits.failed_removals.extend(&commit.removed_stores);
        let (stores, checkpoint) = (commit.stores.clone(), commit.checkpoint.clone());
        let retry =
            Commit { stores, checkpoint, skipped: commit.skipped.clone(), ..Commit::default() };
        if retry != Commit::default() {
            commits.retry = Some(retry);
        }
        if let (Some(first), Some(last)) = (commit.journal.first(), commit.journal.last()) {
            let after = commits.refused.take().map_or(first.header.upto.minus(1), |old| old.start);
            commits.refused = Some(after..last.header.upto);
            let lasts = commit.journal.iter().map(|row| row.header.last);
            commits.to_refuse = publishers.iter().copied().zip(lasts).collect();
            self.start(Commit::default(), Vec::new(), Vec::new());
        }
        self.context.raise(Event::CommitFailed);
    }
}
