//! `FilterIndex` against asking each filter in turn.

use std::collections::BTreeMap;

use eddy_filter::{Attributes, Filter, FilterIndex, attr};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::filter;
use crate::generate::{MANY_NAMES, NAMES, cases, expression, family, item, text_of, unwieldy};
use crate::oracle::{Expression, Item, encoded};

const LONG_WORD: &str = "Donaudampfschifffahrtselektrizitätengesellschaft";

/// An index, and beside it a plain map of the same filters.
#[derive(Default)]
struct IndexAndMap {
    index: FilterIndex<usize>,
    plain: BTreeMap<usize, Filter>,
}

impl IndexAndMap {
    fn set(&mut self, key: usize, filter: Option<Filter>) {
        if let Some(filter) = filter {
            self.index.insert(key, filter.clone());
            self.plain.insert(key, filter);
        } else {
            assert_eq!(self.index.remove(key), self.plain.remove(&key));
        }
        assert_eq!(self.index.get(key), self.plain.get(&key));
        assert_eq!(self.index.len(), self.plain.len());
    }

    fn keys_where(&self, test: impl Fn(&Filter) -> bool) -> Vec<usize> {
        self.plain.iter().filter(|(_, filter)| test(filter)).map(|(key, _)| *key).collect()
    }

    fn agree_on_item(&self, item: &Attributes) {
        let expected = self.keys_where(|filter| filter.matches(item));
        assert_eq!(matching(&self.index, item), expected, "{item:?} in {:?}", self.index);
        assert_eq!(self.index.any_matching(item.view()), !expected.is_empty());
    }

    fn agree_on_filter(&self, asked: &Filter) {
        let index = &self.index;
        let covering = self.keys_where(|filter| filter.covers(asked));
        let is_right = match index.find_covering(asked) {
            Some(key) => covering.contains(&key),
            None => covering.is_empty(),
        };
        assert!(is_right, "{covering:?} cover {asked} in {index:?}");

        let mut covered = index.covered_by(asked);
        covered.sort_unstable();
        assert_eq!(covered, self.keys_where(|filter| asked.covers(filter)), "{asked} in {index:?}");

        let mut overlapping = index.overlapping(asked);
        overlapping.sort_unstable();
        let expected = self.keys_where(|filter| filter.overlaps(asked));
        assert_eq!(index.any_overlapping(asked), !expected.is_empty(), "{asked} in {index:?}");
        assert_eq!(overlapping, expected, "{asked} in {index:?}");
        let is_odd = |filter: &Filter| filter.text().len() % 2 == 1;
        let odd = self.keys_where(|filter| filter.overlaps(asked) && is_odd(filter));
        assert_eq!(index.any_overlapping_where(asked, is_odd), !odd.is_empty());
    }
}

fn matching(index: &FilterIndex<usize>, item: &Attributes) -> Vec<usize> {
    let mut found = Vec::new();
    index.matching(item.view(), &mut found);
    found.sort_unstable();
    found
}

/// A key, and the member of a family to put under it, or none to remove it.
type Change = (usize, Option<Index>);

fn changes(keys: usize, most: usize) -> impl Strategy<Value = Vec<Change>> {
    vec((0..keys, proptest::option::weighted(0.7, any::<Index>())), 1..most)
}

fn agree_throughout(family: &[Expression], changes: &[Change], items: &[Item]) {
    let filters: Vec<_> = family.iter().map(Expression::parsed).collect();
    let items: Vec<_> = items.iter().map(encoded).collect();
    let mut twins = IndexAndMap::default();
    for (step, (key, member)) in changes.iter().enumerate() {
        twins.set(*key, member.map(|member| member.get(&filters).clone()));
        items.iter().for_each(|item| twins.agree_on_item(item));
        filters.iter().skip(step % 4).step_by(4).for_each(|asked| twins.agree_on_filter(asked));
    }
}

proptest! {
    #![proptest_config(cases(30))]

    /// With few filters, one that is missed is not hidden by another that also covers.
    #[test]
    fn a_small_index_agrees_with_a_scan(
        family in family(expression(NAMES, 2), 16),
        changes in changes(3, 200),
        items in vec(item(NAMES), 8),
    ) {
        agree_throughout(&family, &changes, &items);
    }

    #[test]
    fn a_crowded_index_agrees_with_a_scan(
        family in family(expression(NAMES, 2), 12),
        changes in changes(80, 150),
        items in vec(item(NAMES), 8),
    ) {
        agree_throughout(&family, &changes, &items);
    }

    #[test]
    fn an_index_of_unwieldy_filters_agrees_with_a_scan(
        family in family(prop_oneof![3 => unwieldy(), 1 => expression(MANY_NAMES, 1)], 4),
        changes in changes(4, 16),
        items in vec(item(MANY_NAMES), 24),
    ) {
        agree_throughout(&family, &changes, &items);
    }

    /// Enough patterns that the index looks for their substrings, some of which are too long to
    /// keep.
    #[test]
    fn many_patterns_agree_with_a_scan(
        patterns in vec(text_of(&["a", "b", "é", "%", "%", "_", LONG_WORD], 5), 400),
        texts in vec(text_of(&["a", "b", "é", LONG_WORD], 5), 40),
    ) {
        let mut twins = IndexAndMap::default();
        for (key, pattern) in patterns.iter().enumerate() {
            twins.set(key, Some(attr("a").like(&format!("%{pattern}"))));
        }
        for text in &texts {
            twins.agree_on_item(&Attributes::new().with("a", text));
            twins.agree_on_filter(&attr("a").ends_with(text));
        }
    }
}

