//! Saving detached sessions and their buffer in the data folder, and starting from what is there.
//!
//! A checkpoint is one moment's picture, so its sessions and parcels agree. What came after the last
//! one is a hole like any other after a restart.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_protocol::{BrokerId, Moment, Position, RecordId, Timestamp};

use super::subscribe::peer_filter;
use crate::core::Core;
use crate::core::cache::Buffered;
use crate::core::disk::{Checkpoint, ParcelRow, Recovered, SessionRow, Span};
use crate::core::sessions::{Content, Phase, Piece, Session, Track};

const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);

impl Core {
    pub(super) fn wall_at(&self, moment: Moment) -> Timestamp {
        self.now.wall + moment.since(self.now.moment) - self.now.moment.since(moment)
    }

    pub(super) fn moment_at(&self, wall: Timestamp) -> Moment {
        self.now.moment + wall.since(self.now.wall) - self.now.wall.since(wall)
    }

    /// What has changed since the last checkpoint, if one is due and anything has.
    pub(super) fn take_checkpoint(&mut self) -> Option<Checkpoint> {
        if !self.is_durable() || self.now.moment < self.commits.checkpoint_at {
            return None;
        }
        self.commits.checkpoint_at = self.now.moment + CHECKPOINT_INTERVAL;
        let mut before = std::mem::take(&mut self.commits.saved);
        let (mut checkpoint, mut sessions) = (Checkpoint::default(), BTreeMap::new());
        for (record, session) in self.sessions.iter().filter(|(_, session)| session.is_kept) {
            let is_frozen = matches!(session.phase, Phase::Frozen { .. });
            let Some(deadline) = session.deadline() else { continue };
            let spans = session
                .backlog
                .tracks()
                .map(|(origin, track)| self.span_of(origin, track, is_frozen));
            let state = (deadline, is_frozen, spans.collect::<Vec<_>>());
            if before.sessions.remove(&record.0).as_ref() != Some(&state) {
                let row = self.session_row(record, session, deadline, state.2.clone());
                checkpoint.sessions.push((record.0, Some(row)));
            }
            sessions.insert(record.0, state);
        }
        let mut parcels = BTreeSet::new();
        for id in self.cache.parcels().take_while(|_| !sessions.is_empty()) {
            let key = self.run.0 + id.0;
            parcels.insert(key);
            if !before.parcels.remove(&key)
                && let Some(Buffered { lot, hops, seen, items }) = self.cache.buffered(id)
            {
                checkpoint
                    .parcels
                    .push((key, Some(ParcelRow { lot, hops, seen: self.wall_at(seen), items })));
            }
        }
        checkpoint.sessions.extend(before.sessions.into_keys().map(|key| (key, None)));
        checkpoint.parcels.extend(before.parcels.into_iter().map(|key| (key, None)));

        let revision = self.origins.revision();
        let has_moved = !sessions.is_empty() && before.revision != revision;
        let is_news = has_moved || checkpoint != Checkpoint::default();
        self.commits.saved = crate::core::commits::Saved { sessions, parcels, revision };
        checkpoint.origins = self.origins.iter().map(|(id, origin)| (id, origin.upto)).collect();
        is_news.then_some(checkpoint)
    }

    /// The last stretch of a track that the buffer has whole.
    fn span_of(&self, origin: BrokerId, track: &Track, is_frozen: bool) -> Span {
        let lacks_upto = |piece: &Piece| {
            let upto =
                piece.parcel().map_or(piece.upto, |id| self.cache.evicted_upto(id).min(piece.upto));
            (upto > piece.after).then_some(upto)
        };
        let after = track.pieces().rev().find_map(lacks_upto).unwrap_or(track.floor);
        Span {
            origin,
            after,
            upto: (is_frozen || track.awaits_mark.is_some()).then_some(track.reached),
        }
    }

    fn session_row(
        &self,
        record: RecordId,
        session: &Session,
        deadline: Moment,
        spans: Vec<Span>,
    ) -> SessionRow {
        let subscriptions = self.subscriptions.local.of(record);
        let subscriptions = subscriptions.filter_map(|(id, filter, since)| {
            Some((id, filter.text().into(), self.wall_at(since?)))
        });
        SessionRow {
            id: session.id,
            generation: session.generation,
            expires: self.wall_at(deadline),
            subscriptions: subscriptions.collect(),
            frozen: match &session.phase {
                Phase::Frozen { since, digests, .. } => {
                    Some((self.wall_at(*since), digests.clone()))
                }
                _ => None,
            },
            spans,
        }
    }

    pub(in crate::core) fn restore_all(&mut self, recovered: Recovered) {
        let Recovered { floor, journal, stores, checkpoint, .. } = recovered;
        let has_accepted = floor.upto > Position::START || !journal.is_empty();
        // The wall clock may have been set back, and the journal is searched by time.
        let mut accepted = self.moment_at(floor.accepted).min(self.now.moment);
        self.journal.restore_floor(floor.upto, accepted, floor.items);
        for row in journal {
            accepted = self.moment_at(row.accepted).clamp(accepted, self.now.moment);
            self.journal.append(row.lot, &row.items, accepted);
        }
        self.journal.skip_to(self.run);
        self.commits.saved_floor = floor.upto;
        if has_accepted {
            self.begin_announcement(Vec::new());
        }
        stores.into_iter().for_each(|(id, row, extent)| self.restore_store(id, row, extent));
        self.restore_sessions(checkpoint);
    }

