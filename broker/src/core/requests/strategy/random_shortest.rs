//! Go to the nearest store by a shortest path, choosing each next broker at random among those that lie on one.
//! This is Gagliardi's SRIP (3.3). It spreads requests, and so cached answers, over all such paths.

use rand::seq::IteratorRandom;

use super::{Next, PendingRequest, SourceRoute, Strategy, Tables};

pub struct RandomShortest {
    pub store: String,
}

impl Strategy for RandomShortest {
    fn choose(&mut self, _: &PendingRequest, tables: Tables<'_>) -> Next {
        let Tables { context, overlay, advertisements, .. } = tables;
        let Some(store) = advertisements.choose(&self.store, None) else { return Next::Nowhere };
        overlay.update_graph();
        let drawn = overlay.graph().and_then(|graph| {
            let (weighted, to) = (graph.weighted(), graph.number(store)?);
            let next = |&at: &usize| {
                let is_on_the_way = |&&(next, cost): &&(usize, u64)| {
                    weighted.distance(to, next) + cost == weighted.distance(to, at)
                };
                let links = weighted.links()[at].iter().filter(is_on_the_way);
                links.choose(&mut context.random).map(|&(next, _)| next)
            };
            let path = std::iter::successors(graph.number(context.id), next);
            Some(path.skip(1).map(|broker| graph.ids()[broker]).collect())
        });
        let route = drawn.unwrap_or_else(|| overlay.tree().route_to(store));
        Next::Store(SourceRoute { route, store: self.store.clone() })
    }
}
