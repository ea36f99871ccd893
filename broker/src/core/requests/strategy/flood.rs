//! FLD (thesis 5.3.3): go to every broker.

use super::{Next, PendingRequest, Strategy, Tables};

pub struct Flood;

impl Strategy for Flood {
    fn choose(&mut self, request: &PendingRequest, tables: Tables<'_>) -> Next {
        let links = tables.subscriptions.tree_links(Some(request.asker.connection));
        Next::TreeLinks(links.map(|(link, _)| link).collect())
    }
}
