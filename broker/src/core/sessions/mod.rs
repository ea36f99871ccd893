//! The sessions of this broker's clients (thesis 5.7).
//!
//! Each connection makes a new *record* of its session, which outlives the connection for a while.
//! A later record, here or at any other broker, takes over from it in the same way.

mod backlog;
mod holders;
mod track;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::{BrokerId, Frame, Generation, Moment, PublisherId, RecordId, SessionId};

pub(super) use self::backlog::Backlog;
pub(super) use self::holders::{Holder, Holders, Release};
pub(super) use self::track::{Content, Piece, Track};
use super::ConnectionId;

/// A returning client's record goes through these in order. A new client's starts at `Running`.
pub(super) enum Phase {
    /// The client is naming its subscriptions.
    Restoring,
    /// They are on their way through the tree.
    Subscribing,
    /// Every broker is being asked what it holds for the session.
    Claiming,
    Running,
    /// A later record has taken over. This one only waits for it to fetch what is buffered.
    Frozen {
        since: Moment,
        digests: Vec<(u64, Duration)>,
        /// The filters that left with it, whose items the cache demotes when it has gone.
        filters: Vec<Filter>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Doubt {
    /// It was away for longer than sessions are kept.
    Expired,
    /// This broker has started since. If all others have too, nobody can say what was accepted.
    Restarted,
}

pub(super) struct Session {
    pub id: SessionId,
    pub generation: Generation,
    pub publisher: PublisherId,
    pub connection: Option<ConnectionId>,
    pub phase: Phase,
    /// The first and last sequence numbers that the connection has published.
    pub stint: Option<(u64, u64)>,
    /// Whether the client has asked for it to be kept.
    pub is_kept: bool,
    /// When a returning client left its last broker.
    pub left: Moment,
    /// What its absence may have cost, unless an earlier record turns up.
    pub doubt: Option<Doubt>,
    /// The buffers of generations before this one may lack what a later subscription is owed.
    pub trusts_from: Generation,
    /// When its last round of claims ended, if it is a returning client's.
    pub claimed: Option<Moment>,
    pub backlog: Backlog,
    pub holders: Holders,
    /// The origins' revision that the client's cursors reflect, but for those in `untold`.
    pub told: u64,
    pub untold: BTreeSet<BrokerId>,
    /// Frames that must follow the items which were seen before a time.
    pub trailers: VecDeque<(Moment, Frame)>,
    deadline: Option<Moment>,
}

impl Session {
    /// Whether it takes live items, and so has holes where the broker misses them.
    pub fn is_listening(&self) -> bool {
        matches!(self.phase, Phase::Subscribing | Phase::Claiming | Phase::Running)
    }

    /// When it expires, if it has no connection.
    pub fn deadline(&self) -> Option<Moment> {
        self.deadline
    }

    pub fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Running)
    }

    /// The origin whose next piece is the oldest that can go, and when that piece was seen. A hole
    /// holds up only its own origin, unless a buffer is about to fill it: what was buffered goes first.
    pub fn next_origin(&self) -> Option<(Moment, BrokerId)> {
        let fronts =
            self.backlog.busy().filter_map(|(origin, track)| Some((origin, track.next()?)));
        let in_line = fronts.filter(|(origin, piece)| {
            !piece.is_hole() || self.holders.source(*origin, piece.after).0.is_some()
        });
        in_line.map(|(origin, piece)| (piece.seen, origin)).min()
    }
}

#[derive(Default)]
pub(super) struct Sessions {
    records: BTreeMap<RecordId, Session>,
    by_id: BTreeSet<(SessionId, RecordId)>,
    /// The records without a connection, by when they expire.
    deadlines: BTreeSet<(Moment, RecordId)>,
    last_record: u64,
    /// The records that have a track which awaits an origin's mark.
    pub awaiting: BTreeSet<(BrokerId, RecordId)>,
    /// The records that may have a hole to fetch now.
    pub needy: BTreeSet<RecordId>,
}

impl Sessions {
    pub fn starting_at(last_record: u64) -> Self {
        Self { last_record, ..Self::default() }
    }

    pub fn detached(&self) -> usize {
        self.deadlines.len()
    }

    pub fn get(&self, record: RecordId) -> Option<&Session> {
        self.records.get(&record)
    }

    pub fn get_mut(&mut self, record: RecordId) -> Option<&mut Session> {
        self.records.get_mut(&record)
    }

    pub fn iter(&self) -> impl Iterator<Item = (RecordId, &Session)> {
        self.records.iter().map(|(&record, session)| (record, session))
    }

    pub fn matching(&self, test: impl Fn(&Session) -> bool) -> Vec<RecordId> {
        self.iter().filter(|(_, session)| test(session)).map(|(record, _)| record).collect()
    }

    pub fn records_of(&self, id: SessionId) -> Vec<RecordId> {
        let all = (id, RecordId(0))..=(id, RecordId(u64::MAX));
        self.by_id.range(all).map(|(_, record)| *record).collect()
    }

    pub fn open(
        &mut self,
        id: SessionId,
        generation: Generation,
        connection: Option<ConnectionId>,
        phase: Phase,
    ) -> RecordId {
        self.last_record += 1;
        let record = RecordId(self.last_record);
        let session = Session {
            id,
            generation,
            publisher: id.publisher(generation),
            connection,
            phase,
            stint: None,
            is_kept: false,
            left: Moment::NEVER,
            doubt: None,
            trusts_from: Generation::default(),
            claimed: None,
            backlog: Backlog::default(),
            holders: Holders::default(),
            told: 0,
            untold: BTreeSet::new(),
            trailers: VecDeque::new(),
            deadline: None,
        };
        self.records.insert(record, session);
        self.by_id.insert((id, record));
        record
    }

    /// Keeps a record, without a connection, until a deadline.
    pub fn keep_until(&mut self, record: RecordId, deadline: Moment) {
        let Some(session) = self.records.get_mut(&record) else { return };
        session.connection = None;
        session.trailers.clear();
        if let Some(earlier) = session.deadline.replace(deadline) {
            self.deadlines.remove(&(earlier, record));
        }
        self.deadlines.insert((deadline, record));
    }

    /// A record whose time is up, or the nearest to that if too many are detached.
    pub fn next_expired(&self, now: Moment, most_detached: usize) -> Option<RecordId> {
        let &(deadline, record) = self.deadlines.first()?;
        (deadline <= now || self.deadlines.len() > most_detached).then_some(record)
    }

    pub fn remove(&mut self, record: RecordId) -> Option<Session> {
        let session = self.records.remove(&record)?;
        self.by_id.remove(&(session.id, record));
        session.deadline.map(|deadline| self.deadlines.remove(&(deadline, record)));
        session
            .backlog
            .tracks()
            .for_each(|(origin, _)| _ = self.awaiting.remove(&(origin, record)));
        self.needy.remove(&record);
        Some(session)
    }
}
