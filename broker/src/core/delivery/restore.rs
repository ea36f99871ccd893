//! Rebuilding detached sessions and their buffer from the last checkpoint, after a restart.

use std::collections::{BTreeMap, BTreeSet};

use eddy_protocol::{BatchBuilder, BrokerId, Position, RecordId, Timestamp};

use super::DeliveryMut;
use super::origin_backlog::{Content, Segment};
use super::sessions::{Phase, Session};
use crate::core::cache::Buffered;
use crate::core::disk::{BufferedRow, Checkpoint, SessionRow, Span};
use crate::core::subscriptions::parse_peer_filter;

impl DeliveryMut<'_> {
    pub fn restore_sessions(&mut self, checkpoint: Checkpoint) {
        self.delivery.checkpoints.note_earlier_rows(&checkpoint);
        let (Checkpoint { sessions, buffered, origins }, now) = (checkpoint, self.context.now.wall);
        let unexpired = sessions.into_iter().filter_map(|(_, row)| row.filter(|r| r.expires > now));
        let records = BTreeSet::from_iter(unexpired.map(|row| self.restore_session(row, &origins)));
        // Cohorts form first, so that each batch is restored once for a whole cohort.
        self.delivery.cohorts.candidates.extend(&records);
        self.form_cohorts();
        records.into_iter().for_each(|record| self.leave_range_to_stand_in(record));
        let records =
            BTreeSet::from_iter(self.delivery.sessions.matching(|one| one.connection.is_none()));
        let frozen = self.delivery.sessions.matching(Session::is_frozen);

        let mut rows = cut_alike(buffered.into_iter().filter_map(|(_, row)| row).collect());
        rows.sort_by_key(|row| (row.header.origin, row.header.upto));
        rows.chunk_by_mut(|a, b| a.header.origin == b.header.origin).for_each(keep_times_in_order);
        rows.sort_by_key(|row| row.seen);
        for parts in rows.chunk_by(|a, b| a.header == b.header) {
            self.restore_batch(parts, &records, &frozen);
        }
        for record in frozen {
            self.delivery.sessions.get_mut(record).into_iter().for_each(|s| s.backlog.hand_over());
        }
    }

    /// A member's saved range will be in its stand-in's backlog.
    fn leave_range_to_stand_in(&mut self, record: RecordId) {
        let Some(session) =
            self.delivery.sessions.get_mut(record).filter(|one| one.membership.is_some())
        else {
            return;
        };
        for origin in Vec::from_iter(session.backlog.origins().map(|(origin, _)| origin)) {
            let backlog = session.backlog.origin_mut(origin);
            backlog.reached = backlog.floor;
        }
    }

    /// `positions` says how far each origin's live items had come at the checkpoint.
    fn restore_session(&mut self, row: SessionRow, positions: &[(BrokerId, Position)]) -> RecordId {
        let (context, sessions) = (&*self.context, &mut self.delivery.sessions);
        let phase = row.frozen.map_or(Phase::Running, |(since, digests)| Phase::Frozen {
            since: context.moment_at(since),
            digests,
            filters: Vec::new(),
        });
        let record = sessions.open(row.id, row.generation, None, phase);
        sessions.keep_until(record, context.moment_at(row.expires));
        for (id, filter, since) in row.subscriptions {
            let Ok(filter) = parse_peer_filter(&filter) else { continue };
            self.subscriptions.subscribe((record, id), filter);
            self.subscriptions
                .confirm((record, id), context.moment_at(since).min(context.now.moment));
        }
        let origins = self.journal.origins_mut();
        let serial = origins.probe_all();
        let Some(session) = sessions.get_mut(record) else { return record };
        session.is_kept = true;
        if session.is_listening() {
            // This broker itself may have become an origin since the checkpoint.
            origins.iter().for_each(|(id, _)| _ = session.backlog.origin_mut(id));
            positions.iter().for_each(|&(id, upto)| session.backlog.origin_mut(id).reached = upto);
        }
        for Span { origin, after, upto } in row.spans {
            let backlog = session.backlog.origin_mut(origin);
            (backlog.floor, backlog.reached) = (after, upto.unwrap_or(backlog.reached).max(after));
        }
        if session.is_listening() {
            session
                .backlog
                .origins()
                .for_each(|(id, _)| origins.insert_if_new(id, context.now.moment));
            sessions.await_probes(record, serial);
        }
        record
    }

    /// Buffers one batch for the sessions that want it. It may have been saved in several parts, which
    /// a session must get as one.
    fn restore_batch(
        &mut self,
        parts: &[BufferedRow],
        records: &BTreeSet<RecordId>,
        frozen: &[RecordId],
    ) {
        let BufferedRow { header, hops, seen, .. } = parts[0];
        let all = parts.iter().flat_map(|part| part.items.iter());
        let by_id: BTreeMap<_, _> = all.map(|(item, encoded)| (item.id, encoded)).collect();
        let mut items = BatchBuilder::default();
        by_id.into_values().for_each(|encoded| items.push_encoded(encoded));
        let (items, seen) = (items.finish(), self.context.moment_at(seen));

        let local = self.subscriptions.local_mut();
        let mut candidates =
            BTreeSet::from_iter(local.match_batch(&items, Some(records)).sessions.into_keys());
        // A frozen record has no subscriptions to match against, and an isolated one's are costly. So those
        // take every batch in their range.
        candidates.extend(frozen.iter().copied().chain(local.isolated()));
        let owed_range = |record| {
            let backlog = self.delivery.sessions.get(record)?.backlog.get(header.origin)?;
            let restored_upto =
                backlog.segments().next_back().map_or(backlog.floor, |last| last.upto);
            let range = header.start_of(&items).max(restored_upto)..header.upto;
            (!range.is_empty() && header.upto <= backlog.reached).then_some((record, range))
        };
        let owed: Vec<_> = candidates.into_iter().filter_map(owed_range).collect();
        if owed.is_empty() {
            return;
        }
        let buffered = Buffered { header, hops, seen, items };
        let buffered = self.cache.buffer(self.context, buffered, owed.len());
        for (record, range) in owed {
            let Some(session) = self.delivery.sessions.get_mut(record) else { continue };
            let (after, upto, content) = (range.start, range.end, Content::Buffered(buffered));
            session.backlog.push(header.origin, Segment { after, upto, seen, content });
        }
    }
}

