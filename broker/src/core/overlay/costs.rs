//! `overlay.link_cost = "delay"`: a link costs its round trip, in milliseconds.
//!
//! A new cost can reshape the tree, and every session then has to verify its paths again. So a cost
//! changes only when the round trip has clearly and lastingly done so.

use std::collections::VecDeque;
use std::time::Duration;

use eddy_protocol::Moment;

use super::Overlay;
use crate::core::context::Context;
use crate::core::transport::Transport;

/// The cost of a link that has not been measured, so that the tree avoids it.
const UNMEASURED: u32 = 1000;
/// So many samples in a row must agree before a cost changes.
const SAMPLES: usize = 5;

#[derive(Default)]
pub struct MeasuredCost {
    cost: Option<u32>,
    /// Whether the cost is from a full set of samples, and not from the first alone.
    is_settled: bool,
    samples: VecDeque<u32>,
    sampled: Option<Moment>,
}

impl MeasuredCost {
    pub fn get(&self) -> u32 {
        self.cost.unwrap_or(UNMEASURED)
    }

    /// Takes a sample, and says whether the cost has changed.
    fn note(&mut self, round_trip: Duration) -> bool {
        let millis =
            u32::try_from((round_trip.as_micros() + 500) / 1000).unwrap_or(u32::MAX).max(1);
        self.samples.drain(..(self.samples.len() + 1).saturating_sub(SAMPLES));
        self.samples.push_back(millis);
        let Some(cost) = self.cost else { return self.cost.replace(millis).is_none() };
        if self.samples.len() < SAMPLES {
            return false;
        }
        let mut sorted = Vec::from(self.samples.clone());
        sorted.sort_unstable();
        // With 20% jitter, round trips differ by a factor of up to 1.2 / 0.8 = 1.5. Only more than that counts.
        let exceeds = |high: u32, low: u32| high > low.saturating_add(low / 2 + 1);
        let has_moved = exceeds(sorted[0], cost) || exceeds(cost, sorted[SAMPLES - 1]);
        let median = sorted[SAMPLES / 2];
        let was_off =
            !std::mem::replace(&mut self.is_settled, true) && median.abs_diff(cost) > cost / 10 + 1;
        (has_moved || was_off) && self.cost.replace(median) != Some(median)
    }
}

impl Overlay {
    /// Runs at each tick. It takes a sample of each link as often as heartbeats measure it.
    pub fn review_costs(&mut self, context: &Context, transport: &Transport) {
        let (now, interval) = (context.now.moment, context.settings.overlay.link_timeout / 4);
        let mut has_changed = false;
        for (connection, link) in self.links.up_mut() {
            if let Some(round_trip) = transport.round_trip(connection)
                && link.cost.sampled.is_none_or(|at| at + interval <= now)
            {
                link.cost.sampled = Some(now);
                has_changed |= link.cost.note(round_trip);
            }
        }
        if has_changed {
            self.update_own_state(context);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// The cost after each change.
    fn changes(millis: impl IntoIterator<Item = u64>) -> Vec<u32> {
        let mut cost = MeasuredCost::default();
        let mut note = |sample| cost.note(Duration::from_millis(sample)).then_some(cost.get());
        millis.into_iter().filter_map(&mut note).collect()
    }

    #[test]
    fn jitter_and_short_spikes_leave_a_settled_cost_alone() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(0);
        let jitter = (0..10_000).map(|_| random.random_range(80..=120));
        assert_eq!(changes([80; 5].into_iter().chain(jitter).chain([900; 4]).chain([100])), [80]);
    }

    #[test]
    fn a_first_sample_that_was_off_is_corrected_and_a_lasting_change_is_followed() {
        assert_eq!(
            changes([[130, 100, 100, 100, 100], [200; 5], [20; 5], [0; 5]].concat()),
            [130, 100, 200, 20, 1]
        );
    }
}
