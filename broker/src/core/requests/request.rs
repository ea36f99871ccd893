//! One request that is under way at this broker.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{
    Ending, Incomplete, Order, Paging, PathNotes, Query, Reach, Request, Responses, Scope, SortKey,
    SourceRoute,
};
use eddy_protocol::{
    BrokerId, IdRun, IdSet, ItemId, ItemRef, Moment, ReceiveWindow, RequestId, Timestamp, Window,
};

use super::carried::Wait;
use super::latest::SentKeys;
use super::local::{Local, Stage};
use super::merge::Merge;
use super::plan::Plan;
use super::strategy::Strategies;
use crate::Settings;
use crate::core::ids::ConnectionId;
use crate::settings::User;

/// The most runs of ids that a backfill lists as what its store has already.
pub const BACKFILL_RUNS: usize = 64 << 10;

/// A request that asks one link at a time asks all the rest once nothing has come for this long. So its time
/// grows with the depth of the tree, and not with the number of links.
const LONGEST_TURN: Duration = Duration::from_secs(1);

/// An ordered answer remembers the ids of the items of up to so many idempotency keys, since their repeats differ in time.
const MOST_IDEMPOTENT_RUNS: usize = 1 << 20;

/// Whom to answer, and what they call the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Asker {
    pub connection: ConnectionId,
    pub id: RequestId,
    /// Whether it is a client or a store of this broker, and not another broker.
    pub(super) is_local: bool,
}

impl Asker {
    pub fn local(connection: ConnectionId, id: RequestId) -> Self {
        Self { connection, id, is_local: true }
    }

    pub fn peer(connection: ConnectionId, id: RequestId) -> Self {
        Self { connection, id, is_local: false }
    }
}

/// A connection that a request has gone on by, and what it is called there.
pub type BranchId = (ConnectionId, RequestId);

/// What first requests must have in common to share one branch. The answer then goes to all of them.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct AggregationKey {
    filter: String,
    since: Option<Timestamp>,
    is_scoped: bool,
    store: String,
    broker: BrokerId,
    /// The links that are left. Without this, two requests on detours could each wait for the other.
    hops: usize,
}

pub struct PendingRequest {
    pub asker: Asker,
    pub query: Query,
    pub filter: Filter,
    /// A request that has crossed a broker of the first release has none.
    pub scope: Option<Scope>,
    /// The digest of the tree that the request set out on.
    pub tree: u64,
    /// Whether it came by a source route, on its way to a holder.
    pub is_routed: bool,
    pub stage: Stage,
    pub local: Local,
    /// The asker's room for responses.
    pub window: Window,
    /// The rest of a batch that was too large for one frame to the asker.
    pub unsent: Option<Responses>,
    /// The asker's user, if that is a client at a broker with users.
    pub user: Option<Arc<User>>,
    /// The items that the asker has, or is getting: the APID list that came, and those sent since.
    pub sent: IdSet,
    /// If it wants only the latest item of each key.
    pub sent_keys: Option<Box<SentKeys>>,
    /// If a broker of the first release has been asked for a wider filter: the word of this one that it lacks.
    pub widened_for: Option<String>,
    /// How many more items the asker wants.
    pub remaining: u64,
    pub strategies: Strategies,
    /// At the client's own broker: which stores and journals are asked.
    pub plan: Option<Box<Plan>>,
    /// The branches that are yet to end their answers, each with the credit that it has used.
    pub branches: BTreeMap<BranchId, ReceiveWindow>,
    /// Responses that wait for the asker's credit. Their branches' credit bounds them.
    pub inbox: VecDeque<(BranchId, Responses)>,
    /// An ordered request has this in place of the inbox.
    pub merge: Option<Merge>,
    /// What the cache policies on its way here have noted.
    pub notes: PathNotes,
    /// The notes that go with each branch's responses, and those that its asker was last sent.
    pub branch_notes: BTreeMap<BranchId, PathNotes>,
    pub sent_notes: PathNotes,
    /// The link to a neighbour whose cache it is yet to ask.
    pub redirect: Option<ConnectionId>,
    /// If it is carried once no path has an answer.
    pub wait: Option<Wait>,
    pub ending: Ending,
    pub opened: Moment,
    pub last_progress: Moment,
}

impl PendingRequest {
    pub fn new(
        asker: Asker,
        query: Query,
        filter: Filter,
        scope: Option<Scope>,
        now: Moment,
    ) -> Self {
        let paging = scope.as_ref().map(|scope| scope.paging).unwrap_or_default();
        Self {
            asker,
            remaining: query.limit.unwrap_or(u64::MAX).min(if query.first { 1 } else { u64::MAX }),
            // A store that backfills asks in no order, and chooses the latest itself.
            widened_for: None,
            sent_keys: SentKeys::of(&filter).filter(|_| paging.order == Some(Order::Newest)),
            opened: now,
            query,
            filter,
            scope,
            tree: 0,
            is_routed: false,
            stage: Stage::Relaying,
            local: Local::default(),
            window: Window::new(Request::WINDOW_BYTES),
            unsent: None,
            user: None,
            sent: IdSet::default(),
            strategies: VecDeque::new(),
            plan: None,
            branches: BTreeMap::new(),
            inbox: VecDeque::new(),
            merge: paging.order.map(|order| Merge::new(order, paging.after)),
            notes: PathNotes::default(),
            branch_notes: BTreeMap::new(),
            sent_notes: PathNotes::default(),
            redirect: None,
            wait: None,
            ending: Ending { incomplete: None, brokers: 1 },
            last_progress: now,
        }
    }

