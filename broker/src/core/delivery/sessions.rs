//! The session table.
//!
//! Each connection makes a new *record* of its session, which outlives the connection for a while.
//! A later record, here or at any other broker, takes over from it in the same way.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{AnyFrame, Close};
use eddy_protocol::{BrokerId, Generation, ItemId, Moment, PublisherId, RecordId, SessionId};

use super::backlog::Backlog;
use super::buffers::Buffers;
use super::cohorts::Membership;
use crate::core::holders::Lacks;
use crate::core::ids::ConnectionId;
use crate::core::transport::violation;
use crate::settings::User;

/// A returning client's record goes through these in order. A new client's starts at `Running`.
pub enum Phase {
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
        /// A digest of each subscription that it had, and that subscription's age then.
        digests: Vec<(u64, Duration)>,
        /// The filters that no other session here had. The cache is told of them when the record ends.
        filters: Vec<Filter>,
    },
}

/// Why a returning client may have missed items from an origin that no broker remembers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PossibleLoss {
    /// It was away for longer than sessions are kept.
    Expired,
    /// This broker has started since. If all others have too, nobody can say what was accepted.
    Restarted,
}

/// The ids that a connection may publish: its own publisher's, numbered consecutively.
pub struct PublisherSequence {
    publisher: PublisherId,
    /// The first and last sequence numbers so far.
    published: Option<(u64, u64)>,
    /// Whether it sends refused batches again, so that no later batch may be accepted after a refusal.
    pub retries: bool,
}

impl PublisherSequence {
    /// For a client that publishes under an id that outlasts its session.
    pub fn lasting(publisher: PublisherId) -> Self {
        Self { publisher, published: None, retries: true }
    }

    /// Checks the id of the next item, and returns the first sequence number of the connection.
    #[inline]
    pub fn advance(&mut self, id: ItemId) -> Result<u64, Close> {
        if id.publisher != self.publisher {
            return Err(violation("an item has another publisher's id"));
        }
        let (first, last) =
            self.published.get_or_insert((id.sequence, id.sequence.wrapping_sub(1)));
        if last.checked_add(1) != Some(id.sequence) {
            return Err(violation("items must be numbered consecutively, from 1 or later"));
        }
        *last = id.sequence;
        Ok(*first)
    }
}

pub struct Session {
    pub id: SessionId,
    pub generation: Generation,
    pub publisher: PublisherSequence,
    /// What the client calls itself, if anything.
    pub name: Box<str>,
    pub connection: Option<ConnectionId>,
    pub phase: Phase,
    /// Whether the client has asked for it to be kept.
    pub is_kept: bool,
    /// When a returning client left its last broker.
    pub left: Moment,
    /// This is reported as a gap, unless an earlier record answers the claim.
    pub possible_loss: Option<PossibleLoss>,
    /// The buffers of generations before this one may lack what a later subscription is owed.
    pub trusts_from: Generation,
    /// When its last round of claims ended, if it is a returning client's.
    pub claimed: Option<Moment>,
    pub backlog: Backlog,
    pub buffers: Buffers,
    pub lacks: Lacks,
    /// The brokers that the client was last told are out of reach.
    pub out_of_reach: BTreeSet<String>,
    /// The revision of the origins' table that the client's cursors reflect, except for the origins
    /// in `unsent`.
    pub sent_revision: u64,
    pub unsent: BTreeSet<BrokerId>,
    /// Frames that must follow the items which were seen before a time.
    pub deferred_frames: VecDeque<(Moment, AnyFrame)>,
    /// The user whose quotas its subscriptions count toward.
    pub user: Option<Arc<User>>,
    pub membership: Option<Membership>,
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

    pub fn is_away_on_purpose(&self) -> bool {
        self.connection.is_none() && self.is_kept
    }

    pub fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Running)
    }

    pub fn is_frozen(&self) -> bool {
        matches!(self.phase, Phase::Frozen { .. })
    }

    /// The origin whose next segment is the oldest that can go, and when that segment was seen. A hole
    /// holds up only its own origin, unless a buffer is about to fill it: what was buffered goes first.
    pub fn next_origin(&self) -> Option<(Moment, BrokerId)> {
        let fronts =
            self.backlog.busy().filter_map(|(origin, backlog)| Some((origin, backlog.next()?)));
        let in_line = fronts.filter(|(origin, segment)| {
            !segment.is_hole() || self.buffers.source(*origin, segment.after).0.is_some()
        });
        in_line.map(|(origin, segment)| (segment.seen, origin)).min()
    }
}

