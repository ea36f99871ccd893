//! A store against a plain list, through repeats, late items, limits and every stage of indexing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_filter::{Attributes, Filter};
use eddy_protocol::frame::{Fetch, Order, Paging, SortKey};
use eddy_protocol::{
    BatchBuilder, BatchHeader, BrokerId, Coverage, IdRun, ItemId, ItemRef, Position, PublisherId,
    RequestId,
};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::core::{Extent, Fetcher, Part, Scan, StoreId, StoreLimits, StoreWrite};

const STORE: StoreId = StoreId(1);
const NO_LIMITS: StoreLimits = StoreLimits { bytes: u64::MAX, items: None, age: None };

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

/// An item as the plain list has it. Each publisher has an origin of its own, whose positions are the
/// publisher's sequence numbers.
#[derive(Clone, Copy)]
struct Listed {
    key: SortKey,
    accepted: Timestamp,
}

fn part(items: &[Listed], ttl_millis: u64) -> Part {
    let (first, last, mut batch) =
        (items[0].key.id, items[items.len() - 1], BatchBuilder::default());
    for &Listed { key: SortKey { id, published }, .. } in items {
        batch.push(&ItemRef {
            id,
            published,
            ttl_millis,
            attributes: attributes(id).view(),
            body: b"",
        });
    }
    let (origin, last_sequence) = (BrokerId(first.publisher.0), last.key.id.sequence);
    let header = BatchHeader {
        origin,
        upto: Position(last_sequence),
        last: last_sequence,
        stint: 1,
        resent: false,
    };
    let ids = IdRun { first, more: last_sequence - first.sequence };
    Part {
        place: Some((header, ids)),
        accepted: last.accepted,
        is_live: false,
        items: batch.finish(),
    }
}

fn write(
    storage: &Storage,
    serial: u64,
    parts: Vec<Part>,
    limits: StoreLimits,
    now: u64,
) -> Extent {
    commit(storage, store_write(serial, parts, limits, now))
}

fn store_write(serial: u64, parts: Vec<Part>, limits: StoreLimits, now: u64) -> StoreWrite {
    StoreWrite {
        id: STORE,
        serial,
        row: Default::default(),
        parts,
        limits,
        now: Timestamp(now),
        retractions: Vec::new(),
        search_ends: Vec::new(),
    }
}

fn commit(storage: &Storage, write: StoreWrite) -> Extent {
    storage.commit(&Commit { stores: vec![write], ..Commit::default() }).unwrap().0.remove(0).1
}

fn everything() -> Coverage {
    Coverage::up_to((0..3).map(|origin| (BrokerId(origin), Position::END)))
}

fn scan(filter: &Filter) -> Scan {
    Scan { filter: filter.clone(), received: everything(), end: u64::MAX, ..Scan::default() }
}

fn read(storage: &Storage, task: Task, now: u64) -> Outcome {
    storage
        .search(&Search {
            store: STORE,
            now: Timestamp(now),
            task: Box::new(task),
            retractions: Vec::new(),
        })
        .unwrap()
        .0
}

/// The ids that a search finds, and how many items it examines.
fn search(storage: &Storage, scan: Scan, now: u64) -> (Vec<ItemId>, u64) {
    let (mut step, mut ids, mut work) = (Some(Box::new(scan)), Vec::new(), 0);
    while let Some(scan) = step {
        let Outcome::Step { batches, examined, next, .. } =
            read(storage, Task::Step(RequestId(0), *scan), now)
        else {
            panic!("there is no store");
        };
        ids.extend(batches.iter().flat_map(|batch| batch.iter().map(|(item, _)| item.id)));
        (step, work) = (next, work + examined);
    }
    (ids, work)
}

