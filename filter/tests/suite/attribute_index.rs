//! `AttributeIndex`: it never omits a matching row, and offers few others.

use eddy_filter::{AttributeIndex, Attributes, Filter, attr};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::filter;
use crate::generate::{NAMES, cases, expression, item, text_of};
use crate::oracle::{Expression, encoded};

struct Block {
    items: Vec<Attributes>,
    index: AttributeIndex,
}

impl Block {
    fn new(items: impl IntoIterator<Item = Attributes>) -> Self {
        let items: Vec<_> = items.into_iter().collect();
        Self { index: AttributeIndex::build(items.iter().map(Attributes::view)), items }
    }

    /// Checks the candidates, and counts those that do not match.
    fn needless_candidates(&self, filter: &Filter) -> Option<usize> {
        let candidates = self.index.candidates(filter)?;
        assert!(candidates.is_sorted_by(|left, right| left < right));
        let mut needless = candidates.len();
        for (item, row) in self.items.iter().zip(0..=u16::MAX).filter(|it| filter.matches(it.0)) {
            assert!(candidates.binary_search(&row).is_ok(), "{filter} omits {item:?}");
            needless -= 1;
        }
        Some(needless)
    }
}

const PIECES: &[&str] = &["a", "b", "\0", "é", "a long shared stretch/"];

proptest! {
    #![proptest_config(cases(60))]

    #[test]
    fn no_matching_row_is_omitted(
        items in vec(item(NAMES), 0..300),
        expressions in vec(expression(NAMES, 2), 40),
    ) {
        let block = Block::new(items.iter().map(encoded));
        for filter in expressions.iter().map(Expression::parsed) {
            block.needless_candidates(&filter);
        }
    }

    #[test]
    fn no_row_is_omitted_among_strings_that_differ_late(
        texts in vec(text_of(PIECES, 6), 0..400),
        asked in vec(text_of(PIECES, 5), 20),
    ) {
        let block = Block::new(texts.iter().map(|text| Attributes::new().with("a", text)));
        let a = attr("a");
        for text in &asked {
            for filter in [a.eq(text), a.le(text), a.gt(text), a.starts_with(text)] {
                prop_assert!(block.needless_candidates(&filter).is_some());
            }
        }
    }
}

fn readings() -> Block {
    // Multiplying by an odd number shuffles the ids.
    Block::new((0..4096_i64).map(|row| row * 1237 % 4096).map(|id| {
        Attributes::new()
            .with("id", id)
            .with("large", (1 << 60) + id)
            .with("mag", id as f64 / 100.0)
            .with("kind", "reading")
            .with("url", format!("https://example.org/{}/{id:04}/latest", "long/".repeat(40)))
            .with("tags", [id % 512, 9999])
    }))
}

#[test]
fn equalities_sets_ranges_and_prefixes_are_selective() {
    let (block, site) = (readings(), format!("https://example.org/{}", "long/".repeat(40)));
    for text in [
        "id = 77",
        "id = 5000",
        "id IN (1, 2000, 4095)",
        "id BETWEEN 100 AND 140",
        "large = 1152921504606847000",
        "large > 1152921504606851000",
        "mag < 0.25 OR id > 4090",
        "kind = 'reading' AND id = 9",
        "7 IN tags",
        "missing = 1",
        &format!("url = '{site}/0123/latest'"),
        &format!("url LIKE '{site}/012%'"),
        &format!("url >= '{site}/4090'"),
    ] {
        let needless = block.needless_candidates(&filter(text));
        assert!(needless.is_some_and(|needless| needless <= 4), "{text}: {needless:?}");
    }
}

#[test]
fn a_filter_that_an_absent_attribute_meets_is_not_narrowed() {
    let block = readings();
    for text in ["", "id IS NULL", "id = 1 OR mag IS NULL"] {
        assert_eq!(block.index.candidates(&filter(text)), None, "{text}");
    }
}

#[test]
fn the_last_possible_row_is_indexed_and_one_more_turns_the_index_off() {
    let block = |rows| Block::new((0..rows as i64).map(|id| Attributes::new().with("id", id)));
    let (last, most) = (filter("id = 65535"), AttributeIndex::MOST_ROWS);
    assert_eq!(block(most).index.candidates(&last), Some(vec![u16::MAX]));
    assert_eq!(block(most + 1).index.candidates(&last), None);
}

#[test]
fn the_estimate_is_close_to_the_size() {
    let Block { items, index } = readings();
    let estimate: usize =
        items.iter().map(|item| AttributeIndex::estimate_bytes(item.view())).sum();
    assert!(estimate.abs_diff(index.size_bytes()) < estimate / 5, "{estimate} for {index:?}");
}
