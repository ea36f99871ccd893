//! One group at its home: its members, and the leases of their jobs.
//!
//! A member may be sent jobs well before its app gets to them. So only its oldest job's lease is running: that counts from
//! when the job became the oldest, or was last extended. Likewise, when a member is lost only its oldest job counts as
//! having failed.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::groups::{GroupStart, Join, Report, Stamp, ToMember, Update};
use eddy_protocol::status::GroupStatus;
use eddy_protocol::{BatchBuilder, BrokerId, Moment};
use rand::RngExt;
use tracing::warn;

use super::jobs::Jobs;
use super::reading::Reading;
use super::saving::Saving;
use super::{MemberId, send_to_member};
use crate::core::context::Context;
use crate::core::disk::{GroupRow, StoreId};
use crate::core::stores::{Stores, StoresMut};
use crate::core::transport::Lane;

/// A member gets no further job while it has this much, whatever its limit on their number.
const MEMBER_BYTES: usize = 4 << 20;

pub struct Member {
    /// What the home puts on its frames to this member. The serial in it counts the frames sent so far.
    pub stamp: Stamp,
    /// The serials of its last report, and of the last that has been confirmed.
    pub reports: u64,
    pub confirmed: u64,
    /// The jobs that it has finished with in unconfirmed reports. They still count as in flight, so that a crash of the
    /// home repeats no more than that.
    pub unconfirmed_jobs: usize,
    in_flight: usize,
    lease: Duration,
    /// The number and size of each job that it holds, keyed by lease number. Leases are numbered in the order given.
    leased: BTreeMap<u64, (u64, usize)>,
    leases: u64,
    bytes: usize,
    /// When the lease of its oldest job began to run.
    lease_began: Moment,
    /// When it last did anything about a job, and when it last reported at all.
    worked: Moment,
    heard: Moment,
    /// Whether a lease of its has run out, and its app has not asked for a job since.
    is_stalled: bool,
}

impl Member {
    fn room(&self) -> usize {
        let takes_jobs = self.reports > 0 && !self.is_stalled && self.bytes < MEMBER_BYTES;
        if takes_jobs {
            self.in_flight.saturating_sub(self.leased.len() + self.unconfirmed_jobs)
        } else {
            0
        }
    }

    fn is_oldest(&self, lease: u64) -> bool {
        self.leased.first_key_value().is_some_and(|(&oldest, _)| oldest == lease)
    }

    fn end_lease(&mut self, lease: u64, now: Moment) {
        if self.is_oldest(lease) {
            self.lease_began = now;
        }
        self.bytes -= self.leased.remove(&lease).map_or(0, |(_, bytes)| bytes);
    }

    pub fn send(&mut self, id: MemberId, update: Update, base: &mut StoresMut<'_>) {
        self.stamp.serial += 1;
        send_to_member(base, id, ToMember::Update(self.stamp, update));
    }
}

pub struct Group {
    pub id: u64,
    /// Its lists of open jobs are filled in only when it is saved.
    pub row: GroupRow,
    pub filter: Filter,
    epoch: u64,
    /// For a new group, until its store is live.
    pub planned_start: Option<GroupStart>,
    /// Whether it has been saved with its start, so that members may be told that they have joined.
    pub is_started: bool,
    pub has_added_store: bool,
    /// An older home of the same group, which is within reach.
    pub gives_way_to: Option<BrokerId>,
    pub jobs: Jobs,
    pub members: BTreeMap<MemberId, Member>,
    pub reading: Reading,
    pub saving: Saving,
}

impl Group {
    pub fn new(id: u64, row: GroupRow, filter: Filter, base: &mut StoresMut<'_>) -> Self {
        base.stores.hold(StoreId(row.store));
        let (
            planned_start,
            is_started,
            has_added_store,
            gives_way_to,
            jobs,
            members,
            reading,
            saving,
        ) = Default::default();
        Self {
            id,
            row,
            filter,
            epoch: base.context.random.random(),
            planned_start,
            is_started,
            has_added_store,
            gives_way_to,
            jobs,
            members,
            reading,
            saving,
        }
    }

    pub fn store(&self) -> StoreId {
        StoreId(self.row.store)
    }

    /// Takes a join, which may be a repeat of the member's last.
    pub fn add_member(&mut self, id: MemberId, join: &Join, base: &mut StoresMut<'_>) {
        let (now, stamp) =
            (base.context.now.moment, Stamp { join: join.join, epoch: self.epoch, serial: 0 });
        if self.members.get(&id).is_none_or(|member| member.stamp.join < join.join) {
            self.remove_member(id, false, now);
            let (reports, confirmed, unconfirmed_jobs, leased, leases, bytes, is_stalled) =
                Default::default();
            let (in_flight, lease) = (join.in_flight as usize, join.lease);
            let member = Member {
                stamp,
                reports,
                confirmed,
                unconfirmed_jobs,
                in_flight,
                lease,
                leased,
                leases,
                bytes,
                lease_began: now,
                worked: now,
                heard: now,
                is_stalled,
            };
            self.members.insert(id, member);
        }
        self.members.entry(id).and_modify(|member| member.heard = now);
        if let Some(attempts) = join.attempts.filter(|&attempts| attempts != self.row.attempts) {
            (self.row.attempts, self.jobs.has_changed) = (attempts.max(1), true);
        }
        match base.journal.commits().last_failure() {
            _ if self.is_started => send_to_member(base, id, ToMember::Joined(stamp)),
            Some(cause) => send_to_member(
                base,
                id,
                ToMember::Waiting(format!("its home cannot save it, since {cause}")),
            ),
            None => {}
        }
    }

