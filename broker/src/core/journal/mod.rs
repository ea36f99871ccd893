//! Items by their origin: those that this broker accepts, and how far other origins' have come.
//!
//! An *origin* is a broker that has accepted items from its publishers. It numbers them with
//! *positions*, and keeps the latest in its journal, from which others repair what they miss.

mod announce;
mod commit;
mod continuity;
mod copies;
mod gate;
mod origins;
mod retracted;
mod ring;
mod skipped;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use eddy_protocol::status::JournalStatus;
use eddy_protocol::{Batch, BatchHeader, BrokerId, Moment, Position};

use self::announce::Announcement;
pub use self::commit::GroupCommit;
pub use self::copies::{Copies, JournalCopy};
use self::copies::{CopyLists, Sender};
use self::gate::AcceptGate;
pub use self::origins::{Origin, Origins};
use self::retracted::RetractionTable;
use self::ring::Ring;
use self::skipped::SkippedRanges;
pub use self::skipped::{LAST_HEARD, is_doubtful, loss_of};
use super::context::Context;
use super::disk::{Floor, JournalRow, Skipped, Usage};
use super::events::Accepted;
use super::ids::ConnectionId;
use super::overlay::Overlay;
use super::subscriptions::Subscriptions;
use super::transport::Transport;

/// A publisher's batch that has been checked, and has no positions yet.
pub struct Submission {
    pub publisher: ConnectionId,
    /// The first sequence number that was published on the connection.
    pub first_on_connection: u64,
    /// The sequence numbers of the batch's first and last items, refused ones included.
    pub first: u64,
    pub last: u64,
    pub resent: bool,
    /// Those of its items that were not refused.
    pub items: Batch,
}

pub struct Journal {
    ring: Ring,
    skipped: SkippedRanges,
    announcement: Announcement,
    gate: Box<dyn AcceptGate>,
    /// With `journal.copies = 2`, what sends this journal to a neighbour.
    sender: Option<Sender>,
    copies: Copies,
    copy_lists: CopyLists,
    commits: GroupCommit,
    /// The last position that was given to an item. Those of a failed commit are not used again.
    numbered: Position,
    items_accepted: u64,
    origins: Origins,
    retractions: RetractionTable,
    /// While this broker is stopping: the brokers that need no more repairs from it.
    released_by: BTreeSet<BrokerId>,
}

/// The journal, with the subsystems that it uses.
pub struct JournalMut<'a> {
    pub journal: &'a mut Journal,
    pub context: &'a mut Context,
    pub transport: &'a mut Transport,
    pub overlay: &'a mut Overlay,
    pub subscriptions: &'a mut Subscriptions,
}

impl Journal {
    pub fn new(context: &Context) -> Self {
        Self {
            ring: Ring::new(context.settings.journal.size_bytes),
            skipped: SkippedRanges::default(),
            announcement: Announcement::NotBegun,
            gate: gate::policy(context),
            sender: (context.settings.journal.copies > 1).then(Sender::default),
            copies: Copies::default(),
            copy_lists: CopyLists::new(),
            commits: GroupCommit::default(),
            numbered: context.run_start,
            items_accepted: 0,
            origins: Origins::starting_at(context.run_start.0),
            retractions: RetractionTable::default(),
            released_by: BTreeSet::new(),
        }
    }

    /// Refills the journal from the data folder, and says whether this broker may ever have accepted items.
    pub fn restore(
        &mut self,
        context: &Context,
        floor: Floor,
        rows: Vec<JournalRow>,
        skipped: Vec<Skipped>,
    ) -> bool {
        // A backup may be from before the first item.
        let has_lost = skipped.iter().any(|one| one.usage == Usage::Lost);
        let has_accepted = floor.upto > Position::START || !rows.is_empty() || has_lost;
        // The wall clock may have been set back, and the journal's times must never fall.
        let mut accepted = context.moment_at(floor.accepted).min(context.now.moment);
        self.ring.restore_floor(floor.upto, accepted, floor.items);
        for row in rows {
            accepted = context.moment_at(row.accepted).clamp(accepted, context.now.moment);
            self.ring.append(row.header, &row.items, accepted);
        }
        self.ring.skip_to(context.run_start);
        self.skipped = SkippedRanges::restore(context, skipped);
        self.skipped.first_used = if has_accepted { Position::START } else { context.run_start };
        self.commits = GroupCommit::starting_at(floor.upto);
        has_accepted
    }

