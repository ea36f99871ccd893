//! Planning by the modified greedy algorithm (thesis 3.4). Any broker may be a unit's origin, so each
//! votes for the stores that would serve it best. The votes choose the sites, and then units take turns.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::baselines::place_first_copies;
use crate::network::Tree;
use crate::problem::descending;
use crate::working_placement::WorkingPlacement;
use crate::{PlanError, Problem};

/// The order in which units take their copies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Turns {
    /// The most requested unit takes all of its copies, then the next.
    Sequential,
    /// In rounds, each taking as many as its relative weight (3.4.5).
    WeightedRoundRobin,
}

pub(crate) fn plan(problem: &Problem, turns: Turns) -> Result<WorkingPlacement<'_>, PlanError> {
    let degrees = degrees(problem);
    let is_candidate =
        Vec::from_iter((0..problem.brokers()).map(|broker| problem.candidates.contains(&broker)));
    let votes = problem.units.iter().zip(&degrees).map(|(unit, &degree)| {
        let mut votes = vec![0.0; problem.brokers()];
        let chosen = problem
            .network
            .trees()
            .iter()
            .flat_map(|to| greedy(to, &unit.rates, &is_candidate, degree));
        chosen.for_each(|broker| votes[broker] += 1.0);
        votes
    });
    assign(problem, &Vec::from_iter(votes), &degrees, turns)
}

/// Each unit's replication degree: the copies that it must have, plus a share of the remaining room in proportion to
/// its rate.
fn degrees(problem: &Problem) -> Vec<usize> {
    let (rates, units) = (rates(problem), 0..problem.units.len());
    let mut degrees = vec![problem.copies; rates.len()];
    let mut room = problem.capacity * problem.stores as u64
        - units.clone().map(|unit| problem.size(unit)).sum::<u64>() * problem.copies as u64;
    // The bits of positive floats sort as the floats do.
    let priority = |unit: usize, degree: usize| {
        let priority = rates[unit] / (degree + 1) as f64 / problem.size(unit) as f64;
        (priority > 0.0 && degree < problem.stores).then_some((priority.to_bits(), Reverse(unit)))
    };
    let mut queue = BinaryHeap::from_iter(units.filter_map(|unit| priority(unit, problem.copies)));
    while let Some((_, Reverse(unit))) = queue.pop() {
        if let Some(left) = room.checked_sub(problem.size(unit)) {
            (room, degrees[unit]) = (left, degrees[unit] + 1);
            queue.extend(priority(unit, degrees[unit]));
        }
    }
    degrees
}

fn rates(problem: &Problem) -> Vec<f64> {
    problem.units.iter().map(crate::Unit::rate).collect()
}

/// The plain greedy algorithm (3.4.1), with the tree's root as origin. A store gains the rate that
/// passes through it, times the hops that this would have gone on.
fn greedy(tree: &Tree, rates: &[f64], is_candidate: &[bool], count: usize) -> Vec<usize> {
    let steps =
        || tree.outward[1..].iter().map(|&at| (at.into(), tree.next[usize::from(at)].into()));
    let (mut is_store, mut chosen) = (vec![false; rates.len()], Vec::new());
    let (mut passing, mut onward) = (rates.to_vec(), vec![0.0; rates.len()]);
    for _ in 0..count {
        passing.copy_from_slice(rates);
        steps().rev().for_each(|(at, next): (usize, usize)| {
            passing[next] += if is_store[at] { 0.0 } else { passing[at] };
        });
        steps().for_each(|(at, next)| {
            onward[at] = if is_store[at] { 0.0 } else { onward[next] + 1.0 }
        });
        let gains = (0..rates.len())
            .filter(|&at| is_candidate[at] && !is_store[at])
            .map(|at| (passing[at] * onward[at], at));
        let best = gains.reduce(|best, next| if next.0 > best.0 { next } else { best });
        best.into_iter().for_each(|(_, best)| is_store[*chosen.push_mut(best)] = true);
    }
    chosen
}

/// Steps 2 and 3: each broker's votes, weighted by the units' shares of the rate.
fn tally(problem: &Problem, votes: &[Vec<f64>]) -> Vec<f64> {
    let (mut tally, rate) = (vec![0.0; problem.brokers()], problem.rate().max(f64::MIN_POSITIVE));
    for (own, votes) in rates(problem).into_iter().zip(votes) {
        tally.iter_mut().zip(votes).for_each(|(sum, votes)| *sum += own / rate * votes);
    }
    tally
}

