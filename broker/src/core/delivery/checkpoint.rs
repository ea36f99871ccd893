//! Saving detached sessions and their buffer in the data folder.
//!
//! A checkpoint is taken at one moment, so its sessions and its buffered batches agree. After a
//! restart, what came since the last checkpoint is a hole like any other.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_protocol::{BrokerId, Moment, Position, RecordId};

use super::cohorts::Membership;
use super::origin_backlog::{OriginBacklog, Segment};
use super::sessions::{Phase, Session};
use super::{Delivery, DeliveryMut};
use crate::core::cache::Buffered;
use crate::core::disk::{BufferedRow, Checkpoint, SessionRow, Span};

const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);

pub struct Checkpoints {
    due: Moment,
    saved: Saved,
}

/// What the data folder has, once the commits so far are done.
#[derive(Default)]
struct Saved {
    /// For each record: when it expires, whether it is frozen, and its spans.
    sessions: BTreeMap<u64, (Moment, bool, Vec<Span>)>,
    buffered: BTreeSet<u64>,
    origins_revision: u64,
}

impl Checkpoints {
    pub fn new(due: Moment) -> Self {
        Self { due, saved: Saved::default() }
    }

    pub fn make_due_by(&mut self, time: Moment) {
        self.due = self.due.min(time);
    }

    /// Notes the rows that an earlier run has left. Everything that is restored from them gets a new
    /// number, so the first checkpoint deletes them.
    pub fn note_earlier_rows(&mut self, Checkpoint { sessions, buffered, .. }: &Checkpoint) {
        self.saved.sessions.extend(sessions.iter().map(|(key, _)| (*key, Default::default())));
        self.saved.buffered.extend(buffered.iter().map(|(key, _)| *key));
    }
}

impl Delivery {
    /// Has the next commit take a checkpoint, however recent the last one is.
    pub fn checkpoint_now(&mut self, now: Moment) {
        self.checkpoints.make_due_by(now);
    }
}

impl DeliveryMut<'_> {
    /// What has changed since the last checkpoint, if one is due and anything has.
    pub fn take_checkpoint(&mut self) -> Option<Checkpoint> {
        let now = self.context.now.moment;
        if !self.context.is_durable() || now < self.delivery.checkpoints.due {
            return None;
        }
        let mut before = std::mem::take(&mut self.delivery.checkpoints.saved);
        let (mut checkpoint, mut sessions) = (Checkpoint::default(), BTreeMap::new());
        let mut of_stand_ins = BTreeMap::new();
        for (record, session) in self.delivery.sessions.with_members().filter(|(_, s)| s.is_kept) {
            let Some(deadline) = session.deadline() else { continue };
            let mut spans = self.spans_of(record);
            if let Some(Membership { stand_in, .. }) = session.membership {
                for (&origin, shared) in
                    &*of_stand_ins.entry(stand_in).or_insert_with(|| self.spans_of(stand_in))
                {
                    let reached =
                        session.backlog.get(origin).map_or(Position::START, |own| own.reached);
                    let own = spans.entry(origin).or_insert(Span {
                        origin,
                        after: Position::START,
                        upto: None,
                    });
                    own.after = if shared.after > reached { shared.after } else { own.after };
                    own.upto = shared.upto.map(|upto| upto.max(reached));
                }
            }
            let state = (deadline, session.is_frozen(), Vec::from_iter(spans.into_values()));
            if before.sessions.remove(&record.0).as_ref() != Some(&state) {
                let row = self.session_row(record, session, deadline, state.2.clone());
                checkpoint.sessions.push((record.0, Some(row)));
            }
            sessions.insert(record.0, state);
        }
        let mut buffered = BTreeSet::new();
        for id in self.cache.buffered_ids().take_while(|_| !sessions.is_empty()) {
            let key = self.context.run_start.0 + id.0;
            buffered.insert(key);
            if !before.buffered.remove(&key)
                && let Some(Buffered { header, hops, seen, items }) = self.cache.buffered(id)
            {
                let row = BufferedRow { header, hops, seen: self.context.wall_at(seen), items };
                checkpoint.buffered.push((key, Some(row)));
            }
        }
        checkpoint.sessions.extend(before.sessions.into_keys().map(|key| (key, None)));
        checkpoint.buffered.extend(before.buffered.into_iter().map(|key| (key, None)));

        let origins = self.journal.origins();
        let have_origins_moved =
            !sessions.is_empty() && before.origins_revision != origins.revision();
        let has_changes = have_origins_moved || checkpoint != Checkpoint::default();
        let saved = Saved { sessions, buffered, origins_revision: origins.revision() };
        self.delivery.checkpoints = Checkpoints { due: now + CHECKPOINT_INTERVAL, saved };
        checkpoint.origins = origins.iter().map(|(id, origin)| (id, origin.upto())).collect();
        has_changes.then_some(checkpoint)
    }

    fn spans_of(&self, record: RecordId) -> BTreeMap<BrokerId, Span> {
        let Some(session) = self.delivery.sessions.get(record) else { return BTreeMap::new() };
        session
            .backlog
            .origins()
            .map(|(id, one)| (id, self.span_of(id, one, session.is_frozen())))
            .collect()
    }

    /// The last range of an origin's backlog that the buffer has whole.
    fn span_of(&self, origin: BrokerId, backlog: &OriginBacklog, is_frozen: bool) -> Span {
        let lacks_upto = |segment: &Segment| {
            let upto = segment.unbuffered_upto(self.cache);
            (upto > segment.after).then_some(upto)
        };
        let after =
            backlog.segments().rev().find_map(lacks_upto).unwrap_or_default().max(backlog.floor);
        let takes_live_items = !is_frozen && backlog.awaits_probe.is_none();
        Span { origin, after, upto: (!takes_live_items).then_some(backlog.reached) }
    }

    fn session_row(
        &self,
        record: RecordId,
        session: &Session,
        deadline: Moment,
        spans: Vec<Span>,
    ) -> SessionRow {
        let wall_at = |moment| self.context.wall_at(moment);
        let subscriptions = self.subscriptions.local().of(record);
        let subscriptions = subscriptions
            .filter_map(|(id, filter, since)| Some((id, filter.text().into(), wall_at(since?))));
        SessionRow {
            id: session.id,
            generation: session.generation,
            expires: wall_at(deadline),
            subscriptions: subscriptions.collect(),
            frozen: match &session.phase {
                Phase::Frozen { since, digests, .. } => Some((wall_at(*since), digests.clone())),
                _ => None,
            },
            spans,
        }
    }
}
