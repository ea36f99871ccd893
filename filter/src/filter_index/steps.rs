//! Counting a search's work, in the steps of [`Filter::cost`](crate::Filter::cost), and ending it at a limit.

use std::cell::Cell;

/// Starting on a tree.
pub(super) const TREE_STEPS: usize = 4;
/// What the caller does with a match, at the least.
pub(super) const MATCH_STEPS: usize = 10;

pub(super) struct Steps {
    taken: Cell<usize>,
    limit: usize,
}

impl Steps {
    pub(super) fn up_to(limit: usize) -> Self {
        Self { taken: Cell::new(0), limit }
    }

    pub(super) fn unlimited() -> Self {
        Self::up_to(usize::MAX)
    }

    /// Counts some steps, and says whether they were within the limit.
    #[inline]
    pub(super) fn take(&self, steps: usize) -> bool {
        self.taken.set(self.taken.get().saturating_add(steps));
        !self.is_over()
    }

    #[inline]
    pub(super) fn is_over(&self) -> bool {
        self.taken.get() > self.limit
    }

    pub(super) fn taken(&self) -> usize {
        self.taken.get()
    }

    pub(super) fn left(&self) -> usize {
        self.limit.saturating_sub(self.taken.get())
    }
}