/// Batches of three publishers, whose clocks are far apart and now and then step back.
fn publish(random: &mut impl RngExt, next: &mut [u64; 3], time: &mut u64) -> Vec<Listed> {
    let publisher = random.random_range(0..3);
    let most = if random.random() { 400 } else { 3 };
    let count = random.random_range(1..=most);
    *time += 20_000;
    let offset = [0, 1 << 40, 7][publisher] + if random.random_bool(0.1) { 0 } else { 1 << 20 };
    let item = |sequence| {
        let id = ItemId { publisher: PublisherId(publisher as u64), sequence };
        let published = Timestamp(*time + offset + sequence % 50 * (publisher as u64 * 1000));
        Listed { key: SortKey { published, id }, accepted: Timestamp(*time) }
    };
    next[publisher] += count;
    (next[publisher] - count..next[publisher]).map(item).collect()
}

#[test]
fn a_store_holds_and_finds_what_a_plain_list_does() {
    for (seed, most) in [(0, 700), (1, 9000), (2, 100_000)] {
        let (mut random, storage) = (Xoshiro256PlusPlus::seed_from_u64(seed), Storage::in_memory());
        let (mut list, mut next, mut time) = (Vec::<Listed>::new(), [1; 3], 0);
        for round in 1..=24 {
            let mut batches = Vec::from_iter(
                (0..random.random_range(1..20)).map(|_| publish(&mut random, &mut next, &mut time)),
            );
            list.extend(batches.concat());
            list.drain(..list.len().saturating_sub(most));
            batches.shuffle(&mut random);
            let mut parts = Vec::from_iter(batches.iter().map(|items| part(items, 0)));
            parts.push(Part { place: None, ..parts[0].clone() });
            let limits = StoreLimits { items: Some(most as u64), ..NO_LIMITS };
            // The second write is the retry of a commit that failed, and was written all the same.
            write(&storage, round, parts.clone(), limits, time);
            assert_eq!(write(&storage, round, parts, limits, time).items, list.len() as u64);
            for _ in 0..random.random_range(0..6) {
                storage.index_some().unwrap();
            }

            let (n, long) = (random.random_range(0..5000), "long".repeat(40));
            let texts = [
                format!("n = {n}"),
                format!("n > {n} AND n <= {n} + 40 AND name LIKE 'long%'"),
                format!("name = '{long}-{n}' OR name LIKE 'long-{}%'", n / 10),
                format!("{} IN tags AND n < {n}", n % 100),
                "n IS NULL".into(),
                format!("n > {n}"),
            ];
            let filter = Filter::parse(&texts[round as usize % texts.len()]).unwrap();
            check_searches(&storage, &list, &filter, &mut random);
            check_fetches(&storage, &list, next);
        }
        while storage.index_some().unwrap() {}
        assert!(search(&storage, scan(&Filter::parse("n = 4242").unwrap()), 0).1 < 200);
        check_searches(&storage, &list, &Filter::everything(), &mut random);
    }
}

fn check_searches(storage: &Storage, list: &[Listed], filter: &Filter, random: &mut impl RngExt) {
    let mut keys = Vec::from_iter(
        list.iter().map(|one| one.key).filter(|key| filter.matches(&attributes(key.id))),
    );
    let ids = |keys: &[SortKey]| Vec::from_iter(keys.iter().map(|key| key.id));
    let sorted = |mut ids: Vec<ItemId>| (ids.sort(), ids).1;
    let found = |scan| search(storage, scan, 0).0;
    assert_eq!(sorted(found(scan(filter))), sorted(ids(&keys)), "{filter}");
    assert_eq!(found(Scan { first: true, ..scan(filter) }).first(), ids(&keys).last(), "{filter}");

    let pick = list[random.random_range(0..list.len())].key;
    let (origin, range) =
        (BrokerId(pick.id.publisher.0), Position(pick.id.sequence / 2)..Position(pick.id.sequence));
    let is_within = |id: &ItemId| {
        id.publisher == pick.id.publisher && range.contains(&Position(id.sequence - 1))
    };
    let within = Some(Coverage::from_iter([(origin, range.clone())]));
    assert_eq!(
        sorted(found(Scan { within, ..scan(filter) })),
        sorted(ids(&keys).into_iter().filter(is_within).collect())
    );

    for order in [Order::Oldest, Order::Newest] {
        keys.sort_by(|a, b| a.compare(b, order));
        let [since, until, after] = [(); 3].map(|()| {
            random.random_bool(0.3).then(|| list[random.random_range(0..list.len())].key)
        });
        let (since, until) = (since.map(|key| key.published), until.map(|key| key.published));
        let is_wanted = |key: &SortKey| {
            Some(key.published) >= since
                && until.is_none_or(|until| key.published < until)
                && after.is_none_or(|after| {
                    if order == Order::Oldest { *key > after } else { *key < after }
                })
        };
        // A limit only sets the size of a page.
        let (paging, limit) =
            (Paging { order: Some(order), until, after }, Some(random.random_range(200..20_000)));
        let expected = ids(&Vec::from_iter(keys.iter().copied().filter(is_wanted)));
        assert_eq!(
            found(Scan { since, paging, limit, ..scan(filter) }),
            expected,
            "{filter}, {paging:?}"
        );
    }
}

