//! Simulated annealing. A manager changes only its own broker, so it can never move a last copy, nor
//! trade places with another. This search does both, and takes small losses early on to get further.

use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

use crate::ledger::Ledger;

/// The steps for each copy, and the most in all, in steps times brokers: a few seconds' work.
const STEPS_PER_COPY: usize = 10_000;
const MOST_WORK: usize = 1_500_000_000;

/// The first and last temperatures, as shares of the cost for each copy.
const HOT: f32 = 0.1;
const COLD: f32 = 0.002;
const STAGES: usize = 100;

/// How many of a broker's nearest count as its neighbourhood, where most good trades are.
const NEARBY: usize = 8;

pub(crate) fn anneal(ledger: &mut Ledger<'_>, random: &mut impl Rng) {
    let copies = ledger.sites.iter().map(|&site| ledger.held(site).len()).sum::<usize>();
    // A step costs about as much again as reading this many brokers' figures.
    let steps = (copies * STEPS_PER_COPY).min(MOST_WORK / (100 + ledger.problem.brokers()));
    let scale = (ledger.cost() / ledger.problem.rate()) as f32 / copies as f32;
    if !scale.is_normal() {
        return;
    }
    for stage in 0..STAGES {
        let temperature = scale * HOT * (COLD / HOT).powf(stage as f32 / (STAGES - 1) as f32);
        for _ in 0..steps / STAGES {
            let allowance = -temperature * (1.0 - random.random::<f32>()).ln();
            let step = if random.random() { replace } else { trade };
            step(ledger, allowance, random);
        }
    }
}

/// Brings any unit to a broker, in place of as many spare copies as it takes.
fn replace<R: Rng>(ledger: &mut Ledger<'_>, allowance: f32, random: &mut R) -> Option<()> {
    let (broker, coming) = (*ledger.sites.choose(random)?, random.random_range(0..ledger.units()));
    if ledger.holds(broker, coming) {
        return None;
    }
    let held = ledger.held(broker);
    let (before, after) = held.split_at(random.random_range(0..held.len().max(1)));
    let spares = || after.iter().chain(before).copied().filter(|&unit| ledger.has_spare(unit));
    let (mut room, mut count, mut left) = (ledger.room(broker), 0, spares());
    let mut change = ledger.change(coming, None, Some(broker));
    while room < ledger.problem.size(coming) && change <= allowance {
        let going = left.next()?;
        change += ledger.change(going, Some(broker), None);
        (room, count) = (room + ledger.problem.size(going), count + 1);
    }
    (change <= allowance).then_some(())?;
    Vec::from_iter(spares().take(count)).into_iter().for_each(|unit| ledger.remove(broker, unit));
    ledger.add(broker, coming);
    Some(())
}

/// Moves a copy to another broker, which gives one back if it has no room.
fn trade<R: Rng>(ledger: &mut Ledger<'_>, allowance: f32, random: &mut R) -> Option<()> {
    let here = *ledger.sites.choose(random)?;
    let outward = &ledger.problem.network.trees()[here].outward;
    let there = match random.random() {
        true => usize::from(*outward[..outward.len().min(1 + NEARBY)].choose(random)?),
        false => *ledger.sites.choose(random)?,
    };
    let ours = *ledger.held(here).choose(random).filter(|&&unit| !ledger.holds(there, unit))?;
    let theirs = match ledger.fits(there, ours) {
        true => None,
        false => Some(*ledger.held(there).choose(random).filter(|&&u| !ledger.holds(here, u))?),
    };
    let (out, back) = (ledger.problem.size(ours), theirs.map_or(0, |u| ledger.problem.size(u)));
    (back <= ledger.room(here) + out && out <= ledger.room(there) + back).then_some(())?;
    let change = ledger.change(ours, Some(here), Some(there))
        + theirs.map_or(0.0, |unit| ledger.change(unit, Some(there), Some(here)));
    (change <= allowance).then_some(())?;
    ledger.remove(here, ours);
    if let Some(theirs) = theirs {
        ledger.remove(there, theirs);
        ledger.add(here, theirs);
    }
    ledger.add(there, ours);
    Some(())
}
