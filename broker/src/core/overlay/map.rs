//! The brokers within reach, numbered for the algorithms of `eddy-placement`.

use eddy_placement::Atlas;
use eddy_protocol::BrokerId;
use eddy_protocol::frame::LinkState;

use super::graph::Graph;

/// An atlas grows with the square of the brokers, and takes 64 MiB for this many.
const MOST_BROKERS: usize = 2048;

pub(in crate::core) struct Map {
    /// In ascending order. A broker's number is its place here.
    pub ids: Vec<BrokerId>,
    pub atlas: Atlas,
}

impl Map {
    /// `states` are in the order of their ids. If the links are those of the `last` map, it is kept
    /// with the paths that it has found.
    pub(super) fn draw(states: &[&LinkState], last: Option<Self>) -> Option<Self> {
        if states.len() > MOST_BROKERS {
            return None;
        }
        let (ids, links) =
            (states.iter().map(|state| state.id).collect(), Graph::new(states).links());
        let atlas = last.map(|last| last.atlas).filter(|atlas| atlas.links() == links);
        Some(Self { ids, atlas: atlas.unwrap_or_else(|| Atlas::new(links)) })
    }

    pub fn number(&self, broker: BrokerId) -> Option<usize> {
        self.ids.binary_search(&broker).ok()
    }

    pub fn numbers(&self, brokers: &[BrokerId]) -> Option<Vec<usize>> {
        brokers.iter().map(|&broker| self.number(broker)).collect()
    }
}