    fn restore_sessions(&mut self, Checkpoint { sessions, parcels, origins }: Checkpoint) {
        // Everything gets a new number, and the first checkpoint removes the rows of the old ones.
        let saved = &mut self.commits.saved;
        saved.sessions.extend(sessions.iter().map(|(key, _)| (*key, Default::default())));
        saved.parcels.extend(parcels.iter().map(|(key, _)| *key));
        let now = self.now.wall;
        let lasting =
            sessions.into_iter().filter_map(|(_, row)| row).filter(|row| row.expires > now);
        let records: BTreeSet<_> = lasting.map(|row| self.restore_session(row, &origins)).collect();
        let frozen =
            self.sessions.matching(|session| matches!(session.phase, Phase::Frozen { .. }));

        let mut parcels: Vec<_> = parcels.into_iter().filter_map(|(_, row)| row).collect();
        parcels.sort_by_key(|row| (row.lot.origin, row.lot.upto));
        parcels.chunk_by_mut(|a, b| a.lot.origin == b.lot.origin).for_each(keep_times_in_order);
        parcels.sort_by_key(|row| row.seen);
        for same in parcels.chunk_by(|a, b| a.lot == b.lot) {
            self.restore_parcel(same, &records, &frozen);
        }
        frozen.iter().for_each(|&record| {
            self.sessions.get_mut(record).into_iter().for_each(|s| s.backlog.hand_over())
        });
    }

    fn restore_session(&mut self, row: SessionRow, origins: &[(BrokerId, Position)]) -> RecordId {
        let phase = row.frozen.map_or(Phase::Running, |(since, digests)| Phase::Frozen {
            since: self.moment_at(since),
            digests,
            filters: Vec::new(),
        });
        let is_listening = matches!(phase, Phase::Running);
        let record = self.sessions.open(row.id, row.generation, None, phase);
        self.sessions.keep_until(record, self.moment_at(row.expires));
        for (id, filter, since) in row.subscriptions {
            let (Ok(filter), since) = (peer_filter(&filter), self.moment_at(since)) else {
                continue;
            };
            self.subscriptions.subscribe((record, id), filter);
            self.subscriptions.local.confirm((record, id), since.min(self.now.moment));
        }
        let serial = self.origins.probe_all();
        let Some(session) = self.sessions.get_mut(record) else { return record };
        session.is_kept = true;
        if is_listening {
            // This broker itself may have become an origin since the checkpoint.
            self.origins.iter().for_each(|(origin, _)| _ = session.backlog.track(origin));
            origins.iter().for_each(|&(origin, upto)| session.backlog.track(origin).reached = upto);
        }
        for Span { origin, after, upto } in row.spans {
            let track = session.backlog.track(origin);
            (track.floor, track.reached) = (after, upto.unwrap_or(track.reached).max(after));
        }
        let tracked: Vec<_> =
            session.backlog.tracks().map(|(origin, _)| origin).filter(|_| is_listening).collect();
        tracked.iter().for_each(|&origin| session.backlog.track(origin).awaits_mark = Some(serial));
        for origin in tracked {
            self.origins.meet(origin, self.now.moment);
            self.sessions.awaiting.insert((origin, record));
        }
        record
    }

    /// Several parcels may hold parts of one batch, which a session must get as one.
    fn restore_parcel(
        &mut self,
        same: &[ParcelRow],
        records: &BTreeSet<RecordId>,
        frozen: &[RecordId],
    ) {
        let ParcelRow { lot, hops, seen, .. } = same[0];
        let by_sequence: BTreeMap<_, _> = same
            .iter()
            .flat_map(|row| row.items.iter())
            .map(|(item, encoded)| (item.id, encoded))
            .collect();
        let mut items = eddy_protocol::BatchBuilder::default();
        by_sequence.into_values().for_each(|encoded| items.push_encoded(encoded));
        let (items, seen) = (items.finish(), self.moment_at(seen));

        let matches = self.subscriptions.local.match_batch(&items, Some(records));
        let stretch_of = |record| {
            let track = self.sessions.get(record)?.backlog.get(lot.origin)?;
            let taken = track.pieces().next_back().map_or(track.floor, |piece| piece.upto);
            let stretch = lot.start_of(&items).max(taken)..lot.upto;
            (!stretch.is_empty() && lot.upto <= track.reached).then_some((record, stretch))
        };
        let holders: Vec<_> = matches
            .sessions
            .into_keys()
            .chain(frozen.iter().copied())
            .filter_map(stretch_of)
            .collect();
        if holders.is_empty() {
            return;
        }
        let parcel = self.cache.keep(Buffered { lot, hops, seen, items }, holders.len(), self.now);
        for (record, stretch) in holders {
            let piece = Piece {
                after: stretch.start,
                upto: stretch.end,
                seen,
                content: Content::Buffered(parcel),
            };
            self.sessions
                .get_mut(record)
                .into_iter()
                .for_each(|s| s.backlog.push(lot.origin, piece.clone()));
        }
    }
}

/// Makes the times of one origin's parcels rise with their positions, and agree within a batch.
fn keep_times_in_order(parcels: &mut [ParcelRow]) {
    let mut earliest = Timestamp::default();
    for same in parcels.chunk_by_mut(|a, b| a.lot == b.lot) {
        earliest = same.iter().map(|row| row.seen).fold(earliest, Timestamp::max);
        same.iter_mut().for_each(|row| row.seen = earliest);
    }
}
