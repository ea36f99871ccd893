//! The index that most sessions share, so that an item is matched once however many clients want it. It
//! also finds out which sessions make that costly.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use eddy_filter::{AttributesRef, Filter, FilterIndex};
use eddy_protocol::frame::Target;
use eddy_protocol::{Batch, FilterId, RecordId, Selection, SubscriptionId};

use crate::core::budget::SHARE_STEPS;
use crate::core::ids::Subscriber;

/// Now and then an item is *profiled*: matched again, to see whose filters take the steps. That is done after
/// this much matching, or after so many times its own cost if that is more.
const PROFILE_AFTER_STEPS: usize = 200_000;
const PROFILE_AFTER_ITEMS: usize = 32;
/// A filter's cost is charged in full to this many of its sessions at a time.
const MOST_CHARGED: usize = 16;

/// Who wants which items of a batch.
#[derive(Default)]
pub struct Matches {
    pub sessions: BTreeMap<RecordId, Vec<Target>>,
    /// The items that are wanted by any session which does not keep them itself.
    pub wanted: Selection,
    /// The work that it took.
    pub steps: usize,
}

#[derive(Default)]
pub struct SharedIndex {
    index: FilterIndex<FilterId>,
    subscribers: BTreeSet<(FilterId, Subscriber)>,
    /// The sessions that keep their items themselves, as stores do. What only they want is not cached, and
    /// they are never isolated, since they must not fall behind.
    pub keeping_items: BTreeSet<RecordId>,
    /// The items matched since the last profile, and their steps.
    unprofiled: (usize, usize),
}

impl SharedIndex {
    pub fn insert(&mut self, subscriber: Subscriber, id: FilterId, filter: &Filter) {
        if self.index.get(id).is_none() {
            self.index.insert(id, filter.clone());
        }
        self.subscribers.insert((id, subscriber));
    }

    pub fn remove(&mut self, subscriber: Subscriber, id: FilterId) {
        if self.subscribers.remove(&(id, subscriber))
            && self.subscribers_of(id, ALL).next().is_none()
        {
            self.index.remove(id);
        }
    }

    fn subscribers_of(
        &self,
        id: FilterId,
        sessions: RangeInclusive<RecordId>,
    ) -> impl Iterator<Item = Subscriber> {
        let (first, last) =
            ((*sessions.start(), SubscriptionId(0)), (*sessions.end(), SubscriptionId(u64::MAX)));
        self.subscribers.range((id, first)..=(id, last)).map(|&(_, subscriber)| subscriber)
    }

    /// Whether any session may want an item. It says yes if finding out would be costly.
    pub fn may_want(&self, attributes: AttributesRef<'_>) -> bool {
        self.index.may_match(attributes, &mut { 4 * SHARE_STEPS })
    }

    /// Whether any session that is no store wants an item.
    pub fn has_client_for(&self, attributes: AttributesRef<'_>) -> bool {
        let mut found = Vec::new();
        self.index.matching(attributes, &mut found);
        found
            .into_iter()
            .flat_map(|id| self.subscribers_of(id, ALL))
            .any(|(session, _)| !self.keeping_items.contains(&session))
    }

    /// Who wants which items, of all sessions or of some. It stops, and names the sessions, if it finds any
    /// that cost more than their share.
    pub fn match_batch(
        &mut self,
        items: &Batch,
        among: Option<&BTreeSet<RecordId>>,
    ) -> Result<Matches, Vec<RecordId>> {
        let mut matches = Matches::default();
        if self.index.is_empty() {
            return Ok(matches);
        }
        let bounds = among.and_then(|among| Some(*among.first()?..=*among.last()?)).unwrap_or(ALL);
        for (id, items) in self.match_filters(items, &mut matches.steps)? {
            for (session, subscription) in self.subscribers_of(id, bounds.clone()) {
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
        Ok(matches)
    }

    /// The items of each filter that matches any.
    fn match_filters(
        &mut self,
        items: &Batch,
        steps: &mut usize,
    ) -> Result<BTreeMap<FilterId, Selection>, Vec<RecordId>> {
        if self.index.is_tiny() {
            let each = self.index.iter().map(|(id, filter)| {
                *steps += items.len() * filter.cost();
                (id, items.selection(|item| filter.matches(item.attributes)))
            });
            return Ok(each.filter(|(_, selection)| !selection.is_empty()).collect());
        }
        let (mut by_filter, mut found) = (BTreeMap::<FilterId, Selection>::new(), Vec::new());
        for (position, (item, _)) in items.iter().enumerate() {
            let taken = self.index.matching_counted(item.attributes, &mut found);
            found.drain(..).for_each(|id| by_filter.entry(id).or_default().insert(position));
            *steps += taken;
            self.unprofiled = (self.unprofiled.0 + 1, self.unprofiled.1 + taken);
            if self.unprofiled.1 >= PROFILE_AFTER_STEPS.max(PROFILE_AFTER_ITEMS * taken) {
                let costly = self.profile(item.attributes, taken);
                if !costly.is_empty() {
                    return Err(costly);
                }
            }
        }
        Ok(by_filter)
    }

    /// The sessions that cost more than their share, going by one item that has taken so many steps.
    fn profile(&mut self, attributes: AttributesRef<'_>, taken: usize) -> Vec<RecordId> {
        let (items, steps) = std::mem::take(&mut self.unprofiled);
        let (mean, mut charged) = (steps / items, BTreeMap::<RecordId, usize>::new());
        if mean > SHARE_STEPS {
            self.index.attribute_steps(attributes, |id, steps| {
                let sessions = self.subscribers_of(id, ALL).take(MOST_CHARGED);
                sessions.for_each(|(session, _)| *charged.entry(session).or_default() += steps);
            });
        }
        // An item that is costlier than most says little of the mean.
        charged.retain(|session, own| {
            *own * mean.min(taken) > SHARE_STEPS * taken && !self.keeping_items.contains(session)
        });
        charged.into_keys().collect()
    }
}

const ALL: RangeInclusive<RecordId> = RecordId(0)..=RecordId(u64::MAX);