    /// Takes a member's jobs back.
    pub fn remove_member(&mut self, id: MemberId, is_lost: bool, now: Moment) {
        let mut jobs = self
            .members
            .remove(&id)
            .into_iter()
            .flat_map(|member| member.leased.into_values())
            .map(|(number, _)| number);
        if let Some(oldest) = is_lost.then(|| jobs.next()).flatten() {
            self.fail(oldest, Some(Duration::ZERO), now);
        }
        jobs.for_each(|number| self.jobs.take_back(number));
    }

    fn fail(&mut self, number: u64, pause: Option<Duration>, now: Moment) {
        if self.jobs.fail(number, self.row.attempts, pause, now) {
            let (item, so_far) = (
                self.jobs.failed_item(number).and_then(|job| job.item.first()),
                self.jobs.failed_count(),
            );
            if so_far.is_power_of_two() {
                warn!(
                    group = self.row.name,
                    item = item.map(|item| item.id.to_string()),
                    so_far,
                    "a job has used up its attempts, and is kept among the failed"
                );
            }
        }
    }

    /// Removes a job, and returns whether it was open. A holder other than `by` is told.
    pub fn finish(&mut self, number: u64, by: Option<MemberId>, base: &mut StoresMut<'_>) -> bool {
        let Some(job) = self.jobs.finish(number) else { return false };
        if let Some((id, lease)) = job.holder
            && let Some(holder) = self.members.get_mut(&id)
        {
            holder.end_lease(lease, base.context.now.moment);
            if by != Some(id) {
                holder.send(id, Update::Revoked(vec![number]), base);
            }
        }
        true
    }

    pub fn receive_report(
        &mut self,
        id: MemberId,
        stamp: Stamp,
        report: Report,
        base: &mut StoresMut<'_>,
    ) {
        let now = base.context.now.moment;
        let Some(member) =
            self.members.get_mut(&id).filter(|member| member.stamp.join <= stamp.join)
        else {
            return;
        };
        if stamp != (Stamp { serial: member.reports + 1, ..member.stamp }) {
            self.remove_member(id, false, now);
            return send_to_member(base, id, ToMember::Reset(stamp.join));
        }
        let Report { done, retried, extended, is_ready } = report;
        if done.len() + retried.len() + extended.len() > 0 {
            member.worked = now;
        }
        (member.reports, member.heard, member.is_stalled) =
            (stamp.serial, now, member.is_stalled && !is_ready);
        member.unconfirmed_jobs += done.len() + retried.len();
        // A job that is reported done is finished, even if it has since been leased to another member.
        self.row.done +=
            done.into_iter().filter(|&number| self.finish(number, Some(id), base)).count() as u64;
        for (number, delivery, pause) in retried {
            if let Some((member, lease)) = self.lease_of(id, number, Some(delivery)) {
                member.end_lease(lease, now);
                self.fail(number, pause, now);
            }
        }
        for number in extended {
            if let Some((member, _)) =
                self.lease_of(id, number, None).filter(|(member, lease)| member.is_oldest(*lease))
            {
                member.lease_began = now;
            }
        }
        let Some(member) = self.members.get_mut(&id) else { return };
        if member.unconfirmed_jobs == 0 {
            member.confirmed = member.reports;
        } else {
            self.jobs.has_changed = true;
        }
        // A report without jobs is answered at once, which shows the member whether an update has been lost.
        if member.confirmed == member.reports || now.since(member.worked) >= Report::INTERVAL / 2 {
            member.send(id, Update::Confirmed(member.confirmed), base);
        }
    }

    /// A member and the number of its lease on a job, if it holds one. With `delivery`, a lease from a later delivery of
    /// the job does not count.
    fn lease_of(
        &mut self,
        id: MemberId,
        number: u64,
        delivery: Option<u32>,
    ) -> Option<(&mut Member, u64)> {
        let job = self
            .jobs
            .get(number)
            .filter(|job| delivery.is_none_or(|delivery| delivery == job.deliveries))?;
        let (_, lease) = job.holder.filter(|(holder, _)| *holder == id)?;
        Some((self.members.get_mut(&id)?, lease))
    }

