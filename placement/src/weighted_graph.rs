//! A running overlay as one broker knows it: links with costs, and shortest paths as they are needed.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::OnceLock;

/// A connected overlay whose links have costs. Where each costs 1, a distance is in hops.
#[derive(Clone, Debug)]
pub struct WeightedGraph {
    links: Vec<Vec<(usize, u64)>>,
    /// By destination and broker: the distance, and the next broker on the way.
    paths: Vec<OnceLock<Vec<(u64, usize)>>>,
}

impl WeightedGraph {
    /// Takes each broker's neighbours, with the cost of the link to each, which is above zero.
    /// A link must be listed alike from both its ends.
    pub fn new(links: Vec<Vec<(usize, u64)>>) -> Self {
        Self { paths: vec![OnceLock::new(); links.len()], links }
    }

    /// Each broker's neighbours and link costs, as given to [`new`](Self::new).
    pub fn links(&self) -> &[Vec<(usize, u64)>] {
        &self.links
    }

    /// The cost of a shortest path. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    #[inline]
    pub fn distance(&self, to: usize, from: usize) -> u64 {
        self.paths_to(to)[from].0
    }

    /// The brokers after `from` on a shortest path to `to`.
    pub(crate) fn path(&self, from: usize, to: usize) -> impl Iterator<Item = usize> {
        let paths = self.paths_to(to);
        let next = |&at: &usize| Some(paths[at].1).filter(|&next| next != at);
        std::iter::successors(Some(from), next).skip(1)
    }

    #[inline]
    fn paths_to(&self, to: usize) -> &[(u64, usize)] {
        self.paths[to].get_or_init(|| {
            let mut paths = Vec::from_iter((0..self.links.len()).map(|at| (u64::MAX, at)));
            let mut frontier = BinaryHeap::from([Reverse((0, to, to))]);
            while let Some(Reverse((distance, at, next))) = frontier.pop() {
                if distance < paths[at].0 {
                    paths[at] = (distance, next);
                    let onward = self.links[at].iter();
                    frontier.extend(onward.map(|&(far, cost)| Reverse((distance + cost, far, at))));
                }
            }
            paths
        })
    }
}
