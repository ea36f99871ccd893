//! The simple placements that the others start from, or are measured against. Each first gives every
//! unit a home, since a placement that leaves one out has no finite cost.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

use crate::PlanError;
use crate::ledger::Ledger;
use crate::problem::descending;

/// Copies anywhere.
pub(crate) fn random(ledger: &mut Ledger<'_>, random: &mut impl Rng) -> Result<(), PlanError> {
    give_homes(ledger, |_, _, _| random.random())?;
    let mut units = Vec::from_iter(0..ledger.units());
    for broker in ledger.sites.clone() {
        units.shuffle(random);
        fill(ledger, broker, units.iter().copied());
    }
    Ok(())
}

/// Each broker keeps what its own clients ask for most, whatever its neighbours keep.
pub(crate) fn local(ledger: &mut Ledger<'_>) -> Result<(), PlanError> {
    let units = &ledger.problem.units;
    give_homes(ledger, |_, broker, unit| units[unit].rates[broker])?;
    for broker in ledger.sites.clone() {
        let own = Vec::from_iter(units.iter().map(|u| u.rates[broker] / f64::from(u.size)));
        fill(ledger, broker, descending(&own).into_iter().filter(|&unit| own[unit] > 0.0));
    }
    Ok(())
}

/// Adds the copy that saves most for its size, again and again.
pub(crate) fn greedy(ledger: &mut Ledger<'_>) -> Result<(), PlanError> {
    give_homes(ledger, |ledger, broker, unit| ledger.worth(broker, unit).into())?;
    // The bits of positive floats sort as the floats do.
    let offer = |ledger: &Ledger<'_>, broker, unit| {
        let worth = ledger.worth(broker, unit) / ledger.problem.size(unit) as f32;
        (worth > 0.0 && ledger.fits(broker, unit)).then_some((worth.to_bits(), broker, unit))
    };
    let pairs = ledger.sites.iter().flat_map(|&site| (0..ledger.units()).map(move |u| (site, u)));
    let mut offers = BinaryHeap::from_iter(pairs.filter_map(|(site, u)| offer(ledger, site, u)));
    // A copy is only ever worth less as others are added, so an offer that still holds is the best.
    while let Some(old @ (_, broker, unit)) = offers.pop() {
        match offer(ledger, broker, unit) {
            Some(new) if new >= old => ledger.add(broker, unit),
            new => offers.extend(new),
        }
    }
    Ok(())
}

/// Puts one copy of each unit into an empty ledger, at the site with room that it likes best. The
/// largest units choose first, and among equals the most asked for. If sizes then leave one out, each
/// takes the first site with room instead, which packs more tightly.
pub(crate) fn give_homes(
    ledger: &mut Ledger<'_>,
    mut liking: impl FnMut(&Ledger<'_>, usize, usize) -> f64,
) -> Result<(), PlanError> {
    let mut units = ledger.problem.by_rate();
    units.sort_by_key(|&unit| Reverse(ledger.problem.size(unit)));
    let mut attempt = |is_choosy: bool| {
        let mut ledger = ledger.clone();
        for &unit in &units {
            let sites = ledger.sites.iter().filter(|&&site| ledger.fits(site, unit));
            let liked = sites.map(|&site| (is_choosy.then(|| liking(&ledger, site, unit)), site));
            let (_, home) = liked.reduce(|best, next| if next.0 > best.0 { next } else { best })?;
            ledger.add(home, unit);
        }
        Some(ledger)
    };
    let housed = attempt(true).or_else(|| attempt(false));
    *ledger = housed.ok_or(PlanError::DoesNotPack(ledger.problem.capacity))?;
    Ok(())
}

fn fill(ledger: &mut Ledger<'_>, broker: usize, units: impl Iterator<Item = usize>) {
    for unit in units {
        if ledger.fits(broker, unit) {
            ledger.add(broker, unit);
        }
    }
}
