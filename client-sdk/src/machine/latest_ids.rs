//! A set of item ids in bounded memory. At its limit it forgets each publisher's earliest.

use eddy_protocol::{IdRun, IdSet, ItemId, PublisherId};
use foldhash::fast::RandomState;
use lru::LruCache;

/// Together these keep the set to a few megabytes, and to under one in a token.
const MOST_RUNS: usize = 1 << 16;
const MOST_PUBLISHERS: usize = 1 << 13;

pub(super) struct LatestIds {
    publishers: LruCache<PublisherId, IdSet, RandomState>,
    run_count: usize,
}

impl Default for LatestIds {
    fn default() -> Self {
        Self { publishers: LruCache::unbounded_with_hasher(RandomState::default()), run_count: 0 }
    }
}

impl LatestIds {
    #[inline]
    pub fn contains(&self, id: ItemId) -> bool {
        self.publishers.peek(&id.publisher).is_some_and(|ids| ids.contains(id))
    }

    pub fn insert(&mut self, id: ItemId) {
        self.change(id.publisher, |ids| _ = ids.insert(id));
    }

    fn change(&mut self, publisher: PublisherId, change: impl FnOnce(&mut IdSet)) {
        let ids = self.publishers.get_or_insert_mut(publisher, IdSet::default);
        self.run_count -= ids.run_count();
        change(ids);
        self.run_count += ids.run_count();
        if self.publishers.len() > MOST_PUBLISHERS {
            self.run_count -= self.publishers.pop_lru().map_or(0, |(_, ids)| ids.run_count());
        }
        if self.run_count > MOST_RUNS {
            self.trim();
        }
    }

    /// Cuts each publisher down to an equal share, so that a busy one does not push out the rest.
    fn trim(&mut self) {
        let share = MOST_RUNS / 2 / self.publishers.len();
        for (_, ids) in self.publishers.iter_mut().filter(|(_, ids)| ids.run_count() > share) {
            let excess = ids.run_count() - share;
            *ids = ids.runs().skip(excess).collect();
            self.run_count -= excess;
        }
    }

    /// The runs from which `collect` rebuilds the set.
    pub fn runs(&self) -> Vec<IdRun> {
        self.publishers.iter().rev().flat_map(|(_, ids)| ids.runs()).collect()
    }
}

impl FromIterator<IdRun> for LatestIds {
    fn from_iter<I: IntoIterator<Item = IdRun>>(runs: I) -> Self {
        let mut set = Self::default();
        runs.into_iter().for_each(|run| set.change(run.first.publisher, |ids| ids.extend([run])));
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(publisher: u64, sequence: u64) -> ItemId {
        ItemId { publisher: PublisherId(publisher), sequence }
    }

    #[test]
    fn a_busy_publisher_loses_its_earliest_ids_and_a_quiet_one_none() {
        let (mut ids, last) = (LatestIds::default(), 6 * MOST_RUNS as u64);
        (1..100).step_by(2).for_each(|sequence| ids.insert(id(1, sequence)));
        (0..=last).step_by(2).for_each(|sequence| ids.insert(id(2, sequence)));
        assert!(ids.runs().len() <= MOST_RUNS);
        let asked = [id(1, 1), id(1, 2), id(2, 0), id(2, last - 1), id(2, last - 2000)];
        assert_eq!(asked.map(|id| ids.contains(id)), [true, false, false, false, true]);
    }

    #[test]
    fn the_publishers_that_were_heard_longest_ago_are_forgotten_first_even_after_a_rebuild() {
        let mut ids = LatestIds::default();
        (0..MOST_PUBLISHERS as u64).rev().for_each(|publisher| ids.insert(id(publisher, 1)));
        let mut ids = LatestIds::from_iter(ids.runs());
        ids.insert(id(u64::MAX, 1));
        assert!(ids.contains(id(0, 1)) && !ids.contains(id(MOST_PUBLISHERS as u64 - 1, 1)));
    }
}
