//! The ids that a session has dealt with, so that an item which its publisher sent to two brokers
//! is yielded once.
//!
//! An origin's items come in order, so a batch also vouches for all that its publisher had sent on
//! that connection, matching or not. That makes the set exact at one run of ids a connection. A
//! high-water mark would not do: resent items can overtake earlier ones that are still in repair.

use std::num::NonZeroUsize;

use eddy_protocol::frame::{Deliveries, Source};
use eddy_protocol::{PublisherId, Selection, Timestamp};
use foldhash::fast::RandomState;
use lru::LruCache;
use serde::{Deserialize, Serialize};

/// Beyond these, the publishers not heard from for longest and the earliest runs are forgotten.
const MOST_PUBLISHERS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
const MOST_RUNS: usize = 32;

/// The latest publication times among some items: all of them, and those that were resent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Horizon {
    any: Option<Timestamp>,
    resent: Option<Timestamp>,
}

impl Horizon {
    fn include(&mut self, other: Self) {
        *self = Self { any: self.any.max(other.any), resent: self.resent.max(other.resent) };
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Run {
    first: u64,
    last: u64,
    latest: Horizon,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Publisher {
    /// In order, and apart.
    runs: Vec<Run>,
    /// Items of this publisher up to here may have been dealt with and then forgotten.
    forgotten: Horizon,
}

pub(super) struct Seen {
    publishers: LruCache<PublisherId, Publisher, RandomState>,
    forgotten: Horizon,
}

/// What to do with a batch that may hold repeats.
#[derive(Debug, PartialEq)]
pub(super) struct Verdict {
    pub fresh: Selection,
    /// Items of which it can no longer be said whether they were yielded.
    pub doubtful: Selection,
}

impl Seen {
    pub fn new(saved: Vec<(PublisherId, Publisher)>, forgotten: Horizon) -> Self {
        let mut publishers = LruCache::unbounded_with_hasher(RandomState::default());
        saved.into_iter().for_each(|(id, publisher)| _ = publishers.put(id, publisher));
        Self { publishers, forgotten }
    }

    /// What `new` takes.
    pub fn save(&self) -> (Vec<(PublisherId, Publisher)>, Horizon) {
        let oldest_first = self.publishers.iter().rev();
        (oldest_first.map(|(&id, publisher)| (id, publisher.clone())).collect(), self.forgotten)
    }

    /// Notes a batch. Returns nothing if all its items are new, as they nearly always are.
    pub fn note(&mut self, deliveries: &Deliveries) -> Option<Verdict> {
        let Deliveries { lot, source, items, .. } = deliveries;
        let (first, last) = (items.first()?, items.last()?);
        if self.publishers.len() > MOST_PUBLISHERS.get()
            && let Some((_, oldest)) = self.publishers.pop_lru()
        {
            self.forgotten.include(oldest.forgotten);
            oldest.runs.iter().for_each(|run| self.forgotten.include(run.latest));
        }
        let new = || Publisher { runs: Vec::new(), forgotten: self.forgotten };
        let publisher = self.publishers.get_or_insert_mut(first.id.publisher, new);

        // A first copy can repeat only a resent one that overtook it, and then it is not live.
        let horizon = match (lot.resent, source) {
            (true, _) => publisher.forgotten.any,
            (false, Source::Live) => None,
            (false, _) => publisher.forgotten.resent,
        };
        let overlaps = |run: &Run| run.first <= last.id.sequence && first.id.sequence <= run.last;
        let is_suspect = publisher.runs.iter().any(overlaps) || Some(first.published) <= horizon;
        let verdict = is_suspect.then(|| {
            let has = |sequence| {
                publisher.runs.iter().any(|run| (run.first..=run.last).contains(&sequence))
            };
            let is_old = |published| Some(published) <= horizon;
            Verdict {
                fresh: items.selection(|item| !has(item.id.sequence) && !is_old(item.published)),
                doubtful: items.selection(|item| !has(item.id.sequence) && is_old(item.published)),
            }
        });
        let latest =
            Horizon { any: Some(last.published), resent: lot.resent.then_some(last.published) };
        publisher.add(Run { first: lot.stint, last: lot.last, latest });
        verdict
    }
}

impl Publisher {
    fn add(&mut self, mut new: Run) {
        let start = self.runs.partition_point(|run| run.last.saturating_add(1) < new.first);
        let end =
            self.runs.partition_point(|run| run.first <= new.last.saturating_add(1)).max(start);
        for run in self.runs.drain(start..end) {
            (new.first, new.last) = (new.first.min(run.first), new.last.max(run.last));
            new.latest.include(run.latest);
        }
        self.runs.insert(start, new);
        if self.runs.len() > MOST_RUNS {
            self.forgotten.include(self.runs.remove(0).latest);
        }
    }
}

#[cfg(test)]
mod tests {
    use eddy_protocol::{BatchBuilder, BatchHeader, BrokerId, ItemId, ItemRef, Position};

    use super::*;

    fn batch(publisher: u64, stint: u64, sequences: &[u64], resent: bool) -> Deliveries {
        let mut items = BatchBuilder::default();
        for &sequence in sequences {
            let id = ItemId { publisher: PublisherId(publisher), sequence };
            let (published, attributes) = (Timestamp(sequence), Default::default());
            items.push(&ItemRef { id, published, ttl_millis: 0, attributes, body: b"" });
        }
        let last = sequences[sequences.len() - 1];
        let lot = BatchHeader { origin: BrokerId(1), upto: Position(last), last, stint, resent };
        Deliveries { lot, source: Source::Journal, hops: 0, targets: vec![], items: items.finish() }
    }

    fn verdict(fresh: &[usize], doubtful: &[usize]) -> Option<Verdict> {
        let selection = |places: &[usize]| places.iter().copied().collect();
        Some(Verdict { fresh: selection(fresh), doubtful: selection(doubtful) })
    }

    #[test]
    fn whichever_copy_comes_second_is_dropped_and_overtaken_items_are_not() {
        let mut seen = Seen::new(Vec::new(), Horizon::default());
        assert_eq!(seen.note(&batch(1, 1, &[2], false)), None);
        assert_eq!(seen.note(&batch(1, 6, &[6, 8], true)), None);
        assert_eq!(seen.note(&batch(1, 1, &[4, 6, 8, 9], false)), verdict(&[0, 3], &[]));
        assert_eq!(seen.note(&batch(1, 6, &[9, 11], true)), verdict(&[1], &[]));
    }

    #[test]
    fn a_resend_from_before_what_is_remembered_is_doubtful() {
        let mut seen = Seen::new(Vec::new(), Horizon::default());
        for publisher in 0..MOST_PUBLISHERS.get() as u64 + 2 {
            assert_eq!(seen.note(&batch(publisher, 1, &[5], false)), None);
        }
        let (saved, forgotten) = seen.save();
        let mut seen = Seen::new(saved, forgotten);
        assert_eq!(seen.note(&batch(0, 5, &[5, 6], true)), verdict(&[1], &[0]));
        assert_eq!(seen.note(&batch(9000, 5, &[5, 6], true)), verdict(&[1], &[]));
    }
}