/// An origin's items come in the order of their positions, after the range that has been evicted.
fn check_fetches(storage: &Storage, list: &[Listed], next: [u64; 3]) {
    for origin in (0..3).map(BrokerId) {
        let (mut after, upto, mut got) =
            (Position::START, Position(next[origin.0 as usize] - 1), Vec::new());
        while after < upto {
            let fetch =
                Fetch { id: 0, origin, after, upto, record: None, not_before: None, filters: None };
            let task = Task::Fetch {
                asker: Fetcher { broker: origin, is_streamed: false },
                fetch,
                received: everything(),
                not_before: None,
            };
            let Outcome::Slice(slice) = read(storage, task, 0) else { panic!("there is no store") };
            assert!(slice.missing.is_none() || after == Position::START);
            for entry in &slice.entries {
                got.extend(
                    entry.items.iter().map(|(item, _)| entry.lot.position(item.id.sequence).0),
                );
            }
            after = slice.missing.map_or(slice.upto, |missing| missing.upto);
        }
        let own = list.iter().map(|one| one.key.id).filter(|id| id.publisher.0 == origin.0);
        assert_eq!(got, Vec::from_iter(own.map(|id| id.sequence)));
    }
}

/// Items of one publisher that were accepted at 10 s, and are dated `published`.
fn dated(sequences: std::ops::RangeInclusive<u64>, published: u64) -> Vec<Listed> {
    let key = |sequence| SortKey {
        published: Timestamp(published),
        id: ItemId { publisher: PublisherId(0), sequence },
    };
    sequences
        .map(|sequence| Listed { key: key(sequence), accepted: Timestamp(10_000_000) })
        .collect()
}

#[test]
fn age_and_time_to_live_count_from_acceptance_whatever_the_publisher_s_clock_says() {
    for (age, ttl_millis) in [(Some(Duration::from_secs(2)), 0), (None, 2000)] {
        let (storage, limits) = (Storage::in_memory(), StoreLimits { age, ..NO_LIMITS });
        let parts = [dated(1..=1, u64::MAX / 2), dated(2..=5, 10_000_000), dated(6..=6, 1)];
        write(
            &storage,
            1,
            parts.iter().map(|items| part(items, ttl_millis)).collect(),
            limits,
            10_000_000,
        );
        let found =
            |now| search(&storage, Scan { age, ..scan(&Filter::everything()) }, now).0.len();
        assert_eq!((found(11_900_000), found(12_100_000)), (6, 0));
        assert_eq!(write(&storage, 2, Vec::new(), limits, 11_900_000).items, 6);
        assert_eq!(write(&storage, 3, Vec::new(), limits, 12_100_000).items, 0);
    }
}

