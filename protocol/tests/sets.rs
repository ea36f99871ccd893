//! Id sets, selections and batches, against plain sets and lists.

use std::collections::BTreeSet;

use eddy_protocol::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn id() -> impl Strategy<Value = ItemId> {
    let sequence = prop_oneof![0..40u64, u64::MAX - 3..=u64::MAX];
    (0..3u64, sequence)
        .prop_map(|(publisher, sequence)| ItemId { publisher: PublisherId(publisher), sequence })
}

fn positions() -> impl Strategy<Value = BTreeSet<usize>> {
    prop::collection::btree_set(0..Batch::MAX_ITEMS, 0..300)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn an_id_set_is_exact_and_takes_the_fewest_runs(
        runs in prop::collection::vec((id(), 0..6u64), 0..6),
        ids in prop::collection::vec(id(), 0..120),
    ) {
        let mut set: IdSet = runs.iter().map(|&(first, more)| IdRun { first, more }).collect();
        let spread = |&(first, more): &(ItemId, u64)| {
            let sequences = first.sequence..=first.sequence.saturating_add(more);
            sequences.map(move |sequence| ItemId { sequence, ..first })
        };
        let mut plain: BTreeSet<_> = runs.iter().flat_map(spread).collect();
        for id in ids {
            prop_assert_eq!(set.insert(id), plain.insert(id));
        }
        let listed: Vec<_> = set.runs().flat_map(|run| spread(&(run.first, run.more))).collect();
        prop_assert_eq!(listed, plain.iter().copied().collect::<Vec<_>>());
        let starts_a_run = |id: &&ItemId| {
            let before = id.sequence.checked_sub(1).map(|sequence| ItemId { sequence, ..**id });
            before.is_none_or(|before| !plain.contains(&before))
        };
        prop_assert_eq!(set.run_count(), plain.iter().filter(starts_a_run).count());
    }

    #[test]
    fn a_selection_follows_its_items_when_the_batch_is_cut(mine in positions(), others in positions()) {
        let mut batch = BatchBuilder::default();
        for sequence in 0..Batch::MAX_ITEMS as u64 {
            batch.push(&ItemRef {
                id: ItemId { publisher: PublisherId(1), sequence },
                published: Timestamp(0),
                ttl_millis: sequence << 20,
                attributes: Default::default(),
                body: &vec![0; sequence as usize % 200],
            });
        }
        let kept: Selection = mine.union(&others).copied().collect();
        let cut = batch.finish().select(&kept);
        let own = cut.select(&mine.iter().copied().collect::<Selection>().within(&kept));
        let own = Batch::parse(own.bytes().clone()).unwrap();
        let sequences: Vec<_> = own.iter().map(|(item, _)| item.id.sequence as usize).collect();
        prop_assert_eq!(sequences, mine.into_iter().collect::<Vec<_>>());
    }
}

/// Each place in a coverage, as its origin and the position before it.
fn places(coverage: &Coverage) -> BTreeSet<(u64, u64)> {
    let each = |(origin, range): (BrokerId, std::ops::Range<Position>)| {
        (range.start.0..range.end.0).map(move |at| (origin.0, at))
    };
    coverage.ranges().flat_map(each).collect()
}

/// A coverage from insertions and removals, with the plain set that those give.
fn coverage() -> impl Strategy<Value = (Coverage, BTreeSet<(u64, u64)>)> {
    prop::collection::vec((0..2u64, 0..30u64, 0..8u64, prop::bool::weighted(0.7)), 0..12).prop_map(
        |changes| {
            let (mut coverage, mut plain) = (Coverage::default(), BTreeSet::new());
            for (origin, start, length, is_added) in changes {
                let range = Position(start)..Position(start + length);
                let each = BTreeSet::from_iter((start..start + length).map(|at| (origin, at)));
                assert_eq!(coverage.of(BrokerId(origin)).contains(&range), each.is_subset(&plain));
                match is_added {
                    true => coverage.insert(BrokerId(origin), range),
                    false => coverage.remove(BrokerId(origin), &range),
                }
                plain = if is_added { &plain | &each } else { &plain - &each };
            }
            (coverage, plain)
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn coverage_does_what_a_plain_set_of_places_does((a, plain_a) in coverage(), (b, plain_b) in coverage()) {
        prop_assert_eq!((places(&a), a.is_empty()), (plain_a.clone(), plain_a.is_empty()));
        prop_assert_eq!(places(&a.clone().union(&b)), &plain_a | &plain_b);
        prop_assert_eq!(places(&a.clone().without(&b)), &plain_a - &plain_b);
        prop_assert_eq!(places(&a.intersection(&b)), &plain_a & &plain_b);
    }
}
