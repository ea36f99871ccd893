//! Removing retracted items from the cache.

use eddy_filter::Filter;

use super::Cache;

impl Cache {
    /// Drops every match of a filter, apart from those in the sessions' buffer. The cache does not know when its items were
    /// accepted, and no promise depends on its keeping any.
    pub fn drop_matches(&mut self, filter: &Filter) {
        let mut scan = self.scan();
        while let Some(found) = self.search(&mut scan, filter, usize::MAX) {
            for arrival in found {
                let id = self.arrivals.get(arrival).map(|cached| cached.item.id);
                id.and_then(|id| self.eviction.remove(id))
                    .into_iter()
                    .for_each(|entry| self.discard(entry));
            }
        }
    }
}
