//! Neighbourhood caching (Gagliardi, 3.1): of a broker and its neighbours, only the one that an answer passes
//! most often caches it, and the others redirect requests there.
//!
//! The paper's queries name an item. Here a first request's filter stands for that name. The responses to
//! other requests are cached as by SEL.

use std::collections::{BTreeMap, BTreeSet};

use eddy_protocol::frame::{CacheSignal, Popularity};
use eddy_protocol::{FilterDigest, ItemId, Moment, Selection};
use rand::RngExt;

use super::{Admission, Passing};
use crate::core::context::Context;
use crate::core::ids::ConnectionId;
use crate::core::overlay::Overlay;
use crate::settings::Preference;

/// The most requests in a table. At the limit all counts are halved, and the requests that reach zero go, unless
/// their answers are cached. At most half as many answers are cached, so some requests can always go.
const MOST_REQUESTS: usize = 16 << 10;

/// Small enough not to hold up a thin link.
const CHANGES_PER_SIGNAL: usize = 128;

type Table = BTreeMap<FilterDigest, Popularity>;

#[derive(Default)]
pub struct Neighbourhood {
    own: Table,
    highest_count: u32,
    /// The cached answer to each request, and the reverse.
    answers: BTreeMap<FilterDigest, ItemId>,
    requests: BTreeSet<(ItemId, FilterDigest)>,
    /// Each neighbour's table, as it has signalled it.
    neighbours: BTreeMap<ConnectionId, Table>,
    /// The entries of `own` that neighbours have yet to hear of.
    changed: BTreeSet<FilterDigest>,
    /// When they are next told. `None` is at once.
    next_signal: Option<Moment>,
    outgoing: Vec<(ConnectionId, CacheSignal)>,
}

impl Neighbourhood {
    /// Counts an answer that passes, and returns the count.
    fn count(&mut self, request: FilterDigest) -> u32 {
        while self.own.len() >= MOST_REQUESTS && !self.own.contains_key(&request) {
            self.changed.extend(self.own.keys());
            self.own.values_mut().for_each(|entry| entry.count /= 2);
            self.own.retain(|_, entry| *entry != Popularity::default());
            (self.highest_count, self.next_signal) = (self.highest_count / 2, None);
        }
        let entry = self.own.entry(request).or_default();
        entry.count = entry.count.saturating_add(1);
        self.highest_count = self.highest_count.max(entry.count);
        self.changed.insert(request);
        entry.count
    }

    /// What the neighbours have said of a request.
    fn nearby(&self, request: FilterDigest) -> impl Iterator<Item = (ConnectionId, Popularity)> {
        self.neighbours.iter().filter_map(move |(&link, table)| Some((link, *table.get(&request)?)))
    }

    fn holders(&self, request: FilterDigest) -> impl Iterator<Item = ConnectionId> {
        self.nearby(request).filter(|(_, entry)| entry.is_cached).map(|(link, _)| link)
    }

    /// A tie is enough to cache an answer that no neighbour has, and not to take it over from one.
    fn is_best_place(&self, request: FilterDigest, count: u32) -> bool {
        let best_nearby = self.nearby(request).map(|(_, entry)| entry.count).max().unwrap_or(0);
        count > best_nearby || count == best_nearby && self.holders(request).next().is_none()
    }

    /// The chance that an answer is cached. The paper prefers popular or unpopular items, and gives no formula.
    fn chance(&self, count: u32, preference: Preference) -> f64 {
        let (count, highest) = (f64::from(count), f64::from(self.highest_count));
        match preference {
            Preference::All => 1.0,
            Preference::Popular => count / highest,
            Preference::Unpopular => (highest + 1.0 - count) / highest,
        }
    }

