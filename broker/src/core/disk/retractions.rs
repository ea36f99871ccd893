//! Which items a set of retractions removes. The core asks by its monotonic clock, and the storage by the wall clock.

use std::collections::BTreeMap;

use eddy_filter::{Filter, FilterIndex};
use eddy_protocol::{Batch, BatchHeader, BrokerId, ItemRef, Position, Selection, Timestamp};
use serde::{Deserialize, Serialize};

/// One retraction, with its time by some clock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Retracted<Time> {
    /// Rises in the order in which this broker has learnt of retractions, over all its runs.
    pub serial: u64,
    pub id: u64,
    pub filter: Filter,
    /// It removes the matches of these origins up to these positions.
    pub cut: BTreeMap<BrokerId, Position>,
    /// It removes any other match that was accepted by this time.
    pub at: Time,
}

pub(crate) type RetractionRow = Retracted<Timestamp>;

pub(crate) struct RetractionSet<Time> {
    all: BTreeMap<u64, Retracted<Time>>,
    index: FilterIndex<u64>,
    /// No retraction reaches beyond these, so most batches are passed without reading their items.
    latest: Option<Time>,
    furthest: BTreeMap<BrokerId, Position>,
}

impl<Time> Default for RetractionSet<Time> {
    fn default() -> Self {
        let (all, index, furthest) = Default::default();
        Self { all, index, latest: None, furthest }
    }
}

impl<Time: Copy + Ord> RetractionSet<Time> {
    pub fn of<'a>(all: impl IntoIterator<Item = &'a Retracted<Time>>) -> Self
    where
        Time: 'a,
    {
        let mut set = Self::default();
        all.into_iter().for_each(|one| set.insert(one.clone()));
        set
    }

    pub fn insert(&mut self, new: Retracted<Time>) {
        self.latest = self.latest.max(Some(new.at));
        for (&origin, &upto) in &new.cut {
            let furthest = self.furthest.entry(origin).or_default();
            *furthest = upto.max(*furthest);
        }
        self.index.insert(new.serial, new.filter.clone());
        self.all.insert(new.serial, new);
    }

    pub fn remove(&mut self, serial: u64) -> Option<Retracted<Time>> {
        self.index.remove(serial);
        let removed = self.all.remove(&serial)?;
        let is_named =
            |origin: &BrokerId| self.all.values().any(|one| one.cut.contains_key(origin));
        removed
            .cut
            .keys()
            .filter(|origin| !is_named(origin))
            .for_each(|origin| _ = self.furthest.remove(origin));
        Some(removed)
    }

    /// By their serials.
    pub fn all(&self) -> &BTreeMap<u64, Retracted<Time>> {
        &self.all
    }

    /// Whether an item is retracted. `header` gives its place, if that is known.
    pub fn removes(&self, item: &ItemRef<'_>, header: Option<BatchHeader>, accepted: Time) -> bool {
        if self.all.is_empty() {
            return false;
        }
        let mut matching = Vec::new();
        self.index.matching(item.attributes, &mut matching);
        matching.iter().map(|serial| &self.all[serial]).any(|one| {
            match header.and_then(|header| Some((header, one.cut.get(&header.origin)?))) {
                Some((header, &upto)) => header.position(item.id.sequence) <= upto,
                None => accepted <= one.at,
            }
        })
    }

    /// The items of a batch that are not retracted, if any is.
    #[inline]
    pub fn survivors(
        &self,
        items: &Batch,
        header: BatchHeader,
        accepted: Time,
    ) -> Option<Selection> {
        let is_within_a_cut =
            || self.furthest.get(&header.origin).is_some_and(|&upto| header.start_of(items) < upto);
        (accepted <= self.latest? || is_within_a_cut())
            .then(|| items.selection(|item| !self.removes(item, Some(header), accepted)))
            .filter(|kept| kept.len() < items.len())
    }

    /// A batch without its retracted items, if it has any.
    #[inline]
    pub fn without(&self, items: &Batch, header: BatchHeader, accepted: Time) -> Option<Batch> {
        self.survivors(items, header, accepted).map(|kept| items.select(&kept))
    }
}
