//! The bound for rings and tori (thesis 4.6), where every broker asks for a unit equally often.
//!
//! At best a unit's copies each serve an equal share of the brokers, and those the nearest. Taking
//! the least of any broker's first, second and further distances makes that hold on any topology.
//! The thesis lets the number of copies be a fraction. Whole numbers give a bound that is tighter.

use crate::Problem;

/// `None` unless the demand is uniform.
pub(crate) fn bound(problem: &Problem) -> Option<f64> {
    problem.units.iter().all(|unit| unit.rates.iter().all(|r| *r == unit.rates[0])).then_some(())?;
    let brokers = problem.brokers();
    let mut distances = vec![f64::MAX; brokers];
    for tree in problem.network.trees() {
        let pairs = distances.iter_mut().zip(tree.by_distance());
        pairs.for_each(|(least, (_, hops))| *least = least.min(hops));
    }
    // The hops of all brokers together, with the fewest copies, with one more, and so on.
    let hops = |copies: usize| (0..brokers).map(|place| distances[place / copies]).sum::<f64>();
    let hops = Vec::from_iter((problem.copies..=problem.stores).map(hops));

    // Each further copy saves less than the last, so the best savings can be taken in any order.
    let (mut cost, mut room) = (0.0, (problem.capacity * problem.stores as u64) as f64);
    let mut savings = Vec::new();
    for unit in &problem.units {
        let (rate, size) = (unit.rates[0], f64::from(unit.size));
        (cost, room) = (cost + rate * hops[0], room - size * problem.copies as f64);
        savings.extend(hops.windows(2).map(|pair| (rate * (pair[0] - pair[1]) / size, size)));
    }
    savings.sort_by(|a, b| b.0.total_cmp(&a.0));
    for (saving, size) in savings {
        let taken = size.min(room);
        (cost, room) = (cost - saving * taken, room - taken);
    }
    Some(cost.max(0.0))
}
