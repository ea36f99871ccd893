//! Choosing this manager's next change. The managers' reports and the advertisements are turned into
//! the input of `eddy-placement`, and its answer into copies to fetch and stores to give up.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use eddy_filter::Filter;
use eddy_placement::{Holding, Manager, PlacementInput};
use eddy_protocol::frame::{Replica, RetentionLimits};
use eddy_protocol::{BrokerId, FilterDigest};

use super::ReplicasMut;
use crate::Settings;
use crate::core::disk::StoreId;
use crate::core::overlay::NumberedGraph;
use crate::core::stores::Stores;

pub struct Change {
    pub gain: f32,
    pub coming: Vec<NewCopy>,
    /// The least useful first.
    pub going: Vec<StoreId>,
}

/// A copy to fetch.
pub struct NewCopy {
    pub filter: Filter,
    /// Wide enough to keep whatever any other copy would.
    pub limits: RetentionLimits,
    /// The broker whose copy it must get whole.
    pub source: BrokerId,
}

/// One stored filter, summed up over all its copies.
#[derive(Clone, Copy)]
struct Candidate {
    bytes: u64,
    limits: RetentionLimits,
    own: Option<StoreId>,
}

/// How much of `manager.capacity` the stores take.
pub fn slots_taken(settings: &Settings, stores: &Stores) -> u64 {
    let managed = stores.iter().filter(|(_, store)| store.is_managed());
    managed.map(|(_, store)| slots(settings, store.bytes())).sum()
}

fn slots(settings: &Settings, bytes: u64) -> u64 {
    let slot = settings.manager.slot_bytes.unwrap_or(settings.default_store_bytes());
    bytes.div_ceil(slot.max(1)).clamp(1, u32::MAX.into())
}

impl ReplicasMut<'_> {
    pub(super) fn best_change(&mut self) -> Option<Change> {
        let settings = &self.context.settings.manager;
        let uptime = self.context.now.moment.since(self.context.started);
        // A manager that has just started has yet to hear from the others.
        let is_ready = uptime > settings.interval && self.journal.is_accepting(self.context);
        let algorithm = settings.algorithm.filter(|_| is_ready)?;
        self.overlay.update_graph();
        let (graph, candidates) = (self.overlay.graph()?, self.candidates());
        let manager = Manager {
            manner: algorithm,
            broker: graph.number(self.context.id)?,
            capacity: settings.capacity as u64,
            margin: f64::from(settings.margin_percent) / 100.0,
            seconds: self.replicas.requests.seconds(uptime),
        };
        let proposal = manager.propose_keeping(
            settings.copies,
            graph.weighted(),
            &self.inputs(graph, &candidates),
        )?;

        let new_copy = |&index: &usize| {
            let (digest, Candidate { limits, .. }) = candidates[index];
            let filter = self.requests.advertisements().filter(digest)?.clone();
            // A smaller copy has lower limits, or has missed items. Of equal ones this is the nearest.
            let (source, _) =
                self.other_copies(digest).min_by_key(|(_, one)| Reverse(one.bytes))?;
            Some(NewCopy { filter, limits, source })
        };
        Some(Change {
            gain: proposal.gain,
            coming: proposal.coming.iter().filter_map(new_copy).collect(),
            going: proposal.going.iter().filter_map(|&index| candidates[index].1.own).collect(),
        })
    }

    /// The copies at other managers that are neither backfilling nor migrating, nearest first.
    pub(super) fn other_copies(
        &self,
        filter: FilterDigest,
    ) -> impl Iterator<Item = (BrokerId, &Replica)> {
        self.ready_elsewhere(filter).filter_map(move |broker| {
            let replicas = &self.replicas.reports.get(broker)?.replicas;
            Some((broker, replicas.iter().find(|copy| copy.filter == filter)?))
        })
    }

    pub(super) fn ready_elsewhere(&self, filter: FilterDigest) -> impl Iterator<Item = BrokerId> {
        self.requests.advertisements().ready(filter).filter(|&at| at != self.context.id)
    }

    /// The filters that this manager has a copy of, or could fetch, in the order of their digests.
    fn candidates(&self) -> Vec<(FilterDigest, Candidate)> {
        let mut all = BTreeMap::<FilterDigest, Candidate>::new();
        let own = Vec::from_iter(self.stores.iter().map(|(_, store)| store.replica(self.context)));
        let reported = self.replicas.reports.iter().flat_map(|(_, report)| &report.replicas);
        for replica in reported.chain(&own) {
            let (bytes, limits) = (replica.bytes, replica.keeping);
            let one = all.entry(replica.filter).or_insert(Candidate { bytes, limits, own: None });
            one.bytes = one.bytes.max(bytes);
            one.limits = one.limits.widest(limits);
        }
        for (id, store) in self.stores.iter() {
            match all.get_mut(&store.digest()).filter(|_| store.is_managed()) {
                Some(one) => (one.own, one.bytes) = (Some(id), store.bytes()),
                None => _ = all.remove(&store.digest()),
            }
        }
        all.retain(|&digest, one| one.own.is_some() || self.may_fetch(digest));
        all.into_iter().collect()
    }

    fn may_fetch(&self, digest: FilterDigest) -> bool {
        // A broker has one store for a filter, however that is spelled.
        let is_new = |filter| self.stores.find(filter).is_none();
        !self.is_backing_off(digest)
            && self.other_copies(digest).next().is_some()
            && self.requests.advertisements().filter(digest).is_some_and(is_new)
    }

    fn is_backing_off(&self, digest: FilterDigest) -> bool {
        self.replicas.backoff.is_paused(digest, self.context.now.moment)
    }

    fn inputs(
        &self,
        graph: &NumberedGraph,
        candidates: &[(FilterDigest, Candidate)],
    ) -> Vec<PlacementInput> {
        let input = |&(digest, one): &(FilterDigest, Candidate)| PlacementInput {
            size: slots(&self.context.settings, one.bytes),
            rates: Vec::new(),
            elsewhere: self.ready_elsewhere(digest).filter_map(|at| graph.number(at)).collect(),
            here: match one.own {
                None => Holding::Absent,
                Some(id) if !self.is_backing_off(digest) && self.target_for(id).is_some() => {
                    Holding::Movable
                }
                Some(_) => Holding::Fixed,
            },
        };
        let mut inputs = Vec::from_iter(candidates.iter().map(input));
        for (&broker, rates) in &self.replicas.demands {
            let Some(asker) = graph.number(broker) else { continue };
            for (digest, rate) in rates.iter().filter(|(_, rate)| rate.is_normal() && *rate > 0.0) {
                if let Ok(index) = candidates.binary_search_by_key(digest, |(digest, _)| *digest) {
                    inputs[index].rates.push((asker, (*rate).into()));
                }
            }
        }
        inputs
    }
}