    /// Records which item is cached for a request, and has the neighbours told at once. Returns the one before.
    fn set_answer(&mut self, request: FilterDigest, item: Option<ItemId>) -> Option<ItemId> {
        let before = self.answers.remove(&request);
        before.map(|id| self.requests.remove(&(id, request)));
        self.answers.extend(item.map(|id| (request, id)));
        self.requests.extend(item.map(|id| (id, request)));
        self.own.entry(request).and_modify(|entry| entry.is_cached = item.is_some());
        self.changed.insert(request);
        self.next_signal = None;
        before
    }

    fn requests_for(&self, id: ItemId) -> Vec<FilterDigest> {
        let own = self.requests.range((id, FilterDigest(0))..=(id, FilterDigest(u64::MAX)));
        own.map(|&(_, request)| request).collect()
    }

    fn signal(&mut self, link: ConnectionId, changes: &[(FilterDigest, Popularity)]) {
        let signals =
            changes.chunks(CHANGES_PER_SIGNAL).map(|some| CacheSignal::Changes(some.into()));
        self.outgoing.extend(signals.map(|signal| (link, signal)));
    }
}

impl Admission for Neighbourhood {
    fn select_responses(
        &mut self,
        passing: Passing<'_>,
        context: &mut Context,
        _: &mut Overlay,
    ) -> Selection {
        let Some((filter, item)) = passing.first.zip(passing.items.first()) else {
            return passing.all_if(passing.is_local);
        };
        let (request, settings) = (FilterDigest::of(filter), &context.settings.cache);
        let count = self.count(request);
        let is_cached = context.now.moment >= context.started + settings.warmup
            && !passing.notes.is_cached
            && self.answers.len() < MOST_REQUESTS / 2
            && self.is_best_place(request, count)
            && context.random.random_bool(self.chance(count, settings.preference));
        if is_cached {
            passing.notes.is_cached = true;
            let custody = self.holders(request).map(|link| (link, CacheSignal::Custody(request)));
            self.outgoing.extend(Vec::from_iter(custody));
            self.set_answer(request, Some(item.id));
        }
        passing.all_if(is_cached)
    }

    fn redirect(&self, filter: &str) -> Option<ConnectionId> {
        self.holders(FilterDigest::of(filter)).next()
    }

    fn follows_items(&self) -> bool {
        true
    }

    fn note_gone(&mut self, id: ItemId) {
        self.requests_for(id).into_iter().for_each(|request| _ = self.set_answer(request, None));
    }

    fn note_link(&mut self, link: ConnectionId, is_up: bool) {
        if is_up {
            self.neighbours.insert(link, Table::new());
            self.signal(link, &Vec::from_iter(self.own.clone()));
        } else {
            self.neighbours.remove(&link);
        }
    }

    fn receive_signal(&mut self, from: ConnectionId, signal: CacheSignal) -> Option<ItemId> {
        match signal {
            CacheSignal::Changes(changes) => {
                let table = self.neighbours.get_mut(&from)?;
                for (request, entry) in changes {
                    table.remove(&request);
                    // An addition can come before the removal that made room for it, so twice the limit is allowed.
                    if entry != Popularity::default() && table.len() < 2 * MOST_REQUESTS {
                        table.insert(request, entry);
                    }
                }
                None
            }
            // The item stays if it also answers another request.
            CacheSignal::Custody(request) => {
                self.set_answer(request, None).filter(|&id| self.requests_for(id).is_empty())
            }
        }
    }

    fn take_signals(&mut self, context: &Context) -> Vec<(ConnectionId, CacheSignal)> {
        if Some(context.now.moment) >= self.next_signal {
            self.next_signal = Some(context.now.moment + context.settings.routing.interval);
            let entry = |request| (request, self.own.get(&request).copied().unwrap_or_default());
            let changes = Vec::from_iter(std::mem::take(&mut self.changed).into_iter().map(entry));
            for link in Vec::from_iter(self.neighbours.keys().copied()) {
                self.signal(link, &changes);
            }
        }
        std::mem::take(&mut self.outgoing)
    }
}
