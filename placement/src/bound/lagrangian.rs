//! A bound for any topology and demand, by Lagrangian relaxation.
//!
//! Two constraints are replaced by prices (Lagrange multipliers). A request need not be served
//! exactly once, but pays for a *radius* in hops, and any copy within that earns the difference. A
//! unit need not have its copies, but pays a *fee* for each, which each of its copies earns. Every broker then
//! simply holds what earns most. What is paid, less what is earned, is a lower bound whatever the
//! prices are. The volume algorithm of Barahona and Anbil looks for the prices that make it
//! highest, which is the linear programming bound.

use crate::Problem;
use crate::working_placement::WorkingPlacement;

/// The limits on rounds. Between them, rounds times units times brokers squared is capped at
/// `MOST_WORK`, which takes a few seconds.
const MOST_ROUNDS: usize = 5000;
const FEWEST_ROUNDS: usize = 30;
const MOST_WORK: usize = 3_000_000_000;

/// How much of each round's slopes goes into the direction.
const BLEND: f64 = 0.1;

/// After so many rounds without a better bound, the steps shrink.
const FAILURES_BEFORE_SHRINKING: usize = 12;

/// For each unit, its radius at each broker and then its fee. The bound's slopes along those prices
/// have the same shape.
type Prices = Vec<Vec<f64>>;

/// `working` is a good placement. The search starts from it, and aims at its cost.
pub(crate) fn bound(working: &WorkingPlacement<'_>) -> f64 {
    let (problem, target, brokers) = (working.problem, working.cost(), working.problem.brokers());
    let copies = (0..working.units()).map(|unit| working.copies(unit).len()).sum::<usize>();
    // A radius is paid for at its rate. This puts fees on about the same scale.
    let fee_rate = target / copies.max(1) as f64 / 4.0;
    let weights = problem.units.iter().map(|unit| [&unit.rates[..], &[fee_rate]].concat());
    let relaxation = Relaxation { problem, weights: weights.collect() };

    let mut prices = first_prices(working);
    let (mut best, mut direction) = relaxation.solve(&prices);
    let (mut stride, mut failures, mut trial) = (0.1, 0, prices.clone());
    let rounds = MOST_WORK / (working.units() * brokers * brokers).max(1);
    for _ in 0..rounds.clamp(FEWEST_ROUNDS, MOST_ROUNDS) {
        // A price of zero can go no lower, so a slope that way counts for nothing.
        let each = flat(&direction).zip(flat(&prices)).zip(flat(&relaxation.weights));
        let free = each.filter(|((slope, price), _)| *slope > 0.0 || *price > 0.0);
        let norm = free.map(|((slope, _), weight)| weight * slope * slope).sum::<f64>();
        let step = stride * (target - best) / norm;
        if !step.is_normal() || stride < 1e-5 {
            break;
        }
        let moves = flat(&prices).zip(flat(&direction));
        let moved = trial.iter_mut().flatten().zip(moves);
        moved.for_each(|(new, (old, slope))| *new = (old + step * slope).max(0.0));

        let (bound, slopes) = relaxation.solve(&trial);
        let blended = direction.iter_mut().flatten().zip(flat(&slopes));
        blended.for_each(|(old, new)| *old += BLEND * (new - *old));
        if bound > best {
            std::mem::swap(&mut prices, &mut trial);
            (best, stride, failures) = (bound, f64::min(stride * 1.1, 2.0), 0);
        } else {
            failures += 1;
            stride *= if failures % FAILURES_BEFORE_SHRINKING == 0 { 0.66 } else { 1.0 };
        }
    }
    best.max(0.0)
}

fn flat(prices: &Prices) -> impl Iterator<Item = f64> {
    prices.iter().flatten().copied()
}

/// The starting prices. Each radius lies between the distances to the nearest copy and to the next,
/// and fees are zero.
fn first_prices(working: &WorkingPlacement<'_>) -> Prices {
    let of_unit = |unit| {
        let radii = (0..working.problem.brokers()).map(|broker| {
            let [nearest, second] = working.distances(broker, unit).map(f64::from);
            nearest.midpoint(second.min(nearest + 2.0))
        });
        radii.chain([0.0]).collect()
    };
    (0..working.units()).map(of_unit).collect()
}

