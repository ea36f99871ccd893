//! Managers on a known demand, run until none gains by a change.

use super::{Candidate, ManagerAlgorithm, Replacement, choose, taken_by};
use crate::ledger::Ledger;

struct Managers<'a, 'p> {
    ledger: &'a mut Ledger<'p>,
    manner: ManagerAlgorithm,
    /// By broker and unit, for each unit of room. NaN once the unit's copies have changed.
    worths: Vec<Vec<f32>>,
}

pub(crate) fn converge(ledger: &mut Ledger<'_>, manner: ManagerAlgorithm) {
    let (sites, units) = (ledger.sites.clone(), ledger.units());
    let worths = vec![vec![f32::NAN; units]; ledger.problem.brokers()];
    let mut managers = Managers { ledger, manner, worths };
    if manner == ManagerAlgorithm::Cooperative {
        while let Some(best) = (sites.iter().filter_map(|&site| managers.propose(site)))
            .max_by(|(_, a), (_, b)| a.gain.total_cmp(&b.gain))
        {
            managers.make(best);
        }
        return;
    }
    // The others lower one cost, and so must end. Myopic managers can undo each other for ever.
    let most_rounds =
        if manner == ManagerAlgorithm::Myopic { 100 + 10 * units } else { usize::MAX };
    for _ in 0..most_rounds {
        let turns =
            sites.iter().filter_map(|&site| managers.propose(site).map(|r| managers.make(r)));
        if turns.count() == 0 {
            return;
        }
    }
}

impl Managers<'_, '_> {
    fn propose(&mut self, broker: usize) -> Option<(usize, Replacement)> {
        let (ledger, worths) = (&*self.ledger, &mut self.worths[broker]);
        let judge = if self.manner == ManagerAlgorithm::Myopic {
            Ledger::worth_at_home
        } else {
            Ledger::worth
        };
        for (unit, worth) in worths.iter_mut().enumerate().filter(|(_, worth)| worth.is_nan()) {
            *worth = judge(ledger, broker, unit) / ledger.problem.size(unit) as f32;
        }
        let candidate = |unit| Candidate {
            unit,
            size: ledger.problem.size(unit),
            worth: worths[unit],
            is_held: ledger.holds(broker, unit),
        };
        let spares = ledger.held(broker).iter().copied().filter(|&unit| ledger.has_spare(unit));
        let spares = Vec::from_iter(spares.map(candidate));
        let others = (0..ledger.units()).map(candidate).filter(|other| !other.is_held);
        let room = ledger.room(broker) + taken_by(&spares);
        Some((broker, choose(self.manner, room, spares, others)?))
    }

    fn make(&mut self, (broker, Replacement { going, coming, .. }): (usize, Replacement)) {
        going.iter().for_each(|&unit| self.ledger.remove(broker, unit));
        coming.iter().for_each(|&unit| self.ledger.add(broker, unit));
        for unit in going.into_iter().chain(coming) {
            self.worths.iter_mut().for_each(|worths| worths[unit] = f32::NAN);
        }
    }
}
