//! A bounded summary of some items' attributes, which says whether a filter may match any of them.
//!
//! For each attribute it lists intervals of values, and none of those covers another. An interval is one
//! value at first. To fit its bound, a summary joins intervals that are next to each other. So it may promise
//! a match that does not exist, and never denies one that does.

use std::collections::BTreeMap;

use eddy_filter::{AttributesRef, Filter, sort_keys};
use serde::{Deserialize, Serialize};

/// A hash of an attribute's name, which is how each of its sort keys starts.
type Column = [u8; 4];

/// Longer keys are cut to this length.
const LONGEST_KEY_BYTES: usize = 64;

/// The values from `first` up to, and with, `last`, as sort keys.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Interval {
    first: Vec<u8>,
    /// An interval of one value has none.
    last: Option<Vec<u8>>,
    /// How many links away the nearest item with such a value is.
    hops: u8,
}

impl Interval {
    fn all_values(hops: u8) -> Self {
        Self { first: Vec::new(), last: Some(vec![u8::MAX]), hops }
    }

    fn last(&self) -> &[u8] {
        self.last.as_deref().unwrap_or(&self.first)
    }

    /// Grows to cover an interval that starts no earlier.
    fn join(&mut self, later: &Self) {
        if later.last() > self.last() {
            self.last = Some(later.last().into());
        }
        self.hops = self.hops.min(later.hops);
    }

    fn bytes(&self) -> usize {
        3 + self.first.len() + self.last.as_ref().map_or(0, |last| 1 + last.len())
    }
}

/// This is plumbing between Eddy's own crates, and may change in any release.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    /// Whether it stands for any items at all. An item need have no attribute.
    has_items: bool,
    /// Whether any filter may match. It then has no columns.
    is_unknown: bool,
    /// Each column's intervals are in ascending order, and do not overlap.
    columns: BTreeMap<Column, Vec<Interval>>,
}

impl Summary {
    /// The summary of items of which nothing is known.
    pub fn unknown() -> Self {
        Self { has_items: true, is_unknown: true, columns: BTreeMap::new() }
    }

