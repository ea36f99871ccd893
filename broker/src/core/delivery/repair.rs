//! Filling holes: from an earlier record's buffer where one has the items, and otherwise from the
//! origin's journal. What neither has becomes a gap. `serve` is the other end.

use std::collections::{BTreeMap, BTreeSet};

use eddy_protocol::frame::{Fetch, Loss, Message, Reading, Slice, Source};
use eddy_protocol::{BrokerId, Moment, Position, RecordId};

use super::fetches::OpenFetch;
use super::holders::Holder;
use super::origin_backlog::{Content, Segment};
use super::{DeliveryMut, SharedBatch};
use crate::core::cache::WantedBy;
use crate::core::ids::PositionRange;
use crate::core::journal::loss_of;

/// A fetch names its filters if they are this few and short. Otherwise it asks for everything.
const MOST_FILTERS: usize = 64;
const MOST_FILTER_BYTES: usize = 16 << 10;

/// The part of a hole that one source is asked for: a holder, or else the origin.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Need {
    origin: BrokerId,
    after: Position,
    upto: Position,
    holder: Option<Holder>,
}

impl Need {
    fn source(&self) -> BrokerId {
        self.holder.map_or(self.origin, |holder| holder.broker)
    }
}

impl DeliveryMut<'_> {
    /// Starts a fetch for each hole that is due. Sessions with the same hole share one.
    pub fn start_repairs(&mut self) {
        let mut groups = BTreeMap::<Need, BTreeSet<RecordId>>::new();
        while groups.len() < self.delivery.fetches.room()
            && let Some(record) = self.delivery.sessions.repair_queue.pop_first()
        {
            for need in self.needs_of(record) {
                if self.overlay.tree().contains(need.source()) {
                    groups.entry(need).or_default().insert(record);
                } else if need.holder.is_none() {
                    self.give_up_if_origin_is_lost(record, need);
                }
            }
        }
        for (need @ Need { origin, after, upto, holder }, sessions) in groups {
            let not_before = self.earliest_wanted(&sessions, origin);
            let (record, filters) = (holder.map(|held| held.record), self.filters_of(&sessions));
            let fetch = Fetch { id: 0, origin, after, upto, record, not_before, filters };
            self.set_fetching(&sessions, origin, true);
            let now = self.context.now.moment;
            let fetch = self.delivery.fetches.open(need.source(), fetch, sessions, now);
            self.unicast(need.source(), Message::Fetch(fetch));
        }
    }

    /// An attached session's holes are fetched as its client nears them, so that it sets the pace. A
    /// detached session's are fetched at once, while the journal still has the items.
    fn needs_of(&self, record: RecordId) -> Vec<Need> {
        let Some(session) = self.delivery.sessions.get(record).filter(|s| s.is_running()) else {
            return Vec::new();
        };
        let with_holes = || session.backlog.busy().filter(|(_, backlog)| backlog.has_holes());
        let ahead_bytes = self.context.settings.flow.queue_bytes / with_holes().count().max(1);
        let idle = with_holes().filter(|(_, backlog)| !backlog.is_fetching);
        let needs = idle.filter_map(|(origin, backlog)| {
            let hole = match session.connection {
                Some(_) => backlog.hole_within(ahead_bytes)?,
                None => backlog.first_undeferred_hole()?,
            };
            let (holder, end) = session.holders.source(origin, hole.after);
            Some(Need { origin, after: hole.after, upto: hole.upto.min(end), holder })
        });
        needs.collect()
    }

    /// The time, by an origin's clock, before which none of these sessions is owed its items.
    fn earliest_wanted(&self, sessions: &BTreeSet<RecordId>, origin: BrokerId) -> Option<Reading> {
        let wanted_from = |&record| {
            let earliest = self.subscriptions.local().earliest(record)?;
            let is_exact = self.effective_time(record, origin, Moment::LONG_AGO) >= earliest;
            Some(if is_exact { Moment::LONG_AGO } else { earliest })
        };
        let earliest = sessions.iter().filter_map(wanted_from).min();
        let earliest = earliest.unwrap_or(self.context.now.moment);
        self.journal
            .origins()
            .get(origin)
            .filter(|_| earliest > Moment::LONG_AGO)?
            .clock_at(earliest)
    }

    fn filters_of(&self, sessions: &BTreeSet<RecordId>) -> Option<Vec<String>> {
        let (mut texts, mut bytes) = (BTreeSet::new(), 0);
        let local = self.subscriptions.local();
        for (_, filter, _) in sessions.iter().flat_map(|&record| local.of(record)) {
            bytes += if texts.insert(filter.text()) { filter.text().len() } else { 0 };
            if texts.len() > MOST_FILTERS || bytes > MOST_FILTER_BYTES {
                return None;
            }
        }
        Some(texts.into_iter().map(String::from).collect())
    }

    fn set_fetching(&mut self, sessions: &BTreeSet<RecordId>, origin: BrokerId, is_fetching: bool) {
        for &record in sessions {
            let Some(session) = self.delivery.sessions.get_mut(record) else { continue };
            session.backlog.origin_mut(origin).is_fetching = is_fetching;
            if !is_fetching {
                self.delivery.sessions.repair_queue.insert(record);
            }
        }
    }

    /// A hole whose origin is out of reach waits. It becomes a gap once the origin is given up.
    fn give_up_if_origin_is_lost(&mut self, record: RecordId, need: Need) {
        let (Need { origin, after, upto, .. }, origins) = (need, self.journal.origins());
        let gone = origins.get(origin).map_or(Some(self.context.now.moment), |o| o.gone_since());
        let Some(gone) = gone.filter(|_| self.has_hole(record, origin, after)) else { return };
        let loss = Loss::BrokerLost { broker: origins.name_of(origin) };
        let gap = self.gap(record, after..upto, self.effective_time(record, origin, gone), loss);
        self.fill_hole(record, origin, &(after..upto), gap.into_iter().collect());
    }

    fn has_hole(&self, record: RecordId, origin: BrokerId, after: Position) -> bool {
        self.delivery.sessions.get(record).is_some_and(|s| s.backlog.has_hole(origin, after))
    }

    /// The gap for a range whose items were all accepted by `by`, if any subscription is that old.
    fn gap(
        &self,
        record: RecordId,
        range: PositionRange,
        by: Moment,
        loss: Loss,
    ) -> Option<Segment> {
        let subscriptions = self.subscriptions.local().made_by(record, by);
        (!subscriptions.is_empty()).then(|| Segment {
            after: range.start,
            upto: range.end,
            seen: Moment::LONG_AGO,
            content: Content::Gap(Box::new((subscriptions, loss))),
        })
    }

    fn fill_hole(
        &mut self,
        record: RecordId,
        origin: BrokerId,
        range: &PositionRange,
        segments: Vec<Segment>,
    ) {
        let Some(session) = self.delivery.sessions.get_mut(record) else { return };
        session.backlog.fill(origin, range, segments);
        if session.connection.is_none() {
            let backlog = session.backlog.origin_mut(origin);
            backlog.deferred_upto = backlog.deferred_upto.max(range.end);
        }
        self.delivery.sessions.repair_queue.insert(record);
        self.send_backlog(record);
        self.release_holders(record);
    }

    /// Takes in the answer to a fetch, which has crossed `hops` links.
    pub fn receive_slice(&mut self, from: BrokerId, hops: u16, slice: Slice) {
        let Some(OpenFetch { fetch, mut sessions, .. }) =
            self.delivery.fetches.take(slice.id, from)
        else {
            return;
        };
        let (origin, now) = (fetch.origin, self.context.now.moment);
        self.set_fetching(&sessions, origin, false);
        sessions.retain(|&record| self.has_hole(record, origin, fetch.after));
        let mut segments = BTreeMap::from_iter(sessions.iter().map(|&record| (record, Vec::new())));
        match (slice.missing, fetch.record) {
            // What a buffer lacks, the journal may still have.
            (Some(missing), Some(record)) => {
                let holder = Holder { broker: from, record };
                return self.note_holder_lacks(&sessions, holder, origin, missing.upto);
            }
            (Some(missing), None) => {
                let upto = missing.upto.min(fetch.upto);
                let broker = self.journal.origins().name_of(origin);
                let loss = loss_of(&missing, &(fetch.after..upto), broker);
                for (&record, segments) in &mut segments {
                    let by = self.effective_time(record, origin, now - missing.age);
                    segments.extend(self.gap(record, fetch.after..upto, by, loss.clone()));
                }
            }
            (None, _) => {}
        }

        let source = if fetch.record.is_some() { Source::Buffer } else { Source::Journal };
        let is_attached = |this: &Self, record| this.delivery.connection_of(record).is_some();
        for entry in &slice.entries {
            let seen = now - entry.age;
            let matches = self.match_past(origin, &entry.items, &sessions, seen);
            let mut batch = SharedBatch::new(entry.lot, source, hops, &entry.items, seen);
            for (record, segment, _) in self.share_out(matches.sessions, &mut batch, is_attached) {
                segments.entry(record).or_default().push(segment);
            }
            let wanted = WantedBy::local(matches.wanted);
            self.cache.offer(self.context, &entry.items, wanted, hops, seen);
        }
        let filled = fetch.after..slice.upto.min(fetch.upto);
        segments.into_iter().for_each(|(record, all)| self.fill_hole(record, origin, &filled, all));
    }

    fn note_holder_lacks(
        &mut self,
        sessions: &BTreeSet<RecordId>,
        holder: Holder,
        origin: BrokerId,
        upto: Position,
    ) {
        for &record in sessions {
            if let Some(session) = self.delivery.sessions.get_mut(record) {
                session.holders.lacks(holder, origin, upto);
            }
            self.send_backlog(record);
            self.release_holders(record);
        }
    }

    /// Repeats the fetches that may have been lost, and drops those whose source has gone.
    pub fn review_repairs(&mut self, has_overlay_changed: bool) {
        let (tree, now) = (self.overlay.tree(), self.context.now.moment);
        for dropped in self.delivery.fetches.take_unreachable(|source| tree.contains(source)) {
            self.set_fetching(&dropped.sessions, dropped.fetch.origin, false);
        }
        for (source, fetch) in self.delivery.fetches.repeats(now, has_overlay_changed) {
            self.unicast(source, Message::Fetch(fetch));
        }
    }
}
