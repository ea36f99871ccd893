//! Detached sessions with the same filters form a *cohort*, so that an item costs as much for thousands of
//! them as for one.
//!
//! A *stand-in* is a record of no client's that has the cohort's filters. It takes items, holes and repairs
//! as any detached session does, and the members take none. When a member's client resumes, the member copies what the
//! stand-in has got since it joined.

use std::collections::{BTreeMap, BTreeSet};

use eddy_protocol::{BrokerId, FilterId, Generation, Moment, Position, RecordId, SessionId};

use super::DeliveryMut;
use super::origin_backlog::{OriginBacklog, Segment};
use super::sessions::{Phase, Session};
use crate::core::cache::BufferedId;

/// What members have in common: their filters, and where they stand with the origins that have yet to answer
/// a probe.
type Key = (Vec<FilterId>, Vec<(BrokerId, Position)>);

#[derive(Clone, Copy)]
pub struct Membership {
    pub stand_in: RecordId,
    /// When it joined, and the first batch that was buffered after that.
    joined: Moment,
    first_batch: BufferedId,
}

#[derive(Default)]
pub struct Cohorts {
    /// The stand-in that new members join.
    open: BTreeMap<Key, RecordId>,
    /// Each stand-in's key, and its members in the order in which they joined.
    members: BTreeMap<RecordId, (Key, BTreeSet<(BufferedId, RecordId)>)>,
    /// The detached sessions that may yet join one.
    pub(super) candidates: BTreeSet<RecordId>,
}

impl Cohorts {
    pub fn is_stand_in(&self, record: RecordId) -> bool {
        self.members.contains_key(&record)
    }
}

fn awaited(session: &Session) -> Vec<(BrokerId, Position)> {
    let awaiting = session.backlog.origins().filter(|(_, backlog)| backlog.awaits_probe.is_some());
    awaiting.map(|(origin, backlog)| (origin, backlog.reached)).collect()
}

/// Whether a session is ready to join a cohort: its hand-over is done, and it has no repair to make.
fn is_settled(session: &Session) -> bool {
    let is_repairing = |backlog: &OriginBacklog| {
        backlog.is_fetching || backlog.has_holes() && backlog.first_undeferred_hole().is_some()
    };
    session.is_running()
        && session.buffers.is_empty()
        && !session.backlog.origins().any(|(_, one)| is_repairing(one))
}

