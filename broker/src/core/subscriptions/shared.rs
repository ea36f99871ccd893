//! The index that most sessions share, so that an item is matched once however many clients want it. It
//! also finds out which sessions make that costly.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use eddy_filter::{AttributesRef, Filter, FilterIndex};
use eddy_protocol::frame::Target;
use eddy_protocol::{Batch, FilterId, RecordId, Selection, SubscriptionId};
use foldhash::{HashMap, HashMapExt};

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

/// The items that one thread has matched since it last profiled one, and their steps.
#[derive(Default)]
pub struct Unprofiled {
    items: usize,
    steps: usize,
}

#[derive(Default)]
pub struct SharedIndex {
    index: FilterIndex<FilterId>,
    subscribers: BTreeSet<(FilterId, Subscriber)>,
    /// The sessions that keep their items themselves, as stores do. What only they want is not cached, and
    /// they are never isolated, since they must not fall behind.
    keeping_items: BTreeSet<RecordId>,
    /// It rises with every change.
    revision: u64,
}

impl SharedIndex {
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn keeps_items(&self, session: RecordId) -> bool {
        self.keeping_items.contains(&session)
    }

    pub fn set_keeps_items(&mut self, session: RecordId, keeps_items: bool) {
        self.revision += u64::from(match keeps_items {
            true => self.keeping_items.insert(session),
            false => self.keeping_items.remove(&session),
        });
    }

    pub fn insert(&mut self, subscriber: Subscriber, id: FilterId, filter: &Filter) {
        self.revision += 1;
        if self.index.get(id).is_none() {
            self.index.insert(id, filter.clone());
        }
        self.subscribers.insert((id, subscriber));
    }

    pub fn remove(&mut self, subscriber: Subscriber, id: FilterId) {
        self.revision += 1;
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
        let later = self.subscribers.range((id, (*sessions.start(), SubscriptionId(0)))..);
        later.map_while(move |&(filter, subscriber @ (session, _))| {
            (filter == id && session <= *sessions.end()).then_some(subscriber)
        })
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
        &self,
        items: &Batch,
        among: Option<&BTreeSet<RecordId>>,
        unprofiled: &mut Unprofiled,
    ) -> Result<Matches, Vec<RecordId>> {
        let mut matches = Matches::default();
        if self.index.is_empty() {
            return Ok(matches);
        }
        let bounds = among.and_then(|among| Some(*among.first()?..=*among.last()?)).unwrap_or(ALL);
        let (by_filter, mut wanting) =
            (self.match_filters(items, &mut matches.steps, unprofiled)?, Vec::new());
        for (place, &(id, items)) in by_filter.iter().enumerate() {
            for (session, subscription) in self.subscribers_of(id, bounds.clone()) {
                if among.is_none_or(|among| among.contains(&session)) {
                    if !self.keeping_items.contains(&session) {
                        matches.wanted |= items;
                    }
                    wanting.push((session, id, subscription, place));
                }
            }
        }
        wanting.sort_unstable();
        let sessions = wanting.chunk_by(|one, next| one.0 == next.0).map(|own| {
            let targets = own.iter().map(|&(.., subscription, place)| Target {
                subscription,
                items: by_filter[place].1,
            });
            (own[0].0, targets.collect())
        });
        Ok(Matches { sessions: sessions.collect(), ..matches })
    }

    /// The items of each filter that matches any.
    fn match_filters(
        &self,
        items: &Batch,
        steps: &mut usize,
        unprofiled: &mut Unprofiled,
    ) -> Result<Vec<(FilterId, Selection)>, Vec<RecordId>> {
        if self.index.is_tiny() {
            let each = self.index.iter().map(|(id, filter)| {
                *steps += items.len() * filter.cost();
                (id, items.selection(|item| filter.matches(item.attributes)))
            });
            return Ok(each.filter(|(_, selection)| !selection.is_empty()).collect());
        }
        let (mut by_filter, mut found) = (Vec::with_capacity(items.len()), Vec::new());
        let mut places = HashMap::with_capacity(items.len());
        for (position, (item, _)) in items.iter().enumerate() {
            let taken = self.index.matching_counted(item.attributes, &mut found);
            for id in found.drain(..) {
                let place = *places.entry(id).or_insert_with(|| {
                    by_filter.push((id, Selection::default()));
                    by_filter.len() - 1
                });
                by_filter[place].1.insert(position);
            }
            *steps += taken;
            (unprofiled.items, unprofiled.steps) = (unprofiled.items + 1, unprofiled.steps + taken);
            if unprofiled.steps >= PROFILE_AFTER_STEPS.max(PROFILE_AFTER_ITEMS * taken) {
                let Unprofiled { items, steps } = std::mem::take(unprofiled);
                let costly = self.profile(item.attributes, taken, steps / items);
                if !costly.is_empty() {
                    return Err(costly);
                }
            }
        }
        Ok(by_filter)
    }

    /// The sessions that cost more than their share, going by one item that has `taken` so many steps, where recent ones
    /// took a `mean` of so many.
    fn profile(&self, attributes: AttributesRef<'_>, taken: usize, mean: usize) -> Vec<RecordId> {
        let mut charged = BTreeMap::<RecordId, usize>::new();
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
