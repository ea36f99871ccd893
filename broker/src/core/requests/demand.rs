//! How often this broker's own clients have lately requested each filter.

use std::time::Duration;

use eddy_protocol::Moment;
use eddy_protocol::status::Demand;

use crate::core::decaying_counter::DecayingCounter;

/// A request counts for less as it ages, by a factor of e in this time.
const MEMORY: Duration = Duration::from_secs(600);

/// A filter that is longer than this is not counted.
const LONGEST_FILTER_BYTES: usize = 512;

pub struct DemandTable(DecayingCounter<String>);

impl Default for DemandTable {
    fn default() -> Self {
        Self(DecayingCounter::new(MEMORY))
    }
}

impl DemandTable {
    pub fn count(&mut self, filter: &str, now: Moment) {
        if filter.len() <= LONGEST_FILTER_BYTES {
            self.0.count(filter, now);
        }
    }

    /// Requests a second for each filter, the highest first.
    pub fn rates(&self, started: Moment, now: Moment) -> Vec<Demand> {
        let seconds = self.0.seconds(now.since(started));
        let demand = |(filter, count): (&String, f64)| Demand {
            filter: filter.clone(),
            rate: count / seconds,
        };
        let mut all = Vec::from_iter(self.0.iter(now).map(demand));
        all.sort_by(|a, b| b.rate.total_cmp(&a.rate));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::core::decaying_counter::MOST_KEYS;

    fn at(seconds: u64) -> Moment {
        Moment::default() + Duration::from_secs(seconds)
    }

    #[test]
    fn a_steady_rate_is_read_at_any_age_and_decays_once_it_stops() {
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
        assert_eq!((rates.len(), rates[0].filter.as_str()), (MOST_KEYS, "n = 0"));
    }
}
