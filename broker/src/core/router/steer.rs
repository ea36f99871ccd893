//! Cache-aware routing (thesis 6.4): count hits, report them, and send first requests past the caches
//! that are most likely to answer.

use eddy_placement::Quest;
use eddy_protocol::frame::{Chances, News};
use eddy_protocol::{BrokerId, FilterDigest, RequestId};

use crate::core::Core;
use crate::core::routes::{Detour, Trip};

/// A path holds unless another costs less by this share. Chances are estimates, and any two paths
/// that are nearly as good would otherwise take turns for ever.
const MARGIN: f64 = 0.05;

/// Paths reviewed at each tick: a few milliseconds of work.
const PATHS_PER_TICK: usize = 64;

impl Core {
    /// The cache here has answered a request, or has nothing for it.
    pub(super) fn note_lookup(&mut self, id: RequestId, is_hit: bool) {
        if self.settings.routing.is_cache_aware
            && let Some(request) = self.requests.get_mut(id).filter(|request| request.query.first)
        {
            self.routes.note_lookup(
                FilterDigest::of(&request.query.filter),
                is_hit,
                self.now.moment,
            );
        }
    }

    /// The way for one of this broker's own requests, if that is not a shortest path.
    pub(super) fn steer(&mut self, id: RequestId, store: &str) -> Option<Vec<BrokerId>> {
        let query = &self.requests.get_mut(id)?.query;
        if !self.settings.routing.is_cache_aware || !query.first {
            return None;
        }
        let trip =
            Trip { request: FilterDigest::of(&query.filter), store: FilterDigest::of(store) };
        self.routes.note_trip(trip, self.now.moment);
        self.overlay.draw_map();
        self.open_detour(trip).map(<[_]>::to_vec)
    }

    /// A trip's detour, if its links and its store are still there, and no other store has come nearer.
    fn open_detour(&self, trip: Trip) -> Option<&[BrokerId]> {
        let Detour { route, instead_of } = self.routes.detour(trip)?;
        let (map, mut stores) =
            (self.overlay.map()?, self.advertisements.ready(trip.store).peekable());
        let is_current = self.overlay.tree().distance_to(*stores.peek()?) == *instead_of
            && stores.any(|store| Some(&store) == route.last());
        let path = map.numbers(route)?;
        let froms = [map.number(self.id)?].into_iter().chain(path.iter().copied());
        let is_link =
            |(from, to): (usize, &usize)| map.atlas.links()[from].iter().any(|l| l.0 == *to);
        (is_current && froms.zip(&path).all(is_link)).then_some(route)
    }

    pub(super) fn review_routes(&mut self) {
        let (now, interval) = (self.now.moment, self.settings.routing.interval);
        self.routes.reports.forget(now, |broker| self.overlay.tree().contains(broker));
        if now >= self.routes.next_report {
            self.routes.next_report = now + interval;
            self.publish_news(News::Chances(Chances { interval, hits: self.routes.chances(now) }));
            self.routes.begin_review(now);
        }
        for _ in 0..PATHS_PER_TICK {
            let Some(trip) = self.routes.next_to_review() else { return };
            self.overlay.draw_map();
            self.better_way(trip).into_iter().for_each(|way| self.routes.propose(trip, way));
        }
    }

    /// `None` if a trip's path holds. Otherwise its new detour, or none for a shortest path.
    fn better_way(&self, trip: Trip) -> Option<Option<Detour>> {
        let (map, tree) = (self.overlay.map()?, self.overlay.tree());
        let stores = Vec::from_iter(self.advertisements.ready(trip.store));
        let (nearest, from) = (*stores.first()?, map.number(self.id)?);
        let chances = map.ids.iter().map(|&broker| self.routes.chance(broker, trip.request));
        let (stores, chances) = (&map.numbers(&stores)?, &Vec::from_iter(chances));
        let quest = Quest { atlas: &map.atlas, stores, chances };
        let cost = |route: &[BrokerId]| Some(quest.cost(from, &map.numbers(route)?));

        let (best, straight) = (quest.route(from), cost(&tree.route_to(nearest))?);
        let holds = |cost: f64| cost * (1.0 - MARGIN) <= best.cost;
        if holds(self.open_detour(trip).and_then(cost).unwrap_or(straight)) {
            return None;
        }
        let route = best.path.iter().map(|&broker| map.ids[broker]).collect();
        Some((!holds(straight)).then(|| Detour { route, instead_of: tree.distance_to(nearest) }))
    }
}
