//! Point 6: no link, however slow, keeps a broker from serving the rest. Every `subscribe` waits for control
//! frames to cross each link, so those must not queue long behind items.
//!
//! Work takes no time in the simulator, so the cost of filters is measured by benchmarks. Here the other
//! rules check that a client with costly filters gets every item, or a gap.

use std::time::Duration;

use super::{Evidence, Findings, Kind};

/// Brokers aim for a quarter of a second. They overshoot while they learn a link's rate, and while both ends send.
const LONGEST_WAIT: Duration = Duration::from_millis(1500);

pub(super) fn control_frames_never_wait_long(evidence: &Evidence<'_>, findings: &mut Findings) {
    let Some(tap) = evidence.tap else { return };
    for (&(from, to), &(wait, time)) in
        tap.longest_waits.iter().filter(|(_, (wait, _))| *wait > LONGEST_WAIT)
    {
        let [from, to] = [from, to].map(|broker| &evidence.brokers[broker].name);
        findings.add(
            Kind::Other,
            from,
            format_args!("it sent items to {to} behind a queue of {wait:?} at {time:?}"),
        );
    }
}
