//! Go to the nearest store of one advertised filter, by a shortest path (thesis 3.3).

use eddy_protocol::frame::SourceRoute;

use super::{Next, PendingRequest, Strategy, Tables};

pub struct NearestStore {
    pub store: String,
}

impl Strategy for NearestStore {
    fn choose(&mut self, request: &PendingRequest, tables: Tables<'_>) -> Next {
        let Tables { context, overlay, pending, advertisements, .. } = tables;
        let route_to = |broker| SourceRoute {
            route: overlay.tree().route_to(broker),
            store: self.store.clone(),
        };

        // Equally near stores take turns, unless the same request is on its way to one already.
        let nearest = advertisements.nearest(&self.store, None);
        let shared = nearest.iter().map(|offer| route_to(offer.broker)).find(|route| {
            request
                .aggregation_key(context.id, route, request.scope.as_ref())
                .is_some_and(|key| pending.can_join(&key))
        });
        let chosen = shared.or_else(|| advertisements.choose(&self.store, None).map(route_to));
        chosen.map_or(Next::Nowhere, Next::Store)
    }
}
