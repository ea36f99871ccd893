//! An index of filters, which finds those that match an item or relate to another filter.
//!
//! A filter is a list of *cases*, each an `AND` of terms. Each case becomes one or more boxes, with
//! a range of values along each axis ([`shape`]). Boxes along the same axes share a [`tree`], and
//! the trees form a [`forest`]. [`matching`] and [`relations`] are the searches over it. Attribute
//! names are numbered ([`names`]), and [`parts`] looks inside lists and strings.

mod forest;
mod matching;
mod names;
mod parts;
mod relations;
mod shape;
mod steps;
mod tree;

use std::collections::BTreeSet;
use std::fmt;
use std::hash::Hash;

use foldhash::HashMap;
use slab::Slab;

use self::forest::Forest;
use self::shape::Layout;
use self::tree::Posting;
use crate::Filter;
use crate::condition::Condition;

/// Filters under keys, searched without a scan.
///
/// The same sequence of calls always gives the same results in the same order.
///
/// ```
/// use eddy_filter::{Attributes, Filter, FilterIndex};
///
/// let mut index = FilterIndex::new();
/// index.insert("strong", Filter::parse("mag >= 4.5")?);
/// index.insert("local", Filter::parse("net IN ('ci', 'nc')")?);
///
/// let mut found = Vec::new();
/// index.matching(Attributes::new().with("mag", 5).with("net", "us").view(), &mut found);
/// assert_eq!(found, ["strong"]);
/// assert_eq!(index.find_covering(&Filter::parse("net = 'ci' AND depth < 5")?), Some("local"));
/// # Ok::<(), eddy_filter::ParseError>(())
/// ```
pub struct FilterIndex<K> {
    filters: Slab<(K, Filter)>,
    /// Each key's place in `filters`. Only looked up, so no order depends on its seed.
    slots: HashMap<K, u32>,
    /// How many cases the filters have in all.
    cases: usize,
    forest: Forest,
    /// The slots of filters that have no case, and so no row: nothing matches them.
    impossible: BTreeSet<u32>,
}

impl<K: Copy + Eq + Hash> FilterIndex<K> {
    /// An empty index, which holds no memory.
    pub fn new() -> Self {
        Self::default()
    }

    /// Inserts `filter` under `key`, in place of the key's earlier filter if it has one.
    pub fn insert(&mut self, key: K, filter: Filter) {
        self.remove(key);
        let slot = u32::try_from(self.filters.vacant_key()).expect("fewer than 2^32 filters");
        if filter.cases().is_empty() {
            self.impossible.insert(slot);
        }
        layouts(&filter, slot).for_each(|(layout, posting)| self.forest.insert(&layout, posting));
        self.cases += filter.cases().len();
        self.filters.insert((key, filter));
        self.slots.insert(key, slot);
    }

    /// Removes and returns the key's filter. Removing the last one gives back all memory.
    pub fn remove(&mut self, key: K) -> Option<Filter> {
        let slot = self.slots.remove(&key)?;
        let (_, filter) = self.filters.remove(slot as usize);
        if self.is_empty() {
            *self = Self::new();
            return Some(filter);
        }
        self.cases -= filter.cases().len();
        self.impossible.remove(&slot);
        layouts(&filter, slot).for_each(|(layout, posting)| self.forest.remove(&layout, posting));
        Some(filter)
    }

    /// The key's filter.
    pub fn get(&self, key: K) -> Option<&Filter> {
        self.slots.get(&key).map(|slot| self.filter_in(*slot))
    }

    /// How many filters there are.
    pub fn len(&self) -> usize {
        self.filters.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.filters.is_empty()
    }

    /// Each key and its filter.
    pub fn iter(&self) -> impl Iterator<Item = (K, &Filter)> {
        self.filters.iter().map(|(_, (key, filter))| (*key, filter))
    }

    #[inline]
    fn key_in(&self, slot: u32) -> K {
        self.filters[slot as usize].0
    }

    fn filter_in(&self, slot: u32) -> &Filter {
        &self.filters[slot as usize].1
    }

    fn case_of(&self, posting: Posting) -> &Condition {
        &self.filter_in(posting.slot).cases()[posting.case as usize]
    }
}

/// A filter's cases as the index holds them. Removal works them out again, so none is stored.
fn layouts(filter: &Filter, slot: u32) -> impl Iterator<Item = (Layout, Posting)> {
    let cases = filter.cases();
    let layouts = cases.iter().map(|case| Layout::of(case, cases.len() == 1));
    layouts.zip((0..).map(move |case| Posting { slot, case }))
}

impl<K> Default for FilterIndex<K> {
    fn default() -> Self {
        Self {
            filters: Slab::new(),
            slots: HashMap::default(),
            cases: 0,
            forest: Forest::default(),
            impossible: BTreeSet::new(),
        }
    }
}

impl<K: Copy + Eq + Hash> FromIterator<(K, Filter)> for FilterIndex<K> {
    fn from_iter<I: IntoIterator<Item = (K, Filter)>>(filters: I) -> Self {
        let mut index = Self::new();
        filters.into_iter().for_each(|(key, filter)| index.insert(key, filter));
        index
    }
}

impl<K: fmt::Debug> fmt::Debug for FilterIndex<K> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries = self.filters.iter().map(|(_, (key, filter))| (key, filter.text()));
        formatter.debug_map().entries(entries).finish()
    }
}
