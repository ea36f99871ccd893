//! The subscriptions of this broker's own clients. Those with the same filter share one entry in
//! the index, so an item is matched once however many clients want it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use eddy_filter::{AttributesRef, Filter, FilterIndex};
use eddy_protocol::frame::Target;
use eddy_protocol::{Batch, FilterId, Selection, SubscriptionId};
use foldhash::HashMap;

use crate::core::sessions::SessionKey;

pub(in crate::core) type Subscriber = (SessionKey, SubscriptionId);

/// Who wants which items of a batch.
#[derive(Default)]
pub(in crate::core) struct Matches {
    pub sessions: BTreeMap<SessionKey, Vec<Target>>,
    /// The items that anyone wants.
    pub wanted: Selection,
}

#[derive(Default)]
pub(in crate::core) struct LocalSubscriptions {
    index: FilterIndex<FilterId>,
    ids: HashMap<Filter, FilterId>,
    by_filter: BTreeSet<(FilterId, Subscriber)>,
    by_session: BTreeMap<SessionKey, BTreeMap<SubscriptionId, FilterId>>,
    last_id: u64,
}

impl LocalSubscriptions {
    pub fn len(&self) -> usize {
        self.by_filter.len()
    }

    pub fn count_of(&self, session: SessionKey) -> usize {
        self.by_session.get(&session).map_or(0, BTreeMap::len)
    }

    pub fn ids_of(&self, session: SessionKey) -> Vec<SubscriptionId> {
        self.by_session.get(&session).into_iter().flat_map(BTreeMap::keys).copied().collect()
    }

    pub fn contains(&self, (session, id): Subscriber) -> bool {
        self.by_session.get(&session).is_some_and(|ids| ids.contains_key(&id))
    }

    pub fn filters(&self) -> impl Iterator<Item = &Filter> {
        self.index.iter().map(|(_, filter)| filter)
    }

    /// Adds a subscriber that is not here yet. Returns the filter if nobody else here has it.
    pub(super) fn insert(&mut self, subscriber: Subscriber, filter: Filter) -> Option<Filter> {
        let known = self.ids.get(&filter).copied();
        let id = known.unwrap_or_else(|| {
            self.last_id += 1;
            let id = FilterId(self.last_id);
            self.ids.insert(filter.clone(), id);
            self.index.insert(id, filter.clone());
            id
        });
        self.by_filter.insert((id, subscriber));
        self.by_session.entry(subscriber.0).or_default().insert(subscriber.1, id);
        known.is_none().then_some(filter)
    }

    /// Removes a subscriber. Returns the filter if nobody else here has it.
    pub(super) fn remove(&mut self, subscriber: Subscriber) -> Option<Filter> {
        let of_session = self.by_session.get_mut(&subscriber.0)?;
        let id = of_session.remove(&subscriber.1)?;
        if of_session.is_empty() {
            self.by_session.remove(&subscriber.0);
        }
        self.by_filter.remove(&(id, subscriber));
        if self.by_filter.range(subscribers_of(id)).next().is_some() {
            return None;
        }
        let filter = self.index.remove(id)?;
        self.ids.remove(&filter);
        Some(filter)
    }

    pub fn wants(&self, attributes: AttributesRef<'_>) -> bool {
        self.index.any_matching(attributes)
    }

    pub fn match_batch(&self, items: &Batch) -> Matches {
        let mut matches = Matches::default();
        if self.index.is_empty() {
            return matches;
        }
        let mut by_filter = BTreeMap::<FilterId, Selection>::new();
        let mut found = Vec::new();
        for (position, (item, _)) in items.iter().enumerate() {
            self.index.matching(item.attributes, &mut found);
            found.drain(..).for_each(|id| by_filter.entry(id).or_default().insert(position));
        }
        for (id, items) in by_filter {
            matches.wanted |= items;
            for &(_, (session, subscription)) in self.by_filter.range(subscribers_of(id)) {
                matches.sessions.entry(session).or_default().push(Target { subscription, items });
            }
        }
        matches
    }
}

fn subscribers_of(id: FilterId) -> RangeInclusive<(FilterId, Subscriber)> {
    let subscriber = |number| (SessionKey(number), SubscriptionId(number));
    (id, subscriber(0))..=(id, subscriber(u64::MAX))
}
