//! The subscriptions of this broker's own clients. Those with the same filter share one entry in
//! the index, so an item is matched once however many clients want it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use eddy_filter::{AttributesRef, Filter, FilterIndex};
use eddy_protocol::frame::Target;
use eddy_protocol::{Batch, FilterId, Moment, RecordId, Selection, SubscriptionId};
use foldhash::HashMap;

use crate::core::ids::Subscriber;

/// Who wants which items of a batch.
#[derive(Default)]
pub struct Matches {
    pub sessions: BTreeMap<RecordId, Vec<Target>>,
    /// The items that are wanted by any session which does not keep them itself.
    pub wanted: Selection,
}

struct Subscription {
    filter: FilterId,
    /// It is owed the items that are accepted from this time on, once it has been confirmed.
    since: Option<Moment>,
}

#[derive(Default)]
pub struct LocalSubscriptions {
    /// The sessions that keep their items themselves, as stores do. What only they want is not cached.
    keeping_items: BTreeSet<RecordId>,
    index: FilterIndex<FilterId>,
    ids: HashMap<Filter, FilterId>,
    by_filter: BTreeSet<(FilterId, Subscriber)>,
    by_session: BTreeMap<RecordId, BTreeMap<SubscriptionId, Subscription>>,
    last_id: u64,
}

impl LocalSubscriptions {
    pub fn len(&self) -> usize {
        self.by_filter.len()
    }

    pub fn count_of(&self, session: RecordId) -> usize {
        self.by_session.get(&session).map_or(0, BTreeMap::len)
    }

    pub fn ids_of(&self, session: RecordId) -> Vec<SubscriptionId> {
        self.by_session.get(&session).into_iter().flat_map(BTreeMap::keys).copied().collect()
    }

    /// A session's subscriptions, each with its filter and the time from which it is owed items.
    pub fn of(
        &self,
        session: RecordId,
    ) -> impl Iterator<Item = (SubscriptionId, &Filter, Option<Moment>)> {
        let all = self.by_session.get(&session).into_iter().flatten();
        all.filter_map(|(&id, held)| Some((id, self.index.get(held.filter)?, held.since)))
    }

    /// The earliest time from which one of a session's subscriptions is owed items.
    pub fn earliest(&self, session: RecordId) -> Option<Moment> {
        self.by_session.get(&session)?.values().filter_map(|held| held.since).min()
    }

    /// Those of a session's subscriptions that are owed an item which was accepted at `time`.
    pub fn made_by(&self, session: RecordId, time: Moment) -> Vec<SubscriptionId> {
        let made = self.of(session).filter(|(.., since)| since.is_some_and(|since| since <= time));
        made.map(|(id, ..)| id).collect()
    }

    pub(super) fn set_keeps_items(&mut self, session: RecordId, keeps_items: bool) {
        match keeps_items {
            true => self.keeping_items.insert(session),
            false => self.keeping_items.remove(&session),
        };
    }

    pub(super) fn confirm(&mut self, (session, id): Subscriber, since: Moment) {
        if let Some(held) = self.by_session.get_mut(&session).and_then(|all| all.get_mut(&id)) {
            held.since = Some(held.since.map_or(since, |known| known.min(since)));
        }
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
        let subscription = Subscription { filter: id, since: None };
        self.by_session.entry(subscriber.0).or_default().insert(subscriber.1, subscription);
        known.is_none().then_some(filter)
    }

    /// Removes a subscriber. Returns the filter if nobody else here has it.
    pub(super) fn remove(&mut self, subscriber: Subscriber) -> Option<Filter> {
        let of_session = self.by_session.get_mut(&subscriber.0)?;
        let id = of_session.remove(&subscriber.1)?.filter;
        if of_session.is_empty() {
            self.by_session.remove(&subscriber.0);
        }
        self.by_filter.remove(&(id, subscriber));
        if self.by_filter.range(subscribers(id, ALL)).next().is_some() {
            return None;
        }
        let filter = self.index.remove(id)?;
        self.ids.remove(&filter);
        Some(filter)
    }

    pub fn wants(&self, attributes: AttributesRef<'_>) -> bool {
        self.index.any_matching(attributes)
    }

    /// Who wants which items, of all sessions or of some.
    pub fn match_batch(&self, items: &Batch, among: Option<&BTreeSet<RecordId>>) -> Matches {
        let mut matches = Matches::default();
        if self.index.is_empty() {
            return matches;
        }
        let bounds = among.and_then(|among| Some(*among.first()?..=*among.last()?)).unwrap_or(ALL);
        for (id, items) in self.match_filters(items) {
            for &(_, (session, subscription)) in
                self.by_filter.range(subscribers(id, bounds.clone()))
            {
                if among.is_none_or(|among| among.contains(&session)) {
                    if !self.keeping_items.contains(&session) {
                        matches.wanted |= items;
                    }
                    matches
                        .sessions
                        .entry(session)
                        .or_default()
                        .push(Target { subscription, items });
                }
            }
        }
        matches
    }

    /// Matches past items. `time` says, for each session, when they count as accepted. A
    /// subscription that was made after that is not owed them.
    pub fn match_past(
        &self,
        items: &Batch,
        among: &BTreeSet<RecordId>,
        time: impl Fn(RecordId) -> Moment,
    ) -> Matches {
        let mut matches = self.match_batch(items, Some(among));
        matches.sessions.retain(|session, targets| {
            let time = time(*session);
            let since = |id| self.by_session.get(session)?.get(&id)?.since;
            targets.retain(|target| since(target.subscription).is_some_and(|since| since <= time));
            !targets.is_empty()
        });
        matches
    }

    /// The items of each filter that matches any.
    fn match_filters(&self, items: &Batch) -> BTreeMap<FilterId, Selection> {
        if self.index.is_tiny() {
            let each = self
                .index
                .iter()
                .map(|(id, filter)| (id, items.selection(|item| filter.matches(item.attributes))));
            return each.filter(|(_, selection)| !selection.is_empty()).collect();
        }
        let (mut by_filter, mut found) = (BTreeMap::<FilterId, Selection>::new(), Vec::new());
        for (position, (item, _)) in items.iter().enumerate() {
            self.index.matching(item.attributes, &mut found);
            found.drain(..).for_each(|id| by_filter.entry(id).or_default().insert(position));
        }
        by_filter
    }
}

const ALL: RangeInclusive<RecordId> = RecordId(0)..=RecordId(u64::MAX);

fn subscribers(
    id: FilterId,
    sessions: RangeInclusive<RecordId>,
) -> RangeInclusive<(FilterId, Subscriber)> {
    (id, (*sessions.start(), SubscriptionId(0)))..=(id, (*sessions.end(), SubscriptionId(u64::MAX)))
}
