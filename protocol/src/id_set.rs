//! An exact set of item ids, kept as runs of sequence numbers for each publisher.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::ItemId;

/// Consecutive items of one publisher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdRun {
    /// The first of them.
    pub first: ItemId,
    /// How many follow it.
    pub more: u64,
}

/// A set of item ids. Its size is in [`run_count`](Self::run_count), not in how many ids it holds.
#[derive(Clone, Debug, Default)]
pub struct IdSet {
    /// The first id of each run, and its last sequence number. Runs neither overlap nor touch.
    runs: BTreeMap<ItemId, u64>,
}

impl IdSet {
    /// Whether the set holds `id`.
    pub fn contains(&self, id: ItemId) -> bool {
        let before = self.runs.range(..=id).next_back();
        before.is_some_and(|(first, last)| first.publisher == id.publisher && id.sequence <= *last)
    }

    /// Whether the set holds none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// Adds `id`, and says whether it is new.
    pub fn insert(&mut self, id: ItemId) -> bool {
        // Ids mostly come in order, and then only the last run grows.
        if let Some(mut run) = self.runs.last_entry()
            && run.key().publisher == id.publisher
            && run.get().checked_add(1) == Some(id.sequence)
        {
            *run.get_mut() = id.sequence;
            return true;
        }
        let new = !self.contains(id);
        if new {
            self.insert_run(IdRun { first: id, more: 0 });
        }
        new
    }

    fn insert_run(&mut self, IdRun { first, more }: IdRun) {
        let mut last = first.sequence.saturating_add(more);
        // Take in each run that overlaps or touches this one, from the highest down.
        loop {
            let bound = ItemId { sequence: last.saturating_add(1), ..first };
            match self.runs.range_mut(..=bound).next_back() {
                Some((&start, end))
                    if start.publisher == first.publisher
                        && first.sequence <= end.saturating_add(1) =>
                {
                    last = last.max(*end);
                    if start <= first {
                        *end = last;
                        return;
                    }
                    self.runs.remove(&start);
                }
                _ => break,
            }
        }
        self.runs.insert(first, last);
    }

    /// How many runs the set takes.
    pub fn run_count(&self) -> usize {
        self.runs.len()
    }

    /// The runs, in order.
    pub fn runs(&self) -> impl Iterator<Item = IdRun> {
        self.runs.iter().map(|(&first, last)| IdRun { first, more: last - first.sequence })
    }
}

impl Extend<IdRun> for IdSet {
    fn extend<I: IntoIterator<Item = IdRun>>(&mut self, runs: I) {
        runs.into_iter().for_each(|run| self.insert_run(run));
    }
}

impl FromIterator<IdRun> for IdSet {
    fn from_iter<I: IntoIterator<Item = IdRun>>(runs: I) -> Self {
        let mut set = Self::default();
        set.extend(runs);
        set
    }
}