    /// The summary of some items that are at no distance.
    pub fn of<'a>(items: impl IntoIterator<Item = AttributesRef<'a>>) -> Self {
        let mut summary = Self::default();
        for attributes in items {
            summary.has_items = true;
            sort_keys::each(attributes, |key| {
                let (column, value) = split(key);
                let (column, first) = (summary.columns.entry(column).or_default(), shorten(value));
                if column.last().is_none_or(|last| last.first != first) {
                    column.push(Interval { first: first.into(), last: None, hops: 0 });
                }
            });
        }
        summary.columns.values_mut().for_each(join_overlaps);
        summary
    }

    /// Whether it stands for no items.
    pub fn is_empty(&self) -> bool {
        !self.has_items
    }

    /// Whether any filter may match.
    pub fn is_unknown(&self) -> bool {
        self.is_unknown
    }

    /// About its size on the wire.
    pub fn bytes(&self) -> usize {
        3 + self.columns.values().map(|column| column_bytes(column)).sum::<usize>()
    }

    /// Adds the items of another summary, which are so many links farther away.
    pub fn add(&mut self, other: &Self, hops: u8) {
        if self.is_unknown || other.is_unknown {
            return *self = Self::unknown();
        }
        self.has_items |= other.has_items;
        for (name, intervals) in &other.columns {
            let column = self.columns.entry(*name).or_default();
            let farther =
                |one: &Interval| Interval { hops: one.hops.saturating_add(hops), ..one.clone() };
            column.extend(intervals.iter().map(farther));
            join_overlaps(column);
        }
    }

    /// What `other` must be given to cover this summary. It is empty if `other` covers it already.
    pub fn beyond(&self, other: &Self) -> Self {
        if other.is_unknown {
            return Self::default();
        }
        let mut rest = self.clone();
        rest.columns.retain(|name, intervals| {
            let known = other.columns.get(name).map_or(&[][..], |column| column);
            intervals.retain(|one| {
                let candidate = from(known, &one.first).first();
                !candidate.is_some_and(|it| it.first <= one.first && one.last() <= it.last())
            });
            !intervals.is_empty()
        });
        rest.has_items &= rest.is_unknown || !rest.columns.is_empty() || !other.has_items;
        rest
    }

    /// Has each of its attributes take any value. It is then small, and more such items add nothing to it.
    pub fn widen(&mut self) {
        for column in self.columns.values_mut() {
            let hops = column.iter().map(|interval| interval.hops).min().unwrap_or(0);
            *column = vec![Interval::all_values(hops)];
        }
    }

    /// Joins intervals until it fits. The attributes that take the most room lose their precision first.
    pub fn shrink_to(&mut self, most_bytes: usize) {
        let mut bytes = self.bytes();
        let mut columns = Vec::from_iter(self.columns.values_mut());
        columns.sort_by_cached_key(|column| column_bytes(column));
        let mut left = most_bytes.saturating_sub(3);
        // Small columns go first, so that larger ones get the room that those do not need.
        for (waiting, column) in (1..=columns.len()).rev().zip(columns) {
            let (share, before) = (left / waiting, column_bytes(column));
            while bytes > most_bytes && column_bytes(column) > share && column.len() > 1 {
                *column = column.chunks(2).map(join_pair).collect();
            }
            if bytes > most_bytes && column_bytes(column) > share {
                *column = column.iter().map(|one| Interval::all_values(one.hops)).collect();
            }
            left = left.saturating_sub(column_bytes(column));
            bytes = bytes - before + column_bytes(column);
        }
        if bytes > most_bytes {
            *self = Self::unknown();
        }
    }

    /// How many links away a match of the filter may be, at the least. `None` if there is no match.
    pub fn distance_to(&self, filter: &Filter) -> Option<u8> {
        let cases = sort_keys::cases(filter).filter(|_| !self.is_unknown);
        let Some(cases) = cases else { return self.has_items.then_some(0) };
        let to_term = |term: &sort_keys::Term| {
            let nearest = term.iter().filter_map(|range| {
                let ((name, start), (_, end)) = (split(&range.start), split(&range.end));
                let reached = from(self.columns.get(&name)?, shorten(start)).iter();
                reached.take_while(|one| *one.first < *end).map(|one| one.hops).min()
            });
            nearest.min()
        };
        let to_case = |terms: &Vec<_>| {
            terms.iter().try_fold(0, |farthest: u8, term| Some(farthest.max(to_term(term)?)))
        };
        cases.iter().filter_map(to_case).min()
    }
}

fn split(key: &[u8]) -> (Column, &[u8]) {
    let (column, value) = key.split_first_chunk().expect("a sort key starts with its column");
    (*column, value)
}

/// Cuts a key, and drops its trailing zeros. That can make keys equal, and never reverses their order.
fn shorten(value: &[u8]) -> &[u8] {
    let value = &value[..value.len().min(LONGEST_KEY_BYTES)];
    &value[..value.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

/// The intervals that do not end before a value.
fn from<'a>(column: &'a [Interval], value: &[u8]) -> &'a [Interval] {
    &column[column.partition_point(|interval| interval.last() < value)..]
}

fn column_bytes(column: &[Interval]) -> usize {
    size_of::<Column>() + 1 + column.iter().map(Interval::bytes).sum::<usize>()
}

fn join_overlaps(column: &mut Vec<Interval>) {
    column.sort();
    column
        .dedup_by(|later, kept| (*later.first <= *kept.last()).then(|| kept.join(later)).is_some());
}

fn join_pair(pair: &[Interval]) -> Interval {
    let mut joined = pair[0].clone();
    pair[1..].iter().for_each(|later| joined.join(later));
    joined
}

#[cfg(test)]
mod tests {
    use eddy_filter::{Attributes, Value};
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::seq::IndexedRandom;
    use rand::{Rng, RngExt, SeedableRng};

    use super::*;

    fn filter(text: &str) -> Filter {
        Filter::parse(text).unwrap()
    }

    fn topics(topics: &[i64]) -> Summary {
        let items = Vec::from_iter(topics.iter().map(|&one| Attributes::new().with("topic", one)));
        Summary::of(items.iter().map(Attributes::view))
    }

