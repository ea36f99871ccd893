//! Attributes and their encoding, well formed or not.

use eddy_filter::{
    AttributeIndex, Attributes, AttributesError, AttributesRef, FilterIndex, Value, varint,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::filter;
use crate::generate::{MANY_NAMES, NAMES, cases, item};
use crate::oracle::{Item, encoded};

/// Reads `bytes` in every way that there is.
fn read(bytes: &[u8]) {
    let view = AttributesRef::from_bytes(bytes);
    let mut owned = Attributes::from(view);
    assert_eq!(owned.check(usize::MAX), view.check(usize::MAX));
    if view.check(usize::MAX).is_ok() {
        assert!(view.iter().all(|(name, value)| view.get(&name) == Some(value)));
    }
    assert_eq!(view.iter().count(), view.len());
    serde_json::to_string(&view).expect("any attributes can be shown");
    owned.set("a", 1);
    owned.remove("b");

    let texts = ["a > 0", "a + b < 1", "1 IN a", "a IN b", "b LIKE '%a_a%'", "a IS NULL"];
    let index: FilterIndex<_> = texts.map(filter).into_iter().enumerate().collect();
    index.matching(view, &mut Vec::new());
    let rows = AttributeIndex::build([view]);
    for (_, filter) in index.iter() {
        filter.matches(view);
        rows.candidates(filter);
    }
}

/// Some of these cannot be published.
fn any_value() -> impl Strategy<Value = Value> {
    let nested = Value::from([[1]]);
    proptest::sample::select(vec![1.into(), "é".into(), [2].into(), f64::NAN.into(), nested])
}

proptest! {
    #![proptest_config(cases(1000))]

    #[test]
    fn no_bytes_cause_a_panic(bytes in vec(prop_oneof![0..6_u8, Just(b'a'), any::<u8>()], 0..40)) {
        read(&bytes);
    }

    #[test]
    fn no_damage_causes_a_panic(item in item(NAMES), place in any::<Index>(), byte in any::<u8>()) {
        let mut bytes = [encoded(&item).view().as_bytes(), &[0]].concat();
        let place = place.index(bytes.len());
        read(&bytes[..place]);
        bytes[place] = byte;
        read(&bytes);
    }

    #[test]
    fn setting_replaces_and_reads_back(first in item(MANY_NAMES), second in item(MANY_NAMES)) {
        let attributes: Attributes = first.clone().into_iter().chain(second.clone()).collect();
        let expected: Item = first.into_iter().chain(second).collect();
        prop_assert_eq!(attributes.view().check(expected.len()), Ok(()));
        for name in MANY_NAMES {
            prop_assert_eq!(attributes.get(name), expected.get(name).cloned());
        }
    }

    #[test]
    fn owned_attributes_are_judged_as_their_encoding_is(
        sets in vec(("[a-e]", any_value()), 0..8),
        limit in 0..6_usize,
    ) {
        let attributes: Attributes = sets.into_iter().collect();
        prop_assert_eq!(attributes.check(limit), attributes.view().check(limit));
    }

    #[test]
    fn varints_read_back(bits in any::<u64>(), shift in 0..64) {
        let mut bytes = Vec::new();
        varint::put(&mut bytes, bits >> shift);
        prop_assert_eq!(varint::take(&mut &bytes[..bytes.len() - 1]), None);
        prop_assert_eq!(varint::take(&mut &bytes[..]), Some(bits >> shift));
    }
}

#[test]
fn lists_nested_without_end_are_refused_without_recursion() {
    const LIST: u8 = 5;
    // Written from the inside out, and so backwards.
    let mut bytes = Vec::new();
    for _ in 0..100_000 {
        let mut header = vec![LIST];
        varint::put(&mut header, bytes.len() as u64);
        bytes.extend(header.iter().rev());
    }
    bytes.extend(b"a\x01");
    bytes.reverse();
    read(&bytes);
    let refusal = AttributesRef::from_bytes(&bytes).check(1);
    assert_eq!(refusal, Err(AttributesError::NestedList { name: "a".into() }));
}

#[test]
fn a_byte_that_is_not_text_is_found_at_any_place_of_any_length() {
    for (length, place) in (1..40).flat_map(|length| (0..length).map(move |at| (length, at))) {
        let name = Attributes::new().with(&"a".repeat(length), true);
        let mut bytes = name.view().as_bytes().to_vec();
        bytes[1 + place] = 0xff;
        assert_eq!(AttributesRef::from_bytes(&bytes).check(1), Err(AttributesError::Malformed));
    }
}

#[test]
fn attributes_are_equal_whatever_was_set_and_removed_before() {
    let mut attributes = Attributes::new().with("gone", f64::NAN).with("a", 1);
    attributes.remove("gone");
    assert_eq!(attributes, Attributes::new().with("a", 1));
}

#[test]
fn what_cannot_be_published_is_named() {
    let check = |bytes: &[u8]| AttributesRef::from_bytes(bytes).check(100).unwrap_err();
    let holding = |value: Value| Attributes::new().with("a", value).view().as_bytes().to_vec();
    let many = |count| {
        let attributes: Attributes = (0..count).map(|id| (format!("n{id}"), id)).collect();
        attributes.view().as_bytes().to_vec()
    };
    let name = || "a".to_owned();
    assert_eq!(check(&holding(f64::NAN.into())), AttributesError::NotFinite { name: name() });
    assert_eq!(
        check(&holding([f64::INFINITY].into())),
        AttributesError::NotFinite { name: name() }
    );
    assert_eq!(check(&many(101)), AttributesError::TooMany { limit: 100 });
    assert_eq!(check(b"\x01a\x04\x01\xff"), AttributesError::Malformed);
    assert_eq!(check(b"\x01a"), AttributesError::Malformed);
    for between in [0, 30, 31, 90] {
        let twice = [holding(1.into()), many(between), holding(2.into())].concat();
        assert_eq!(check(&twice), AttributesError::Repeated { name: name() });
    }
}
