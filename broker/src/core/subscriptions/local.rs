//! The subscriptions of this broker's own clients, and which index matches each session: the shared one, one
//! of its own, or none while another record stands in for it.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use eddy_filter::{AttributesRef, Filter};
use eddy_protocol::{Batch, FilterId, Limits, Moment, RecordId, SubscriptionId};
use foldhash::HashMap;

use super::isolated::{Isolated, Matched, Progress, worst_steps};
use super::prematch::{ConcurrentIndex, Matcher, Prematched};
use super::shared::Matches;
use crate::core::budget::{Budget, SHARE_STEPS, SLICE_STEPS};
use crate::core::ids::Subscriber;

/// A session is isolated once its filters could take this much for one item, whatever they do take. So
/// isolating one never has to move more than some thousands.
const MOST_SHARED_STEPS: usize = 100_000;

struct Subscription {
    filter: FilterId,
    /// It is owed the items that are accepted from this time on, once it has been confirmed.
    since: Option<Moment>,
}

/// One session's subscriptions.
#[derive(Default)]
struct Own {
    all: BTreeMap<SubscriptionId, Subscription>,
    text_bytes: usize,
    worst_steps: usize,
    /// Whether it stands in for a cohort of detached sessions, and so is no client's.
    is_stand_in: bool,
}

#[derive(Default)]
pub struct LocalSubscriptions {
    by_session: BTreeMap<RecordId, Own>,
    count: usize,
    /// Each distinct filter, and how many subscriptions have it.
    filters: BTreeMap<FilterId, (Filter, usize)>,
    ids: HashMap<Filter, FilterId>,
    last_id: u64,
    shared: ConcurrentIndex,
    isolated: BTreeMap<RecordId, Isolated>,
    /// What is yet to be released of isolated sessions that have ended.
    retired: VecDeque<(Isolated, Own)>,
}

impl LocalSubscriptions {
    pub fn len(&self) -> usize {
        self.count
    }

    fn all_of(&self, session: RecordId) -> impl Iterator<Item = (&SubscriptionId, &Subscription)> {
        self.by_session.get(&session).into_iter().flat_map(|own| &own.all)
    }

    pub fn count_of(&self, session: RecordId) -> usize {
        self.by_session.get(&session).map_or(0, |own| own.all.len())
    }

    /// The size of all a session's filters.
    pub fn text_bytes_of(&self, session: RecordId) -> usize {
        self.by_session.get(&session).map_or(0, |own| own.text_bytes)
    }

    pub fn ids_of(&self, session: RecordId) -> Vec<SubscriptionId> {
        self.all_of(session).map(|(&id, _)| id).collect()
    }

    /// A session's subscriptions, each with its filter and the time from which it is owed items.
    pub fn of(
        &self,
        session: RecordId,
    ) -> impl Iterator<Item = (SubscriptionId, &Filter, Option<Moment>)> {
        self.all_of(session).map(|(&id, held)| (id, &self.filters[&held.filter].0, held.since))
    }

    /// The earliest time from which one of a session's subscriptions is owed items.
    pub fn earliest(&self, session: RecordId) -> Option<Moment> {
        self.all_of(session).filter_map(|(_, held)| held.since).min()
    }

    /// Those of a session's subscriptions that are owed an item which was accepted at `time`.
    pub fn made_by(&self, session: RecordId, time: Moment) -> Vec<SubscriptionId> {
        self.all_of(session)
            .filter(|(_, held)| held.since.is_some_and(|since| since <= time))
            .map(|(&id, _)| id)
            .collect()
    }

    /// The time from which a subscription is owed items, once it is confirmed.
    pub fn owed_since(&self, (session, id): Subscriber) -> Option<Moment> {
        self.by_session.get(&session)?.all.get(&id)?.since
    }

    fn is_owed(&self, subscriber: Subscriber, time: Moment) -> bool {
        self.owed_since(subscriber).is_some_and(|since| since <= time)
    }

    /// Whether a client, here or away, may want an item. Stores do not count.
    pub fn has_client_for(&self, attributes: AttributesRef<'_>) -> bool {
        let mut steps = SLICE_STEPS;
        self.shared.read().has_client_for(attributes)
            || self.isolated.values().any(|one| one.may_want(attributes, &mut steps))
    }

    pub(super) fn set_keeps_items(&mut self, session: RecordId, keeps_items: bool) {
        self.shared.write().set_keeps_items(session, keeps_items);
    }

    pub(super) fn confirm(&mut self, (session, id): Subscriber, since: Moment) {
        if let Some(held) = self.by_session.get_mut(&session).and_then(|own| own.all.get_mut(&id)) {
            held.since = Some(held.since.map_or(since, |known| known.min(since)));
        }
    }

