//! Filling holes from the holders that `sources` chooses. What none of them has becomes a gap. `serve`
//! is the other end.

use std::collections::{BTreeMap, BTreeSet};

use eddy_protocol::frame::{Entry, Fetch, Loss, Message, Missing, Reading, Slice, Source};
use eddy_protocol::{BrokerId, Moment, Position, RecordId};

use super::fetches::{OpenFetch, Purpose};
use super::origin_backlog::Segment;
use super::partial::Gathering;
use super::sources::Sources;
use super::{DeliveryMut, SharedBatch};
use crate::core::budget::{SHARE_STEPS, steps_to_copy};
use crate::core::cache::WantedBy;
use crate::core::events::Event;
use crate::core::holders::Holder;
use crate::core::ids::PositionRange;
use crate::core::journal::loss_of;

/// A fetch names its filters if they are this few and short, and cheap too. Otherwise it asks for everything.
const MOST_FILTERS: usize = 64;
const MOST_FILTER_BYTES: usize = 16 << 10;

/// The part of a hole that is fetched next, and from whom.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Need {
    origin: BrokerId,
    after: Position,
    upto: Position,
    sources: Sources,
    /// Whether a stream has read ahead for it. A session that has changed its filters since needs a new
    /// stream, and must not make the others start over with it.
    is_read_ahead: bool,
}

