//! The filters that are wanted from one tree link, reduced so that none of those sent covers another.
//!
//! The filters form a forest. Its roots are *standing*: they have been sent on the link. Every other
//! filter is *hidden* under one that covers it. Changes are ordered so that the link never lacks a
//! cover for a wanted filter: a wider one is sent before those that it replaces are withdrawn, and a
//! filter is withdrawn only after those that it hid have been sent.
//!
//! Each search for covers has a limit, so the work is linear in the number of filters. A search that gives up
//! leaves a covered filter on the link, which changes nothing that crosses it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use eddy_filter::{Filter, FilterIndex};
use eddy_protocol::FilterId;
use eddy_protocol::frame::Peer;
use foldhash::HashMap;

use crate::core::budget::Budget;

/// The limit on one search, beside a part that grows with the filter. It allows for 64 near misses.
const SEARCH_STEPS: usize = 16 << 10;
/// Among so few standing filters, the limit allows for a miss at every one.
const FEW: usize = 1024;
/// Adding a filter to the tables, or taking it out.
const TABLE_STEPS: usize = 500;
/// Indexing a filter of this size can take a millisecond.
const LARGE_FILTER_BYTES: usize = 2 << 10;
const PARSE_STEPS_PER_BYTE: usize = 40;

/// How many filters a wider one replaces at a time.
const REPLACED_AT_ONCE: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Change {
    Insert,
    Remove,
}

struct Node {
    filter: Filter,
    /// How many times it is wanted: by this broker's clients, and behind each other link.
    count: u32,
    hidden_under: Option<FilterId>,
}

#[derive(Default)]
pub struct CoveringSet {
    ids: HashMap<Filter, FilterId>,
    nodes: HashMap<FilterId, Node>,
    standing: FilterIndex<FilterId>,
    /// Each hidden filter, after the one that it hides under.
    hidden: BTreeSet<(FilterId, FilterId)>,
    /// Roots that are no longer wanted, and stay on the link until nothing hides under them.
    retiring: VecDeque<FilterId>,
    /// Standing filters that may cover more of the others.
    replacing: VecDeque<FilterId>,
    /// What is left to do after a change of the tree, and how many of those are insertions.
    queued: VecDeque<(Change, Filter)>,
    queued_insertions: usize,
    /// What reading the large filters among those has taken. It counts against the next slice, and so delays it.
    unpaid_steps: usize,
    last_id: u64,
    changes: Vec<Peer>,
    has_sent: bool,
}

impl CoveringSet {
    /// Leaves changes to be made in slices, since there may be very many.
    pub fn queue(&mut self, change: Change, filters: impl Iterator<Item = Filter>) {
        let before = self.queued.len();
        self.queued.extend(filters.map(|filter| (change, filter)));
        self.queued_insertions +=
            if change == Change::Insert { self.queued.len() - before } else { 0 };
    }

    /// Adds a wanted filter. One that takes long to index is left for a slice of its own.
    pub fn add(&mut self, filter: Filter) {
        match filter.text().len() > LARGE_FILTER_BYTES {
            true => {
                self.unpaid_steps += PARSE_STEPS_PER_BYTE * filter.text().len();
                self.queue(Change::Insert, std::iter::once(filter));
            }
            false => _ = self.insert(filter),
        }
    }

    /// Returns the steps that it took.
    fn insert(&mut self, filter: Filter) -> usize {
        if let Some(node) = self.ids.get(&filter).and_then(|id| self.nodes.get_mut(id)) {
            node.count += 1;
            return 0;
        }
        self.last_id += 1;
        let id = FilterId(self.last_id);
        self.ids.insert(filter.clone(), id);
        self.nodes.insert(id, Node { filter: filter.clone(), count: 1, hidden_under: None });
        self.place(id, filter)
    }

    pub fn remove(&mut self, filter: &Filter) {
        match self.queued_insertions {
            0 => self.remove_now(filter),
            // Its insertion may be among those.
            _ => self.queued.push_back((Change::Remove, filter.clone())),
        }
    }

    fn remove_now(&mut self, filter: &Filter) {
        let Some(&id) = self.ids.get(filter) else { return };
        let Some(node) = self.nodes.get_mut(&id) else { return };
        node.count -= 1;
        if node.count > 0 {
            return;
        }
        match node.hidden_under {
            Some(cover) => {
                self.hidden.remove(&(cover, id));
                while let Some(child) = self.take_child(id) {
                    self.hide(child, cover);
                }
            }
            None => {
                self.standing.remove(id);
                self.retiring.push_back(id);
            }
        }
        self.ids.remove(filter);
        self.nodes.remove(&id);
    }

    fn search_steps(&self, filter: &Filter) -> usize {
        SEARCH_STEPS * if self.standing.len() < FEW { 32 } else { 1 } + 16 * filter.cost()
    }

    /// Hides a filter under a standing one, or has it stand in place of those that it covers. Returns the
    /// steps that it took.
    fn place(&mut self, id: FilterId, filter: Filter) -> usize {
        let (limit, own_steps) = (self.search_steps(&filter), TABLE_STEPS + filter.text().len());
        let mut left = limit;
        if let Some(cover) = self.standing.find_covering_within(&filter, &mut left) {
            self.hide(id, cover);
            return own_steps + limit - left;
        }
        self.changes.push(Peer::AddFilter { id, filter: filter.text().into() });
        own_steps + limit - left + self.stand(id, filter)
    }

