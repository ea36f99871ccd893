//! Filling holes: from an earlier record's buffer where one has the items, and otherwise from the
//! origin's journal. What neither has becomes a gap.

use std::collections::{BTreeMap, BTreeSet};

use eddy_protocol::frame::{Fetch, Loss, Message, Reading, Slice, Source};
use eddy_protocol::{BrokerId, Moment, Position, RecordId};

use super::deliver::Parts;
use crate::core::Core;
use crate::core::origins::Stretch;
use crate::core::repairs::Repair;
use crate::core::sessions::{Content, Holder, Piece};

/// A fetch names its filters if they are this few and short. Otherwise it asks for everything.
const MOST_FILTERS: usize = 64;
const MOST_FILTER_BYTES: usize = 16 << 10;

/// The part of a hole that one source is asked for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Want {
    origin: BrokerId,
    after: Position,
    upto: Position,
    holder: Option<Holder>,
}

impl Core {
    /// Starts a fetch for each hole that is due. Sessions with the same hole share one.
    pub(super) fn start_repairs(&mut self) {
        if self.sessions.needy.is_empty() {
            return;
        }
        let mut groups = BTreeMap::<Want, BTreeSet<RecordId>>::new();
        while groups.len() < self.repairs.room()
            && let Some(record) = self.sessions.needy.pop_first()
        {
            for want in self.wants_of(record) {
                let source = want.holder.map_or(want.origin, |holder| holder.broker);
                if self.overlay.tree().contains(source) {
                    groups.entry(want).or_default().insert(record);
                } else if want.holder.is_none() {
                    self.abandon_hole(record, want);
                }
            }
        }
        for (Want { origin, after, upto, holder }, sessions) in groups {
            let not_before = self.earliest_wanted(&sessions, origin);
            let (record, filters) = (holder.map(|held| held.record), self.filters_of(&sessions));
            let fetch = Fetch { id: 0, origin, after, upto, record, not_before, filters };
            self.set_fetching(&sessions, origin, true);
            let source = holder.map_or(origin, |holder| holder.broker);
            let fetch = self.repairs.open(source, fetch, sessions, self.now.moment);
            self.post(source, Message::Fetch(fetch));
        }
    }

    /// A reader's holes are fetched as it nears them, so that it sets the pace. A detached
    /// session's are fetched at once, while the journal still has the items.
    fn wants_of(&self, record: RecordId) -> Vec<Want> {
        let Some(session) = self.sessions.get(record).filter(|session| session.is_running()) else {
            return Vec::new();
        };
        let holed = || session.backlog.busy().filter(|(_, track)| track.has_holes());
        let ahead_bytes = self.settings.flow.queue_bytes / holed().count().max(1);
        let wants =
            holed().filter(|(_, track)| !track.is_fetching).filter_map(|(origin, track)| {
                let hole = match session.connection {
                    Some(_) => track.hole_within(ahead_bytes)?,
                    None => track.fresh_hole()?,
                };
                let (holder, end) = session.holders.source(origin, hole.after);
                Some(Want { origin, after: hole.after, upto: hole.upto.min(end), holder })
            });
        wants.collect()
    }

    /// The time, by an origin's clock, before which none of these sessions wants its items.
    fn earliest_wanted(&self, sessions: &BTreeSet<RecordId>, origin: BrokerId) -> Option<Reading> {
        let wanted_from = |&record| {
            let earliest = self.subscriptions.local.earliest(record)?;
            let is_exact = self.counts_as(record, origin, Moment::LONG_AGO) >= earliest;
            Some(if is_exact { Moment::LONG_AGO } else { earliest })
        };
        let earliest = sessions.iter().filter_map(wanted_from).min().unwrap_or(self.now.moment);
        self.origins.get(origin).filter(|_| earliest > Moment::LONG_AGO)?.clock_at(earliest)
    }

    fn filters_of(&self, sessions: &BTreeSet<RecordId>) -> Option<Vec<String>> {
        let (mut texts, mut bytes) = (BTreeSet::new(), 0);
        for (_, filter, _) in
            sessions.iter().flat_map(|&record| self.subscriptions.local.of(record))
        {
            bytes += if texts.insert(filter.text()) { filter.text().len() } else { 0 };
            if texts.len() > MOST_FILTERS || bytes > MOST_FILTER_BYTES {
                return None;
            }
        }
        Some(texts.into_iter().map(String::from).collect())
    }

    fn set_fetching(&mut self, sessions: &BTreeSet<RecordId>, origin: BrokerId, is_fetching: bool) {
        for &record in sessions {
            let Some(session) = self.sessions.get_mut(record) else { continue };
            session.backlog.track(origin).is_fetching = is_fetching;
            if !is_fetching {
                self.sessions.needy.insert(record);
            }
        }
    }