#[test]
fn an_item_with_two_places_counts_once_and_is_served_for_each() {
    let (storage, original) = (Storage::in_memory(), part(&dated(1..=4, 1), 0));
    let mut resent = part(&dated(3..=6, 1), 0);
    resent.place.iter_mut().for_each(|(header, _)| header.origin = BrokerId(1));
    assert_eq!(write(&storage, 1, vec![original, resent], NO_LIMITS, 0).items, 6);
    let (after, upto, record, not_before, filters) =
        (Position::START, Position(6), None, None, None);
    let fetch = Fetch { id: 0, origin: BrokerId(1), after, upto, record, not_before, filters };
    let task = Task::Fetch {
        asker: Fetcher { broker: BrokerId(0), is_streamed: false },
        fetch,
        received: everything(),
        not_before: None,
    };
    let Outcome::Slice(slice) = read(&storage, task, 0) else { panic!("there is no store") };
    let served =
        slice.entries.iter().flat_map(|entry| entry.items.iter().map(|(item, _)| item.id.sequence));
    assert_eq!(BTreeSet::from_iter(served), BTreeSet::from([3, 4, 5, 6]));
}

#[test]
fn a_search_is_told_when_the_store_evicts_items_that_it_has_yet_to_read() {
    for (most, is_overtaken) in [(1900, false), (1000, true)] {
        let storage = Storage::in_memory();
        let parts = (0..4).map(|batch| part(&dated(batch * 500 + 1..=batch * 500 + 500, 1), 0));
        write(&storage, 1, parts.collect(), NO_LIMITS, 0);
        let first = read(&storage, Task::Step(RequestId(0), scan(&Filter::everything())), 0);
        let Outcome::Step { extent: Some(_), next: Some(next), .. } = first else {
            panic!("{first:?}")
        };
        write(&storage, 2, Vec::new(), StoreLimits { items: Some(most), ..NO_LIMITS }, 0);
        let second = read(&storage, Task::Step(RequestId(0), *next), 0);
        assert_eq!(matches!(second, Outcome::Step { extent: Some(_), .. }), is_overtaken);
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

/// Items arrive in any order. One search is always under way, and must see the state as it was at its start.
#[test]
fn a_last_value_store_holds_the_latest_item_of_each_key_as_a_plain_map_does() {
    let filter = eddy_protocol::latest::filter(&Filter::everything(), "name").unwrap();
    let (mut random, storage) = (Xoshiro256PlusPlus::seed_from_u64(18), Storage::in_memory());
    let (mut latest, mut next, mut time) = (BTreeMap::new(), [1; 3], 0);
    let (mut earlier_end, mut earlier_state) = (0, Vec::new());
    let state_at = |end| {
        let scan = Scan { end, key: Some("name".into()), ..scan(&filter) };
        let mut ids = search(&storage, scan, 0).0;
        ids.sort_unstable();
        ids
    };
    for serial in 1..=24 {
        let mut batches =
            Vec::from_iter((0..12).map(|_| publish(&mut random, &mut next, &mut time)));
        batches.shuffle(&mut random);
        for Listed { key, .. } in batches.concat() {
            let name = attributes(key.id).view().get("name").unwrap().as_str().unwrap().to_owned();
            latest.entry(name).and_modify(|known| *known = key.max(*known)).or_insert(key);
        }
        let mut write = store_write(
            serial,
            batches.iter().map(|items| part(items, 0)).collect(),
            NO_LIMITS,
            time,
        );
        (write.row.spec.filter, write.search_ends) = (filter.text().into(), vec![earlier_end]);
        let extent = commit(&storage, write);
        if random.random() {
            storage.index_some().unwrap();
        }

        let mut state = Vec::from_iter(latest.values().map(|key| key.id));
        state.sort_unstable();
        assert_eq!(extent.items, state.len() as u64);
        assert!(state_at(extent.numbers.end) == state && state_at(earlier_end) == earlier_state);
        (earlier_end, earlier_state) = (extent.numbers.end, state);
    }
    assert!(next.iter().sum::<u64>() > 3 * latest.len() as u64);
}