/// Step 4: at each of its turns, a unit takes the site with room that has the most of its votes.
fn assign<'a>(
    problem: &'a Problem,
    votes: &[Vec<f64>],
    degrees: &[usize],
    turns: Turns,
) -> Result<WorkingPlacement<'a>, PlanError> {
    let ranked = descending(&tally(problem, votes)).into_iter();
    let sites = Vec::from_iter(
        ranked.filter(|site| problem.candidates.contains(site)).take(problem.stores),
    );
    let take_turns = |mut working: WorkingPlacement<'a>| {
        for unit in order(problem, degrees, turns) {
            let free = sites.iter().copied().filter(|&site| working.fits(site, unit));
            let best = free.reduce(|a, b| if votes[unit][b] > votes[unit][a] { b } else { a });
            if let Some(site) = best.filter(|_| working.copies(unit).len() < degrees[unit]) {
                working.add(site, unit);
            }
        }
        working
    };
    let mut empty = WorkingPlacement::new(problem, sites.clone());
    let working = take_turns(empty.clone());
    if (0..working.units()).all(|unit| working.copies(unit).len() >= problem.copies) {
        return Ok(working);
    }
    // Some unit has found too little room. Start again, placing the copies that each must have beforehand.
    place_first_copies(&mut empty, |_, site, unit| votes[unit][site])?;
    Ok(take_turns(empty))
}

/// The order of turns: the unit that places a copy at each.
fn order(problem: &Problem, degrees: &[usize], turns: Turns) -> Vec<usize> {
    let rates = rates(problem);
    let least = rates.iter().copied().filter(|&rate| rate > 0.0).fold(f64::MAX, f64::min);
    let each_round = |unit: usize| match turns {
        Turns::Sequential => usize::MAX,
        Turns::WeightedRoundRobin => ((rates[unit] / least).ceil() as usize).max(1),
    };
    let (mut waiting, mut left, mut order) = (problem.by_rate(), degrees.to_vec(), Vec::new());
    while !waiting.is_empty() {
        waiting.retain(|&unit| {
            let taken = each_round(unit).min(left[unit]);
            order.extend(std::iter::repeat_n(unit, taken));
            left[unit] -= taken;
            left[unit] > 0
        });
    }
    order
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Network, Unit};

    const A: usize = 0;
    const B: usize = 1;
    const C: usize = 2;

    fn line(brokers: usize) -> Network {
        let beside = |at: usize| (0..brokers).filter(|other| other.abs_diff(at) == 1).collect();
        Network::new(&Vec::from_iter((0..brokers).map(beside))).unwrap()
    }

    /// The worked example of thesis 3.4.3. From step 2 on, only the units' total rates count, and
    /// not the topology.
    fn example() -> (Problem, [Vec<f64>; 3]) {
        let unit = |rate| Unit { size: 1, rates: vec![rate, 0.0, 0.0, 0.0, 0.0, 0.0] };
        let votes = [[0, 3, 5, 0, 2, 2], [0, 2, 5, 0, 5, 0], [0, 2, 5, 0, 5, 0]];
        let problem = Problem::new(line(6), [17.0, 27.0, 6.0].map(unit).into(), 2, Some(3));
        (problem.unwrap(), votes.map(|votes| votes.map(f64::from).into()))
    }

    #[test]
    fn the_worked_example_comes_out_as_printed() {
        let (problem, votes) = example();
        let hundredths =
            tally(&problem, &votes).into_iter().map(|sum| (sum * 100.0).round() as u32);
        assert_eq!(Vec::from_iter(hundredths), [0, 234, 500, 0, 398, 68]);
        for turns in [Turns::Sequential, Turns::WeightedRoundRobin] {
            let working = assign(&problem, &votes, &[2; 3], turns).unwrap();
            // The thesis numbers its nodes from 1.
            assert_eq!(Vec::from_iter(working.sites.iter().map(|site| site + 1)), [3, 5, 2]);
            assert_eq!(working.placement(), [&[][..], &[A, C], &[A, B], &[], &[B, C], &[]]);
        }
    }

    #[test]
    fn six_copies_each_take_the_rounds_that_are_printed() {
        let order = order(&example().0, &[6; 3], Turns::WeightedRoundRobin);
        let rounds = [&[B, B, B, B, B, A, A, A, C][..], &[B, A, A, A, C], &[C, C, C, C]];
        assert_eq!(order, rounds.concat());
    }

    #[test]
    fn a_store_gains_only_what_no_other_has_taken() {
        // At first brokers 1 to 4 gain 8, 14, 18 and 4. With a store at 3, they gain 2, 2 and 1.
        let chosen = greedy(&line(5).trees()[0], &[9.0, 1.0, 1.0, 5.0, 1.0], &[true; 5], 3);
        assert_eq!(chosen, [3, 1, 2]);
    }
}
