//! The background work of cache-aware routing (thesis 6.4): reporting this broker's hit rates, and
//! reviewing the paths of its first requests against the others' reports.

use eddy_placement::RouteQuery;
use eddy_protocol::frame::{BroadcastBody, HitRates};
use eddy_protocol::{BrokerId, Moment};

use super::routes::{Detour, RouteKey};
use super::{Requests, RequestsMut};

/// A path is kept unless another costs less by this share. Hit rates are estimates, and two paths
/// that are nearly as good would otherwise take turns for ever.
const MARGIN: f64 = 0.05;

/// Paths reviewed at each tick: a few milliseconds of work.
const PATHS_PER_TICK: usize = 64;

impl Requests {
    pub fn receive_hit_rates(&mut self, from: BrokerId, rates: HitRates, now: Moment) {
        self.routes.reports.insert(from, now, rates.interval, rates);
    }
}

impl RequestsMut<'_> {
    /// Runs at each tick, if routing is cache-aware.
    pub fn review_routes(&mut self) {
        let (now, interval) = (self.context.now.moment, self.context.settings.routing.interval);
        let routes = &mut self.requests.routes;
        routes.reports.forget(now, |broker| self.overlay.tree().contains(broker));
        if now >= routes.next_report {
            routes.next_report = now + interval;
            let rates = HitRates { interval, hits: routes.own_hit_rates(now) };
            let body = BroadcastBody::Chances(rates.clone());
            self.subscriptions.broadcast(self.context, self.transport, &body);
            self.requests.receive_hit_rates(self.context.id, rates, now);
            self.requests.routes.begin_review(now);
        }
        for _ in 0..PATHS_PER_TICK {
            let Some(key) = self.requests.routes.next_to_review() else { return };
            self.overlay.update_graph();
            if let Some(path) = self.better_path(key) {
                self.requests.routes.propose(key, path);
            }
        }
    }

    /// `None` if the present path is good enough. Otherwise the new detour, which is `None` for a
    /// shortest path.
    fn better_path(&self, key: RouteKey) -> Option<Option<Detour>> {
        let (graph, tree, own) = (self.overlay.graph()?, self.overlay.tree(), self.context.id);
        let Requests { routes, advertisements, .. } = &*self.requests;
        let stores = Vec::from_iter(advertisements.ready(key.store));
        let (nearest, from) = (*stores.first()?, graph.number(own)?);
        let rates = graph.ids().iter().map(|&broker| routes.hit_rate(broker, key.request));
        let (stores, chances) = (&graph.numbers(&stores)?, &Vec::from_iter(rates));
        let query = RouteQuery { atlas: graph.weighted(), stores, chances };
        let cost = |route: &[BrokerId]| Some(query.cost(from, &graph.numbers(route)?));

        let (best, shortest) = (query.route(from), cost(&tree.route_to(nearest))?);
        let is_good_enough = |cost: f64| cost * (1.0 - MARGIN) <= best.cost;
        let present = routes.usable_detour(key, own, self.overlay, advertisements);
        if is_good_enough(present.and_then(cost).unwrap_or(shortest)) {
            return None;
        }
        let route = best.path.iter().map(|&broker| graph.ids()[broker]).collect();
        let detour = Detour { route, instead_of: tree.distance_to(nearest) };
        Some((!is_good_enough(shortest)).then_some(detour))
    }
}
