//! Retry backoff for the filters whose copies could not be fetched or given up. The pause doubles with
//! each further failure, since an attempt may cost a transfer of all the filter's items.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::{FilterDigest, Moment};

const FIRST_PAUSE_INTERVALS: u32 = 6;
const MOST_DOUBLINGS: u32 = 6;

pub struct RetryBackoff {
    interval: Duration,
    /// Each filter's failures in a row, and the end of its pause.
    all: BTreeMap<FilterDigest, (u32, Moment)>,
}

impl RetryBackoff {
    pub fn new(interval: Duration) -> Self {
        Self { interval, all: BTreeMap::new() }
    }

    pub fn note_failure(&mut self, filter: FilterDigest, now: Moment) {
        let failures = self.failures(filter);
        self.all.insert(filter, (failures.saturating_add(1), now + self.pause(failures)));
    }

    pub fn note_success(&mut self, filter: FilterDigest) {
        self.all.remove(&filter);
    }

    pub fn failures(&self, filter: FilterDigest) -> u32 {
        self.all.get(&filter).map_or(0, |&(failures, _)| failures)
    }

    pub fn is_paused(&self, filter: FilterDigest, now: Moment) -> bool {
        self.all.get(&filter).is_some_and(|&(_, until)| now < until)
    }

    /// Forgets those that have not been tried again for long.
    pub fn forget(&mut self, now: Moment) {
        let longest = self.pause(MOST_DOUBLINGS);
        self.all.retain(|_, &mut (_, until)| now < until + longest);
    }

    fn pause(&self, failures: u32) -> Duration {
        self.interval.saturating_mul(FIRST_PAUSE_INTERVALS << failures.min(MOST_DOUBLINGS))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_limit_and_a_success_starts_them_anew() {
        let (mut backoff, filter) = (RetryBackoff::new(Duration::from_secs(1)), FilterDigest(1));
        let fail = |backoff: &mut RetryBackoff| {
            backoff.note_failure(filter, Moment(0));
            (0..).find(|&s| !backoff.is_paused(filter, Moment(0) + Duration::from_secs(s))).unwrap()
        };
        assert_eq!([(); 8].map(|()| fail(&mut backoff)), [6, 12, 24, 48, 96, 192, 384, 384]);
        backoff.note_success(filter);
        assert_eq!(fail(&mut backoff), 6);
    }
}