    /// Has a filter that is on the link replace some that it covers. Returns the steps that it took.
    fn stand(&mut self, id: FilterId, filter: Filter) -> usize {
        let limit = self.search_steps(&filter);
        let mut left = limit;
        let covered = self.standing.covered_within(&filter, REPLACED_AT_ONCE, &mut left);
        for &narrower in &covered {
            self.standing.remove(narrower);
            self.hide(narrower, id);
            self.changes.push(Peer::RemoveFilter(narrower));
        }
        self.standing.insert(id, filter);
        if covered.len() == REPLACED_AT_ONCE {
            self.replacing.push_back(id);
            return covered.len() * TABLE_STEPS;
        }
        limit - left + covered.len() * TABLE_STEPS
    }

    fn hide(&mut self, id: FilterId, cover: FilterId) {
        self.hidden.insert((cover, id));
        if let Some(node) = self.nodes.get_mut(&id) {
            node.hidden_under = Some(cover);
        }
    }

    fn take_child(&mut self, cover: FilterId) -> Option<FilterId> {
        let children = (cover, FilterId(0))..=(cover, FilterId(u64::MAX));
        self.hidden.extract_if(children, |_| true).next().map(|(_, child)| child)
    }

    /// Does one piece of the work that is left, and returns the steps that it took.
    fn work(&mut self) -> Option<usize> {
        if let Some((change, filter)) = self.queued.pop_front() {
            if change == Change::Remove {
                self.remove_now(&filter);
                return Some(TABLE_STEPS + filter.text().len());
            }
            self.queued_insertions -= 1;
            return Some(self.insert(filter).max(TABLE_STEPS / 10));
        }
        if let Some(id) = self.replacing.pop_front() {
            return Some(self.standing.remove(id).map_or(0, |filter| self.stand(id, filter)));
        }
        let retiring = *self.retiring.front()?;
        let Some(child) = self.take_child(retiring) else {
            self.retiring.pop_front();
            self.changes.push(Peer::RemoveFilter(retiring));
            return Some(TABLE_STEPS / 10);
        };
        let Some(node) = self.nodes.get_mut(&child) else { return Some(0) };
        node.hidden_under = None;
        let filter = node.filter.clone();
        Some(self.place(child, filter))
    }

    /// Does a slice of the work that is left, and returns the changes to send, in order.
    pub fn take_changes(&mut self, budget: &mut Budget) -> Vec<Peer> {
        budget.spend(std::mem::take(&mut self.unpaid_steps));
        while !budget.is_spent()
            && let Some(steps) = self.work()
        {
            budget.spend(steps);
        }
        // A link that has had nothing yet needs only what stands now, and not each step on the way.
        if !std::mem::replace(&mut self.has_sent, true) && self.retiring.is_empty() {
            let standing = self.standing.iter().map(|(id, filter)| (id, filter.text().into()));
            self.changes = BTreeMap::from_iter(standing)
                .into_iter()
                .map(|(id, filter)| Peer::AddFilter { id, filter })
                .collect();
        }
        std::mem::take(&mut self.changes)
    }

    /// Whether every wanted filter has a cover among the changes that have been made.
    pub fn is_complete(&self) -> bool {
        self.queued_insertions == 0
    }

    pub fn has_work(&self) -> bool {
        !(self.queued.is_empty() && self.replacing.is_empty() && self.retiring.is_empty())
    }

    /// How many filters are wanted, and how many stand on the link.
    pub fn counts(&self) -> (usize, usize) {
        (self.nodes.len(), self.standing.len() + self.retiring.len())
    }

    pub fn wanted(&self) -> impl Iterator<Item = &Filter> {
        self.ids.keys()
    }

    pub fn standing(&self) -> impl Iterator<Item = &Filter> {
        self.standing.iter().map(|(_, filter)| filter)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// Plays the changes to the far end of the link. After each one, whatever was wanted both
    /// before and after the step must still be covered there.
    #[test]
    fn the_link_always_covers_what_is_wanted_and_ends_up_minimal() {
        for seed in 0..200 {
            let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
            let (mut set, mut wanted) = (CoveringSet::default(), Vec::<Filter>::new());
            let mut far_end = BTreeMap::<FilterId, Filter>::new();
            for step in 0.. {
                let is_adding = step < 60 && (wanted.is_empty() || random.random_bool(0.6));
                let low = random.random_range(0..10);
                let high = random.random_range(low..10);
                let new = is_adding.then(|| eddy_filter::attr("n").between(low, high));
                match &new {
                    Some(filter) => _ = set.insert(filter.clone()),
                    None if wanted.is_empty() => break,
                    None => set.remove(&wanted.swap_remove(random.random_range(0..wanted.len()))),
                }
                for change in set.take_changes(&mut Budget::default()) {
                    match change {
                        Peer::AddFilter { id, filter } => {
                            far_end.insert(id, filter.parse().unwrap())
                        }
                        Peer::RemoveFilter(id) => Some(far_end.remove(&id).unwrap()),
                        other => panic!("{other:?}"),
                    };
                    let is_covered = |filter| far_end.values().any(|cover| cover.covers(filter));
                    assert!(wanted.iter().all(is_covered), "seed {seed}");
                }
                wanted.extend(new);
                let covers = |filter| far_end.values().filter(|cover| cover.covers(filter)).count();
                assert!(wanted.iter().all(|filter| covers(filter) > 0), "seed {seed}");
                assert!(far_end.values().all(|filter| covers(filter) == 1), "seed {seed}");
                assert!(far_end.values().all(|filter| wanted.contains(filter)), "seed {seed}");
            }
            assert_eq!((set.counts(), set.hidden.len()), ((0, 0), 0));
        }
    }
}
