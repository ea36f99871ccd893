//! One manager's choice in a running overlay. Its request rates are estimates, so a copy that it
//! holds is overvalued, and one that it lacks undervalued, by a standard deviation. Noise alone
//! then rarely moves a copy.

use super::{Candidate, ManagerAlgorithm, Replacement, choose, taken_by};
use crate::WeightedGraph;

/// What a manager knows of one unit.
#[derive(Clone, Debug, PartialEq)]
pub struct PlacementInput {
    /// The room that a copy takes, above zero.
    pub size: u64,
    /// The brokers whose clients ask for it, and how often a second.
    pub rates: Vec<(usize, f64)>,
    /// The other brokers that have a copy.
    pub elsewhere: Vec<usize>,
    /// Whether the manager's own broker has a copy.
    pub here: Holding,
}

/// Whether a broker has a copy, and may give it up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holding {
    /// It has none.
    Absent,
    /// It has one that may go, unless that is the last.
    Movable,
    /// It has one that must stay.
    Fixed,
}

/// One broker's manager.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Manager {
    /// Its algorithm.
    pub manner: ManagerAlgorithm,
    /// Its broker.
    pub broker: usize,
    /// The room that it has.
    pub capacity: u64,
    /// A copy replaces another only if it is worth more by this share.
    pub margin: f64,
    /// Over how many seconds the rates were counted. With infinity, they are exact.
    pub seconds: f64,
}

impl Manager {
    /// The change that it would make now, if any is worth making. The result names units by their
    /// indexes in `units`.
    ///
    /// # Panics
    ///
    /// If a broker is not in the graph.
    pub fn propose(&self, graph: &WeightedGraph, units: &[PlacementInput]) -> Option<Replacement> {
        self.propose_keeping(1, graph, units)
    }

    /// The same, if each unit is to have at least so many copies. None goes that is needed for that,
    /// and one that is lacking is worth more than any other.
    ///
    /// # Panics
    ///
    /// If a broker is not in the graph.
    pub fn propose_keeping(
        &self,
        copies: usize,
        graph: &WeightedGraph,
        units: &[PlacementInput],
    ) -> Option<Replacement> {
        let (mut room, mut spares, mut others) = (self.capacity, Vec::new(), Vec::new());
        for (unit, input) in units.iter().enumerate() {
            let is_held = input.here != Holding::Absent;
            let is_needed = is_held && input.elsewhere.len() < copies;
            if is_needed || input.here == Holding::Fixed || input.elsewhere.is_empty() {
                room = room.saturating_sub(if is_held { input.size } else { 0 });
                continue;
            }
            let (worth, deviation) = self.worth(graph, input);
            let worth =
                if is_held { worth * (1.0 + self.margin) + deviation } else { worth - deviation };
            let (size, worth) = (input.size, (worth / input.size as f64) as f32);
            let list = if is_held { &mut spares } else { &mut others };
            list.push(Candidate { unit, size, worth, is_held });
        }
        let all = spares.iter().chain(&others).map(|one| one.worth.abs() * one.size as f32);
        let more_than_all = 2.0 * all.sum::<f32>() + 1.0;
        let lacking = others.iter_mut().filter(|other| units[other.unit].elsewhere.len() < copies);
        lacking.for_each(|other| other.worth += more_than_all);
        let free = room.saturating_sub(taken_by(&spares));
        choose(self.manner, room, spares, others.into_iter())
            .or_else(|| make_way(copies, free, units))
    }

    /// What a copy here saves, and the standard deviation of that if requests come at random.
    fn worth(
        &self,
        graph: &WeightedGraph,
        PlacementInput { rates, elsewhere, .. }: &PlacementInput,
    ) -> (f64, f64) {
        let counts = |asker| self.manner != ManagerAlgorithm::Myopic || asker == self.broker;
        let (mut worth, mut variance) = (0.0, 0.0);
        for &(asker, rate) in rates.iter().filter(|&&(asker, _)| counts(asker)) {
            let nearest = elsewhere.iter().map(|&copy| graph.distance(copy, asker)).min();
            let saved = nearest.unwrap_or(0).saturating_sub(graph.distance(self.broker, asker));
            worth += rate * saved as f64;
            variance += rate * (saved as f64).powi(2) / self.seconds;
        }
        (worth, variance.sqrt())
    }
}

/// A broker cannot add a second copy of a unit that it holds. But it can use its `free` room for a unit
/// of a broker that lacks the first, which then has a spare copy to give up for it.
fn make_way(copies: usize, free: u64, units: &[PlacementInput]) -> Option<Replacement> {
    let is_short =
        |unit: &&PlacementInput| unit.here != Holding::Absent && unit.elsewhere.len() + 1 < copies;
    let short = Vec::from_iter(units.iter().filter(is_short));
    let lacks_one = |broker: &usize| short.iter().any(|unit| !unit.elsewhere.contains(broker));
    let helps = |unit: &PlacementInput| {
        unit.here == Holding::Absent
            && unit.size <= free
            && unit.elsewhere.len() == copies
            && unit.elsewhere.iter().any(lacks_one)
    };
    let coming = vec![units.iter().position(helps)?];
    Some(Replacement { gain: f32::MIN_POSITIVE, going: Vec::new(), coming })
}
