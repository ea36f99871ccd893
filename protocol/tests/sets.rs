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
