//! Choosing which brokers hold copies, when only some may: the medians of the whole demand.

use crate::working_placement::WorkingPlacement;
use crate::{Problem, Unit};

pub(crate) fn choose(problem: &Problem) -> Vec<usize> {
    let brokers = problem.candidates.clone();
    if problem.stores == brokers.len() {
        return brokers;
    }
    // The best sites are those of a single unit that has all the demand, and one copy for each
    // site.
    let rate_at = |broker: usize| problem.units.iter().map(|unit| unit.rates[broker]).sum();
    let units = vec![Unit { size: 1, rates: (0..problem.brokers()).map(rate_at).collect() }];
    let whole = Problem {
        network: problem.network.clone(),
        units,
        capacity: 1,
        candidates: brokers.clone(),
        copies: 1,
        ..*problem
    };
    let mut working = WorkingPlacement::new(&whole, brokers.clone());
    let best_move = |working: &WorkingPlacement<'_>, from| {
        let free = brokers.iter().filter(|&&to| !working.holds(to, 0));
        free.map(|&to| (working.change(0, from, Some(to)), to)).min_by(|a, b| a.0.total_cmp(&b.0))
    };
    for _ in 0..problem.stores {
        best_move(&working, None).into_iter().for_each(|(_, to)| working.add(to, 0));
    }
    /// The least gain worth a move, in hops a request. A smaller one may be a rounding error.
    const LEAST_GAIN: f32 = 1e-4;
    while let Some((from, to)) = working.copies(0).iter().find_map(|&from| {
        let (change, to) = best_move(&working, Some(from))?;
        (change < -LEAST_GAIN).then_some((from, to))
    }) {
        working.remove(from, 0);
        working.add(to, 0);
    }
    brokers.into_iter().filter(|&broker| working.holds(broker, 0)).collect()
}
