//! The cache-aware routing table (thesis 6.4): how well each broker's cache answers each first
//! request, and the detours that this broker's own take because of that.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::frame::Chances;
use eddy_protocol::status::RoutesStatus;
use eddy_protocol::{BrokerId, FilterDigest, Moment};

use super::fading::Fading;
use super::reports::Reports;

/// A lookup's weight falls by a factor of e in so many intervals.
const MEMORY_INTERVALS: u32 = 3;

/// A request whose count has faded below this has no path of its own any more.
const FORGOTTEN: f64 = 0.01;

/// While at least this percentage of the paths hold, none is changed.
const HOLDING_PERCENT: usize = 95;

/// A first request, and the stored filter that it is sent toward.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Trip {
    pub request: FilterDigest,
    pub store: FilterDigest,
}

/// A way that is better than a shortest path.
#[derive(Clone, PartialEq)]
pub(super) struct Detour {
    pub route: Vec<BrokerId>,
    /// The distance to the nearest store when it was chosen. Once that changes, it says nothing.
    pub instead_of: u64,
}

/// One pass over the paths, which takes several turns of the broker.
#[derive(Default)]
struct Review {
    left: Vec<Trip>,
    paths: usize,
    /// Those that do not hold, each with its better way: a detour, or none.
    changes: Vec<(Trip, Option<Detour>)>,
}

pub(super) struct Routes {
    lookups: Fading<FilterDigest>,
    hits: Fading<FilterDigest>,
    trips: Fading<Trip>,
    pub reports: Reports<Chances>,
    pub next_report: Moment,
    detours: BTreeMap<Trip, Detour>,
    review: Option<Review>,
    status: RoutesStatus,
}

impl Routes {
    pub fn new(interval: Duration, now: Moment) -> Self {
        let memory = interval.saturating_mul(MEMORY_INTERVALS);
        Self {
            lookups: Fading::new(memory),
            hits: Fading::new(memory),
            trips: Fading::new(memory),
            reports: Reports::default(),
            next_report: now + interval,
            detours: BTreeMap::new(),
            review: None,
            status: RoutesStatus::default(),
        }
    }

    pub fn note_lookup(&mut self, request: FilterDigest, is_hit: bool, now: Moment) {
        self.lookups.count(&request, now);
        if is_hit {
            self.hits.count(&request, now);
        }
    }

    pub fn note_trip(&mut self, trip: Trip, now: Moment) {
        self.trips.count(&trip, now);
    }

    /// This broker's own chances. One miss is added to each, so that a lone hit is no certainty.
    pub fn chances(&self, now: Moment) -> Vec<(FilterDigest, u8)> {
        let shares = self.hits.iter(now).map(|(request, hits)| {
            (*request, (hits / (self.lookups.get(request, now) + 1.0) * 255.0) as u8)
        });
        let mut shares = Vec::from_iter(shares.filter(|&(_, share)| share > 0));
        shares.sort_unstable();
        shares
    }

    /// Another's, if it reports any.
    pub fn chance(&self, broker: BrokerId, request: FilterDigest) -> Option<f64> {
        let hits = &self.reports.get(broker)?.hits;
        let place = hits.binary_search_by_key(&request, |&(request, _)| request);
        Some(place.map_or(0.0, |place| f64::from(hits[place].1) / 255.0))
    }

    pub fn detour(&self, trip: Trip) -> Option<&Detour> {
        self.detours.get(&trip)
    }

    /// Begins a review, unless the last is still under way.
    pub fn begin_review(&mut self, now: Moment) {
        self.detours.retain(|trip, _| self.trips.get(trip, now) >= FORGOTTEN);
        let recent = self.trips.iter(now).filter(|&(_, count)| count >= FORGOTTEN);
        let left = Vec::from_iter(recent.map(|(&trip, _)| trip));
        self.review.get_or_insert(Review { paths: left.len(), left, changes: Vec::new() });
    }

    /// The next path to look at. After the last, the changes are made if there are enough of them.
    pub fn next_to_review(&mut self) -> Option<Trip> {
        if let Some(trip) = self.review.as_mut()?.left.pop() {
            return Some(trip);
        }
        let Review { paths, changes, .. } = self.review.take()?;
        let settled = (paths - changes.len()) * 100 >= paths * HOLDING_PERCENT;
        let rounds = self.status.rounds + u64::from(!settled);
        self.status = RoutesStatus { paths, settled, rounds, ..self.status };
        for (trip, way) in changes.into_iter().filter(|_| !settled) {
            match way {
                Some(detour) => self.detours.insert(trip, detour),
                None => self.detours.remove(&trip),
            };
        }
        None
    }

    pub fn propose(&mut self, trip: Trip, way: Option<Detour>) {
        if let Some(review) = &mut self.review {
            review.changes.push((trip, way));
        }
    }

    pub fn status(&self) -> RoutesStatus {
        RoutesStatus { detours: self.detours.len(), ..self.status }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_change_only_while_fewer_than_95_percent_hold() {
        let (now, mut routes) = (Moment(0), Routes::new(Duration::from_secs(1), Moment(0)));
        let trip = |number| Trip { request: FilterDigest(number), store: FilterDigest(0) };
        (0..100).for_each(|number| routes.note_trip(trip(number), now));
        let mut review = |changes| {
            routes.begin_review(now);
            while let Some(trip) = routes.next_to_review() {
                if trip.request.0 < changes {
                    routes.propose(trip, Some(Detour { route: Vec::new(), instead_of: 1 }));
                }
            }
            let status = routes.status();
            (status.detours, status.settled, status.rounds)
        };
        assert_eq!([5, 6, 0].map(&mut review), [(0, true, 0), (6, false, 1), (6, true, 1)]);
    }
}
