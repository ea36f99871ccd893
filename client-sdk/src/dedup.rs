//! Drops duplicate deliveries. A publisher that reconnects resends what was not acknowledged, so
//! two brokers (origins) may accept the same item. The subscriber must yield it once.
//!
//! An origin's items arrive in order, so a batch accounts for everything that its publisher had
//! sent before on that connection, matching or not. One run of sequence numbers for each connection
//! is therefore exact. A high-water mark would not do: resent items can overtake earlier ones that
//! are still being repaired.

use std::num::NonZeroUsize;

use eddy_protocol::frame::{Deliveries, Source};
use eddy_protocol::{PublisherId, Selection, Timestamp};
use foldhash::fast::RandomState;
use lru::LruCache;
use serde::{Deserialize, Serialize};

/// The limits on publishers, and on runs for each. Beyond them, the least recently heard publishers
/// and the earliest runs are forgotten.
const MOST_PUBLISHERS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
const MOST_RUNS: usize = 32;

/// The latest publication times among some items: all of them, and those that were resent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LatestTimes {
    any: Option<Timestamp>,
    resent: Option<Timestamp>,
}

impl LatestTimes {
    fn include(&mut self, other: Self) {
        *self = Self { any: self.any.max(other.any), resent: self.resent.max(other.resent) };
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Run {
    first: u64,
    last: u64,
    latest: LatestTimes,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PublisherRuns {
    /// The sequence numbers that are accounted for. The runs are sorted, and neither overlap nor
    /// touch.
    runs: Vec<Run>,
    /// Items published up to these times may have been yielded and then forgotten.
    forgotten: LatestTimes,
}

pub(crate) struct Deduplicator {
    publishers: LruCache<PublisherId, PublisherRuns, RandomState>,
    forgotten: LatestTimes,
}

/// The items of a batch that may hold duplicates. Those in neither set are certainly duplicates.
#[derive(Debug, PartialEq)]
pub(crate) struct Classified {
    /// Items that are certainly new.
    pub fresh: Selection,
    /// Items that may have been yielded already, in a run that has been forgotten.
    pub uncertain: Selection,
}

impl Deduplicator {
    pub fn new(saved: Vec<(PublisherId, PublisherRuns)>, forgotten: LatestTimes) -> Self {
        let mut publishers = LruCache::unbounded_with_hasher(RandomState::default());
        saved.into_iter().for_each(|(id, publisher)| _ = publishers.put(id, publisher));
        Self { publishers, forgotten }
    }

    /// The state from which `new` rebuilds this.
    pub fn save(&self) -> (Vec<(PublisherId, PublisherRuns)>, LatestTimes) {
        let oldest_first = self.publishers.iter().rev();
        (oldest_first.map(|(&id, publisher)| (id, publisher.clone())).collect(), self.forgotten)
    }

    /// Notes that a publisher's items from `first` to `last` are accounted for.
    pub fn note_run(&mut self, publisher: PublisherId, first: u64, last: u64) {
        let new = || PublisherRuns { runs: Vec::new(), forgotten: self.forgotten };
        self.publishers.get_or_insert_mut(publisher, new).add(Run {
            first,
            last,
            latest: LatestTimes::default(),
        });
    }

    /// Notes a batch. Returns nothing if all its items are new, as they nearly always are.
    pub fn note(&mut self, deliveries: &Deliveries) -> Option<Classified> {
        let Deliveries { lot: header, source, items, .. } = deliveries;
        let (first, last) = (items.first()?, items.last()?);
        if self.publishers.len() > MOST_PUBLISHERS.get()
            && let Some((_, oldest)) = self.publishers.pop_lru()
        {
            self.forgotten.include(oldest.forgotten);
            oldest.runs.iter().for_each(|run| self.forgotten.include(run.latest));
        }
        let new = || PublisherRuns { runs: Vec::new(), forgotten: self.forgotten };
        let publisher = self.publishers.get_or_insert_mut(first.id.publisher, new);

        // An original can duplicate only a resent copy that overtook it, and an original that was
        // overtaken does not arrive live.
        let horizon = match (header.resent, source) {
            (true, _) => publisher.forgotten.any,
            (false, Source::Live) => None,
            (false, _) => publisher.forgotten.resent,
        };
        let overlaps = |run: &Run| run.first <= last.id.sequence && first.id.sequence <= run.last;
        let is_suspect = publisher.runs.iter().any(overlaps) || Some(first.published) <= horizon;
        let classified = is_suspect.then(|| {
            let has = |sequence| {
                publisher.runs.iter().any(|run| (run.first..=run.last).contains(&sequence))
            };
            let is_old = |published| Some(published) <= horizon;
            Classified {
                fresh: items.selection(|item| !has(item.id.sequence) && !is_old(item.published)),
                uncertain: items.selection(|item| !has(item.id.sequence) && is_old(item.published)),
            }
        });
        let latest = LatestTimes {
            any: Some(last.published),
            resent: header.resent.then_some(last.published),
        };
        publisher.add(Run { first: header.stint, last: header.last, latest });
        classified
    }
}

impl PublisherRuns {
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

    fn batch(publisher: u64, first_sequence: u64, sequences: &[u64], resent: bool) -> Deliveries {
        let mut items = BatchBuilder::default();
        for &sequence in sequences {
            let id = ItemId { publisher: PublisherId(publisher), sequence };
            let (published, attributes) = (Timestamp(sequence), Default::default());
            items.push(&ItemRef { id, published, ttl_millis: 0, attributes, body: b"" });
        }
        let last = sequences[sequences.len() - 1];
        let header = BatchHeader {
            origin: BrokerId(1),
            upto: Position(last),
            last,
            stint: first_sequence,
            resent,
        };
        Deliveries {
            lot: header,
            source: Source::Journal,
            hops: 0,
            targets: vec![],
            items: items.finish(),
        }
    }

    fn classified(fresh: &[usize], uncertain: &[usize]) -> Option<Classified> {
        let selection = |places: &[usize]| places.iter().copied().collect();
        Some(Classified { fresh: selection(fresh), uncertain: selection(uncertain) })
    }

    #[test]
    fn whichever_copy_comes_second_is_dropped_and_overtaken_items_are_not() {
        let mut dedup = Deduplicator::new(Vec::new(), LatestTimes::default());
        assert_eq!(dedup.note(&batch(1, 1, &[2], false)), None);
        assert_eq!(dedup.note(&batch(1, 6, &[6, 8], true)), None);
        assert_eq!(dedup.note(&batch(1, 1, &[4, 6, 8, 9], false)), classified(&[0, 3], &[]));
        assert_eq!(dedup.note(&batch(1, 6, &[9, 11], true)), classified(&[1], &[]));
    }

    #[test]
    fn a_resend_from_before_what_is_remembered_is_uncertain() {
        let mut dedup = Deduplicator::new(Vec::new(), LatestTimes::default());
        for publisher in 0..MOST_PUBLISHERS.get() as u64 + 2 {
            assert_eq!(dedup.note(&batch(publisher, 1, &[5], false)), None);
        }
        let (saved, forgotten) = dedup.save();
        let mut dedup = Deduplicator::new(saved, forgotten);
        assert_eq!(dedup.note(&batch(0, 5, &[5, 6], true)), classified(&[1], &[0]));
        assert_eq!(dedup.note(&batch(9000, 5, &[5, 6], true)), classified(&[1], &[]));
    }
}
