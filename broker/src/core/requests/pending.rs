//! The pending request table (thesis 5.2.1): for each request under way, who asked, which links
//! still owe an answer, and which items have been sent.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use eddy_filter::Filter;
use eddy_protocol::frame::{Ending, Incomplete, Query, Request, Responses, SourceRoute};
use eddy_protocol::{
    BrokerId, IdRun, IdSet, ItemId, ItemRef, Moment, RequestId, Timestamp, Window,
};

use super::strategy::Strategies;
use crate::Settings;
use crate::core::cache::{ArrivalId, Scan};
use crate::core::ids::{ConnectionId, PositionRange};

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
    store: String,
    broker: BrokerId,
    /// The links that are left. Without this, two requests on detours could each wait for the other.
    hops: usize,
}

pub enum Stage {
    /// `found` has the matches that are yet to be sent, from the last block that was searched.
    SearchingCache { scan: Scan, found: VecDeque<ArrivalId> },
    /// With the widest reach, this range of the journal is searched after the cache.
    SearchingJournal(PositionRange),
    /// Responses from further on are passed back.
    Relaying,
}

impl Stage {
    pub fn searching(scan: Scan) -> Self {
        Self::SearchingCache { scan, found: VecDeque::new() }
    }
}

pub struct PendingRequest {
    pub asker: Asker,
    pub query: Query,
    pub filter: Filter,
    /// The digest of the tree that the request set out on.
    pub tree: u64,
    /// Whether it came by a source route, on its way to a store.
    pub is_routed: bool,
    pub stage: Stage,
    /// Whether the cache here has given it anything.
    pub is_hit: bool,
    /// The asker's room for responses.
    pub window: Window,
    /// The items that the asker has, or is getting: the APID list that came, and all sent since.
    pub sent: IdSet,
    /// How many more items the asker wants.
    pub remaining: u64,
    pub strategies: Strategies,
    /// The branches that are yet to end their answers, each with the credit that it has used.
    pub branches: BTreeMap<BranchId, Branch>,
    /// Responses that wait for the asker's credit. Their branches' credit bounds them.
    pub inbox: VecDeque<(BranchId, Responses)>,
    pub ending: Ending,
    pub last_progress: Moment,
}

pub struct Branch {
    pub window: Window,
    /// Credit for responses that have been passed on, not yet returned.
    owed: usize,
}

impl Branch {
    /// Notes that responses have left the inbox, and returns any credit that is now worth sending.
    pub fn passed_on(&mut self, cost: usize) -> Option<usize> {
        self.owed += cost;
        let credit =
            self.window.is_worth_returning(self.owed).then(|| std::mem::take(&mut self.owed))?;
        self.window.refund(credit);
        Some(credit)
    }
}

impl Default for Branch {
    fn default() -> Self {
        Self { window: Window::new(Request::WINDOW_BYTES), owed: 0 }
    }
}

impl PendingRequest {
    pub fn new(
        asker: Asker,
        query: Query,
        filter: Filter,
        tree: u64,
        scan: Scan,
        now: Moment,
    ) -> Self {
        Self {
            asker,
            remaining: query.limit.unwrap_or(u64::MAX).min(if query.first { 1 } else { u64::MAX }),
            query,
            filter,
            tree,
            is_routed: false,
            is_hit: false,
            stage: Stage::searching(scan),
            window: Window::new(Request::WINDOW_BYTES),
            sent: IdSet::default(),
            strategies: VecDeque::new(),
            branches: BTreeMap::new(),
            inbox: VecDeque::new(),
            ending: Ending { incomplete: None, brokers: 1 },
            last_progress: now,
        }
    }

    /// The APID list: what the asker has already. Past `request.apid_runs` the list stops growing,
    /// and duplicates are dropped on their way back instead.
    pub fn answered_ids(&self, settings: &Settings) -> Vec<IdRun> {
        self.sent.runs().take(settings.request.apid_runs).collect()
    }

    /// Only first requests are aggregated. `own` is this broker, where an empty route ends.
    pub fn aggregation_key(&self, own: BrokerId, to: &SourceRoute) -> Option<AggregationKey> {
        self.query.first.then(|| AggregationKey {
            filter: self.query.filter.clone(),
            since: self.query.since,
            store: to.store.clone(),
            broker: to.route.last().copied().unwrap_or(own),
            hops: to.route.len(),
        })
    }

    /// The next match that the search of the cache has turned up.
    pub fn next_found(&mut self) -> Option<ArrivalId> {
        match &mut self.stage {
            Stage::SearchingCache { found, .. } => found.pop_front(),
            Stage::SearchingJournal(_) | Stage::Relaying => None,
        }
    }

    /// Whether an item is recent enough for the asker, and has not expired.
    pub fn is_current(&self, item: &ItemRef<'_>, now: Timestamp) -> bool {
        self.query.since.is_none_or(|since| item.published >= since) && !item.is_expired(now)
    }

    /// Whether to send an item, which then counts as sent. What decides is what was sent for this
    /// request, and never what the cache holds: an item may enter it after the search has passed.
    pub fn admit(&mut self, id: ItemId) -> bool {
        let admitted = self.remaining > 0 && (self.query.fills || self.sent.insert(id));
        self.remaining -= u64::from(admitted);
        admitted
    }

    /// Records that items may be missing. The first reason stands.
    pub fn mark_incomplete(&mut self, reason: Incomplete) {
        self.ending.incomplete.get_or_insert(reason);
    }

    /// Whether all that is left is to hear from other brokers.
    pub fn is_waiting(&self) -> bool {
        matches!(self.stage, Stage::Relaying) && self.inbox.is_empty()
    }
}

