//! A group's cursor: where it starts in its store, reading jobs from there, and noticing what the store has lost.

use std::time::Duration;

use eddy_protocol::frame::groups::GroupStart;
use eddy_protocol::{Moment, Timestamp};
use tracing::warn;

use super::GroupsMut;
use super::group::Group;
use crate::core::actions::Action;
use crate::core::disk::{Found, JobRead, JobStart, JobsFound, Outcome, Task};
use crate::core::stores::StoresMut;

/// A group reads on while it has fewer jobs ready than this.
const READ_AHEAD: usize = 2048;

/// The pause after a read that has failed.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Two homes' starts count as the same if they are this close, since a start is sent as an age, and takes time to arrive.
const SAME_START: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Reading {
    is_under_way: bool,
    /// Rises whenever a read that is under way would find the wrong jobs.
    revision: u64,
    not_before: Option<Moment>,
}

impl Group {
    /// Fixes a new group's start, once its store gets every item from now on.
    pub fn start_if_ready(&mut self, base: &StoresMut<'_>) {
        let store = base
            .stores
            .get(self.store())
            .filter(|store| store.is_live() && self.gives_way_to.is_none());
        let Some((store, GroupStart { age, since })) =
            store.and_then(|store| Some((store, self.planned_start.take()?)))
        else {
            return;
        };
        self.row.start = JobStart {
            accepted: base.context.now.wall - age.unwrap_or_default(),
            published: since,
            unplaced_from: if age.is_some() { 0 } else { store.end() },
        };
        self.row.next = if age.is_none() && since.is_none() { store.end() } else { 0 };
        (self.row.store_losses, self.jobs.has_changed) = (store.losses(), true);
    }

    /// Moves the group's start back to another home's, if that is earlier, and then reads the store from its beginning.
    /// Returns whether that is in place and saved.
    pub fn widen_start(&mut self, other: GroupStart, now: Timestamp) -> bool {
        let (own, accepted) = (self.row.start, now - other.age.unwrap_or_default());
        let published = own.published.into_iter().chain(other.since).min();
        if self.is_started && (accepted + SAME_START < own.accepted || published != own.published) {
            self.row.start =
                JobStart { accepted: accepted.min(own.accepted), published, unplaced_from: 0 };
            (self.row.next, self.jobs.has_changed) = (0, true);
            self.reading.revision += 1;
            self.saving.note_new_start();
        }
        self.is_started && self.saving.has_saved_start()
    }

    pub fn read_if_due(&mut self, base: &mut StoresMut<'_>) {
        let is_due = self.is_started
            && !self.reading.is_under_way
            && self.reading.not_before <= Some(base.context.now.moment);
        let Some(store) = base
            .stores
            .get(self.store())
            .filter(|_| is_due && self.jobs.ready_count() < READ_AHEAD && self.jobs.has_room())
        else {
            return;
        };
        let again = Vec::from_iter(self.jobs.unread().take(READ_AHEAD));
        if !again.is_empty() || self.row.next < store.end() {
            let (asker, scan) = (
                (self.id, self.reading.revision),
                store.scan(self.filter.clone(), &base.context.settings),
            );
            let task = Task::Jobs(JobRead {
                asker,
                scan,
                start: self.row.start,
                again,
                next: self.row.next,
            });
            let search = store.search(self.store(), task, base.context, base.journal);
            base.context.storage_actions.push_back(Action::Search(search).into());
            self.reading.is_under_way = true;
        }
    }

    fn take_jobs(
        &mut self,
        read: &JobRead,
        JobsFound { jobs, again, next, dropped_below }: JobsFound,
    ) {
        // A job that has been acknowledged meanwhile must not come back.
        for (number, content) in jobs {
            if number >= read.next || self.jobs.get(number).is_some() {
                self.jobs.load(number, content);
            }
        }
        let gone = read.again[..again]
            .iter()
            .filter(|&&number| self.jobs.drop_unread(number))
            .fold(read.next, |lowest, &number| lowest.min(number));
        if std::mem::replace(&mut self.row.store_losses.0, dropped_below).max(gone) < dropped_below
        {
            self.note_gap("its store has evicted items before they were given out; raise the store's limits, or add members");
        }
        self.row.next = next;
    }

    /// Notices a gap of the store's own, and a clock that has been set back to before the group's start.
    pub fn review_store(&mut self, base: &StoresMut<'_>) {
        let Some(store) = base.stores.get(self.store()).filter(|_| self.is_started) else { return };
        if std::mem::replace(&mut self.row.store_losses.1, store.losses().1) < store.losses().1 {
            self.note_gap("its store has had a gap, for which its home's log has the reason");
        }
        if base.context.now.wall < self.row.start.accepted {
            (self.row.start.accepted, self.jobs.has_changed) = (Timestamp::default(), true);
        }
    }

    fn note_gap(&mut self, reason: &str) {
        self.row.gaps += 1;
        if self.row.gaps.is_power_of_two() {
            warn!(
                group = self.row.name,
                so_far = self.row.gaps,
                "a group may lack jobs, since {reason}"
            );
        }
        (self.row.untold_gap, self.jobs.has_changed) = (Some(reason.into()), true);
    }
}

impl GroupsMut<'_> {
    pub fn finish_read(&mut self, read: &JobRead, found: Result<Found, String>) {
        let Some(group) = self.groups.own.values_mut().find(|group| group.id == read.asker.0)
        else {
            return;
        };
        group.reading.is_under_way = false;
        match found {
            _ if read.asker.1 != group.reading.revision => {}
            Ok(Found(Outcome::Jobs(found))) => group.take_jobs(read, found),
            failure => {
                warn!(group = group.row.name, cause = failure.err(), "cannot read a group's store");
                group.reading.not_before = Some(self.base.context.now.moment + RETRY_PAUSE);
            }
        }
    }

    /// Drops the jobs whose items have been retracted, whether they wait, are leased or have failed.
    pub fn drop_retracted(&mut self) {
        for group in self.groups.own.values_mut() {
            let (retractions, context) =
                (self.base.journal.retractions().set(), &*self.base.context);
            let retracted = group.jobs.matching(|job| {
                job.item.first().is_some_and(|item| {
                    retractions.removes(&item, None, context.moment_at(job.accepted))
                })
            });
            retracted.into_iter().for_each(|number| _ = group.finish(number, None, &mut self.base));
            group.reading.revision += 1;
        }
    }
}
