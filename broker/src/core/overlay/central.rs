//! `overlay.priority = "central"`: the broker whose paths to all others cost least becomes the root.
//!
//! The root is still whoever has the highest priority, so brokers with any setting agree on it. A broker
//! that is more central than the root *claims* its place, with a priority just above the root's, and gives
//! that up when another has outbid it. It waits first, the longer the less there is to gain. So the best
//! claims first, and brokers that come and go at the edge do not move the root.

use std::ops::Range;
use std::time::Duration;

use eddy_protocol::Moment;

use super::Overlay;

/// The priorities that are claims. Any other above zero is an operator's choice, which overrules them.
const CLAIMS: Range<i64> = 1 << 62..(1 << 62) + (1 << 48);
/// A claim is made after this time, divided by the share of the root's total cost that it would save.
const WAIT: Duration = Duration::from_millis(600);
const LEAST_GAIN: f64 = 0.02;

impl Overlay {
    /// Runs at each tick.
    pub fn review_centre(&mut self, now: Moment) {
        let tree = self.tree();
        let Some((own, root)) = self.state(self.own).zip(self.state(tree.root())) else { return };
        let is_overruled =
            self.reachable().any(|one| one.priority > 0 && !CLAIMS.contains(&one.priority));
        let gain =
            1.0 - tree.total_distance() as f64 / tree.total_distance_from_root().max(1) as f64;
        // Claims start higher for each doubling of the overlay. So when a small overlay joins a large one, the
        // large one's root has the higher priority, and most of the tree stays as it is.
        let least_claim = CLAIMS.start + (i64::from(tree.len().ilog2()) << 40);
        let since = self
            .more_central_since
            .filter(|(than, _)| *than == root.id)
            .map_or(now, |(_, since)| since);
        let is_better = !is_overruled && gain >= LEAST_GAIN;
        let priority = match root.id == self.own {
            _ if is_overruled => 0,
            true => own.priority.max(least_claim),
            false if is_better && now.since(since) >= WAIT.div_f64(gain) => {
                root.priority.max(least_claim) + 1
            }
            false => 0,
        };
        let has_changed = priority != own.priority;
        self.more_central_since = is_better.then_some((root.id, since));
        if has_changed {
            self.states.set_priority(priority);
        }
    }
}