#[derive(Default)]
pub struct PendingRequests {
    requests: BTreeMap<RequestId, PendingRequest>,
    by_asker: BTreeMap<ConnectionId, BTreeMap<RequestId, RequestId>>,
    /// The requests that each branch answers, and its key for as long as others may join them.
    branches: BTreeMap<BranchId, (Vec<RequestId>, Option<AggregationKey>)>,
    shared: BTreeMap<AggregationKey, BranchId>,
    /// Those that may be able to make progress.
    ready: BTreeSet<RequestId>,
    last_served: RequestId,
    /// Those that wait for their asker's connection to drain.
    parked: BTreeMap<ConnectionId, BTreeSet<RequestId>>,
}

impl PendingRequests {
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn contains(&self, id: RequestId) -> bool {
        self.requests.contains_key(&id)
    }

    pub fn get(&self, id: RequestId) -> Option<&PendingRequest> {
        self.requests.get(&id)
    }

    pub fn get_mut(&mut self, id: RequestId) -> Option<&mut PendingRequest> {
        self.requests.get_mut(&id)
    }

    /// The request that a connection asked for under `asked_as`.
    pub fn find(&self, asker: ConnectionId, asked_as: RequestId) -> Option<RequestId> {
        self.by_asker.get(&asker)?.get(&asked_as).copied()
    }

    pub fn count_of(&self, asker: ConnectionId) -> usize {
        self.by_asker.get(&asker).map_or(0, BTreeMap::len)
    }

    pub fn asked_by(&self, asker: ConnectionId) -> Vec<RequestId> {
        self.by_asker.get(&asker).into_iter().flat_map(BTreeMap::values).copied().collect()
    }

    pub fn matching(&self, test: impl Fn(&PendingRequest) -> bool) -> Vec<RequestId> {
        self.requests.iter().filter(|(_, request)| test(request)).map(|(&id, _)| id).collect()
    }

    pub fn insert(&mut self, id: RequestId, request: PendingRequest) {
        self.by_asker.entry(request.asker.connection).or_default().insert(request.asker.id, id);
        self.requests.insert(id, request);
        self.wake(id);
    }

    pub fn remove(&mut self, id: RequestId) -> Option<PendingRequest> {
        let request = self.requests.remove(&id)?;
        let asker = request.asker.connection;
        self.ready.remove(&id);
        self.parked.entry(asker).and_modify(|parked| _ = parked.remove(&id));
        self.by_asker.entry(asker).and_modify(|asked| _ = asked.remove(&request.asker.id));
        if self.count_of(asker) == 0 {
            self.by_asker.remove(&asker);
            self.parked.remove(&asker);
        }
        Some(request)
    }

    pub fn add_branch(&mut self, id: RequestId, branch: BranchId, key: Option<AggregationKey>) {
        self.get_mut(id)
            .into_iter()
            .for_each(|request| _ = request.branches.insert(branch, Branch::default()));
        self.shared.extend(key.clone().map(|key| (key, branch)));
        self.branches.insert(branch, (vec![id], key));
    }

    pub fn can_join(&self, key: &AggregationKey) -> bool {
        self.shared.contains_key(key)
    }

    /// Has a request share a branch that is not yet answered, if there is one.
    pub fn join(&mut self, id: RequestId, key: &AggregationKey) -> bool {
        let Some(&branch) = self.shared.get(key) else { return false };
        self.get_mut(id)
            .into_iter()
            .for_each(|request| _ = request.branches.insert(branch, Branch::default()));
        self.branches.entry(branch).and_modify(|(requests, _)| requests.push(id));
        true
    }

    pub fn has_branch(&self, branch: BranchId) -> bool {
        self.branches.contains_key(&branch)
    }

    pub fn branches_on(&self, connection: ConnectionId) -> Vec<BranchId> {
        let all = (connection, RequestId(0))..=(connection, RequestId(u64::MAX));
        self.branches.range(all).map(|(&branch, _)| branch).collect()
    }

    /// The requests that a branch answers. This is called once the branch has begun to answer, so it
    /// also closes the branch to further requests.
    pub fn answered_by(&mut self, branch: BranchId) -> Vec<RequestId> {
        let Some((requests, key)) = self.branches.get_mut(&branch) else { return Vec::new() };
        key.take().map(|key| self.shared.remove(&key));
        requests.clone()
    }

    /// Takes a request off a branch, and says whether that has left the branch with none.
    pub fn leave_branch(&mut self, id: RequestId, branch: BranchId) -> bool {
        self.get_mut(id).into_iter().for_each(|request| _ = request.branches.remove(&branch));
        let Some((requests, _)) = self.branches.get_mut(&branch) else { return false };
        requests.iter().position(|other| *other == id).map(|place| requests.swap_remove(place));
        let is_unused = requests.is_empty();
        if is_unused {
            self.answered_by(branch);
            self.branches.remove(&branch);
        }
        is_unused
    }

    pub fn wake(&mut self, id: RequestId) {
        self.ready.insert(id);
    }

    pub fn park(&mut self, id: RequestId, asker: ConnectionId) {
        self.parked.entry(asker).or_default().insert(id);
    }

    pub fn unpark(&mut self, asker: ConnectionId) {
        self.ready.extend(self.parked.remove(&asker).into_iter().flatten());
    }

    pub fn has_work(&self) -> bool {
        !self.ready.is_empty()
    }

    /// The ready request with the next higher id than the last one, starting over at the end.
    pub fn pop_ready(&mut self) -> Option<RequestId> {
        let mut later = self.ready.range(self.last_served..).filter(|id| **id != self.last_served);
        self.last_served = *later.next().or(self.ready.first())?;
        self.ready.take(&self.last_served)
    }
}