    /// A hole whose origin is out of reach waits, until the origin is given up.
    fn abandon_hole(&mut self, record: RecordId, Want { origin, after, upto, .. }: Want) {
        let gone = self.origins.get(origin).map_or(Some(self.now.moment), |o| o.gone_since());
        let is_open = self.sessions.get(record).is_some_and(|s| s.backlog.has_hole(origin, after));
        let Some(gone) = gone.filter(|_| is_open) else { return };
        let loss = Loss::BrokerLost { broker: self.origins.name_of(origin) };
        let gap = self.gap(record, after..upto, self.counts_as(record, origin, gone), loss);
        self.fill_hole(record, origin, &(after..upto), gap.into_iter().collect());
    }

    /// The gap for a stretch of items that were all accepted by a time, if anyone wanted them then.
    fn gap(&self, record: RecordId, stretch: Stretch, by: Moment, loss: Loss) -> Option<Piece> {
        let subscriptions = self.subscriptions.local.made_by(record, by);
        (!subscriptions.is_empty()).then(|| Piece {
            after: stretch.start,
            upto: stretch.end,
            seen: Moment::LONG_AGO,
            content: Content::Gap(Box::new((subscriptions, loss))),
        })
    }

    fn fill_hole(
        &mut self,
        record: RecordId,
        origin: BrokerId,
        stretch: &Stretch,
        pieces: Vec<Piece>,
    ) {
        let Some(session) = self.sessions.get_mut(record) else { return };
        session.backlog.fill(origin, stretch, pieces);
        if session.connection.is_none() {
            let track = session.backlog.track(origin);
            track.deferred_upto = track.deferred_upto.max(stretch.end);
        }
        self.sessions.needy.insert(record);
        self.pump(record);
        self.release_holders(record);
    }

    pub(super) fn receive_slice(&mut self, from: BrokerId, hops: u16, slice: Slice) {
        let Some(Repair { fetch, mut sessions, .. }) = self.repairs.take(slice.id, from) else {
            return;
        };
        let (origin, now) = (fetch.origin, self.now.moment);
        self.set_fetching(&sessions, origin, false);
        sessions.retain(|&record| {
            self.sessions.get(record).is_some_and(|s| s.backlog.has_hole(origin, fetch.after))
        });
        let mut pieces: BTreeMap<_, _> =
            sessions.iter().map(|&record| (record, Vec::new())).collect();
        match (slice.missing, fetch.record) {
            (Some(missing), Some(record)) => {
                return self.note_lack(
                    &sessions,
                    Holder { broker: from, record },
                    origin,
                    missing.upto,
                );
            }
            (Some(missing), None) => {
                let upto = missing.upto.min(fetch.upto);
                let broker = self.origins.name_of(origin);
                let loss = Loss::Overflow {
                    broker,
                    at_most: upto.since(fetch.after).min(missing.at_most),
                };
                for (&record, pieces) in &mut pieces {
                    let by = self.counts_as(record, origin, now - missing.age);
                    pieces.extend(self.gap(record, fetch.after..upto, by, loss.clone()));
                }
            }
            (None, _) => {}
        }

        let source = if fetch.record.is_some() { Source::Buffer } else { Source::Journal };
        let is_attached = |core: &Self, record| {
            core.sessions.get(record).is_some_and(|session| session.connection.is_some())
        };
        for entry in &slice.entries {
            let seen = now - entry.age;
            let matches = self.match_past(origin, &entry.items, &sessions, seen);
            let mut parts = Parts::new(entry.lot, source, hops, &entry.items, seen);
            for (record, piece, _) in self.share_out(matches.sessions, &mut parts, is_attached) {
                pieces.entry(record).or_default().push(piece);
            }
            if self.settings.cache.placement.keeps(true) {
                for (item, encoded) in parts.select(matches.wanted).iter() {
                    self.cache.insert(&item, encoded, self.now);
                }
            }
        }
        let filled = fetch.after..slice.upto.min(fetch.upto);
        pieces.into_iter().for_each(|(record, all)| self.fill_hole(record, origin, &filled, all));
    }

    fn note_lack(
        &mut self,
        sessions: &BTreeSet<RecordId>,
        holder: Holder,
        origin: BrokerId,
        upto: Position,
    ) {
        for &record in sessions {
            self.sessions
                .get_mut(record)
                .into_iter()
                .for_each(|s| s.holders.lacks(holder, origin, upto));
            self.pump(record);
            self.release_holders(record);
        }
    }

    /// Repeats the fetches that may have been lost, and gives up those whose source has gone.
    pub(super) fn review_repairs(&mut self, overlay_changed: bool) {
        let tree = self.overlay.tree();
        for repair in self.repairs.take_unreachable(|source| tree.contains(source)) {
            self.set_fetching(&repair.sessions, repair.fetch.origin, false);
        }
        for (source, fetch) in self.repairs.repeats(self.now.moment, overlay_changed) {
            self.post(source, Message::Fetch(fetch));
        }
    }
}