impl DeliveryMut<'_> {
    /// Starts a fetch for each hole that is due. Sessions with the same hole share one.
    pub fn start_repairs(&mut self) {
        let mut groups = BTreeMap::<Need, BTreeSet<RecordId>>::new();
        while groups.len() < self.delivery.fetches.room()
            && let Some(record) = self.delivery.sessions.repair_queue.pop_first()
        {
            if self.is_consumer(record) {
                self.pass_holes_on(record);
                continue;
            }
            for need in self.needs_of(record) {
                if need.sources == Sources::Partial(Vec::new()) {
                    let range = need.after..need.upto;
                    let gap = self.gap(record, need.origin, &range, &[]);
                    self.fill_hole(record, need.origin, &range, gap.into_iter().collect());
                } else {
                    groups.entry(need).or_default().insert(record);
                }
            }
        }
        for (Need { origin, after, upto, sources, .. }, sessions) in groups {
            let (holder, purpose) = match sources {
                Sources::Buffer((broker, record)) => {
                    (Holder { broker, id: Some(record) }, Purpose::Buffer)
                }
                Sources::Whole(holder) => (holder, Purpose::Whole),
                Sources::Partial(all) => (all[0], Purpose::Partial(Gathering::new(all))),
            };
            self.fetch_hole(sessions, holder, (origin, after..upto), purpose);
        }
    }

    pub(super) fn fetch_hole(
        &mut self,
        sessions: BTreeSet<RecordId>,
        holder: Holder,
        (origin, PositionRange { start: after, end: upto }): (BrokerId, PositionRange),
        purpose: Purpose,
    ) {
        let (not_before, filters) =
            (self.earliest_wanted(&sessions, origin, holder), self.filters_of(&sessions));
        self.set_fetching(&sessions, origin, true);
        let fetch = Fetch { id: 0, origin, after, upto, record: holder.id, not_before, filters };
        self.send_fetch(holder.broker, fetch, sessions, purpose);
    }

    pub(super) fn send_fetch(
        &mut self,
        to: BrokerId,
        fetch: Fetch,
        sessions: BTreeSet<RecordId>,
        purpose: Purpose,
    ) {
        // Stores that each have a part are asked in turn, so reading ahead at one would be wasted.
        let is_plain = to == self.context.id || matches!(purpose, Purpose::Partial(_));
        let fetch = self.delivery.fetches.open(
            to,
            fetch,
            (sessions.clone(), purpose),
            self.context.now.moment,
        );
        match is_plain {
            true => self.unicast(to, Message::Fetch(fetch)),
            false => self.fetch_by_stream(to, fetch, sessions),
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
            let (sources, upto) = self.sources_of(record, origin, hole.after..hole.upto)?;
            let is_read_ahead =
                self.delivery.inbound.has_read_ahead(record, (origin, hole.after), || {
                    self.filters_of(&[record].into())
                });
            Some(Need { origin, after: hole.after, upto, sources, is_read_ahead })
        });
        needs.collect()
    }

    /// The time, by a holder's clock, before which none of these sessions is owed an origin's items.
    fn earliest_wanted(
        &self,
        sessions: &BTreeSet<RecordId>,
        origin: BrokerId,
        holder: Holder,
    ) -> Option<Reading> {
        let wanted_from = |&record| {
            let earliest = self.subscriptions.local().earliest(record)?;
            let is_exact =
                self.delivery.effective_time(record, origin, Moment::LONG_AGO) >= earliest;
            Some(if is_exact { Moment::LONG_AGO } else { earliest })
        };
        let earliest = sessions.iter().filter_map(wanted_from).min();
        let earliest = earliest.unwrap_or(self.context.now.moment);
        match holder.id {
            _ if earliest == Moment::LONG_AGO => None,
            Some(_) => self.holders.clock_at(holder.broker, earliest),
            None => self.journal.origins().get(origin)?.clock_at(earliest),
        }
    }

    fn filters_of(&self, sessions: &BTreeSet<RecordId>) -> Option<Vec<String>> {
        let (mut texts, mut bytes, mut cost) = (BTreeSet::new(), 0, 0);
        let local = self.subscriptions.local();
        if sessions.iter().any(|&record| local.is_isolated(record)) {
            return None;
        }
        for (_, filter, _) in sessions.iter().flat_map(|&record| local.of(record)) {
            if texts.insert(filter.text()) {
                (bytes, cost) = (bytes + filter.text().len(), cost + filter.cost());
            }
            if texts.len() > MOST_FILTERS || bytes > MOST_FILTER_BYTES || cost > 4 * SHARE_STEPS {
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

    fn has_hole(&self, record: RecordId, origin: BrokerId, after: Position) -> bool {
        self.delivery.sessions.get(record).is_some_and(|s| s.backlog.has_hole(origin, after))
    }

    /// Whether any of a session's subscriptions is owed an origin's item that was accepted by a time.
    fn is_owed(&self, record: RecordId, origin: BrokerId, accepted: Moment) -> bool {
        let time = self.delivery.effective_time(record, origin, accepted);
        self.subscriptions.local().earliest(record).is_some_and(|since| since <= time)
    }

    /// The gap for a range that only `holders` have anything of. It is for the subscriptions that none
    /// of them covers and that are old enough, and there is none if that leaves none.
    pub(super) fn gap(
        &self,
        record: RecordId,
        origin: BrokerId,
        range: &PositionRange,
        holders: &[Holder],
    ) -> Option<Segment> {
        let (session, origins) = (self.delivery.sessions.get(record)?, self.journal.origins());
        let (broker, lack) = (
            origins.name_of(origin),
            session.lacks.end(Holder::journal(origin), origin, range.start),
        );
        let (loss, accepted) = match lack.and(session.backlog.get(origin)?.overflow) {
            Some((missing, accepted)) => (loss_of(&missing, range, broker), accepted),
            None => {
                // Items beyond the last that was heard show that the origin may have outlived being given up.
                let known =
                    origins.get(origin).filter(|one| one.has_stopped() || range.end <= one.upto());
                let gone = known.and_then(|origin| origin.gone_since());
                (Loss::BrokerLost { broker }, gone.unwrap_or(self.context.now.moment))
            }
        };
        let time = self.delivery.effective_time(record, origin, accepted);
        let stated = Vec::from_iter(holders.iter().filter_map(|&holder| self.holders.get(holder)));
        let lacking = self.subscriptions.local().of(record).filter(|(_, filter, since)| {
            since.is_some_and(|since| since <= time)
                && !stated.iter().any(|one| one.filter.covers(filter))
        });
        let subscriptions = Vec::from_iter(lacking.map(|(id, ..)| id));
        (!subscriptions.is_empty()).then(|| Segment::gap(range.clone(), subscriptions, loss))
    }

    pub(super) fn fill_hole(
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
        self.release_buffers(record);
    }

    /// Takes in a slice that has crossed `hops` links.
    pub fn receive_slice(&mut self, from: BrokerId, hops: u16, slice: Slice) {
        if let Some(slice) = self.receive_as_part(from, hops, slice) {
            self.take_slice(from, hops, slice);
        }
    }

    /// Takes in the answer to a fetch.
    pub(super) fn take_slice(&mut self, from: BrokerId, hops: u16, mut slice: Slice) {
        for Entry { lot, age, items } in &mut slice.entries {
            let kept = self.journal.retractions().set().without(
                items,
                *lot,
                self.context.now.moment - *age,
            );
            kept.into_iter().for_each(|kept| *items = kept);
        }
        self.context
            .budgets
            .catching_up
            .spend(slice.entries.iter().map(|entry| steps_to_copy(&entry.items)).sum());
        let Some(OpenFetch { fetch, mut sessions, purpose, .. }) =
            self.delivery.fetches.take(slice.id, from, self.context.now.moment)
        else {
            return;
        };
        let (origin, holder) = (fetch.origin, Holder { broker: from, id: fetch.record });
        self.set_fetching(&sessions, origin, false);
        sessions.retain(|&record| self.has_hole(record, origin, fetch.after));
        let upto = slice.missing.map_or(slice.upto, |missing| missing.upto.max(slice.upto));
        let range = fetch.after..upto.min(fetch.upto);
        let mut segments = BTreeMap::from_iter(sessions.iter().map(|&record| (record, Vec::new())));
        let source = match purpose {
            Purpose::Consumer(consumer) => {
                return self.context.raise(Event::Fetched {
                    consumer,
                    from,
                    fetch,
                    slice: Some(slice),
                });
            }
            Purpose::Partial(gathering) if slice.missing.is_none() => {
                return self.gather(sessions, (origin, range), gathering, (slice.entries, hops));
            }
            Purpose::Buffer => Source::Buffer,
            _ if holder.id.is_none() => Source::Journal,
            _ if self.holders.get(holder).is_some_and(|one| !one.is_store()) => Source::Journal,
            _ => Source::Store,
        };
        if let Some(missing) = slice.missing {
            segments.retain(|&record, segments| match source {
                Source::Buffer => self.note_buffer_lacks(record, holder, origin, missing.upto),
                _ => self.note_missing(record, holder, &fetch, missing, segments),
            });
        }
        self.fill_with(segments, (origin, range), &slice.entries, (source, hops));
    }

    /// Fills a range of each session's hole with its segments so far, and then its share of `entries`.
    pub(super) fn fill_with(
        &mut self,
        mut segments: BTreeMap<RecordId, Vec<Segment>>,
        (origin, range): (BrokerId, PositionRange),
        entries: &[Entry],
        (source, hops): (Source, u16),
    ) {
        let (sessions, now) =
            (BTreeSet::from_iter(segments.keys().copied()), self.context.now.moment);
        let is_attached = |this: &Self, record| this.delivery.connection_of(record).is_some();
        for entry in entries.iter().filter(|_| !sessions.is_empty()) {
            let seen = now - entry.age;
            let mut matches = self.match_past(origin, &entry.items, &sessions, seen);
            let mut batch = SharedBatch::new(entry.lot, source, hops, &entry.items, seen);
            for (record, segment) in self.match_isolated_past(&sessions, &mut matches, &batch) {
                segments.entry(record).or_default().push(segment);
            }
            self.context.budgets.catching_up.spend(matches.steps);
            for (record, segment, _) in self.share_out(matches.sessions, &mut batch, is_attached) {
                segments.entry(record).or_default().push(segment);
            }
            let wanted = WantedBy::local(matches.wanted);
            self.cache.offer(self.context, &entry.items, wanted, seen);
        }
        segments.into_iter().for_each(|(record, all)| self.fill_hole(record, origin, &range, all));
    }

    /// Notes what a holder lacks. Returns whether the session is done with that range: it is not owed
    /// it, or there is nobody else to ask and `segments` has its gap.
    fn note_missing(
        &mut self,
        record: RecordId,
        holder: Holder,
        fetch: &Fetch,
        missing: Missing,
        segments: &mut Vec<Segment>,
    ) -> bool {
        let (origin, accepted) = (fetch.origin, self.context.now.moment - missing.age);
        let range = fetch.after..missing.upto.min(fetch.upto);
        if !self.is_owed(record, origin, accepted) {
            return true;
        }
        let Some(session) = self.delivery.sessions.get_mut(record) else { return false };
        session.lacks.note(holder, origin, range.clone());
        if holder.id.is_none() {
            session.backlog.origin_mut(origin).overflow = Some((missing, accepted));
        }
        let is_lost = self.sources_of(record, origin, range.clone())
            == Some((Sources::Partial(Vec::new()), range.end));
        segments.extend(self.gap(record, origin, &range, &[]).filter(|_| is_lost));
        is_lost
    }

    /// What a buffer lacks, others may still have. So this returns `false`: the hole stays.
    fn note_buffer_lacks(
        &mut self,
        record: RecordId,
        holder: Holder,
        origin: BrokerId,
        upto: Position,
    ) -> bool {
        if let Some((session, id)) = self.delivery.sessions.get_mut(record).zip(holder.id) {
            session.buffers.lacks((holder.broker, id), origin, upto);
        }
        self.send_backlog(record);
        self.release_buffers(record);
        false
    }

    /// Repeats the fetches that may have been lost, and drops those whose source has gone.
    pub fn review_repairs(&mut self, has_overlay_changed: bool) {
        let (tree, now) = (self.overlay.tree(), self.context.now.moment);
        for dropped in self.delivery.fetches.take_unreachable(|source| tree.contains(source)) {
            let OpenFetch { source: from, fetch, sessions, purpose, .. } = dropped;
            self.set_fetching(&sessions, fetch.origin, false);
            if let Purpose::Consumer(consumer) = purpose {
                self.context.raise(Event::Fetched { consumer, from, fetch, slice: None });
            }
        }
        for (source, fetch) in self.delivery.fetches.repeats(now, has_overlay_changed) {
            self.repeat_fetch(source, fetch);
        }
        self.review_streams();
    }
}
