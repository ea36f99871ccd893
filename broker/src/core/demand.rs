//! How often this broker's own clients have lately requested each filter.

use std::num::NonZeroUsize;
use std::time::Duration;

use eddy_protocol::Moment;
use eddy_protocol::status::Demand;
use foldhash::fast::RandomState;
use lru::LruCache;

/// A request counts for less as it ages, by a factor of e in this time.
const MEMORY: Duration = Duration::from_secs(600);

/// Beyond these, the filter that was asked for longest ago is forgotten, and a long one is not counted.
const MOST_FILTERS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const LONGEST_FILTER_BYTES: usize = 512;

pub(super) struct DemandTable {
    /// Each filter's requests, as they counted at its last.
    counts: LruCache<String, (f64, Moment), RandomState>,
}

impl Default for DemandTable {
    fn default() -> Self {
        Self { counts: LruCache::unbounded_with_hasher(RandomState::default()) }
    }
}

impl DemandTable {
    pub fn count(&mut self, filter: &str, now: Moment) {
        if filter.len() > LONGEST_FILTER_BYTES {
            return;
        }
        let (count, at) = self.counts.get_or_insert_mut_ref(filter, || (0.0, now));
        (*count, *at) = (*count * faded(now.since(*at)) + 1.0, now);
        if self.counts.len() > MOST_FILTERS.get() {
            self.counts.pop_lru();
        }
    }

    /// From the most asked for. A young broker's counts are spread over its life so far.
    pub fn rates(&self, started: Moment, now: Moment) -> Vec<Demand> {
        let life = now.since(started).max(Duration::from_secs(1));
        let seconds = MEMORY.as_secs_f64() * (1.0 - faded(life));
        let mut all = Vec::from_iter(self.counts.iter().map(|(filter, (count, at))| Demand {
            filter: filter.clone(),
            rate: count * faded(now.since(*at)) / seconds,
        }));
        all.sort_by(|a, b| b.rate.total_cmp(&a.rate));
        all
    }
}

fn faded(age: Duration) -> f64 {
    (-age.div_duration_f64(MEMORY)).exp()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Moment {
        Moment::default() + Duration::from_secs(seconds)
    }

    #[test]
    fn a_steady_rate_is_read_at_any_age_and_fades_once_it_stops() {
        let mut table = DemandTable::default();
        for second in 1..=3000 {
            (0..5).for_each(|_| table.count("a = 1", at(second)));
            assert!((table.rates(at(0), at(second))[0].rate - 5.0).abs() < 0.01);
        }
        assert!((table.rates(at(0), at(3600))[0].rate - 1.83).abs() < 0.01);
    }

    #[test]
    fn a_popular_filter_outlasts_any_number_of_others() {
        let mut table = DemandTable::default();
        for n in 0..10_000 {
            table.count(&format!("n = {}", if n % 100 == 0 { 0 } else { n }), at(0));
        }
        let rates = table.rates(at(0), at(1));
        assert_eq!((rates.len(), rates[0].filter.as_str()), (MOST_FILTERS.get(), "n = 0"));
    }
}