    /// Shares the ready jobs out. Members with the fewest go first, and among those the one that has waited longest.
    pub fn lease_jobs(&mut self, base: &mut StoresMut<'_>) {
        let mut has_leased =
            self.is_started && self.gives_way_to.is_none() && !base.context.is_stopping();
        while std::mem::take(&mut has_leased) && self.jobs.ready_count() > 0 {
            let takers = self.members.iter().filter(|(_, member)| member.room() > 0);
            let mut takers = Vec::from_iter(
                takers.map(|(&id, member)| (member.leased.len(), member.lease_began, id)),
            );
            takers.sort_unstable();
            let share = self.jobs.ready_count().div_ceil(takers.len().max(1));
            takers.into_iter().for_each(|(.., id)| has_leased |= self.lease_to(id, share, base));
        }
        if let Some(reason) =
            self.row.untold_gap.take_if(|_| self.members.values().any(|member| member.reports > 0))
        {
            self.jobs.has_changed = true;
            for (&id, member) in self.members.iter_mut().filter(|(_, member)| member.reports > 0) {
                member.send(id, Update::Gap(reason.clone()), base);
            }
        }
    }

    /// Sends a member one frame of up to so many jobs, and returns whether it took any off the ready ones.
    fn lease_to(&mut self, id: MemberId, most: usize, base: &mut StoresMut<'_>) -> bool {
        let first_hop = if id.0 == base.context.id {
            base.delivery.connection_of(id.1)
        } else {
            base.overlay.link_toward(id.0)
        };
        let first_hop = first_hop.filter(|&hop| base.transport.has_room(hop, Lane::Answers));
        let Some((hop, member)) = first_hop.zip(self.members.get_mut(&id)) else { return false };
        let (now, frame_bytes, before) =
            (base.context.now, base.transport.frame_bytes(hop), self.jobs.ready_count());
        let (mut items, mut numbers) = (BatchBuilder::default(), Vec::new());
        while numbers.len() < most
            && member.room() > 0
            && !items.is_full()
            && items.size_bytes() < frame_bytes
            && let Some((number, job)) = self.jobs.pop_ready()
        {
            let content = job.content.as_ref().filter(|content| {
                base.context.deadlines.in_time(&content.item, now.wall).is_none()
            });
            let Some(content) = content else {
                self.jobs.finish(number);
                continue;
            };
            items.push_encoded(content.item.bytes());
            if member.leased.is_empty() {
                member.lease_began = now.moment;
            }
            (member.leases, member.bytes) = (member.leases + 1, member.bytes + job.bytes());
            member.leased.insert(member.leases, (number, job.bytes()));
            (job.holder, job.deliveries) =
                (Some((id, member.leases)), job.deliveries.saturating_add(1));
            numbers.push((number, job.deliveries));
        }
        if !numbers.is_empty() {
            member.send(id, Update::Jobs(numbers, items.finish()), base);
        }
        self.jobs.ready_count() < before
    }

    /// Ends the pauses and the leases that have run out, and drops the members that have gone silent.
    pub fn review(&mut self, base: &mut StoresMut<'_>) {
        let (now, timeout) = (
            base.context.now.moment,
            base.context.settings.session.timeout.max(Report::INTERVAL * 3),
        );
        self.jobs.end_pauses(now);
        for id in Vec::from_iter(self.members.keys().copied()) {
            match self.members.get(&id) {
                Some(member) if member.heard + timeout.max(member.lease) <= now => {
                    self.remove_member(id, true, now)
                }
                Some(member)
                    if !member.leased.is_empty() && member.lease_began + member.lease <= now =>
                {
                    self.revoke(id, base)
                }
                _ => {}
            }
        }
        self.review_store(base);
    }

    /// Takes back a member's oldest job, and all its others too if it has done nothing during that lease.
    fn revoke(&mut self, id: MemberId, base: &mut StoresMut<'_>) {
        let (now, Some(member)) = (base.context.now.moment, self.members.get_mut(&id)) else {
            return;
        };
        member.is_stalled = member.worked <= member.lease_began;
        let revoked = Vec::from_iter(
            member
                .leased
                .iter()
                .take(if member.is_stalled { usize::MAX } else { 1 })
                .map(|(&lease, &(number, _))| (lease, number)),
        );
        revoked.iter().for_each(|&(lease, _)| member.end_lease(lease, now));
        member.send(id, Update::Revoked(revoked.iter().map(|&(_, number)| number).collect()), base);
        self.fail(revoked[0].1, Some(Duration::ZERO), now);
        revoked[1..].iter().for_each(|&(_, number)| self.jobs.take_back(number));
    }

    pub fn status(&self, context: &Context, stores: &Stores) -> GroupStatus {
        let (mut status, row) = (GroupStatus::default(), &self.row);
        let unread = stores
            .get(self.store())
            .filter(|_| self.planned_start.is_none())
            .map_or(0, |store| store.end().saturating_sub(row.next));
        (status.name, status.filter, status.home) =
            (row.name.clone(), row.filter.clone(), context.settings.name.clone());
        status.members = self.members.len();
        status.in_flight = self.members.values().map(|member| member.leased.len() as u64).sum();
        status.lag = unread + self.jobs.len() as u64 - status.in_flight;
        status.lag_seconds = self
            .jobs
            .oldest()
            .map_or(0.0, |accepted| context.now.wall.since(accepted).as_secs_f64());
        (status.done, status.failed, status.attempts, status.gaps) =
            (row.done, self.jobs.failed(0).count() as u64, row.attempts, row.gaps);
        status
    }
}
