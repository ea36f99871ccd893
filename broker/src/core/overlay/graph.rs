//! The links that both of their ends list, and shortest paths over them. A broker is known here by
//! its index in the list of link states.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use eddy_protocol::frame::LinkState;

pub struct Graph<'a> {
    states: &'a [&'a LinkState],
    /// Every broker's links, one broker after another: the far end, and the cost.
    links: Vec<(usize, u64)>,
    /// The index in `links` at which each broker's begin, and finally the length of `links`.
    starts: Vec<usize>,
}

pub struct Reached {
    pub broker: usize,
    /// The broker before it on its path. For the source, that is itself.
    pub before: usize,
    pub distance: u64,
}

impl<'a> Graph<'a> {
    /// `states` are in the order of their ids.
    pub fn new(states: &'a [&'a LinkState]) -> Self {
        let ids: Vec<_> = states.iter().map(|state| state.id).collect();
        let (mut links, mut starts) = (Vec::new(), vec![0]);
        for state in states {
            // A dead broker's last state still lists its links, so the far end must agree.
            links.extend(state.neighbours.iter().filter_map(|link| {
                let far = ids.binary_search(&link.id).ok()?;
                let back = states[far].neighbours.iter().find(|back| back.id == state.id)?;
                Some((far, u64::from(link.cost.max(back.cost))))
            }));
            starts.push(links.len());
        }
        Self { states, links, starts }
    }

    /// Each broker's links: the far end, and a cost of at least 1.
    pub fn links(&self) -> Vec<Vec<(usize, u64)>> {
        let each = self.starts.windows(2).map(|ends| &self.links[ends[0]..ends[1]]);
        each.map(|links| links.iter().map(|&(far, cost)| (far, cost.max(1))).collect()).collect()
    }

    /// Dijkstra's algorithm, nearest first. Ties go to the parent with the lowest name, so that a
    /// restart, which changes an id, does not reshape the tree.
    pub fn shortest_paths(&self, from: usize) -> Vec<Reached> {
        let rank = |broker: usize| (&self.states[broker].name, broker);
        let mut best = vec![(u64::MAX, from); self.states.len()];
        let mut paths = Vec::with_capacity(self.states.len());
        let mut frontier = BinaryHeap::from([Reverse((0, from))]);
        best[from].0 = 0;
        while let Some(Reverse((distance, broker))) = frontier.pop() {
            if distance > best[broker].0 {
                continue;
            }
            paths.push(Reached { broker, before: best[broker].1, distance });
            for &(far, cost) in &self.links[self.starts[broker]..self.starts[broker + 1]] {
                // A link that cost nothing could reach a broker that is settled already.
                let (offer, (known, before)) = (distance + cost.max(1), best[far]);
                if offer < known {
                    frontier.push(Reverse((offer, far)));
                }
                if offer < known || offer == known && rank(broker) < rank(before) {
                    best[far] = (offer, broker);
                }
            }
        }
        paths
    }
}