impl DeliveryMut<'_> {
    /// Has each detached session that shares its filters join a cohort, once it has settled.
    pub(super) fn form_cohorts(&mut self) {
        for record in std::mem::take(&mut self.delivery.cohorts.candidates) {
            let session = self.delivery.sessions.get(record);
            let Some((session, filters)) =
                session.zip(self.subscriptions.local().shared_filters(record))
            else {
                continue;
            };
            if !is_settled(session) || !self.join(record, (filters, awaited(session))) {
                self.delivery.cohorts.candidates.insert(record);
            }
        }
    }

    /// Returns `false` if the session must wait, since the stand-in has got further than it has.
    fn join(&mut self, record: RecordId, key: Key) -> bool {
        let (sessions, cohorts) = (&mut self.delivery.sessions, &mut self.delivery.cohorts);
        let known = cohorts
            .open
            .get(&key)
            .copied()
            .filter(|&id| sessions.get(id).is_some_and(|one| awaited(one) == key.1));
        if let Some((stand_in, own)) =
            known.and_then(|id| sessions.get(id)).zip(sessions.get(record))
        {
            let reached = |id| {
                own.backlog
                    .get(id)
                    .map(|one| one.reached)
                    .max(self.journal.origins().get(id).map(|one| one.upto()))
            };
            if stand_in
                .backlog
                .origins()
                .any(|(id, one)| one.reached > reached(id).unwrap_or(Position::END))
            {
                return false;
            }
        }
        let stand_in = known.unwrap_or_else(|| {
            // Session ids are hashes of clients' secrets, so no client can resume a session with the id zero.
            let id = sessions.open(SessionId(0), Generation::default(), None, Phase::Running);
            cohorts.open.insert(key.clone(), id);
            cohorts.members.insert(id, (key, BTreeSet::new()));
            id
        });
        let first_batch = self.cache.next_buffered_id();
        cohorts
            .members
            .entry(stand_in)
            .and_modify(|(_, members)| _ = members.insert((first_batch, record)));
        self.subscriptions.local_mut().stand_in(stand_in, record);

        let Some(own) = sessions.make_member(
            record,
            Membership { stand_in, joined: self.context.now.moment, first_batch },
        ) else {
            return true;
        };
        let origins = Vec::from_iter(own.backlog.origins().map(|(origin, _)| origin));
        let taken_over = origins.into_iter().map(|origin| {
            let backlog = own.backlog.origin_mut(origin);
            (
                origin,
                backlog.awaits_probe.take(),
                backlog.floor..backlog.reached,
                backlog.resumed_exactly,
            )
        });
        for (origin, probe, range, resumed) in Vec::from_iter(taken_over) {
            let Some(backlog) =
                sessions.get_mut(stand_in).map(|one| one.backlog.origin_mut(origin))
            else {
                continue;
            };
            backlog.resumed_exactly = backlog.resumed_exactly.max(resumed);
            if probe.is_some() {
                (backlog.awaits_probe, backlog.reached) =
                    (backlog.awaits_probe.max(probe), range.end);
                sessions.awaiting_probe.insert((origin, stand_in));
            }
        }
        true
    }

    /// Gives a member all that its stand-in has for it, and takes it out of its cohort.
    pub(super) fn take_share(&mut self, record: RecordId) {
        let sessions = &mut self.delivery.sessions;
        let Some((own, member)) = sessions.get(record).and_then(|own| Some((own, own.membership?)))
        else {
            return;
        };
        let shares =
            sessions.get(member.stand_in).into_iter().flat_map(|one| one.backlog.origins()).map(
                |(origin, shared)| {
                    let reached =
                        own.backlog.get(origin).map_or(Position::START, |backlog| backlog.reached);
                    let is_new = |one: &&Segment| {
                        one.upto > reached || one.after == one.upto && one.seen >= member.joined
                    };
                    let later = shared
                        .waiting
                        .range(earlier_segments(shared, member.first_batch)..)
                        .filter(is_new);
                    let segments = Vec::from_iter(later.map(|one| Segment {
                        after: one.after.max(reached).min(one.upto),
                        ..one.clone()
                    }));
                    (
                        origin,
                        segments,
                        (shared.floor > reached).then_some(shared.floor),
                        shared.reached,
                        shared.awaits_probe,
                    )
                },
            );
        let (shares, mut batches) = (Vec::from_iter(shares), Vec::new());
        let Some(own) = sessions.get_mut(record) else { return };
        for (origin, segments, floor, reached, probe) in shares {
            batches.extend(segments.iter().filter_map(Segment::buffered));
            segments.into_iter().for_each(|segment| own.backlog.push(origin, segment));
            let backlog = own.backlog.origin_mut(origin);
            (backlog.floor, backlog.reached, backlog.awaits_probe) =
                (floor.unwrap_or(backlog.floor), backlog.reached.max(reached), probe);
        }
        self.cache.retain(&batches);
        self.leave_cohort(record);
        self.cache.fit_buffer(self.context);
    }

    /// Takes a session out of its cohort, if it has one, and drops what only it needed.
    pub(super) fn leave_cohort(&mut self, record: RecordId) {
        let cohorts = &mut self.delivery.cohorts;
        cohorts.candidates.remove(&record);
        let Some(Membership { stand_in, first_batch, .. }) =
            self.delivery.sessions.end_membership(record)
        else {
            return;
        };
        let Some((key, members)) = cohorts.members.get_mut(&stand_in) else { return };
        members.remove(&(first_batch, record));
        match (members.first(), self.delivery.sessions.get_mut(stand_in)) {
            (Some(&(needed, _)), Some(session)) if needed > first_batch => {
                for origin in Vec::from_iter(session.backlog.busy().map(|(origin, _)| origin)) {
                    let count = earlier_segments(session.backlog.origin_mut(origin), needed);
                    session
                        .backlog
                        .drop_front(origin, count)
                        .into_iter()
                        .for_each(|batch| self.cache.release(batch));
                }
            }
            (Some(_), _) => {}
            (None, _) => {
                if cohorts.open.get(key) == Some(&stand_in) {
                    cohorts.open.remove(key);
                }
                cohorts.members.remove(&stand_in);
                self.end_session(stand_in);
            }
        }
    }
}

/// How many segments at the front of a stand-in's backlog are from before a batch was buffered.
fn earlier_segments(backlog: &OriginBacklog, first_batch: BufferedId) -> usize {
    let buffered = backlog
        .waiting
        .iter()
        .enumerate()
        .filter_map(|(place, one)| Some((place, one.buffered()?)));
    buffered.take_while(|&(_, batch)| batch < first_batch).last().map_or(0, |(place, _)| place + 1)
}
