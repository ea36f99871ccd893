//! The filters that are wanted from one tree link, reduced so that none of those sent covers another.
//!
//! The filters form a forest. Its roots are *standing*: they have been sent on the link. Every other
//! filter is *hidden* under one that covers it. Changes are ordered so that the link never lacks a
//! cover for a wanted filter: a wider one is sent before those that it replaces are withdrawn, and a
//! filter is withdrawn only after those that it hid have been sent.

use std::collections::{BTreeSet, VecDeque};

use eddy_filter::{Filter, FilterIndex};
use eddy_protocol::FilterId;
use eddy_protocol::frame::Peer;
use foldhash::HashMap;

/// Filters uncovered in one slice of background work: a millisecond or two of work.
const UNCOVERED_PER_SLICE: usize = 256;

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
    last_id: u64,
    changes: Vec<Peer>,
}

impl CoveringSet {
    pub fn insert(&mut self, filter: Filter) {
        if let Some(node) = self.ids.get(&filter).and_then(|id| self.nodes.get_mut(id)) {
            node.count += 1;
            return;
        }
        self.last_id += 1;
        let id = FilterId(self.last_id);
        self.ids.insert(filter.clone(), id);
        self.nodes.insert(id, Node { filter: filter.clone(), count: 1, hidden_under: None });
        self.place(id, filter);
    }

    pub fn remove(&mut self, filter: &Filter) {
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

    /// Hides a filter under a standing one, or has it stand in place of those that it covers.
    fn place(&mut self, id: FilterId, filter: Filter) {
        if let Some(cover) = self.standing.find_covering(&filter) {
            return self.hide(id, cover);
        }
        self.changes.push(Peer::AddFilter { id, filter: filter.text().into() });
        for narrower in self.standing.covered_by(&filter) {
            self.standing.remove(narrower);
            self.hide(narrower, id);
            self.changes.push(Peer::RemoveFilter(narrower));
        }
        self.standing.insert(id, filter);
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

    /// Uncovers a slice of what retiring filters hide, and returns the changes to send, in order.
    pub fn take_changes(&mut self) -> Vec<Peer> {
        let mut uncovered = 0;
        while uncovered < UNCOVERED_PER_SLICE
            && let Some(&retiring) = self.retiring.front()
        {
            let Some(child) = self.take_child(retiring) else {
                self.retiring.pop_front();
                self.changes.push(Peer::RemoveFilter(retiring));
                continue;
            };
            if let Some(node) = self.nodes.get_mut(&child) {
                node.hidden_under = None;
                let filter = node.filter.clone();
                self.place(child, filter);
            }
            uncovered += 1;
        }
        std::mem::take(&mut self.changes)
    }

    pub fn is_uncovering(&self) -> bool {
        !self.retiring.is_empty()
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

impl FromIterator<Filter> for CoveringSet {
    /// Sends only what is left standing at the end, not each step on the way.
    fn from_iter<I: IntoIterator<Item = Filter>>(filters: I) -> Self {
        let mut set = Self::default();
        filters.into_iter().for_each(|filter| set.insert(filter));
        set.changes.retain(|change| {
            matches!(change, Peer::AddFilter { id, .. } if set.standing.get(*id).is_some())
        });
        set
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
                    Some(filter) => set.insert(filter.clone()),
                    None if wanted.is_empty() => break,
                    None => set.remove(&wanted.swap_remove(random.random_range(0..wanted.len()))),
                }
                for change in set.take_changes() {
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
