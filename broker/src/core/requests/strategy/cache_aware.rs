//! Cache-aware routing (thesis 6.4): send a first request to a store by a detour, if that passes
//! caches which are likely to answer it. `routing` works the detours out in the background.

use eddy_protocol::FilterDigest;
use eddy_protocol::frame::SourceRoute;

use super::nearest_store::NearestStore;
use super::{Next, PendingRequest, Strategy, Tables};
use crate::core::requests::routes::RouteKey;

pub struct CacheAware {
    pub store: String,
}

impl Strategy for CacheAware {
    fn choose(&mut self, request: &PendingRequest, tables: Tables<'_>) -> Next {
        let store = self.store.clone();
        let key = RouteKey {
            request: FilterDigest::of(&request.query.filter),
            store: FilterDigest::of(&store),
        };
        tables.routes.note_use(key, tables.context.now.moment);
        tables.overlay.update_graph();
        let own = tables.context.id;
        match tables.routes.usable_detour(key, own, tables.overlay, tables.advertisements) {
            Some(route) => Next::Store(SourceRoute { route: route.to_vec(), store }),
            None => NearestStore { store }.choose(request, tables),
        }
    }
}