    /// Takes a publisher's batch, and returns it if it may be accepted at once. Otherwise it waits
    /// for the announcement or at the accept gate, and comes back as an `Accepted` event.
    pub fn submit(&mut self, context: &Context, submission: Submission) -> Option<Accepted> {
        if let Announcement::UnderWay(waiting) = &mut self.announcement {
            waiting.push(submission);
            return None;
        }
        if let Some(sender) = &mut self.sender {
            sender.gate.push_entry(submission);
            return None;
        }
        let passed = self.gate.offer(submission)?;
        Some(self.number(context, passed))
    }

    fn number(&mut self, context: &Context, submission: Submission) -> Accepted {
        let Submission { publisher, first_on_connection, first, last, resent, items } = submission;
        self.numbered = self.numbered.plus(last - first + 1);
        let (origin, upto) = (context.id, self.numbered);
        let header = BatchHeader { origin, upto, last, stint: first_on_connection, resent };
        Accepted { publisher, header, items }
    }

    pub fn append(&mut self, header: BatchHeader, items: &Batch, now: Moment) {
        self.ring.append(header, items, now);
        self.items_accepted += items.len() as u64;
    }

    /// Drops the batches that wait at the accept gate. Their publishers send them again elsewhere.
    pub fn stop(&mut self) {
        self.gate.take_waiting();
        self.sender.iter_mut().for_each(|sender| sender.gate.clear_entry());
    }

    pub fn connection_closed(&mut self, connection: ConnectionId) {
        if let Announcement::UnderWay(waiting) = &mut self.announcement {
            waiting.retain(|submission| submission.publisher != connection);
        }
        self.sender.iter_mut().for_each(|sender| sender.connection_closed(connection));
        self.copies.connection_closed(connection);
    }

    /// Whether a publisher must get no credit for now, since the accept gate has no room for more.
    #[inline]
    pub fn holds_back(&self, publisher: ConnectionId) -> bool {
        self.sender.as_ref().is_some_and(|sender| sender.gate.has_entering(publisher))
    }

    /// As `Ring::read`, and then the batches that wait for a neighbour's acknowledgement. A session
    /// may have heard of those from that neighbour, while this broker was out of reach.
    pub fn read(
        &self,
        after: Position,
        not_before: Moment,
    ) -> impl Iterator<Item = (BatchHeader, Moment, Batch)> {
        let exiting = self.sender.iter().flat_map(move |sender| sender.gate.exiting_after(after));
        let exiting = exiting.map(|(batch, came)| (batch.header, came, batch.items.clone()));
        self.ring.read(after, not_before).chain(exiting)
    }

    /// The copies that this broker keeps of its neighbours' journals.
    pub fn copies(&self) -> &Copies {
        &self.copies
    }

    /// Whether those have changed, in a way that a statement would show, since the last call.
    pub fn take_copy_news(&mut self) -> bool {
        self.copies.take_news()
    }

    /// The items that this broker has accepted, as far as it still has them.
    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    /// The furthest that this broker knows each origin's items to go.
    pub fn positions(&self, context: &Context) -> impl Iterator<Item = (BrokerId, Position)> {
        let own = context.id;
        self.origins.iter().map(move |(id, origin)| {
            (id, if id == own { self.ring.upto() } else { origin.seen_upto() })
        })
    }

    pub fn commits(&self) -> &GroupCommit {
        &self.commits
    }

    pub fn origins(&self) -> &Origins {
        &self.origins
    }

    pub fn origins_mut(&mut self) -> &mut Origins {
        &mut self.origins
    }

    /// Whether the broker takes items: it is not stopping, and its last commit did not fail.
    pub fn is_accepting(&self, context: &Context) -> bool {
        !context.is_stopping() && self.commits.last_failure().is_none()
    }

    pub fn items_accepted(&self) -> u64 {
        self.items_accepted
    }

    pub fn status(&self) -> JournalStatus {
        JournalStatus { items: self.ring.items(), bytes: self.ring.bytes() }
    }
}
