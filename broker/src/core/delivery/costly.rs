//! Delivering to isolated sessions, whose filters may cost more than their share.
//!
//! A batch is matched as it arrives if that is within the session's share. Otherwise it joins the backlog
//! *unmatched*, and is matched in slices when it comes to the front. What does not fit the backlog is a hole.
//! None of that holds a publisher back, so the session falls behind alone.

use std::collections::BTreeSet;

use eddy_protocol::frame::{Deliveries, Source, Target};
use eddy_protocol::{BrokerId, Moment, RecordId, Selection};

use super::origin_backlog::{Content, Segment, Unmatched};
use super::{DeliveryMut, SharedBatch};
use crate::core::budget::{SHARE_STEPS, SLICE_STEPS, steps_to_copy};
use crate::core::cache::{Buffered, WantedBy};
use crate::core::ids::ConnectionId;
use crate::core::subscriptions::{Matches, Progress};

/// A batch may take this much besides its items' share, since any frame costs the broker about as much.
const BATCH_STEPS: usize = 1000;
/// What each item may take if its publisher feeds nobody else: about 40 µs. Only that publisher is then slowed,
/// as it would be by any reader.
const SOLE_READER_STEPS: usize = 8192;

impl DeliveryMut<'_> {
    /// Adds the isolated sessions to a live batch's matches, or else puts the batch by for them.
    /// `has_other_readers` says whether a link or another session wants any of it.
    pub fn match_isolated(
        &mut self,
        from: ConnectionId,
        matches: &mut Matches,
        batch: &SharedBatch<'_>,
        has_other_readers: bool,
    ) {
        let (all, now) = (self.subscriptions.local().isolated(), self.context.now.moment);
        for &record in &all {
            let Some(session) = self.delivery.sessions.get(record).filter(|one| one.is_listening())
            else {
                continue;
            };
            let is_sole = !has_other_readers
                && session.connection.is_some_and(|to| self.transport.feeds_only(from, to, now));
            let share =
                if is_sole { SHARE_STEPS.max(SOLE_READER_STEPS / all.len()) } else { SHARE_STEPS };
            if !self.match_at_once(record, batch, (None, share), matches) {
                self.put_by(record, batch);
            }
        }
    }

    /// Adds the isolated sessions among some to a fetched batch's matches. Returns the segments of the sessions that are to match it later.
    pub(super) fn match_isolated_past(
        &mut self,
        among: &BTreeSet<RecordId>,
        matches: &mut Matches,
        batch: &SharedBatch<'_>,
    ) -> Vec<(RecordId, Segment)> {
        let mut unmatched = Vec::new();
        for record in
            self.subscriptions.local().isolated().into_iter().filter(|one| among.contains(one))
        {
            let accepted = self.delivery.effective_time(record, batch.header.origin, batch.seen);
            if self.match_at_once(record, batch, (Some(accepted), SHARE_STEPS), matches) {
                continue;
            }
            match self.delivery.connection_of(record) {
                Some(_) => unmatched.push((record, batch.unmatched())),
                // The buffer may have more than a session wants, since it is matched again when it is read.
                None => {
                    let all = Target {
                        subscription: Default::default(),
                        items: Selection::first(batch.whole.len()),
                    };
                    matches.sessions.insert(record, vec![all]);
                }
            }
        }
        unmatched
    }

    /// Returns whether the batch could be matched within so many steps an item.
    fn match_at_once(
        &mut self,
        record: RecordId,
        batch: &SharedBatch<'_>,
        (accepted, share): (Option<Moment>, usize),
        matches: &mut Matches,
    ) -> bool {
        let limit = (BATCH_STEPS + share * batch.whole.len(), self.context.now.moment);
        let Some(matched) =
            self.subscriptions.local_mut().match_at_once(record, batch.whole, accepted, limit)
        else {
            return false;
        };
        matches.steps += matched.steps;
        matched.targets.iter().for_each(|target| matches.wanted |= target.items);
        matches.sessions.extend((!matched.targets.is_empty()).then_some((record, matched.targets)));
        true
    }

    fn put_by(&mut self, record: RecordId, batch: &SharedBatch<'_>) {
        let (origin, now, segment) =
            (batch.header.origin, self.context.now.moment, batch.unmatched());
        let Some(session) = self.delivery.sessions.get_mut(record) else { return };
        let range = segment.after..segment.upto;
        if range.is_empty() || !session.backlog.admits(origin, &range, now) {
            return;
        }
        match session.connection {
            Some(_)
                if session.backlog.waiting_bytes() <= self.context.settings.flow.queue_bytes =>
            {
                session.backlog.push(origin, segment)
            }
            Some(_) => session.backlog.miss(origin, &range, now),
            None => session.backlog.defer(origin, &range, now),
        }
        self.send_backlog(record);
    }

    /// Whether the next segment of an origin must be matched in slices before it can be sent.
    pub(super) fn needs_matching(&self, record: RecordId, origin: BrokerId) -> bool {
        let next = self
            .delivery
            .sessions
            .get(record)
            .and_then(|session| session.backlog.get(origin)?.next());
        next.is_some_and(|segment| match segment.content {
            Content::Unmatched(_) => true,
            Content::Buffered(_) => self.subscriptions.local().is_isolated(record),
            _ => false,
        })
    }

    /// Matches a slice for each session in turn, as far as their common budget goes.
    pub fn match_backlogs(&mut self) {
        while !self.context.budgets.matching.is_spent()
            && let Some(record) = self.delivery.sessions.next_to_match()
        {
            let session = self
                .delivery
                .sessions
                .get(record)
                .filter(|one| one.is_running() && one.connection.is_some());
            if let Some((_, origin)) = session
                .and_then(|one| one.next_origin())
                .filter(|&(_, origin)| self.needs_matching(record, origin))
            {
                self.match_front(record, origin);
            }
            self.send_backlog(record);
        }
    }

    /// Matches the first items of an origin's next segment. Those that the session wants are then ready to
    /// send, and the others are dropped.
    fn match_front(&mut self, record: RecordId, origin: BrokerId) {
        let Some(session) = self.delivery.sessions.get_mut(record) else { return };
        session.backlog.absorb_evictions(|batch| self.cache.evicted_upto(batch));
        let Some(Segment { after, upto, seen, content }) = session.backlog.take_next(origin) else {
            return;
        };
        let Unmatched { mut deliveries, mut progress } = match content {
            Content::Unmatched(unmatched) => *unmatched,
            Content::Buffered(id)
                if let Some(Buffered { header, hops, items, .. }) = self.cache.buffered(id) =>
            {
                self.cache.release(id);
                let deliveries = Deliveries {
                    lot: header,
                    source: Source::Buffer,
                    hops,
                    targets: Vec::new(),
                    items,
                };
                Unmatched { deliveries, progress: Progress::default() }
            }
            content => {
                return session.backlog.put_back(origin, Segment { after, upto, seen, content });
            }
        };
        let accepted = self.delivery.effective_time(record, origin, seen);
        let matched = self.subscriptions.local().match_some(
            record,
            (&deliveries.items, &mut progress),
            accepted,
            SLICE_STEPS,
        );

        let Deliveries { lot: mut header, source, hops, .. } = deliveries;
        let (mut done, mut segments) = (std::mem::take(&mut deliveries.items), Vec::new());
        if let Some(rest) = done.split_off_after(matched.count) {
            let end = done.last().map_or(after, |last| header.position(last.id.sequence));
            header = header.cut_at(end);
            let rest = Unmatched { deliveries: Deliveries { items: rest, ..deliveries }, progress };
            segments.push(Segment {
                after: end,
                upto,
                seen,
                content: Content::Unmatched(Box::new(rest)),
            });
        }
        self.context.budgets.matching.spend(matched.steps + steps_to_copy(&done));
        if !matched.targets.is_empty() {
            let ready =
                SharedBatch::new(header, source, hops, &done, seen).deliveries(matched.targets);
            self.cache.offer(
                self.context,
                &ready.items,
                WantedBy::local(Selection::first(ready.items.len())),
                seen,
            );
            segments.push(Segment {
                after,
                upto: header.upto,
                seen,
                content: Content::Ready(Box::new(ready)),
            });
        }
        let Some(session) = self.delivery.sessions.get_mut(record) else { return };
        segments.into_iter().for_each(|segment| session.backlog.put_back(origin, segment));
    }
}

impl SharedBatch<'_> {
    fn unmatched(&self) -> Segment {
        let Self { header, source, hops, whole, seen, .. } = *self;
        let deliveries =
            Deliveries { lot: header, source, hops, targets: Vec::new(), items: whole.clone() };
        let content =
            Content::Unmatched(Box::new(Unmatched { deliveries, progress: Progress::default() }));
        Segment { after: header.start_of(whole), upto: header.upto, seen, content }
    }
}
