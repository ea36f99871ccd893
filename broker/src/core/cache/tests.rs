//! The cache against a plain list, at sizes that fill, index, compact and merge its blocks.

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_filter::{Attributes, attr};
use eddy_protocol::{BatchBuilder, PublisherId, Selection, Timestamp};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::core::testing::{Subsystems, batch, context};
use crate::settings::policies::{PLACEMENTS, REPLACEMENTS};

const CAPACITY: usize = 9000;

fn id(sequence: u64) -> ItemId {
    ItemId { publisher: PublisherId(1), sequence }
}

fn insert(cache: &mut Cache, sequence: u64, context: &mut Context) {
    let now = context.now;
    let attributes = Attributes::new().with("group", (sequence % 7) as i64);
    let (id, attributes) = (id(sequence), attributes.view());
    let item = ItemRef { id, published: now.wall, ttl_millis: 0, attributes, body: b"" };
    let mut encoded = Vec::new();
    item.encode(&mut encoded);
    cache.insert(context, &item, &encoded, None);
}

fn search(cache: &mut Cache, filter: &Filter) -> Vec<u64> {
    let mut scan = cache.scan();
    let arrivals: Vec<_> =
        std::iter::from_fn(|| cache.search(&mut scan, filter, usize::MAX)).flatten().collect();
    arrivals.iter().map(|&arrival| cache.arrivals.get(arrival).unwrap().item.id.sequence).collect()
}

#[test]
fn each_policy_holds_and_finds_what_a_plain_list_does() {
    for (seed, policy) in (0..).zip(["prt", "lru", "lfu", "fifo"]) {
        let mut context = context(&[("cache.replacement", policy)]);
        context.settings.cache.items = Some(CAPACITY);
        let mut cache = Cache::new(&context.settings);
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        // Each item's rank. The lowest goes first, and of those the oldest.
        let mut ranks = BTreeMap::<u64, i64>::new();
        let (mut clock, mut sequence) = (0, 0);

        for round in 0..40 {
            for _ in 0..random.random_range(0..3000) {
                (clock, sequence) = (clock + 1, sequence + 1);
                insert(&mut cache, sequence, &mut context);
            }
            let first_new = ranks.last_key_value().map_or(1, |(last, _)| last + 1);
            let mut order: BTreeSet<_> = ranks.iter().map(|(&item, &rank)| (rank, item)).collect();
            for item in first_new..=sequence {
                if order.len() == CAPACITY {
                    order.pop_first();
                }
                let arrived = clock - (sequence - item) as i64;
                order.insert((if matches!(policy, "prt" | "lru") { arrived } else { 0 }, item));
            }
            ranks = order.into_iter().map(|(rank, item)| (item, rank)).collect();

            let group = random.random_range(0..7);
            let filter = attr("group").eq(group as i64);
            let members: Vec<_> = ranks.keys().copied().filter(|item| item % 7 == group).collect();
            assert_eq!(search(&mut cache, &filter), members, "{policy}, round {round}");
            if random.random_bool(0.5) {
                for item in members {
                    cache.record_use(id(item));
                    clock += 1;
                    ranks.entry(item).and_modify(|rank| match policy {
                        "prt" | "lru" => *rank = clock,
                        "lfu" => *rank += 1,
                        _ => {}
                    });
                }
            } else {
                cache.subscriber_left(filter);
                ranks
                    .extend(members.iter().filter(|_| policy == "prt").map(|&item| (item, -clock)));
                clock += 1;
            }
            let now = context.now + Duration::from_millis(300);
            context.now = now;
            while cache.next_maintenance() <= now.moment {
                cache.maintain(now, |_| false);
            }
        }
        assert_eq!(
            search(&mut cache, &Filter::everything()),
            ranks.into_keys().collect::<Vec<_>>()
        );
        assert!(cache.arrivals.unindexed() < CAPACITY, "{policy} never used its index");
    }
}

