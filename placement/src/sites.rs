//! Choosing which brokers hold copies, when only some may: the medians of the whole demand.

use crate::ledger::Ledger;
use crate::{Problem, Unit};

pub(crate) fn choose(problem: &Problem) -> Vec<usize> {
    let brokers = Vec::from_iter(0..problem.brokers());
    if problem.stores == brokers.len() {
        return brokers;
    }
    // They are the places of one unit that everybody asks for, with as many copies.
    let rate_at = |broker: &usize| problem.units.iter().map(|unit| unit.rates[*broker]).sum();
    let units = vec![Unit { size: 1, rates: brokers.iter().map(rate_at).collect() }];
    let whole = Problem { network: problem.network.clone(), units, capacity: 1, ..*problem };
    let mut ledger = Ledger::new(&whole, brokers.clone());
    let best_move = |ledger: &Ledger<'_>, from| {
        let free = brokers.iter().filter(|&&to| !ledger.holds(to, 0));
        free.map(|&to| (ledger.change(0, from, Some(to)), to)).min_by(|a, b| a.0.total_cmp(&b.0))
    };
    for _ in 0..problem.stores {
        best_move(&ledger, None).into_iter().for_each(|(_, to)| ledger.add(to, 0));
    }
    /// In hops a request. Less may be only rounding.
    const LEAST_GAIN: f32 = 1e-4;
    while let Some((from, to)) = ledger.copies(0).iter().find_map(|&from| {
        let (change, to) = best_move(&ledger, Some(from))?;
        (change < -LEAST_GAIN).then_some((from, to))
    }) {
        ledger.remove(from, 0);
        ledger.add(to, 0);
    }
    brokers.into_iter().filter(|&broker| ledger.holds(broker, 0)).collect()
}
