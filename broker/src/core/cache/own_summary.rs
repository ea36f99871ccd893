//! Keeping a summary of what this broker's own cache holds.
//!
//! Items that arrive are added at once, since a summary must never deny a match. Items that leave cannot be
//! taken out of one, so it is made anew from time to time, in slices.

use std::time::Duration;

use eddy_protocol::{Moment, Summary};

use super::arrivals::{Arrivals, Scan};

/// The size of a summary, on a link and in memory.
pub const SUMMARY_BYTES: usize = 4 << 10;

/// About a millisecond of work.
const ITEMS_PER_SLICE: usize = 512;

/// When items arrive faster than one in this time, for more than `BURST`, summarising them would slow the live
/// path. The summary is then unknown until it is made anew.
const TIME_PER_ARRIVAL: Duration = Duration::from_micros(50);
const BURST: Duration = Duration::from_millis(100);

/// The least time between two passes over the cache.
const PAUSE: Duration = Duration::from_secs(1);

/// Each cached item makes that pause longer by this, so that passes take a bounded share of the time.
const PAUSE_PER_ITEM: Duration = Duration::from_micros(100);

pub struct OwnSummary {
    pub summary: Summary,
    /// Spans the items that had arrived when the summary was last added to.
    added: Scan,
    /// For the limit on the rate of arrivals: when those so far would have come, at the highest steady rate.
    busy_until: Moment,
    /// The pass that is under way: what it has yet to read, and its summary so far.
    pass: Option<(Scan, Summary)>,
    next_pass: Moment,
    /// How many items had left the cache when the last pass began. `None` if a pass is needed anyway.
    departures: Option<u64>,
}

impl OwnSummary {
    pub fn new(arrivals: &Arrivals) -> Self {
        let (busy_until, next_pass) = (Moment::LONG_AGO, Moment::LONG_AGO);
        let (summary, added) = (Summary::unknown(), arrivals.scan());
        Self { summary, added, busy_until, pass: None, next_pass, departures: None }
    }

    pub fn is_in_a_pass(&self) -> bool {
        self.pass.is_some()
    }

    /// Adds the items that have arrived since the last call, and returns their summary.
    pub fn add_arrivals(&mut self, arrivals: &Arrivals, now: Moment) -> Summary {
        let mut new = arrivals.scan_after(&std::mem::replace(&mut self.added, arrivals.scan()));
        let mut summary = Summary::default();
        if new.len() == 0 {
            return summary;
        }
        self.busy_until = self.busy_until.max(now) + TIME_PER_ARRIVAL.saturating_mul(new.len());
        if self.busy_until > now + BURST {
            (self.busy_until, self.pass, self.departures) = (now + BURST, None, None);
            summary = Summary::unknown();
        } else {
            while read_slice(arrivals, &mut new, &mut summary) {}
        }
        for whole in self.pass.iter_mut().map(|(_, so_far)| so_far).chain([&mut self.summary]) {
            whole.add(&summary, 0);
            whole.shrink_to(SUMMARY_BYTES);
        }
        summary
    }

    /// Takes a step of a pass, if one is due. Returns whether that has replaced the summary.
    pub fn renew(&mut self, arrivals: &Arrivals, items: usize, now: Moment) -> bool {
        if self.pass.is_none()
            && now >= self.next_pass
            && self.departures != Some(arrivals.departures())
        {
            self.next_pass = now + PAUSE + PAUSE_PER_ITEM.saturating_mul(items as u32);
            (self.pass, self.departures) =
                (Some((arrivals.scan(), Summary::default())), Some(arrivals.departures()));
        }
        let is_over = |(left, so_far): &mut (Scan, Summary)| {
            !read_slice(arrivals, left, so_far) || left.len() == 0
        };
        self.pass.take_if(is_over).map(|(_, summary)| self.summary = summary).is_some()
    }
}

/// Adds the next slice of a scan to a summary. Returns whether there was one.
fn read_slice(arrivals: &Arrivals, scan: &mut Scan, summary: &mut Summary) -> bool {
    let Some(range) = arrivals.next_oldest(scan, ITEMS_PER_SLICE) else { return false };
    summary.add(&Summary::of(arrivals.items(range).map(|item| item.attributes)), 0);
    summary.shrink_to(SUMMARY_BYTES);
    true
}