#[test]
fn items_in_any_order_are_evicted_as_from_a_plain_list() {
    for (seed, policy) in (0..400).zip(["prt", "lru", "lfu", "fifo"].into_iter().cycle()) {
        let mut order = eviction::policy(policy);
        let (mut arrivals, mut random) =
            (Arrivals::default(), Xoshiro256PlusPlus::seed_from_u64(seed));
        // From the next to be evicted, each with its uses.
        let mut list = Vec::<(ItemId, ArrivalId, u32)>::new();
        for step in 0..300 {
            let publisher = PublisherId(random.random_range(0..3));
            let id = ItemId { publisher, sequence: step / 3 + random.random_range(0..4) };
            let place = list.iter().position(|(other, ..)| *other == id);
            match (random.random_range(0..20), place) {
                (0, _) => {
                    let removed = place.map(|place| list.remove(place).1);
                    assert_eq!(order.remove(id).map(|entry| entry.arrival), removed);
                }
                (1, Some(place)) if policy == "prt" => {
                    order.demote(id);
                    list[..=place].rotate_right(1);
                }
                (2, Some(place)) => order.maintain(list[place].1),
                (_, Some(place)) => {
                    assert!(order.record_use(id));
                    match policy {
                        "prt" | "lru" => list[place..].rotate_left(1),
                        "lfu" => list[place].2 += 1,
                        _ => {}
                    }
                }
                (_, None) => {
                    assert!(!order.record_use(id));
                    let arrival = arrivals.push(b"", None, Moment::default());
                    order.insert(id, Entry::new(arrival, 0));
                    list.push((id, arrival, 0));
                }
            }
            if list.len() > 12 {
                let victim = (0..list.len()).min_by_key(|&place| list[place].2).unwrap();
                let evicted = order.pop_victim(&mut random).map(|entry| entry.arrival);
                assert_eq!(evicted, Some(list.remove(victim).1), "seed {seed}, step {step}");
            }
            assert_eq!(order.len(), list.len());
        }
    }
}

/// What the cache relies on, whatever a policy chooses to evict.
#[test]
fn every_registered_eviction_policy_gives_each_entry_back_once() {
    for (name, _) in REPLACEMENTS {
        let (mut policy, mut arrivals) = (eviction::policy(name), Arrivals::default());
        let (mut held, mut random) = (BTreeMap::new(), Xoshiro256PlusPlus::seed_from_u64(0));
        for _ in 0..5000 {
            let id = id(random.random_range(0..40));
            match random.random_range(0..6) {
                0 => assert_eq!(policy.remove(id).map(|entry| entry.arrival), held.remove(&id)),
                1 => {
                    let victim = policy.pop_victim(&mut random).map(|entry| entry.arrival);
                    let evicted =
                        held.extract_if(.., |_, arrival| Some(*arrival) == victim).count();
                    assert!(evicted == 1 || victim.is_none() && held.is_empty(), "{name}");
                }
                2 if held.contains_key(&id) => {
                    let entry = policy.remove(id).unwrap();
                    policy.reinsert(id, entry);
                }
                _ if held.contains_key(&id) => assert!(policy.record_use(id), "{name}"),
                _ => {
                    assert!(!policy.record_use(id), "{name}");
                    let arrival = arrivals.push(b"", None, Moment::default());
                    policy.insert(id, Entry::new(arrival, 0));
                    held.insert(id, arrival);
                }
            }
            assert_eq!(policy.len(), held.len(), "{name}");
        }
    }
}

#[test]
fn no_registered_admission_policy_caches_an_item_that_nobody_wants() {
    let wanted = WantedBy { local: [0].into_iter().collect(), onward: [1].into_iter().collect() };
    for (name, _) in PLACEMENTS {
        let selected = Vec::from_iter(admission::policy(name).select(wanted).iter());
        match *name {
            "sel" => assert_eq!(selected, [0]),
            "nrt" => assert_eq!(selected, [0, 1]),
            "none" => assert!(selected.is_empty()),
            _ => assert!(selected.iter().all(|&position| position < 2), "{name}"),
        }
    }
}

