//! Distances in hops, and what follows from them: components, centres and the diameter.

use std::cmp::Reverse;

use super::Topology;
use super::error::first_few;

/// The results of a breadth-first search from every node.
#[derive(Clone, Debug)]
pub(super) struct Metrics {
    centres: Vec<usize>,
    diameter: u32,
}

impl Topology {
    /// The fewest hops from this node to each node, or `None` where there is no path.
    pub fn hops_from(&self, node: usize) -> Vec<Option<u32>> {
        let mut hops = vec![None; self.nodes.len()];
        self.search(node, &mut hops, &mut Vec::new());
        hops
    }

    /// The sets of nodes that have paths to each other, the largest first, and each ascending.
    pub fn components(&self) -> Vec<Vec<usize>> {
        let mut hops = vec![None; self.nodes.len()];
        let mut components = Vec::new();
        for node in 0..self.nodes.len() {
            if hops[node].is_none() {
                let mut component = Vec::new();
                self.search(node, &mut hops, &mut component);
                component.sort_unstable();
                components.push(component);
            }
        }
        components.sort_by_key(|component| Reverse(component.len()));
        components
    }

    /// For each of the [`components`](Self::components), the node with the least sum of hops to
    /// the others. Ties go to the first.
    ///
    /// The first call of this or of [`diameter`](Self::diameter) takes time in proportion to nodes
    /// times links.
    pub fn centres(&self) -> Vec<usize> {
        self.metrics().centres.clone()
    }

    /// The most hops that a shortest path has, in any component.
    pub fn diameter(&self) -> u32 {
        self.metrics().diameter
    }

    /// The warning for a network that is in several parts.
    pub(super) fn disconnection(&self) -> Option<String> {
        const MOST_PARTS: usize = 5;
        const MOST_NAMES: usize = 3;
        let components = self.components();
        let count = components.len();
        let describe = |component: &Vec<usize>| {
            let names = component.iter().map(|&node| self.nodes[node].name.as_str());
            let noun = if component.len() == 1 { "broker" } else { "brokers" };
            format!("{} {noun} ({})", component.len(), first_few(names, MOST_NAMES))
        };
        let mut parts: Vec<_> = components.iter().take(MOST_PARTS).map(describe).collect();
        if count > MOST_PARTS {
            parts.push(format!("and {} more", count - MOST_PARTS));
        }
        let parts = parts.join("; ");
        (count > 1).then(|| format!("the network is disconnected, in {count} parts: {parts}"))
    }

    fn metrics(&self) -> &Metrics {
        self.metrics.get_or_init(|| {
            let (mut hops, mut reached) = (vec![None; self.nodes.len()], Vec::new());
            let mut diameter = 0;
            let mut sum_of_hops = |&node: &usize| {
                self.search(node, &mut hops, &mut reached);
                diameter = diameter.max(reached.last().and_then(|&last| hops[last]).unwrap_or(0));
                reached.drain(..).filter_map(|node| hops[node].take()).map(u64::from).sum::<u64>()
            };
            let centres = (self.components().into_iter())
                .filter_map(|component| component.into_iter().min_by_key(&mut sum_of_hops))
                .collect();
            Metrics { centres, diameter }
        })
    }

    /// Searches breadth first, and fills the empty `reached` with nodes, the nearest first.
    fn search(&self, start: usize, hops: &mut [Option<u32>], reached: &mut Vec<usize>) {
        hops[start] = Some(0);
        reached.push(start);
        let mut next = 0;
        while let Some(&node) = reached.get(next) {
            let further = hops[node].map(|hops| hops + 1);
            for &neighbour in &self.neighbours[node] {
                if hops[neighbour].is_none() {
                    hops[neighbour] = further;
                    reached.push(neighbour);
                }
            }
            next += 1;
        }
    }
}
