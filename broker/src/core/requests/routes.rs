//! The cache-aware routing table (thesis 6.4): how well each broker's cache answers each first
//! request, and the detours that this broker's own take because of that.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::frame::HitRates;
use eddy_protocol::status::RoutesStatus;
use eddy_protocol::{BrokerId, FilterDigest, Moment};

use super::advertisements::Advertisements;
use crate::core::decaying_counter::DecayingCounter;
use crate::core::overlay::{Overlay, Reports};

/// A lookup's weight falls by a factor of e in so many intervals.
const MEMORY_INTERVALS: u32 = 3;

/// A request whose count has decayed below this has no path of its own any more.
const FORGOTTEN: f64 = 0.01;

/// While at least this percentage of the paths are good enough, none is changed.
const HOLDING_PERCENT: usize = 95;

/// A first request, and the stored filter that it is sent toward.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouteKey {
    pub request: FilterDigest,
    pub store: FilterDigest,
}

/// A path that is better than a shortest path.
#[derive(Clone, PartialEq)]
pub struct Detour {
    pub route: Vec<BrokerId>,
    /// The distance to the nearest store when it was chosen. If that changes, the detour is void.
    pub instead_of: u64,
}

/// One pass over the paths, which takes several ticks.
#[derive(Default)]
struct Review {
    left: Vec<RouteKey>,
    paths: usize,
    /// The paths to change, each with its new detour, or with none for a shortest path.
    changes: Vec<(RouteKey, Option<Detour>)>,
}

pub struct Routes {
    lookups: DecayingCounter<FilterDigest>,
    hits: DecayingCounter<FilterDigest>,
    uses: DecayingCounter<RouteKey>,
    pub reports: Reports<HitRates>,
    pub next_report: Moment,
    detours: BTreeMap<RouteKey, Detour>,
    review: Option<Review>,
    status: RoutesStatus,
}

impl Routes {
    pub fn new(interval: Duration, now: Moment) -> Self {
        let memory = interval.saturating_mul(MEMORY_INTERVALS);
        Self {
            lookups: DecayingCounter::new(memory),
            hits: DecayingCounter::new(memory),
            uses: DecayingCounter::new(memory),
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

    pub fn note_use(&mut self, key: RouteKey, now: Moment) {
        self.uses.count(&key, now);
    }

    /// This cache's hit rates, in 255ths. One miss is added to each, so that one hit alone does not
    /// count as a rate of 100%.
    pub fn own_hit_rates(&self, now: Moment) -> Vec<(FilterDigest, u8)> {
        let shares = self.hits.iter(now).map(|(request, hits)| {
            (*request, (hits / (self.lookups.get(request, now) + 1.0) * 255.0) as u8)
        });
        let mut shares = Vec::from_iter(shares.filter(|&(_, share)| share > 0));
        shares.sort_unstable();
        shares
    }

    /// A broker's hit rate for a request, if that broker sends reports.
    pub fn hit_rate(&self, broker: BrokerId, request: FilterDigest) -> Option<f64> {
        let hits = &self.reports.get(broker)?.hits;
        let place = hits.binary_search_by_key(&request, |&(request, _)| request);
        Some(place.map_or(0.0, |place| f64::from(hits[place].1) / 255.0))
    }

    /// A key's detour from the broker `own`, if its links and its store are still there, and no other
    /// store has come nearer.
    pub fn usable_detour(
        &self,
        key: RouteKey,
        own: BrokerId,
        overlay: &Overlay,
        advertisements: &Advertisements,
    ) -> Option<&[BrokerId]> {
        let Detour { route, instead_of } = self.detours.get(&key)?;
        let (graph, mut stores) = (overlay.graph()?, advertisements.ready(key.store).peekable());
        let is_current = overlay.tree().distance_to(*stores.peek()?) == *instead_of
            && stores.any(|store| Some(&store) == route.last());
        let path = graph.numbers(route)?;
        let starts = [graph.number(own)?].into_iter().chain(path.iter().copied());
        let is_link = |(from, to): (usize, &usize)| {
            graph.weighted().links()[from].iter().any(|(far, _)| far == to)
        };
        (is_current && starts.zip(&path).all(is_link)).then_some(route)
    }

    /// Begins a review, unless the last is still under way.
    pub fn begin_review(&mut self, now: Moment) {
        self.detours.retain(|key, _| self.uses.get(key, now) >= FORGOTTEN);
        let recent = self.uses.iter(now).filter(|&(_, count)| count >= FORGOTTEN);
        let left = Vec::from_iter(recent.map(|(&key, _)| key));
        self.review.get_or_insert(Review { paths: left.len(), left, changes: Vec::new() });
    }

    /// The next path to look at. After the last, the changes are made if there are enough of them.
    pub fn next_to_review(&mut self) -> Option<RouteKey> {
        if let Some(key) = self.review.as_mut()?.left.pop() {
            return Some(key);
        }
        let Review { paths, changes, .. } = self.review.take()?;
        let settled = (paths - changes.len()) * 100 >= paths * HOLDING_PERCENT;
        let rounds = self.status.rounds + u64::from(!settled);
        self.status = RoutesStatus { paths, settled, rounds, ..self.status };
        for (key, way) in changes.into_iter().filter(|_| !settled) {
            match way {
                Some(detour) => self.detours.insert(key, detour),
                None => self.detours.remove(&key),
            };
        }
        None
    }

    pub fn propose(&mut self, key: RouteKey, way: Option<Detour>) {
        if let Some(review) = &mut self.review {
            review.changes.push((key, way));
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
        let key = |number| RouteKey { request: FilterDigest(number), store: FilterDigest(0) };
        (0..100).for_each(|number| routes.note_use(key(number), now));
        let mut review = |changes| {
            routes.begin_review(now);
            while let Some(key) = routes.next_to_review() {
                if key.request.0 < changes {
                    routes.propose(key, Some(Detour { route: Vec::new(), instead_of: 1 }));
                }
            }
            let status = routes.status();
            (status.detours, status.settled, status.rounds)
        };
        assert_eq!([5, 6, 0].map(&mut review), [(0, true, 0), (6, false, 1), (6, true, 1)]);
    }
}
