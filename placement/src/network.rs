//! The hops between every two brokers.

use crate::PlanError;

/// A connected overlay.
#[derive(Clone, Debug)]
pub struct Network {
    trees: Vec<Tree>,
}

/// Shortest paths from all brokers to one.
#[derive(Clone, Debug)]
pub(crate) struct Tree {
    pub hops: Vec<u16>,
    /// Each broker's next hop toward the root. The root's is itself.
    pub next: Vec<u16>,
    /// The brokers from the nearest to the furthest, so the root first.
    pub outward: Vec<u16>,
}

impl Network {
    /// The most brokers that a network may have. Its tables grow with the square of this.
    pub const MOST_BROKERS: usize = crate::limits::MOST_BROKERS;

    /// Takes the neighbours of each broker. Each link must be listed from both its ends.
    ///
    /// # Errors
    ///
    /// If some brokers have no path between them, or there are none or too many.
    ///
    /// # Panics
    ///
    /// If a neighbour is not one of the brokers.
    pub fn new(neighbours: &[Vec<usize>]) -> Result<Self, PlanError> {
        if !(1..=Self::MOST_BROKERS).contains(&neighbours.len()) {
            return Err(PlanError::Brokers(neighbours.len()));
        }
        let trees = (0..neighbours.len()).map(|root| Tree::new(neighbours, root));
        Ok(Self { trees: trees.collect::<Option<_>>().ok_or(PlanError::Disconnected)? })
    }

    /// How many brokers it has.
    pub fn brokers(&self) -> usize {
        self.trees.len()
    }

    /// The fewest hops between two of them.
    #[inline]
    pub fn hops(&self, from: usize, to: usize) -> u16 {
        self.trees[from].hops[to]
    }

    pub(crate) fn trees(&self) -> &[Tree] {
        &self.trees
    }
}

impl Tree {
    fn new(neighbours: &[Vec<usize>], root: usize) -> Option<Self> {
        const UNSEEN: u16 = u16::MAX;
        let (mut hops, mut next) =
            (vec![UNSEEN; neighbours.len()], vec![root as u16; neighbours.len()]);
        let mut outward = vec![root as u16];
        hops[root] = 0;
        for place in 0..neighbours.len() {
            let from = *outward.get(place)?;
            for &to in &neighbours[usize::from(from)] {
                if hops[to] == UNSEEN {
                    (hops[to], next[to]) = (hops[usize::from(from)] + 1, from);
                    outward.push(to as u16);
                }
            }
        }
        Some(Self { hops, next, outward })
    }

    /// Each broker with its hops, from the nearest.
    #[inline]
    pub fn by_distance(&self) -> impl Iterator<Item = (usize, f64)> {
        self.outward.iter().map(|&to| (usize::from(to), f64::from(self.hops[usize::from(to)])))
    }
}
