//! The pending request table (thesis 5.2.1): for each request under way, who asked, which links
//! still owe an answer, and which items have been sent.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

use eddy_protocol::{ReceiveWindow, RequestId};

use super::request::{AggregationKey, BranchId, PendingRequest};
use crate::core::ids::ConnectionId;

#[derive(Default)]
pub struct PendingRequests {
    requests: BTreeMap<RequestId, PendingRequest>,
    by_asker: BTreeMap<ConnectionId, BTreeMap<RequestId, RequestId>>,
    /// The requests that each branch answers, and its key for as long as others may join them.
    branches: BTreeMap<BranchId, (Vec<RequestId>, Option<AggregationKey>)>,
    shared: BTreeMap<AggregationKey, BranchId>,
    /// Those that may be able to make progress, by their askers, with the one that each was last served.
    ready: BTreeMap<ConnectionId, (BTreeSet<RequestId>, RequestId)>,
    last_asker: Option<ConnectionId>,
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
            .for_each(|request| _ = request.branches.insert(branch, ReceiveWindow::default()));
        self.shared.extend(key.clone().map(|key| (key, branch)));
        self.branches.insert(branch, (vec![id], key));
    }

    pub fn can_join(&self, key: &AggregationKey) -> bool {
        self.shared.contains_key(key)
    }

    /// Has a request share a branch that is not yet answered, if there is one.
    pub fn join(&mut self, id: RequestId, key: &AggregationKey) -> Option<BranchId> {
        let branch = *self.shared.get(key)?;
        self.get_mut(id)?.branches.insert(branch, ReceiveWindow::default());
        self.branches.entry(branch).and_modify(|(requests, _)| requests.push(id));
        Some(branch)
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
        if let Some(request) = self.requests.get(&id) {
            self.ready.entry(request.asker.connection).or_default().0.insert(id);
        }
    }

    pub fn park(&mut self, id: RequestId, asker: ConnectionId) {
        self.parked.entry(asker).or_default().insert(id);
    }

    pub fn unpark(&mut self, asker: ConnectionId) {
        self.parked.remove(&asker).into_iter().flatten().for_each(|id| self.wake(id));
    }

    pub fn has_work(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Askers take turns, and so do each asker's requests. The request may have ended since it was woken.
    pub fn pop_ready(&mut self) -> Option<RequestId> {
        let later = self.ready.range((self.last_asker.map_or(Unbounded, Excluded), Unbounded));
        let asker = *later.chain(&self.ready).next()?.0;
        let (ids, last) = self.ready.get_mut(&asker)?;
        let id = *ids.range((Excluded(*last), Unbounded)).next().or(ids.first())?;
        (*last, self.last_asker) = (id, Some(asker));
        ids.remove(&id);
        if ids.is_empty() {
            self.ready.remove(&asker);
        }
        Some(id)
    }
}
