//! The brokers within reach, numbered from zero for the algorithms of `eddy-placement`.

use eddy_placement::WeightedGraph;
use eddy_protocol::BrokerId;
use eddy_protocol::frame::LinkState;

use super::graph::Graph;

/// A weighted graph keeps the distances between all pairs, which take 64 MiB for this many brokers.
const MOST_BROKERS: usize = 2048;

pub struct NumberedGraph {
    /// In ascending order. A broker's number is its index here.
    ids: Vec<BrokerId>,
    weighted: WeightedGraph,
}

impl NumberedGraph {
    /// `states` are in the order of their ids. If the links are the same as in `last`, the paths
    /// that it has already computed are kept.
    pub(super) fn build(states: &[&LinkState], last: Option<Self>) -> Option<Self> {
        if states.len() > MOST_BROKERS {
            return None;
        }
        let (ids, links) =
            (states.iter().map(|state| state.id).collect(), Graph::new(states).links());
        let kept = last.map(|last| last.weighted).filter(|weighted| weighted.links() == links);
        Some(Self { ids, weighted: kept.unwrap_or_else(|| WeightedGraph::new(links)) })
    }

    pub fn weighted(&self) -> &WeightedGraph {
        &self.weighted
    }

    /// The brokers, by number.
    pub fn ids(&self) -> &[BrokerId] {
        &self.ids
    }

    pub fn number(&self, broker: BrokerId) -> Option<usize> {
        self.ids.binary_search(&broker).ok()
    }

    pub fn numbers(&self, brokers: &[BrokerId]) -> Option<Vec<usize>> {
        brokers.iter().map(|&broker| self.number(broker)).collect()
    }
}