    pub fn contains(&self, (session, id): Subscriber) -> bool {
        self.by_session.get(&session).is_some_and(|own| own.all.contains_key(&id))
    }

    pub fn filters(&self) -> impl Iterator<Item = &Filter> {
        self.filters.values().map(|(filter, _)| filter)
    }

    /// Adds a subscriber that is not here yet. Returns the filter if nobody else here has it.
    pub(super) fn insert(
        &mut self,
        subscriber @ (session, number): Subscriber,
        filter: Filter,
    ) -> Option<Filter> {
        let id = *self.ids.entry(filter.clone()).or_insert_with(|| {
            self.last_id += 1;
            FilterId(self.last_id)
        });
        let (filter, users) = self.filters.entry(id).or_insert((filter, 0));
        *users += 1;
        let (filter, is_new, own) =
            (filter.clone(), *users == 1, self.by_session.entry(session).or_default());
        own.text_bytes += filter.text().len();
        own.worst_steps += worst_steps(&filter);
        self.count += usize::from(!own.is_stand_in);
        let is_costly = own.worst_steps > MOST_SHARED_STEPS || filter.cost() > SHARE_STEPS;
        if is_costly && !self.shared.read().keeps_items(session) {
            self.isolate(session);
        }
        match self.isolated.get_mut(&session) {
            Some(isolated) => isolated.insert(number, filter.clone()),
            None => self.shared.write().insert(subscriber, id, &filter),
        }
        self.by_session
            .entry(session)
            .or_default()
            .all
            .insert(number, Subscription { filter: id, since: None });
        is_new.then_some(filter)
    }

    /// Removes a subscriber. Returns the filter if nobody else here has it.
    pub(super) fn remove(&mut self, subscriber @ (session, number): Subscriber) -> Option<Filter> {
        let own = self.by_session.get_mut(&session)?;
        let id = own.all.remove(&number)?.filter;
        let (filter, _) = &self.filters[&id];
        own.text_bytes -= filter.text().len();
        own.worst_steps -= worst_steps(filter);
        self.count -= usize::from(!own.is_stand_in);
        if own.all.is_empty() {
            self.by_session.remove(&session);
            self.isolated.remove(&session);
        }
        self.isolated.entry(session).and_modify(|isolated| isolated.remove(number));
        self.shared.write().remove(subscriber, id);
        self.release(id)
    }

    fn release(&mut self, id: FilterId) -> Option<Filter> {
        let (_, users) = self.filters.get_mut(&id)?;
        *users -= 1;
        let (filter, _) = (*users == 0).then(|| self.filters.remove(&id))??;
        self.ids.remove(&filter);
        Some(filter)
    }

    /// Whether any session in the shared index may want an item.
    pub fn wants(&self, attributes: AttributesRef<'_>) -> bool {
        self.shared.read().may_want(attributes)
    }

    /// Who wants which items, of all the sessions in the shared index or of some. Sessions may be isolated
    /// on the way, and are then left out.
    pub fn match_batch(&mut self, items: &Batch, among: Option<&BTreeSet<RecordId>>) -> Matches {
        loop {
            match self.shared.match_batch(items, among) {
                Ok(matches) => return matches,
                Err(costly) => costly.into_iter().for_each(|session| self.isolate(session)),
            }
        }
    }

    /// For a client with these limits, or else for a peer.
    pub fn matcher(&self, limits: Option<Limits>) -> Matcher {
        self.shared.matcher(limits)
    }

    pub fn is_prematched(&self, items: &Batch) -> bool {
        self.shared.has_offer_for(items)
    }

    /// Keeps a matcher's result, for when its batch is routed.
    pub fn offer_matches(&mut self, result: Box<Prematched>) {
        self.shared.offer(result);
    }

    pub fn drop_offered_matches(&mut self) {
        self.shared.drop_offers();
    }

    /// As [`match_batch`](Self::match_batch), for past items. `time` says, for each session, when they count as accepted. A
    /// subscription that was made after that is not owed them.
    pub fn match_past(
        &mut self,
        items: &Batch,
        among: &BTreeSet<RecordId>,
        time: impl Fn(RecordId) -> Moment,
    ) -> Matches {
        let mut matches = self.match_batch(items, Some(among));
        matches.sessions.retain(|&session, targets| {
            let time = time(session);
            targets.retain(|target| self.is_owed((session, target.subscription), time));
            !targets.is_empty()
        });
        matches
    }
}