#[test]
fn a_time_to_live_counts_from_acceptance_whatever_the_publishers_clock_says() {
    const DAY: Duration = Duration::from_secs(86_400);
    let (today, second) = (Timestamp(0) + 10 * DAY, Duration::from_secs(1));
    // How each item comes, its date, and for how many of its 3 seconds requests find it.
    let cases = [
        ("live", today + DAY, 3),
        ("live", today - DAY, 3),
        ("repaired after 1 s", today + DAY, 2),
        ("buffered after 1 s", today - DAY, 2),
        ("a response", today - 2 * second, 1),
        ("a response", today + DAY, 0),
    ];
    for (way, published, expected) in cases {
        let (mut context, mut items) = (context(&[]), BatchBuilder::default());
        let (mut cache, attributes) = (Cache::new(&context.settings), Default::default());
        items.push(&ItemRef { id: id(1), published, ttl_millis: 3000, attributes, body: b"" });
        let (items, wanted) = (items.finish(), WantedBy::local(Selection::first(1)));
        context.now.wall = today;
        let now = context.now;
        match way {
            "live" => cache.offer(&mut context, &items, wanted, now.moment),
            "a response" => {
                let (request_notes, notes) = (Default::default(), &mut Default::default());
                let passing = Passing {
                    items: &items,
                    is_local: true,
                    hops: 0,
                    first: None,
                    request_notes,
                    notes,
                };
                let mut overlay = Subsystems::new(&[]).overlay;
                cache.offer_responses(&mut context, &mut overlay, passing)
            }
            "repaired after 1 s" => cache.offer(&mut context, &items, wanted, now.moment - second),
            _ => {
                let (header, seen) = (batch(1..=1).0, now.moment - second);
                let held = Buffered { header, hops: 0, seen, items: items.clone() };
                let held = cache.buffer(&mut context, held, 1);
                cache.release(held);
            }
        }
        let found = (0..5).filter_map(|n| cache.get(ArrivalId::default(), now.moment + n * second));
        let found = Vec::from_iter(found.map(|(_, encoded)| encoded));
        assert_eq!(found, vec![&items.bytes()[..]; expected], "{way}, {published:?}");
        cache.maintain(now + expected as u32 * second, |_| true);
        assert_eq!((cache.len(), cache.bytes), (0, 0), "{way}, {published:?}");
    }
}

#[test]
fn an_item_that_outlasts_its_buffered_batch_keeps_none_of_the_others_in_memory() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut context = context(&[("cache.items", "400")]);
    let (mut cache, mut held, mut next, mut most_shared) =
        (Cache::new(&context.settings), Vec::new(), 1, 0);
    for _ in 0..2000 {
        if held.is_empty() || random.random_bool(0.6) {
            // Some batches overlap earlier ones.
            let first = if random.random_bool(0.7) {
                next
            } else {
                random.random_range(next.max(50) - 49..=next)
            };
            let (header, items) = batch(first..=first + random.random_range(0..20));
            next = next.max(header.last + 1);
            let buffered = Buffered { header, hops: 0, seen: Moment(0), items: items.clone() };
            held.push((cache.buffer(&mut context, buffered, 1), items));
        } else {
            cache.release(held.swap_remove(random.random_range(0..held.len())).0);
        }
        held.retain(|&(id, _)| cache.buffered_count(id) > 0);
        for (id, items) in &held {
            assert!(items.bytes().ends_with(cache.buffered(*id).unwrap().items.bytes()));
        }
        let runs = cache.arrivals.runs();
        assert!(runs.iter().all(|run| held.iter().any(|(_, items)| items.bytes() == run)));
        most_shared = most_shared.max(runs.len());
    }
    assert!(most_shared > 3);
}
