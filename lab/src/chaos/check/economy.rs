//! Point 4: once changes have settled, an item crosses a link at most once and only toward a
//! subscriber, and no filter on a link is covered by another there.

use std::collections::{BTreeMap, BTreeSet};

use super::Checker;
use crate::Point;

impl Checker<'_> {
    pub(super) fn economy(&mut self) {
        let log = self.log;
        for (id, item) in log.items.iter().filter(|(_, item)| Some(item.at) >= log.calm) {
            let mut crossed = BTreeSet::new();
            for &(from, to) in &item.crossings {
                let goes_on = item.crossings.iter().any(|&(next, _)| next == to);
                let is_wanted = log.subscriptions.iter().any(|subscription| {
                    subscription.calm_at == Some(to) && subscription.interest.wants(item.topic)
                }) || self
                    .plan
                    .stores
                    .iter()
                    .any(|&(at, store)| at == to && store.wants(item.topic));
                if !crossed.insert((from.min(to), from.max(to))) || !(goes_on || is_wanted) {
                    self.breach(
                        Point::Economy,
                        format!("{id} went from b{from} to b{to} needlessly"),
                    );
                }
            }
        }

        let open = log.subscriptions.iter().filter(|subscription| !subscription.was_dropped);
        let interests: BTreeMap<_, _> = open
            .map(|s| s.interest)
            .chain(self.plan.stores.iter().map(|&(_, store)| store))
            .map(|i| (i.to_string(), i))
            .collect();
        for ((from, to), filters) in &log.standing {
            for (place, filter) in filters.iter().enumerate() {
                let others = filters.iter().enumerate().filter(|(other, _)| *other != place);
                let mut others = others.filter_map(|(_, other)| interests.get(other));
                if interests.get(filter).is_none_or(|own| others.any(|other| other.covers(own))) {
                    self.breach(
                        Point::Economy,
                        format!("{filter} stands needlessly from b{from} to b{to}"),
                    );
                }
            }
        }
    }
}
