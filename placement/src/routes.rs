//! Cache-aware routes (thesis 6.3): the simple path to a store on which a request expects to travel
//! least, given the chance that each cache on the way has its item.
//!
//! The thesis's recursion (6.7) extends the path that is most likely to have hit so far, which need
//! not be the cheapest. A recursion from the store backward is exact for walks, but a walk that circles
//! through one good cache counts its chance again each time. So walks give only a bound here, and
//! that guides a best-first search (A*) through the simple paths.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::WeightedGraph;

/// The search stops once no path can beat the best by more than this share of its cost.
const TOLERANCE: f64 = 0.001;

/// The search ends with the best that it has once it has extended so many paths.
const MOST_STEPS: usize = 1000;

/// The bound rises with each sweep over the brokers, and is a bound after any number of them.
const MOST_SWEEPS: usize = 32;

/// The input for finding a cache-aware route to one item: the overlay, the item's stores, and each
/// cache's hit rate for it.
#[derive(Clone, Copy, Debug)]
pub struct RouteQuery<'a> {
    /// The overlay's graph.
    pub atlas: &'a WeightedGraph,
    /// The brokers that are sure to have the item. There must be one.
    pub stores: &'a [usize],
    /// For each broker, its hit rate: the chance that its cache has the item. From a broker with
    /// `None`, a path goes straight on to the nearest store.
    pub chances: &'a [Option<f64>],
}

/// A route to a store.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Route {
    /// The brokers after the first, each once. Only the last has a store.
    pub path: Vec<usize>,
    /// See [`RouteQuery::cost`].
    pub cost: f64,
    /// No simple path costs less.
    pub lower_bound: f64,
}

/// The end of a path that is being searched.
#[derive(Clone, Copy)]
struct Step {
    broker: usize,
    before: Option<usize>,
    cost: f64,
    /// The chance that the request is still unanswered when it leaves.
    miss: f64,
}

impl RouteQuery<'_> {
    /// How far a request that has missed at `from` expects to travel, on a path of the brokers after
    /// that (equation 6.1). It is infinite if the path takes a link that is not there.
    pub fn cost(&self, from: usize, path: &[usize]) -> f64 {
        let mut step = Step { broker: from, before: None, cost: 0.0, miss: 1.0 };
        for &next in path {
            let link = self.atlas.links()[step.broker].iter().find(|(far, _)| *far == next);
            let Some(&link) = link else { return f64::INFINITY };
            step = self.extend(step, link);
        }
        step.cost
    }

    /// The best route from a broker whose own cache has missed.
    ///
    /// # Panics
    ///
    /// If there is no store, or a broker is not in the graph.
    pub fn route(&self, from: usize) -> Route {
        let ahead = self.bounds(from);
        let mut steps = vec![Step { broker: from, before: None, cost: 0.0, miss: 1.0 }];
        // The bits of a float that is not negative sort as the float does.
        let mut frontier = BinaryHeap::from([Reverse((0, 0))]);
        let mut best = Route { path: Vec::new(), cost: f64::INFINITY, lower_bound: f64::INFINITY };
        for taken in 0.. {
            let Some(Reverse((bits, place))) = frontier.pop() else { break };
            let (step, least) = (steps[place], f64::from_bits(bits));
            if least >= best.cost * (1.0 - TOLERANCE) || taken == MOST_STEPS {
                best.lower_bound = least;
                break;
            }
            let back = std::iter::successors(Some(step), |step| Some(steps[step.before?]));
            let mut visited = Vec::from_iter(back.map(|step| step.broker));
            visited.reverse();
            let rest = self.shortest_path_to_store(step.broker);
            let cost = step.cost + step.miss * self.cost(step.broker, &rest);
            if cost < best.cost && !rest.iter().any(|broker| visited.contains(broker)) {
                (best.path, best.cost) = ([&visited[1..], &rest].concat(), cost);
            }
            if rest.is_empty() || place > 0 && self.chances[step.broker].is_none() {
                continue;
            }
            for &link in &self.atlas.links()[step.broker] {
                if !visited.contains(&link.0) {
                    let next = Step { before: Some(place), ..self.extend(step, link) };
                    let least = next.cost + next.miss * ahead[next.broker];
                    frontier.push(Reverse((least.to_bits(), steps.len())));
                    steps.push(next);
                }
            }
        }
        Route { lower_bound: best.lower_bound.min(best.cost), ..best }
    }

    fn extend(&self, step: Step, (broker, length): (usize, u64)) -> Step {
        let (cost, miss) = (step.cost + step.miss * length as f64, step.miss * self.miss(broker));
        Step { broker, cost, miss, ..step }
    }

    fn miss(&self, broker: usize) -> f64 {
        match self.stores.contains(&broker) {
            true => 0.0,
            false => 1.0 - self.chances[broker].unwrap_or(0.0).clamp(0.0, 1.0),
        }
    }

    /// A shortest path to the nearest store.
    fn shortest_path_to_store(&self, from: usize) -> Vec<usize> {
        let nearest = self.stores.iter().min_by_key(|&&store| self.atlas.distance(store, from));
        self.atlas.path(from, *nearest.expect("a quest has a store")).collect()
    }

    /// For each broker, a lower bound on the cost of any walk from there to a store that avoids
    /// `start`.
    fn bounds(&self, start: usize) -> Vec<f64> {
        let links = self.atlas.links();
        let misses = Vec::from_iter((0..links.len()).map(|broker| self.miss(broker)));
        let mut ahead = vec![0.0; links.len()];
        for _ in 0..MOST_SWEEPS {
            let mut has_risen = false;
            for broker in (0..links.len()).filter(|&broker| misses[broker] > 0.0) {
                let onward = links[broker].iter().filter(|(far, _)| *far != start);
                let costs = onward.map(|&(far, length)| length as f64 + misses[far] * ahead[far]);
                let least = costs.fold(f64::MAX, f64::min);
                has_risen |= least * (1.0 - TOLERANCE) > ahead[broker];
                ahead[broker] = least;
            }
            if !has_risen {
                break;
            }
        }
        ahead
    }
}
