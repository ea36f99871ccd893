//! The simple placements that the other algorithms start from, or are measured against. Each first
//! places the copies that every unit must have.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

use crate::PlanError;
use crate::problem::descending;
use crate::working_placement::WorkingPlacement;

/// Fills the brokers with copies chosen at random.
pub(crate) fn random(
    working: &mut WorkingPlacement<'_>,
    random: &mut impl Rng,
) -> Result<(), PlanError> {
    place_first_copies(working, |_, _, _| random.random())?;
    let mut units = Vec::from_iter(0..working.units());
    for broker in working.sites.clone() {
        units.shuffle(random);
        fill(working, broker, units.iter().copied());
    }
    Ok(())
}

/// Each broker keeps what its own clients ask for most, whatever its neighbours keep.
pub(crate) fn local(working: &mut WorkingPlacement<'_>) -> Result<(), PlanError> {
    let units = &working.problem.units;
    place_first_copies(working, |_, broker, unit| units[unit].rates[broker])?;
    for broker in working.sites.clone() {
        let own = Vec::from_iter(units.iter().map(|u| u.rates[broker] / f64::from(u.size)));
        fill(working, broker, descending(&own).into_iter().filter(|&unit| own[unit] > 0.0));
    }
    Ok(())
}

/// Adds the copy that saves most for its size, again and again.
pub(crate) fn greedy(working: &mut WorkingPlacement<'_>) -> Result<(), PlanError> {
    place_first_copies(working, |working, broker, unit| working.worth(broker, unit).into())?;
    // The bits of positive floats sort as the floats do.
    let offer = |working: &WorkingPlacement<'_>, broker, unit| {
        let worth = working.worth(broker, unit) / working.problem.size(unit) as f32;
        (worth > 0.0 && working.fits(broker, unit)).then_some((worth.to_bits(), broker, unit))
    };
    let pairs = working.sites.iter().flat_map(|&site| (0..working.units()).map(move |u| (site, u)));
    let mut offers = BinaryHeap::from_iter(pairs.filter_map(|(site, u)| offer(working, site, u)));
    // A copy's worth only falls as others are added. So if the top offer's worth has not fallen, it
    // is still the best.
    while let Some(old @ (_, broker, unit)) = offers.pop() {
        match offer(working, broker, unit) {
            Some(new) if new >= old => working.add(broker, unit),
            new => offers.extend(new),
        }
    }
    Ok(())
}

/// Puts the copies that each unit must have into an empty placement, at the sites with room for which
/// `preference` is highest. The largest units go first, and among equals the most requested. If a unit
/// then does not fit, it starts again with first-fit, which packs more tightly. Last it tries the
/// emptiest site first, which keeps enough different sites free for several copies.
pub(crate) fn place_first_copies(
    working: &mut WorkingPlacement<'_>,
    mut preference: impl FnMut(&WorkingPlacement<'_>, usize, usize) -> f64,
) -> Result<(), PlanError> {
    let mut units = working.problem.by_rate();
    units.sort_by_key(|&unit| Reverse(working.problem.size(unit)));
    let copies = working.problem.copies;
    let attempt = |score: &mut dyn FnMut(&WorkingPlacement<'_>, usize, usize) -> f64| {
        let mut working = working.clone();
        for unit in units.iter().flat_map(|&unit| std::iter::repeat_n(unit, copies)) {
            let sites = working.sites.iter().filter(|&&site| working.fits(site, unit));
            let scored = sites.map(|&site| (score(&working, site, unit), site));
            let (_, home) =
                scored.reduce(|best, next| if next.0 > best.0 { next } else { best })?;
            working.add(home, unit);
        }
        Some(working)
    };
    let placed = attempt(&mut preference)
        .or_else(|| attempt(&mut |_, _, _| 0.0))
        .or_else(|| attempt(&mut |working, site, _| working.room(site) as f64));
    *working = placed.ok_or(PlanError::DoesNotPack(working.problem.capacity))?;
    Ok(())
}

fn fill(working: &mut WorkingPlacement<'_>, broker: usize, units: impl Iterator<Item = usize>) {
    for unit in units {
        if working.fits(broker, unit) {
            working.add(broker, unit);
        }
    }
}
