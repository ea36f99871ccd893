//! Managers on a known demand, run until none gains by a change.

use super::{Candidate, ManagerAlgorithm, Replacement, choose, taken_by};
use crate::working_placement::WorkingPlacement;

struct Managers<'a, 'p> {
    working: &'a mut WorkingPlacement<'p>,
    algorithm: ManagerAlgorithm,
    /// Cached worths, by broker and unit. An entry is NaN once the unit's copies have changed.
    worths: Vec<Vec<f32>>,
}

pub(crate) fn converge(working: &mut WorkingPlacement<'_>, algorithm: ManagerAlgorithm) {
    let (sites, units) = (working.sites.clone(), working.units());
    let worths = vec![vec![f32::NAN; units]; working.problem.brokers()];
    let mut managers = Managers { working, algorithm, worths };
    if algorithm == ManagerAlgorithm::Cooperative {
        while let Some(best) = (sites.iter().filter_map(|&site| managers.propose(site)))
            .max_by(|(_, a), (_, b)| a.gain.total_cmp(&b.gain))
        {
            managers.make(best);
        }
        return;
    }
    // The other algorithms lower the total cost at each step, and so must end. Myopic managers can
    // undo each other's changes for ever.
    let most_rounds =
        if algorithm == ManagerAlgorithm::Myopic { 100 + 10 * units } else { usize::MAX };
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
        let (working, worths) = (&*self.working, &mut self.worths[broker]);
        let judge = if self.algorithm == ManagerAlgorithm::Myopic {
            WorkingPlacement::worth_to_own_clients
        } else {
            WorkingPlacement::worth
        };
        for (unit, worth) in worths.iter_mut().enumerate().filter(|(_, worth)| worth.is_nan()) {
            *worth = judge(working, broker, unit) / working.problem.size(unit) as f32;
        }
        let candidate = |unit| Candidate {
            unit,
            size: working.problem.size(unit),
            worth: worths[unit],
            is_held: working.holds(broker, unit),
        };
        let spares = working.held(broker).iter().copied().filter(|&unit| working.has_spare(unit));
        let spares = Vec::from_iter(spares.map(candidate));
        let others = (0..working.units()).map(candidate).filter(|other| !other.is_held);
        let room = working.room(broker) + taken_by(&spares);
        Some((broker, choose(self.algorithm, room, spares, others)?))
    }

    fn make(&mut self, (broker, Replacement { going, coming, .. }): (usize, Replacement)) {
        going.iter().for_each(|&unit| self.working.remove(broker, unit));
        coming.iter().for_each(|&unit| self.working.add(broker, unit));
        for unit in going.into_iter().chain(coming) {
            self.worths.iter_mut().for_each(|worths| worths[unit] = f32::NAN);
        }
    }
}