    /// Whether it asks the links that summaries point to one at a time. An ordered answer needs all at once.
    pub fn takes_turns(&self) -> bool {
        self.query.reach == Some(Reach::Summary) && self.merge.is_none() && !self.is_routed
    }

    pub fn is_turn_overdue(&self, now: Moment) -> bool {
        self.takes_turns()
            && !self.strategies.is_empty()
            && self.last_progress + LONGEST_TURN <= now
    }

    /// What is still wanted. An ordered request needs nothing up to the last item that it has sent.
    pub fn paging(&self) -> Paging {
        let paging = self.scope.as_ref().map(|scope| scope.paging).unwrap_or_default();
        Paging { after: self.merge.as_ref().and_then(Merge::last), ..paging }
    }

    /// Makes the rest of the answer ordered. Its duplicates are then next to each other, so `sent` need
    /// grow no further.
    pub fn continue_in_order(&mut self) {
        self.scope.get_or_insert_default().paging.order = Some(Order::Oldest);
        (self.merge, self.query.limit) = (Some(Merge::new(Order::Oldest, None)), None);
        (self.ending.incomplete, self.ending.brokers) = (None, 1);
        self.inbox.clear();
    }

    /// The APID list: what the asker has already. Past `request.apid_runs` the list stops growing,
    /// and duplicates are dropped on their way back instead.
    pub fn answered_ids(&self, settings: &Settings) -> Vec<IdRun> {
        let most = if self.query.fills { BACKFILL_RUNS } else { settings.request.apid_runs };
        self.sent.runs().take(most).collect()
    }

    /// Only first requests are aggregated, and only if their scope leaves nothing out. `own` is this
    /// broker, where an empty route ends.
    pub fn aggregation_key(
        &self,
        own: BrokerId,
        to: &SourceRoute,
        scope: Option<&Scope>,
    ) -> Option<AggregationKey> {
        let is_plain = scope.is_none_or(|scope| *scope == Scope::default());
        (self.query.first && is_plain).then(|| AggregationKey {
            filter: self.query.filter.clone(),
            since: self.query.since,
            is_scoped: scope.is_some(),
            store: to.store.clone(),
            broker: to.route.last().copied().unwrap_or(own),
            hops: to.route.len(),
        })
    }

    /// Whether an item was published within the times that the asker wants.
    #[inline]
    pub fn is_in_time_range(&self, item: &ItemRef<'_>) -> bool {
        Some(item.published) >= self.query.since
            && self.scope.as_ref().is_none_or(|scope| scope.paging.wants(SortKey::of(item)))
    }

    /// Whether to send an item, which then counts as sent. What decides is what was sent for this
    /// request, and never what the cache holds: an item may enter it after the search has passed.
    ///
    /// Ids are remembered only where nothing else drops duplicates: an ordered answer has them next to
    /// each other, a backfilling store has its own table, and a route ends at a broker that does.
    pub fn admit(&mut self, id: ItemId) -> bool {
        let may_repeat = self.merge.is_none()
            || id.sequence > ItemId::IDEMPOTENT_AFTER
                && self.sent.run_count() < MOST_IDEMPOTENT_RUNS;
        let remembers =
            may_repeat && !self.query.fills && (!self.is_routed || self.query.limit.is_some());
        let admitted = self.remaining > 0
            && if remembers { self.sent.insert(id) } else { !self.sent.contains(id) };
        self.remaining -= u64::from(admitted);
        admitted
    }

    /// Records that items may be missing. The first reason stands.
    pub fn mark_incomplete(&mut self, reason: Incomplete) {
        self.ending.incomplete.get_or_insert(reason);
    }

    /// Whether its plan, if it has one, will open no more branches unless one fails.
    pub fn is_planned(&self) -> bool {
        self.plan.as_ref().is_none_or(|plan| plan.is_settled())
    }

    /// Whether it has responses that it could pass on. In an ordered answer, an item can go only once
    /// everybody who could have an earlier one has been heard.
    pub fn can_relay(&self) -> bool {
        match &self.merge {
            Some(merge) => self.is_planned() && self.strategies.is_empty() && merge.is_ready(),
            None => !self.inbox.is_empty(),
        }
    }

    /// Whether all that it can do is to hear from other brokers.
    pub fn is_waiting(&self) -> bool {
        matches!(self.stage, Stage::Relaying) && !self.can_relay() && self.unsent.is_none()
    }
}
