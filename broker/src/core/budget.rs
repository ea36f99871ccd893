//! Budgets for the work that runs in slices between frames.
//!
//! The core has no clock to time itself with, so it counts *steps*, as [`Filter::cost`] does. A step is
//! about 5 ns. Each kind of work has a budget, which is refilled at each *turn*: a call of the core's timer.
//! While work is left the core asks for the next turn at once, and the driver serves its connections in between.

use eddy_filter::Filter;
use eddy_protocol::{Batch, Moment};

/// What one turn adds to a budget: a fifth of a millisecond.
pub const SLICE_STEPS: usize = 40_000;
/// Turns are long when many connections are busy, so most budgets also get an eighth of the time that passes.
const STEPS_PER_MICROSECOND: usize = 25;
/// What an idle budget saves up: two milliseconds.
const MOST_STEPS: i64 = 400_000;
/// What it takes to read an item and pass it on, apart from matching it.
pub const ITEM_STEPS: usize = 20;
/// What one client's filters may cost for each item without falling behind: about three times what
/// the broker spends on that item otherwise.
pub const SHARE_STEPS: usize = 256;

/// The steps that some work may still take. The last piece of work may overdraw it.
pub struct Budget {
    left: i64,
    refilled: Moment,
}

impl Default for Budget {
    fn default() -> Self {
        Self { left: MOST_STEPS, refilled: Moment::LONG_AGO }
    }
}

impl Budget {
    /// Adds the budget's part of the time since the last call.
    pub fn refill_by_time(&mut self, now: Moment) {
        let micros = now.since(std::mem::replace(&mut self.refilled, now)).as_micros() as usize;
        self.add(micros.saturating_mul(STEPS_PER_MICROSECOND));
    }

    pub fn add(&mut self, steps: usize) {
        self.left = self.left.saturating_add_unsigned(steps as u64).min(MOST_STEPS);
    }

    pub fn left(&self) -> usize {
        self.left.max(0) as usize
    }

    pub fn is_spent(&self) -> bool {
        self.left <= 0
    }

    pub fn spend(&mut self, steps: usize) {
        self.left = self.left.saturating_sub_unsigned(steps as u64);
    }
}

#[derive(Default)]
pub struct Budgets {
    /// Placing many filters on links, or taking them off.
    pub covering: Budget,
    /// Matching for the sessions that have fallen behind because of their filters' cost.
    pub matching: Budget,
    /// Serving fetches, and filling holes with what they bring.
    pub catching_up: Budget,
    pub requests: Budget,
}

impl Budgets {
    pub fn refill(&mut self, now: Moment) {
        // Matching for costly filters never runs out of work, so it gets nothing for the time between turns.
        self.matching.add(SLICE_STEPS);
        for budget in [&mut self.covering, &mut self.catching_up, &mut self.requests] {
            budget.add(SLICE_STEPS);
            budget.refill_by_time(now);
        }
    }
}

/// What it takes to read and copy a batch.
pub fn steps_to_copy(items: &Batch) -> usize {
    const BYTES_PER_STEP: usize = 32;
    items.len() * ITEM_STEPS + items.bytes().len() / BYTES_PER_STEP
}

/// What it takes to check one item against a filter.
pub fn steps_to_examine(filter: &Filter) -> usize {
    ITEM_STEPS + filter.cost()
}
