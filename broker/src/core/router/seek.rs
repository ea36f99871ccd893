//! Sending a request to stores (thesis 3.3), along a path that its first broker records: a shortest
//! one, unless `steer` knows better.
//!
//! A filter request goes to the nearest store of every advertisement that it overlaps, all at once.
//! A first request tries them one at a time, and identical ones share a branch on every hop.

use eddy_protocol::frame::{Errand, Incomplete, Request};
use eddy_protocol::{BrokerId, RequestId};
use rand::RngExt;

use crate::core::Core;
use crate::core::connections::Lane;
use crate::core::pending_requests::Sharing;

impl Core {
    /// Sends a request of this broker's own toward a store of a filter.
    pub(super) fn seek_store(&mut self, id: RequestId, store: String) {
        let Some(request) = self.requests.get_mut(id) else { return };
        // A store does not fill itself from itself.
        let asker = self.stores.on(request.asker.connection);
        let except = (asker.is_some() && asker == self.stores.named(&store)).then_some(self.id);
        if let Some(route) = self.steer(id, &store) {
            return self.run_errand(id, Errand { route, store });
        }
        for offer in self.advertisements.nearest(&store, except) {
            let route = self.overlay.tree().route_to(offer.broker);
            if self.sharing(id, &store, &route).is_some_and(|key| self.requests.join(id, &key)) {
                return;
            }
        }
        if let Some(broker) = self.advertisements.choose(&store, except) {
            let route = self.overlay.tree().route_to(broker);
            self.run_errand(id, Errand { route, store });
        }
    }

    /// Sends a request on to the next broker of its route, or at the end of that to the store.
    pub(super) fn run_errand(&mut self, id: RequestId, Errand { route, store }: Errand) {
        let sharing = self.sharing(id, &store, &route);
        if sharing.as_ref().is_some_and(|key| self.requests.join(id, key)) {
            return;
        }
        let next = match route.first() {
            Some(&broker) => self.links.connection_to(broker),
            None => self.stores.named(&store).map(|id| self.stores.all[&id].connection),
        };
        let Some(request) = self.requests.get_mut(id) else { return };
        let Some(next) = next else {
            // The store has left since the request set out, so this broker finds it the next nearest.
            let has_left = route.is_empty() && !request.query.fills;
            return match self.advertisements.choose(&store, Some(self.id)).filter(|_| has_left) {
                Some(broker) => {
                    let route = self.overlay.tree().route_to(broker);
                    self.run_errand(id, Errand { route, store });
                }
                None => request.mark_incomplete(Incomplete::OverlayChanged),
            };
        };
        let seek = Request::Seek {
            id: RequestId(self.random.random()),
            query: request.query.clone(),
            errand: Box::new(Errand { route: route.iter().skip(1).copied().collect(), store }),
            answered: request.sent.runs().take(self.settings.request.apid_runs).collect(),
        };
        if let Request::Seek { id: branch, .. } = seek {
            self.requests.add_branch(id, (next, branch), sharing);
        }
        // Behind the live items, so that any on their way to the store are there when it looks.
        match route.is_empty() {
            true => self.send_after_items(next, seek.into()),
            false => self.connections.send_in(Lane::Live, next, seek),
        }
    }

    fn sharing(&mut self, id: RequestId, store: &str, route: &[BrokerId]) -> Option<Sharing> {
        let query = &self.requests.get_mut(id)?.query;
        query.first.then(|| Sharing {
            filter: query.filter.clone(),
            since: query.since,
            store: store.into(),
            broker: route.last().copied().unwrap_or(self.id),
            hops: route.len(),
        })
    }
}