#[test]
fn deep_trees_agree_with_a_scan_as_they_grow_and_shrink() {
    const FILTERS: usize = 5000;
    let random = &mut StdRng::seed_from_u64(1);
    let any_filter = |random: &mut StdRng| {
        let [a, b] = [(); 2].map(|()| random.random_range(0..1000));
        filter(&match random.random_range(0..5) {
            0 => format!("a BETWEEN {a} AND {} AND b BETWEEN {b} AND {}", a + b % 50, b + a % 50),
            1 => format!("a IN ({a}, {b}) AND b > {b}"),
            2 => format!("{a} IN tags AND {b} IN tags"),
            3 => format!("path LIKE '%{a}' OR path LIKE '%/{b}/%'"),
            _ => format!("path LIKE 'a long shared prefix/{a}%'"),
        })
    };
    let mut twins = IndexAndMap::default();
    let mut keys: Vec<_> = (0..FILTERS).collect();
    for is_growing in [true, false] {
        keys.shuffle(random);
        for (step, key) in keys.iter().enumerate() {
            twins.set(*key, is_growing.then(|| any_filter(random)));
            if step % 50 == 0 {
                let [a, b] = [(); 2].map(|()| random.random_range(0..1000));
                let tags: Vec<_> = (0..1000).skip(a % 20).step_by(20).collect();
                let item = Attributes::new().with("a", a as i64).with("b", b as i64);
                let path = format!("a long shared prefix/{a}/{b}");
                twins.agree_on_item(&item.with("tags", tags).with("path", path));
                twins.agree_on_filter(&any_filter(random));
            }
        }
    }
    assert!(twins.index.is_empty());
}

/// Most boxes here overlap, so whole branches match an item. Some sides are open, and some end between large integers.
#[test]
fn wide_ranges_of_two_numbers_agree_with_a_scan() {
    const LARGE: i64 = 1 << 60;
    let (mut random, mut twins) = (StdRng::seed_from_u64(1), IndexAndMap::default());
    for step in 0..6000 {
        let (a, b) = (random.random_range(0..40), LARGE + random.random_range(0..40));
        let text = match step % 3 {
            0 => format!("a BETWEEN {a} AND {} AND b > {b}", a + 60),
            1 => format!("a BETWEEN {a}.5 AND 90 AND b <= {}", b + 60),
            _ => format!("a > {a} AND a < 80 AND b BETWEEN {b} AND {}", b + 50),
        };
        twins.set(random.random_range(0..2000), (step % 5 > 0).then(|| filter(&text)));
        if step % 50 == 0 {
            let (a, b) = (random.random_range(-5..105), LARGE + random.random_range(-5..105));
            twins.agree_on_item(&Attributes::new().with("a", a).with("b", b));
        }
    }
}

#[test]
fn a_filter_that_matches_in_several_ways_is_found_once() {
    let index = FilterIndex::from_iter([(1, filter("a = 1 OR b = 1 OR 1 IN tags"))]);
    let item = Attributes::new().with("a", 1).with("b", 1).with("tags", [1, 1]);
    assert_eq!(matching(&index, &item), [1]);
}

#[test]
fn matching_keeps_what_was_found_before() {
    let index = FilterIndex::from_iter([(1, Filter::everything())]);
    let mut found = vec![7];
    index.matching(Attributes::new().view(), &mut found);
    assert_eq!(found, [7, 1]);
}

#[test]
fn matching_a_small_item_allocates_nothing() {
    let texts = (0..1000).map(|id| format!("a = {id} OR ({id} IN tags AND b LIKE '%x_z%')"));
    let index: FilterIndex<_> = texts.map(|text| filter(&text)).enumerate().collect();
    let item = Attributes::new().with("a", 1).with("b", "wxyz").with("tags", [2, 3]);
    let mut found = Vec::with_capacity(3);
    let heap = allocation_counter::measure(|| index.matching(item.view(), &mut found));
    assert_eq!((found, heap.count_total), (vec![1, 2, 3], 0));
}
