//! Writing groups to the data folder along with the broker's other writes, and confirming members' reports once that is done.
//! Without a data folder the same steps are taken at once.

use std::collections::BTreeSet;

use eddy_protocol::frame::groups::{Stamp, ToMember, Update};

use super::group::Group;
use super::jobs::Jobs;
use super::{Groups, GroupsMut, MemberId, send_to_member};
use crate::core::context::Context;
use crate::core::disk::{GroupRow, GroupWrite, StoreId};
use crate::core::stores::StoresMut;
use crate::core::subscriptions::parse_peer_filter;

#[derive(Default)]
pub struct Saving {
    in_flight: Option<Save>,
    /// Whether the group's start has changed since the last save began.
    has_new_start: bool,
}

/// What one commit saves of a group.
struct Save {
    /// For each member: the stamp of its last report, and how many jobs its unconfirmed reports have finished.
    reports: Vec<(MemberId, Stamp, usize)>,
    failed: BTreeSet<u64>,
    has_new_start: bool,
}

impl Saving {
    pub fn note_new_start(&mut self) {
        self.has_new_start = true;
    }

    pub fn has_saved_start(&self) -> bool {
        !self.has_new_start && self.in_flight.as_ref().is_none_or(|save| !save.has_new_start)
    }
}

impl Group {
    /// Begins a save if anything has changed, and returns whether it has.
    pub fn begin_save(&mut self) -> bool {
        if self.planned_start.is_some() {
            return false;
        }
        let has_changed = std::mem::take(&mut self.jobs.has_changed);
        if !has_changed && self.jobs.unsaved_failed.is_empty() {
            return false;
        }
        let unconfirmed =
            self.members.iter().filter(|(_, member)| member.confirmed < member.reports);
        let reports = unconfirmed.map(|(&id, member)| {
            (id, Stamp { serial: member.reports, ..member.stamp }, member.unconfirmed_jobs)
        });
        let (failed, has_new_start) = (
            std::mem::take(&mut self.jobs.unsaved_failed),
            std::mem::take(&mut self.saving.has_new_start),
        );
        self.saving.in_flight = Some(Save { reports: reports.collect(), failed, has_new_start });
        true
    }

    pub fn finish_save(&mut self, has_succeeded: bool, base: &mut StoresMut<'_>) {
        let Some(Save { reports, failed, has_new_start }) = self.saving.in_flight.take() else {
            return;
        };
        if !has_succeeded {
            self.jobs.unsaved_failed.extend(failed);
            self.jobs.has_changed = true;
            self.saving.has_new_start |= has_new_start;
            return;
        }
        if !std::mem::replace(&mut self.is_started, true) {
            self.members
                .iter()
                .for_each(|(&id, member)| send_to_member(base, id, ToMember::Joined(member.stamp)));
        }
        for (id, stamp, jobs) in reports {
            let Some(member) =
                self.members.get_mut(&id).filter(|member| member.stamp.join == stamp.join)
            else {
                continue;
            };
            member.unconfirmed_jobs = member.unconfirmed_jobs.saturating_sub(jobs);
            member.confirmed =
                if member.unconfirmed_jobs == 0 { member.reports } else { stamp.serial };
            member.send(id, Update::Confirmed(member.confirmed), base);
        }
    }

    fn write(&self) -> GroupWrite {
        let (open, failures) = self.jobs.save();
        let changed = self.saving.in_flight.iter().flat_map(|save| &save.failed);
        let failed =
            changed.map(|&number| (number, self.jobs.failed_item(number).cloned())).collect();
        GroupWrite {
            id: self.id,
            row: Some(GroupRow { open, failures, ..self.row.clone() }),
            failed,
        }
    }
}

impl Groups {
    /// The groups' part of the next commit.
    pub fn take_writes(&mut self, context: &Context) -> Vec<GroupWrite> {
        self.deleting = std::mem::take(&mut self.removed);
        let changed = self.own.values_mut().filter_map(|group| {
            (context.is_durable() && group.begin_save()).then(|| group.write())
        });
        self.deleting
            .iter()
            .map(|&id| GroupWrite { id, row: None, failed: Vec::new() })
            .chain(changed)
            .collect()
    }
}

impl GroupsMut<'_> {
    /// A commit is over. If it failed, its part is tried again in the next.
    pub fn finish_commit(&mut self, has_succeeded: bool) {
        let deleting = std::mem::take(&mut self.groups.deleting);
        self.groups.removed.extend(deleting.into_iter().filter(|_| !has_succeeded));
        self.groups
            .own
            .values_mut()
            .for_each(|group| group.finish_save(has_succeeded, &mut self.base));
    }

    /// Takes up the groups of an earlier run. The jobs that were in flight are read again, and given out first.
    pub fn restore(&mut self, saved: Vec<GroupWrite>) {
        for GroupWrite { id, row, failed } in saved {
            let row = row.filter(|row| self.base.stores.get(StoreId(row.store)).is_some());
            let Some((filter, row)) =
                row.and_then(|row| Some((parse_peer_filter(&row.filter).ok()?, row)))
            else {
                self.groups.removed.push(id);
                continue;
            };
            let jobs = Jobs::restore(&row.open, &row.failures, failed);
            let mut group = Group::new(
                id,
                GroupRow { open: Default::default(), failures: Vec::new(), ..row },
                filter,
                &mut self.base,
            );
            (group.jobs, group.is_started) = (jobs, true);
            self.groups.own.insert(group.row.name.clone(), group);
        }
        if !self.groups.own.is_empty() {
            self.announce(0);
        }
    }
}
