//! A placement that is being worked on, and what any one change to it would cost.
//!
//! Costs here are divided by the total request rate, and are in single precision. They only guide a
//! search.

use crate::Problem;
use crate::broker_vector::{BrokerVector, WIDTH, least};

/// The distance that stands for "no copy". No path is this long.
const FAR: f32 = crate::Network::MOST_BROKERS as f32;

#[derive(Clone)]
pub(crate) struct WorkingPlacement<'a> {
    pub problem: &'a Problem,
    /// The brokers that may hold copies.
    pub sites: Vec<usize>,
    hops: Vec<BrokerVector>,
    /// The distances to an imaginary broker that is further away than `FAR`. It stands for a
    /// missing `from` or `to` in `change`.
    nowhere: BrokerVector,
    unit_states: Vec<UnitState>,
    held: Vec<Vec<usize>>,
    holds: Vec<Vec<bool>>,
    room: Vec<u64>,
}

/// One unit's demand, its copies, and each broker's distance to them.
#[derive(Clone)]
struct UnitState {
    rates: BrokerVector,
    copies: Vec<usize>,
    /// Each broker's hops to the nearest copy, and to the next, which may be as near.
    nearest: BrokerVector,
    second: BrokerVector,
}

impl<'a> WorkingPlacement<'a> {
    /// A placement with no copies yet.
    pub fn new(problem: &'a Problem, sites: Vec<usize>) -> Self {
        let (brokers, rate) = (problem.brokers(), problem.rate().max(f64::MIN_POSITIVE));
        let all = |hops| BrokerVector::new(std::iter::repeat_n(hops, brokers));
        let unit_states = problem.units.iter().map(|unit| UnitState {
            rates: BrokerVector::new(unit.rates.iter().map(|own| (own / rate) as f32)),
            copies: Vec::new(),
            nearest: all(FAR),
            second: all(FAR),
        });
        let trees = problem.network.trees().iter();
        let mut room = vec![0; brokers];
        sites.iter().for_each(|&site| room[site] = problem.capacity);
        Self {
            problem,
            sites,
            hops: trees
                .map(|tree| BrokerVector::new(tree.hops.iter().map(|&n| n.into())))
                .collect(),
            nowhere: all(FAR + 1.0),
            unit_states: unit_states.collect(),
            held: vec![Vec::new(); brokers],
            holds: vec![vec![false; problem.units.len()]; brokers],
            room,
        }
    }

    pub fn units(&self) -> usize {
        self.unit_states.len()
    }

    pub fn copies(&self, unit: usize) -> &[usize] {
        &self.unit_states[unit].copies
    }

    pub fn held(&self, broker: usize) -> &[usize] {
        &self.held[broker]
    }

    #[inline]
    pub fn holds(&self, broker: usize, unit: usize) -> bool {
        self.holds[broker][unit]
    }

    pub fn room(&self, broker: usize) -> u64 {
        self.room[broker]
    }

    /// Whether a broker lacks a unit, and has room for it.
    pub fn fits(&self, broker: usize, unit: usize) -> bool {
        !self.holds(broker, unit) && self.problem.size(unit) <= self.room[broker]
    }

    /// Whether a unit has more copies than it must, so that one may be removed.
    #[inline]
    pub fn has_spare(&self, unit: usize) -> bool {
        self.unit_states[unit].copies.len() > self.problem.copies
    }

    /// How the cost would change if a copy left one broker, came to another, or both.
    pub fn change(&self, unit: usize, from: Option<usize>, to: Option<usize>) -> f32 {
        let UnitState { rates, nearest, second, .. } = &self.unit_states[unit];
        let [from, to] = [from, to].map(|end| end.map_or(&self.nowhere, |end| &self.hops[end]));
        let mut sums = [0.0; WIDTH];
        let rows = rates.0.iter().zip(&nearest.0).zip(&second.0).zip(from.0.iter().zip(&to.0));
        for (((rates, nearest), second), (from, to)) in rows {
            for lane in 0..WIDTH {
                let left = if from[lane] == nearest[lane] { second[lane] } else { nearest[lane] };
                sums[lane] += rates[lane] * (least(left, to[lane]) - nearest[lane]);
            }
        }
        sums.iter().sum()
    }

    /// What a copy at a broker saves, or would save: the thesis's loss, or its gain.
    pub fn worth(&self, broker: usize, unit: usize) -> f32 {
        match self.holds(broker, unit) {
            true => self.change(unit, Some(broker), None),
            false => -self.change(unit, None, Some(broker)),
        }
    }

    /// The same as `worth`, but counting only that broker's own clients (equation 4.4).
    pub fn worth_to_own_clients(&self, broker: usize, unit: usize) -> f32 {
        let UnitState { rates, nearest, second, .. } = &self.unit_states[unit];
        let elsewhere = if self.holds(broker, unit) { second } else { nearest };
        rates.flat()[broker] * elsewhere.flat()[broker]
    }

    /// A broker's hops to a unit's nearest copy, and to the next.
    pub fn distances(&self, broker: usize, unit: usize) -> [f32; 2] {
        let UnitState { nearest, second, .. } = &self.unit_states[unit];
        [nearest.flat()[broker], second.flat()[broker]]
    }

    pub fn add(&mut self, broker: usize, unit: usize) {
        debug_assert!(self.fits(broker, unit));
        self.room[broker] -= self.problem.size(unit);
        self.holds[broker][unit] = true;
        self.held[broker].push(unit);
        let UnitState { copies, nearest, second, .. } = &mut self.unit_states[unit];
        copies.push(broker);
        update_distances(nearest, second, &self.hops[broker]);
    }

    pub fn remove(&mut self, broker: usize, unit: usize) {
        debug_assert!(self.holds(broker, unit));
        self.room[broker] += self.problem.size(unit);
        self.holds[broker][unit] = false;
        self.held[broker].retain(|&other| other != unit);
        let UnitState { copies, nearest, second, .. } = &mut self.unit_states[unit];
        copies.retain(|&other| other != broker);
        nearest.flat_mut().fill(FAR);
        second.flat_mut().fill(FAR);
        copies.iter().for_each(|&copy| update_distances(nearest, second, &self.hops[copy]));
    }

    /// Each broker's units, in order.
    pub fn placement(&self) -> Vec<Vec<usize>> {
        let mut placement = self.held.clone();
        placement.iter_mut().for_each(|held| held.sort_unstable());
        placement
    }

    /// The exact cost, as [`Problem::cost`] gives it.
    pub fn cost(&self) -> f64 {
        self.problem.cost(&self.held)
    }
}

fn update_distances(nearest: &mut BrokerVector, second: &mut BrokerVector, hops: &BrokerVector) {
    let rows = nearest.flat_mut().iter_mut().zip(second.flat_mut()).zip(hops.flat());
    for ((nearest, second), &hops) in rows {
        *second = least(*second, if hops < *nearest { *nearest } else { hops });
        *nearest = least(*nearest, hops);
    }
}
