//! A store against a plain list, through repeats, limits and every stage of indexing.

use std::collections::{BTreeSet, VecDeque};

use eddy_filter::{Attributes, Filter};
use eddy_protocol::{BatchBuilder, ItemId, ItemRef, PublisherId, RequestId, Timestamp};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::core::{StoreId, StoreLimits, StoreWrite};

fn attributes(id: ItemId) -> Attributes {
    let n = (id.sequence * 7919 + id.publisher.0) as i64 % 5000;
    let name = format!("{}-{n}", "long".repeat(if n % 2 == 0 { 40 } else { 1 }));
    let common = Attributes::new().with("name", name).with("tags", vec![n % 100, n % 7]);
    match n % 10 {
        0 => common,
        1 => common.with("n", n as f64 + 0.5),
        _ => common.with("n", n),
    }
}

fn search(storage: &Storage, filter: &Filter, first: bool) -> (Vec<ItemId>, u64) {
    let (request, store, filter, now) = (RequestId(0), StoreId(1), filter.clone(), Timestamp(0));
    let (numbers, is_dense) = (0..u64::MAX, false);
    let mut search = Search { request, store, filter, since: None, now, numbers, first, is_dense };
    let (mut ids, mut examined) = (Vec::new(), 0);
    while !search.numbers.is_empty() {
        let found = storage.search(&search).unwrap();
        ids.extend(found.items.iter().map(|(item, _)| item.id));
        examined += found.examined;
        search.advance(&found);
    }
    (ids, examined)
}

#[test]
fn a_store_holds_and_finds_what_a_plain_list_does() {
    for (seed, most) in [(0, 700), (1, 9000), (2, 100_000)] {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let storage = Storage::in_memory();
        let (mut list, mut known, mut next) = (VecDeque::new(), BTreeSet::new(), [1; 3]);
        for round in 0..30 {
            let mut batches = Vec::new();
            for _ in 0..random.random_range(0..12) {
                let (publisher, mut batch) = (random.random_range(0..3), BatchBuilder::default());
                let start = next[publisher]
                    - random
                        .random_range(0..next[publisher].min(if most > 10_000 { 300 } else { 1 }));
                next[publisher] = next[publisher].max(start + random.random_range(1..=400));
                for sequence in
                    (start..next[publisher]).filter(|_| random.random_bool(0.9)).take(512)
                {
                    let id = ItemId { publisher: PublisherId(publisher as u64), sequence };
                    let attributes = attributes(id);
                    batch.push(&ItemRef {
                        id,
                        published: Timestamp(0),
                        ttl_millis: 0,
                        attributes: attributes.view(),
                        body: b"",
                    });
                    list.extend(known.insert(id).then_some((id, attributes)));
                }
                batches.push((None, batch.finish()));
            }
            list.drain(..list.len().saturating_sub(most));
            let limits = StoreLimits { bytes: u64::MAX, items: Some(most as u64), age: None };
            let write = StoreWrite {
                id: StoreId(1),
                row: Default::default(),
                batches,
                offered: Vec::new(),
                limits,
                now: Timestamp(0),
            };
            storage.commit(&Commit { stores: vec![write], ..Commit::default() }).unwrap();
            for _ in 0..random.random_range(0..6) {
                storage.index_some().unwrap();
            }

            let n = random.random_range(0..5000);
            let long = "long".repeat(40);
            let texts = [
                format!("n = {n}"),
                format!("n > {n} AND n <= {n} + 40 AND name LIKE 'long%'"),
                format!("name = '{long}-{n}' OR name LIKE 'long-{}%'", n / 10),
                format!("{} IN tags AND n < {n}", n % 100),
                "n IS NULL".into(),
                format!("n > {n}"),
            ];
            for filter in texts.map(|text| Filter::parse(&text).unwrap()) {
                let matching = list.iter().filter(|(_, attributes)| filter.matches(attributes));
                let expected: Vec<_> = matching.map(|(id, _)| *id).collect();
                assert_eq!(
                    search(&storage, &filter, false).0,
                    expected,
                    "seed {seed}, round {round}: {filter}"
                );
                assert_eq!(search(&storage, &filter, true).0.first(), expected.last());
            }
        }
        while storage.index_some().unwrap() {}
        assert!(search(&storage, &Filter::parse("n = 4242").unwrap(), false).1 < 200);
    }
}

/// Users' indexes hold these bytes, so they may change only with the format's version.
#[test]
fn index_keys_have_the_bytes_of_format_1() {
    let mut keys = Vec::new();
    let attributes = Attributes::new().with("a", "x").with("b", vec![1]);
    eddy_filter::sort_keys::each(attributes.view(), |key| keys.push(key.to_vec()));
    let one = [2, 0xbf, 0xf0, 0, 0, 0, 0, 0, 0, 0, 0];
    assert_eq!(
        keys,
        [
            &[0x2b, 0x24, 0xd0, 0x44, 3, b'x'][..],
            &[0x9d, 0x2c, 0x3f, 0x7f, 4],
            &[&[0x9c, 0x2c, 0x3d, 0xec], &one[..]].concat()
        ]
    );
}

/// Items with these numbers, each published so many seconds after 1970.
fn numbered(numbers: std::ops::Range<u64>) -> eddy_protocol::Batch {
    let mut batch = BatchBuilder::default();
    for sequence in numbers {
        let (id, published) =
            (ItemId { publisher: PublisherId(1), sequence }, Timestamp(sequence * 1_000_000));
        let attributes = attributes(id);
        batch.push(&ItemRef {
            id,
            published,
            ttl_millis: 0,
            attributes: attributes.view(),
            body: b"",
        });
    }
    batch.finish()
}

#[test]
fn an_offer_adds_only_what_is_recent_and_lacks_offered_item_for_what_the_limits_would_keep() {
    let cases = [
        ("the same items", 10, 5..9, false, 5..9),
        ("one that is on its way", 10, 5..10, false, 5..10),
        ("older ones, with room", 10, 3..9, true, 5..9),
        ("older ones, with none", 4, 3..9, false, 5..9),
    ];
    for (case, most, offered, lacks_offered_item, held) in cases {
        let write = StoreWrite {
            id: StoreId(1),
            row: Default::default(),
            batches: vec![(None, numbered(5..9))],
            offered: vec![numbered(offered)],
            limits: StoreLimits { bytes: u64::MAX, items: Some(most), age: None },
            now: Timestamp(10_000_000),
        };
        let storage = Storage::in_memory();
        let committed =
            storage.commit(&Commit { stores: vec![write], ..Commit::default() }).unwrap();
        assert_eq!(committed.0[0].1.lacks_offered_item, lacks_offered_item, "{case}");
        let (ids, _) = search(&storage, &Filter::everything(), false);
        assert!(ids.iter().map(|id| id.sequence).eq(held), "{case}: {ids:?}");
    }
}