struct Relaxation<'a> {
    problem: &'a Problem,
    /// What each price is multiplied by.
    weights: Prices,
}

impl Relaxation<'_> {
    /// The bound at some prices, and by how much each relaxed rule is then broken.
    fn solve(&self, prices: &Prices) -> (f64, Prices) {
        let (trees, brokers) = (self.problem.network.trees(), self.problem.brokers());
        let mut bound = flat(prices).zip(flat(&self.weights)).map(|(a, b)| a * b).sum::<f64>();
        let copies = self.problem.copies as f64;
        let fees = prices
            .iter()
            .zip(&self.weights)
            .map(|(prices, weights)| prices[brokers] * weights[brokers]);
        bound += (copies - 1.0) * fees.sum::<f64>();
        let earnings = prices.iter().zip(&self.weights).map(|(prices, weights)| {
            let mut earnings = vec![prices[brokers] * weights[brokers]; brokers];
            for ((tree, &radius), &rate) in trees.iter().zip(prices).zip(weights) {
                let within = tree.by_distance().take_while(|&(_, hops)| hops < radius);
                within.for_each(|(site, hops)| earnings[site] += rate * (radius - hops));
            }
            earnings
        });
        let earnings = Vec::from_iter(earnings);
        let mut allocations = Vec::from_iter(
            self.problem.candidates.iter().map(|&site| self.allocate(site, &earnings)),
        );
        allocations.sort_by(|a, b| b.earns.total_cmp(&a.earns));

        let mut slopes = vec![[&vec![1.0; brokers][..], &[copies]].concat(); prices.len()];
        for Allocation { site, earns, shares } in &allocations[..self.problem.stores] {
            bound -= earns;
            for &(unit, share) in shares {
                let askers = slopes[unit].iter_mut().zip(&prices[unit]).zip(&trees[*site].hops);
                for ((slope, &radius), &hops) in askers {
                    *slope -= if f64::from(hops) < radius { share } else { 0.0 };
                }
                slopes[unit][brokers] -= share;
            }
        }
        // Where nobody asks, a radius costs and earns nothing, and stays at zero.
        let unasked = slopes.iter_mut().flatten().zip(flat(&self.weights));
        unasked.filter(|(_, weight)| *weight == 0.0).for_each(|(slope, _)| *slope = -1.0);
        (bound, slopes)
    }

    /// Fills a broker with what earns most for its size. The last unit may go in only in part.
    fn allocate(&self, site: usize, earnings: &[Vec<f64>]) -> Allocation {
        let size = |unit| self.problem.size(unit) as f64;
        let offers = earnings.iter().enumerate().map(|(unit, at)| (at[site] / size(unit), unit));
        let mut offers = Vec::from_iter(offers.filter(|&(worth, _)| worth > 0.0));
        let by_worth = |a: &(f64, _), b: &(f64, _)| b.0.total_cmp(&a.0);
        // No unit is smaller than 1, so no more than this many go in.
        let most = usize::try_from(self.problem.capacity).unwrap_or(usize::MAX);
        if offers.len() > most {
            offers.select_nth_unstable_by(most, by_worth);
            offers.truncate(most);
        }
        offers.sort_unstable_by(by_worth);
        let (mut allocation, mut room) =
            (Allocation { site, earns: 0.0, shares: Vec::new() }, most as f64);
        for (worth, unit) in offers {
            let taken = size(unit).min(room);
            (allocation.earns, room) = (allocation.earns + worth * taken, room - taken);
            allocation.shares.extend((taken > 0.0).then_some((unit, taken / size(unit))));
        }
        allocation
    }
}

/// What one broker holds in the relaxation.
struct Allocation {
    site: usize,
    earns: f64,
    /// Each unit, and how much of it.
    shares: Vec<(usize, f64)>,
}
