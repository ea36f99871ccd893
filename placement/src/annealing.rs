//! Simulated annealing. A manager changes only its own broker, so it can never move a last copy,
//! nor exchange copies with another broker. This search does both, and accepts small losses early
//! on to escape local optima.

use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

use crate::working_placement::WorkingPlacement;

/// The search takes this many steps for each copy, but steps times brokers is capped at
/// `MOST_WORK`, which takes a few seconds.
const STEPS_PER_COPY: usize = 10_000;
const MOST_WORK: usize = 1_500_000_000;

/// The first and last temperatures, as shares of the cost for each copy.
const FIRST_TEMPERATURE: f32 = 0.1;
const LAST_TEMPERATURE: f32 = 0.002;
const STAGES: usize = 100;

/// How many of a broker's nearest brokers count as its neighbourhood, where most good exchanges
/// are.
const NEARBY: usize = 8;

pub(crate) fn anneal(working: &mut WorkingPlacement<'_>, random: &mut impl Rng) {
    let copies = working.sites.iter().map(|&site| working.held(site).len()).sum::<usize>();
    // Besides its pass over the brokers, a step has a fixed cost of about 100 brokers' worth.
    let steps = (copies * STEPS_PER_COPY).min(MOST_WORK / (100 + working.problem.brokers()));
    let scale = (working.cost() / working.problem.rate()) as f32 / copies as f32;
    if !scale.is_normal() {
        return;
    }
    for stage in 0..STAGES {
        let temperature = scale
            * FIRST_TEMPERATURE
            * (LAST_TEMPERATURE / FIRST_TEMPERATURE).powf(stage as f32 / (STAGES - 1) as f32);
        for _ in 0..steps / STAGES {
            let allowance = -temperature * (1.0 - random.random::<f32>()).ln();
            let step = if random.random() { replace } else { exchange };
            step(working, allowance, random);
        }
    }
}

/// Adds a random unit to a random broker, and removes spare copies to make room, unless that raises
/// the cost by more than `allowance`.
fn replace<R: Rng>(
    working: &mut WorkingPlacement<'_>,
    allowance: f32,
    random: &mut R,
) -> Option<()> {
    let (broker, coming) =
        (*working.sites.choose(random)?, random.random_range(0..working.units()));
    if working.holds(broker, coming) {
        return None;
    }
    let held = working.held(broker);
    let (before, after) = held.split_at(random.random_range(0..held.len().max(1)));
    let spares = || after.iter().chain(before).copied().filter(|&unit| working.has_spare(unit));
    let (mut room, mut count, mut left) = (working.room(broker), 0, spares());
    let mut change = working.change(coming, None, Some(broker));
    while room < working.problem.size(coming) && change <= allowance {
        let going = left.next()?;
        change += working.change(going, Some(broker), None);
        (room, count) = (room + working.problem.size(going), count + 1);
    }
    (change <= allowance).then_some(())?;
    Vec::from_iter(spares().take(count)).into_iter().for_each(|unit| working.remove(broker, unit));
    working.add(broker, coming);
    Some(())
}

/// Moves a copy to another broker, which gives one back if it has no room, unless that raises the
/// cost by more than `allowance`.
fn exchange<R: Rng>(
    working: &mut WorkingPlacement<'_>,
    allowance: f32,
    random: &mut R,
) -> Option<()> {
    let here = *working.sites.choose(random)?;
    let outward = &working.problem.network.trees()[here].outward;
    let there = match random.random() {
        true => usize::from(*outward[..outward.len().min(1 + NEARBY)].choose(random)?),
        false => *working.sites.choose(random)?,
    };
    let ours = *working.held(here).choose(random).filter(|&&unit| !working.holds(there, unit))?;
    let theirs = match working.fits(there, ours) {
        true => None,
        false => Some(*working.held(there).choose(random).filter(|&&u| !working.holds(here, u))?),
    };
    let (out, back) = (working.problem.size(ours), theirs.map_or(0, |u| working.problem.size(u)));
    (back <= working.room(here) + out && out <= working.room(there) + back).then_some(())?;
    let change = working.change(ours, Some(here), Some(there))
        + theirs.map_or(0.0, |unit| working.change(unit, Some(there), Some(here)));
    (change <= allowance).then_some(())?;
    working.remove(here, ours);
    if let Some(theirs) = theirs {
        working.remove(there, theirs);
        working.add(here, theirs);
    }
    working.add(there, ours);
    Some(())
}