#[derive(Default)]
pub struct Sessions {
    records: BTreeMap<RecordId, Session>,
    /// The members of cohorts. They are kept apart, since what concerns every session is done for their
    /// stand-ins.
    members: BTreeMap<RecordId, Session>,
    by_id: BTreeSet<(SessionId, RecordId)>,
    /// The records without a connection, by when they expire.
    deadlines: BTreeSet<(Moment, RecordId)>,
    last_record: u64,
    /// The records that wait for an origin to answer a probe.
    pub awaiting_probe: BTreeSet<(BrokerId, RecordId)>,
    /// The records that may have a hole to fetch now.
    pub repair_queue: BTreeSet<RecordId>,
    /// The records whose next segment waits to be matched, and the last that had its turn.
    pub to_match: BTreeSet<RecordId>,
    last_matched: RecordId,
}

impl Sessions {
    pub fn starting_at(last_record: u64) -> Self {
        Self { last_record, ..Self::default() }
    }

    pub fn detached(&self) -> usize {
        self.deadlines.len()
    }

    pub fn get(&self, record: RecordId) -> Option<&Session> {
        self.records.get(&record).or_else(|| self.members.get(&record))
    }

    pub fn get_mut(&mut self, record: RecordId) -> Option<&mut Session> {
        self.records.get_mut(&record).or_else(|| self.members.get_mut(&record))
    }

    pub fn make_member(
        &mut self,
        record: RecordId,
        membership: Membership,
    ) -> Option<&mut Session> {
        self.stop_awaiting_probes(record);
        let session = Session { membership: Some(membership), ..self.records.remove(&record)? };
        Some(self.members.entry(record).or_insert(session))
    }

    pub fn end_membership(&mut self, record: RecordId) -> Option<Membership> {
        let session = self.members.remove(&record)?;
        self.records.entry(record).or_insert(session).membership.take()
    }

    pub fn next_to_match(&mut self) -> Option<RecordId> {
        let later = self.to_match.range(RecordId(self.last_matched.0 + 1)..);
        self.last_matched = *later.chain(&self.to_match).next()?;
        self.to_match.take(&self.last_matched)
    }

    /// As [`iter`](Self::iter), and then the members of cohorts.
    pub fn with_members(&self) -> impl Iterator<Item = (RecordId, &Session)> {
        self.iter().chain(self.members.iter().map(|(&record, session)| (record, session)))
    }

    /// Every record but the members of cohorts.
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
            publisher: PublisherSequence {
                publisher: id.publisher(generation),
                published: None,
                retries: false,
            },
            name: Box::default(),
            connection,
            phase,
            is_kept: false,
            left: Moment::NEVER,
            possible_loss: None,
            trusts_from: Generation::default(),
            claimed: None,
            backlog: Backlog::default(),
            buffers: Buffers::default(),
            lacks: Lacks::default(),
            out_of_reach: BTreeSet::new(),
            sent_revision: 0,
            unsent: BTreeSet::new(),
            deferred_frames: VecDeque::new(),
            user: None,
            membership: None,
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
        session.deferred_frames.clear();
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

    /// Makes a record wait for each of its origins to answer a probe with this serial, or a later one.
    pub fn await_probes(&mut self, record: RecordId, serial: u64) {
        let Some(session) = self.records.get_mut(&record) else { return };
        for origin in Vec::from_iter(session.backlog.origins().map(|(origin, _)| origin)) {
            session.backlog.origin_mut(origin).awaits_probe = Some(serial);
            self.awaiting_probe.insert((origin, record));
        }
    }

    pub fn stop_awaiting_probes(&mut self, record: RecordId) {
        for (origin, _) in self.records.get(&record).iter().flat_map(|s| s.backlog.origins()) {
            self.awaiting_probe.remove(&(origin, record));
        }
    }

    pub fn remove(&mut self, record: RecordId) -> Option<Session> {
        self.stop_awaiting_probes(record);
        let session = self.records.remove(&record)?;
        self.by_id.remove(&(session.id, record));
        session.deadline.map(|deadline| self.deadlines.remove(&(deadline, record)));
        self.repair_queue.remove(&record);
        Some(session)
    }
}
