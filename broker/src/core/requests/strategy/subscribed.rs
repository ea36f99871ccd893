//! SUB (thesis 5.3.3): go toward subscribers whose filters overlap the request's, since the caches on
//! the way to them have seen matching items.

use super::{Next, PendingRequest, Strategy, Tables};
use crate::core::budget::SLICE_STEPS;
use crate::core::subscriptions::is_for_items;

pub struct Subscribed;

impl Strategy for Subscribed {
    fn choose(&mut self, request: &PendingRequest, tables: Tables<'_>) -> Next {
        let links = tables.subscriptions.tree_links(Some(request.asker.connection));
        let overlapping = links.filter(|(_, filters)| {
            filters.may_overlap_where(&request.filter, 5 * SLICE_STEPS, is_for_items)
        });
        Next::TreeLinks(overlapping.map(|(link, _)| link).collect())
    }
}
