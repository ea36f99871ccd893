//! The time until a continuous-time Markov chain is absorbed, by uniformisation.
//!
//! Uniformisation gives every state the same rate of jumps, by adding jumps that change nothing. The
//! chain is then stepped jump by jump, and the number of jumps by any time has a Poisson distribution.

use super::Lifetimes;

/// The limit on steps times transitions, which is about two seconds of work.
const MOST_WORK: usize = 1_000_000_000;
const MOST_STEPS: usize = 10_000_000;

pub(super) struct Transition {
    pub from: usize,
    /// `None` is absorption.
    pub to: Option<usize>,
    pub rate: f64,
}

/// The chance of not having been absorbed after each number of jumps.
struct Remaining {
    after_jumps: Vec<f64>,
    /// From the last of those on, each jump absorbs this share of what remains.
    tail_share: f64,
}

/// `start` has the weights of the first few states. Returns `None` if it would take too long.
pub(super) fn lifetimes(
    states: usize,
    start: &[f64],
    transitions: &[Transition],
) -> Option<Lifetimes> {
    let mut leaving = vec![0.0; states];
    transitions.iter().for_each(|transition| leaving[transition.from] += transition.rate);
    // The 5% extra gives every state a chance of staying put. Without it the steps could oscillate for ever.
    let jumps_per_second = 1.05 * leaving.iter().copied().fold(0.0, f64::max);
    let remaining = Remaining::of(start, transitions, &leaving, jumps_per_second)?;

    let (last, earlier) = remaining.after_jumps.split_last()?;
    let mean_jumps = earlier.iter().sum::<f64>() + last / remaining.tail_share;
    let percentile = |percent: u8| {
        // By Markov's inequality, under 1% remain at a hundred times the mean.
        let (mut early, mut late) = (0.0, 100.0 * mean_jumps);
        for _ in 0..40 {
            let middle = f64::midpoint(early, late);
            let is_early = remaining.at_mean(middle) > 1.0 - f64::from(percent) / 100.0;
            *(if is_early { &mut early } else { &mut late }) = middle;
        }
        late / jumps_per_second
    };
    Some(Lifetimes {
        mean: mean_jumps / jumps_per_second,
        percentiles: (1..100).map(percentile).collect(),
    })
}

impl Remaining {
    fn of(
        start: &[f64],
        transitions: &[Transition],
        leaving: &[f64],
        jumps_per_second: f64,
    ) -> Option<Self> {
        let (absorbed, total) = (leaving.len(), start.iter().sum::<f64>());
        let mut now = vec![0.0; absorbed + 1];
        now.iter_mut().zip(start).for_each(|(chance, weight)| *chance = weight / total);
        let staying: Vec<_> =
            leaving.iter().map(|rate| 1.0 - rate / jumps_per_second).chain([0.0]).collect();
        let jumps = transitions
            .iter()
            .map(|one| (one.from, one.to.unwrap_or(absorbed), one.rate / jumps_per_second));
        let jumps: Vec<_> = jumps.collect();

        let (mut next, mut after_jumps) = (now.clone(), vec![1.0]);
        let (mut check_at, mut checked_share) = (16, 0.0);
        for step in 1..(MOST_WORK / (jumps.len() + absorbed)).min(MOST_STEPS) {
            next.iter_mut()
                .zip(now.iter().zip(&staying))
                .for_each(|(next, (now, staying))| *next = now * staying);
            jumps.iter().for_each(|&(from, to, chance)| next[to] += now[from] * chance);
            std::mem::swap(&mut now, &mut next);
            let before = after_jumps[step - 1];
            let tail_share = now[absorbed] / before;
            after_jumps.push(before - now[absorbed]);
            // Once the chain has forgotten its start, each jump absorbs the same share.
            let is_settled = step == check_at
                && tail_share > 0.0
                && (tail_share - checked_share).abs() < 1e-4 * tail_share;
            if is_settled || before < 1e-7 {
                return Some(Self { after_jumps, tail_share });
            }
            if step == check_at {
                (check_at, checked_share) = (step + step / 4, tail_share);
            }
        }
        None
    }

    fn after(&self, jumps: f64) -> f64 {
        let last = self.after_jumps.len() - 1;
        match self.after_jumps.get(jumps as usize) {
            Some(&remaining) => remaining,
            None => {
                self.after_jumps[last] * ((jumps - last as f64) * (-self.tail_share).ln_1p()).exp()
            }
        }
    }

    /// What remains at the time by which there have been so many jumps on average.
    fn at_mean(&self, jumps: f64) -> f64 {
        /// Beyond this the number of jumps is within a percent or so of its mean.
        const MANY_JUMPS: f64 = 10_000.0;
        if jumps > MANY_JUMPS {
            return self.after(jumps);
        }
        let spread = 6.0 * jumps.sqrt() + 6.0;
        let (mut weight, mut weights, mut sum) = (1.0, 0.0, 0.0);
        for count in (jumps - spread).max(0.0) as u32..(jumps + spread) as u32 {
            weights += weight;
            sum += weight * self.after(count.into());
            weight *= jumps / f64::from(count + 1);
        }
        sum / weights
    }
}