/// Isolated sessions.
impl LocalSubscriptions {
    fn isolate(&mut self, session: RecordId) {
        if !self.is_isolated(session) {
            let mut isolated = Isolated::new();
            self.of(session).for_each(|(id, filter, _)| isolated.insert(id, filter.clone()));
            self.leave_shared_index(session);
            self.isolated.insert(session, isolated);
        }
    }

    pub fn is_isolated(&self, session: RecordId) -> bool {
        self.isolated.contains_key(&session)
    }

    pub fn isolated(&self) -> Vec<RecordId> {
        self.isolated.keys().copied().collect()
    }

    pub fn costly_count(&self, now: Moment) -> usize {
        self.isolated.values().filter(|one| one.is_costly(now)).count()
    }

    /// As [`Isolated::match_at_once`]. Past items have the time at which they count as `accepted`.
    pub fn match_at_once(
        &mut self,
        session: RecordId,
        items: &Batch,
        accepted: Option<Moment>,
        (most_steps, now): (usize, Moment),
    ) -> Option<Matched> {
        let mut matched = self.isolated.get_mut(&session)?.match_at_once(items, most_steps, now)?;
        matched.targets.retain(|one| {
            accepted.is_none_or(|time| self.is_owed((session, one.subscription), time))
        });
        Some(matched)
    }

    /// As [`Isolated::match_some`]. A session that is no longer isolated has ended all the subscriptions
    /// that could be owed these items.
    pub fn match_some(
        &self,
        session: RecordId,
        (items, progress): (&Batch, &mut Progress),
        accepted: Moment,
        most_steps: usize,
    ) -> Matched {
        let Some(isolated) = self.isolated.get(&session) else {
            return Matched { count: items.len(), ..Matched::default() };
        };
        let mut matched = isolated.match_some(items, progress, most_steps);
        matched.targets.retain(|one| self.is_owed((session, one.subscription), accepted));
        matched
    }

    /// Ends an isolated session's subscriptions, and leaves its filters to be released in slices.
    pub(super) fn retire_if_isolated(&mut self, session: RecordId) -> bool {
        let Some(isolated) = self.isolated.remove(&session) else { return false };
        let own = self.by_session.remove(&session).unwrap_or_default();
        self.count -= if own.is_stand_in { 0 } else { own.all.len() };
        self.retired.push_back((isolated, own));
        true
    }

    pub(super) fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    /// Releases a slice of the retired filters, and returns those that nobody here has any more.
    pub(super) fn release_retired(&mut self, budget: &mut Budget) -> Vec<Filter> {
        const RELEASE_STEPS: usize = 500;
        let mut gone = Vec::new();
        while !budget.is_spent()
            && let Some((isolated, own)) = self.retired.front_mut()
        {
            if let Some(steps) = isolated.drop_shard() {
                budget.spend(steps);
            } else if let Some((_, Subscription { filter, .. })) = own.all.pop_first() {
                let filter = self.release(filter);
                budget.spend(
                    RELEASE_STEPS + filter.as_ref().map_or(0, |filter| 2 * filter.text().len()),
                );
                gone.extend(filter);
            } else {
                self.retired.pop_front();
            }
        }
        gone
    }
}

/// Cohorts of detached sessions.
impl LocalSubscriptions {
    /// A session's distinct filters, if another record could stand in for it: each is confirmed, and
    /// somebody else has it too.
    pub fn shared_filters(&self, session: RecordId) -> Option<Vec<FilterId>> {
        let shared = self.all_of(session).map(|(_, held)| {
            held.since.filter(|_| self.filters[&held.filter].1 > 1).map(|_| held.filter)
        });
        let ids: BTreeSet<_> =
            shared.take_while(|_| !self.is_isolated(session)).collect::<Option<_>>()?;
        (!ids.is_empty()).then(|| ids.into_iter().collect())
    }

    /// Has a record be matched in a session's place. It gets the same filters if it is new, and is owed items
    /// from the earliest time that any of its sessions is.
    pub fn stand_in(&mut self, stand_in: RecordId, session: RecordId) {
        if let Entry::Vacant(new) = self.by_session.entry(stand_in) {
            new.insert(Own { is_stand_in: true, ..Own::default() });
            for (id, filter) in
                Vec::from_iter(self.of(session).map(|(id, filter, _)| (id, filter.clone())))
            {
                self.insert((stand_in, id), filter);
            }
        }
        let since = self.earliest(session).unwrap_or(Moment::NEVER);
        self.ids_of(stand_in).into_iter().for_each(|id| self.confirm((stand_in, id), since));
        self.leave_shared_index(session);
    }

    fn leave_shared_index(&mut self, session: RecordId) {
        for (&id, held) in self.by_session.get(&session).into_iter().flat_map(|own| &own.all) {
            self.shared.write().remove((session, id), held.filter);
        }
    }
}
