//! The four on-line algorithms (thesis 4.4), run until no manager gains by a change. Each broker's
//! manager sees what a copy is worth there, and replaces those that are worth least. With unequal
//! sizes, worth counts for each unit of room.

use crate::ledger::Ledger;

/// A change must gain this share of what it gives up, so that rounding cannot go round in circles.
const LEAST_GAIN: f32 = 1e-5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Manner {
    /// All propose a replacement, and only the best of the overlay is made.
    Cooperative,
    /// Each in turn makes its best replacement.
    Holistic,
    /// Each in turn makes all its replacements.
    HolisticAll,
    /// As holistic, but each counts only its own clients.
    Myopic,
}

struct Replacement {
    gain: f32,
    broker: usize,
    going: Vec<usize>,
    coming: Vec<usize>,
}

struct Managers<'a, 'p> {
    ledger: &'a mut Ledger<'p>,
    manner: Manner,
    /// By broker and unit, for each unit of room. NaN once the unit's copies have changed.
    worths: Vec<Vec<f32>>,
}

pub(crate) fn converge(ledger: &mut Ledger<'_>, manner: Manner) {
    let (sites, units) = (ledger.sites.clone(), ledger.units());
    let worths = vec![vec![f32::NAN; units]; ledger.problem.brokers()];
    let mut managers = Managers { ledger, manner, worths };
    if manner == Manner::Cooperative {
        while let Some(best) = (sites.iter().filter_map(|&site| managers.propose(site)))
            .max_by(|a, b| a.gain.total_cmp(&b.gain))
        {
            managers.make(best);
        }
        return;
    }
    // The others lower one cost, and so must end. Myopic managers can undo each other for ever.
    let most_rounds = if manner == Manner::Myopic { 100 + 10 * units } else { usize::MAX };
    for _ in 0..most_rounds {
        let turns =
            sites.iter().filter_map(|&site| managers.propose(site).map(|r| managers.make(r)));
        if turns.count() == 0 {
            return;
        }
    }
}

impl Managers<'_, '_> {
    fn propose(&mut self, broker: usize) -> Option<Replacement> {
        let (ledger, worths) = (&*self.ledger, &mut self.worths[broker]);
        let judge =
            if self.manner == Manner::Myopic { Ledger::worth_at_home } else { Ledger::worth };
        for (unit, worth) in worths.iter_mut().enumerate().filter(|(_, worth)| worth.is_nan()) {
            *worth = judge(ledger, broker, unit) / ledger.problem.size(unit) as f32;
        }
        let (going, coming) = match self.manner {
            Manner::HolisticAll => replace_all(ledger, broker, worths),
            _ => replace_one(ledger, broker, worths)?,
        };
        let [loss, gain] = [&going, &coming].map(|units| {
            units.iter().map(|&unit| worths[unit] * ledger.problem.size(unit) as f32).sum::<f32>()
        });
        let replacement = Replacement { gain: gain - loss, broker, going, coming };
        (replacement.gain > loss * LEAST_GAIN).then_some(replacement)
    }

    fn make(&mut self, Replacement { broker, going, coming, .. }: Replacement) {
        going.iter().for_each(|&unit| self.ledger.remove(broker, unit));
        coming.iter().for_each(|&unit| self.ledger.add(broker, unit));
        for unit in going.into_iter().chain(coming) {
            self.worths.iter_mut().for_each(|worths| worths[unit] = f32::NAN);
        }
    }
}

/// A broker's copies that are not the last, and the room that it would have without them.
fn spares(ledger: &Ledger<'_>, broker: usize) -> (Vec<usize>, u64) {
    let spares =
        Vec::from_iter(ledger.held(broker).iter().copied().filter(|&u| ledger.has_spare(u)));
    let freed = spares.iter().map(|&unit| ledger.problem.size(unit)).sum::<u64>();
    (spares, ledger.room(broker) + freed)
}

/// What goes, to make room for the one unit that is worth most.
fn replace_one(
    ledger: &Ledger<'_>,
    broker: usize,
    worths: &[f32],
) -> Option<(Vec<usize>, Vec<usize>)> {
    let (mut spares, most_room) = spares(ledger, broker);
    let mut best = (0.0, None);
    for (unit, &worth) in worths.iter().enumerate() {
        if worth > best.0 && !ledger.holds(broker, unit) && ledger.problem.size(unit) <= most_room {
            best = (worth, Some(unit));
        }
    }
    let (coming, mut going, mut room) = (best.1?, Vec::new(), ledger.room(broker));
    while room < ledger.problem.size(coming) {
        let least =
            (0..spares.len()).min_by(|&a, &b| worths[spares[a]].total_cmp(&worths[spares[b]]));
        room += ledger.problem.size(*going.push_mut(spares.swap_remove(least?)));
    }
    Some((going, vec![coming]))
}

/// What goes and comes, if all the room that last copies leave is filled anew.
fn replace_all(ledger: &Ledger<'_>, broker: usize, worths: &[f32]) -> (Vec<usize>, Vec<usize>) {
    let (mut units, mut room) = spares(ledger, broker);
    units.extend((0..ledger.units()).filter(|&u| !ledger.holds(broker, u) && worths[u] > 0.0));
    // The sort is stable, so of two that tie the one that is here stays.
    units.sort_by(|&a, &b| worths[b].total_cmp(&worths[a]));
    let (mut going, mut coming) = (Vec::new(), Vec::new());
    for unit in units {
        let left = room.checked_sub(ledger.problem.size(unit));
        room = left.unwrap_or(room);
        match (ledger.holds(broker, unit), left) {
            (true, None) => going.push(unit),
            (false, Some(_)) => coming.push(unit),
            _ => {}
        }
    }
    (going, coming)
}