    #[test]
    fn it_gives_the_distance_to_the_nearest_match_and_denies_other_values() {
        let mut summary = topics(&[1, 5]);
        summary.add(&topics(&[5, 9]), 2);
        let distance = |text| summary.distance_to(&filter(text));
        assert_eq!(["topic = 5", "topic > 6", ""].map(distance), [Some(0), Some(2), Some(0)]);
        assert_eq!(["topic = 4", "topic > 9", "other = 1", "topic = 'a'"].map(distance), [None; 4]);
        assert_eq!(Summary::default().distance_to(&filter("")), None);
    }

    #[test]
    fn only_what_is_not_covered_lies_beyond_another() {
        assert_eq!(topics(&[1, 2]).beyond(&topics(&[2, 3])), topics(&[1]));
        assert!(topics(&[2]).beyond(&topics(&[2, 3])).is_empty());
        assert!(Summary::unknown().beyond(&topics(&[2])).is_unknown());
        assert!(!Summary::of([AttributesRef::default()]).beyond(&Summary::default()).is_empty());
    }

    #[test]
    fn an_attribute_with_few_values_stays_exact_beside_one_with_many() {
        let item = |id: i64| Attributes::new().with("id", id).with("topic", id % 5 * 2);
        let items = Vec::from_iter((0..5000).map(item));
        let mut summary = Summary::of(items.iter().map(Attributes::view));
        summary.shrink_to(300);
        assert!(summary.bytes() <= 300);
        let distance = |text| summary.distance_to(&filter(text));
        assert_eq!(["topic = 3", "id = 7000", "id = 4321"].map(distance), [None, None, Some(0)]);
    }

    fn random_item(random: &mut impl Rng) -> Attributes {
        let mut item = Attributes::new();
        for name in ["a", "b", "c"] {
            let number = random.random_range(-9..9);
            let value: Value = match random.random_range(0..7) {
                0 => continue,
                1 => (number > 0).into(),
                2 => (f64::from(number) / 2.0).into(),
                3 => format!("{}{number}", "x".repeat(random.random_range(0..2) * 70)).into(),
                4 => vec![number, 0].into(),
                _ => number.into(),
            };
            item.set(name, value);
        }
        item
    }

    fn random_filter(random: &mut impl Rng) -> Filter {
        let terms = [(); 3].map(|()| {
            let (name, number) =
                (*["a", "b", "c"].choose(random).unwrap(), random.random_range(-9..9_i32));
            let (attribute, long) = (eddy_filter::attr(name), "x".repeat(70));
            match random.random_range(0..9) {
                0 => attribute.lt(number),
                1 => attribute.ge(f64::from(number) / 2.0),
                2 => attribute.eq(number > 0),
                3 => attribute.eq(format!("{long}{number}")),
                4 => attribute.starts_with(&long[..number.unsigned_abs() as usize * 7]),
                5 => attribute.contains(number),
                6 => attribute.is_null(),
                7 => attribute.ne(number),
                _ => attribute.eq(number),
            }
        });
        let [one, two, three] = terms;
        [one.clone(), one.clone().and(two.clone()), one.and(two).or(three)]
            .choose(random)
            .unwrap()
            .clone()
    }

    #[test]
    fn a_summary_that_is_sent_in_parts_never_denies_a_match() {
        let (mut random, mut denials) = (Xoshiro256PlusPlus::seed_from_u64(1), 0);
        for _ in 0..300 {
            let (mut items, mut received) = (Vec::new(), Summary::default());
            for _ in 0..random.random_range(1..4) {
                let count = random.random_range(0..12);
                let new = Vec::from_iter((0..count).map(|_| random_item(&mut random)));
                let (mut part, most) =
                    (Summary::of(new.iter().map(Attributes::view)), random.random_range(3..400));
                part.shrink_to(most);
                assert!(part.bytes() <= most);
                let mut part = part.beyond(&received);
                if random.random_bool(0.1) {
                    part.widen();
                }
                received.add(&part, 1);
                items.extend(new);
            }
            for filter in (0..30).map(|_| random_filter(&mut random)) {
                let is_denied = received.distance_to(&filter).is_none();
                assert!(!is_denied || !items.iter().any(|item| filter.matches(item)), "{filter:?}");
                denials += u32::from(is_denied);
            }
        }
        assert!(denials > 1000, "{denials}");
    }
}