/// Cuts each row wherever another ends within it. Two sessions may have had one batch in parts that end at different
/// places, and one session's part must not pass for all that the other is owed up to there.
fn cut_alike(rows: Vec<BufferedRow>) -> Vec<BufferedRow> {
    let ends = BTreeMap::from_iter(
        rows.iter().map(|row| ((row.header.origin, row.header.upto), row.header)),
    );
    let mut parts = Vec::new();
    for BufferedRow { header: whole, hops, seen, items } in rows {
        let mut after = whole.start_of(&items);
        for (_, &header) in ends.range((whole.origin, after)..=(whole.origin, whole.upto)) {
            let is_within = |position| after < position && position <= header.upto;
            let items =
                items.select(&items.selection(|item| is_within(whole.position(item.id.sequence))));
            parts.extend((!items.is_empty()).then_some(BufferedRow { header, hops, seen, items }));
            after = header.upto;
        }
    }
    parts
}

/// Makes the times of one origin's rows rise with their positions, and agree within a batch.
fn keep_times_in_order(rows: &mut [BufferedRow]) {
    let mut latest = Timestamp::default();
    for parts in rows.chunk_by_mut(|a, b| a.header == b.header) {
        latest = parts.iter().map(|part| part.seen).fold(latest, Timestamp::max);
        parts.iter_mut().for_each(|part| part.seen = latest);
    }
}
