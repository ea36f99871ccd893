//! The ids that a store has dealt with, as runs of sequence numbers that neither overlap nor touch.

use eddy_protocol::{Batch, IdRun, IdSet, ItemId, PublisherId, Selection};
use redb::{ReadableTable, Table};

use super::Result;

pub(super) struct Ids<'a>(pub Table<'a, (u64, u64), (u64, u64)>);

impl Ids<'_> {
    /// Which of `items` are new. All then count as dealt with, and so does the rest of a run that spans
    /// them. `beyond` is a number beyond those that they will get in the store.
    pub fn take_new(
        &mut self,
        run: Option<IdRun>,
        items: &Batch,
        beyond: u64,
    ) -> Result<Selection> {
        let mut known = IdSet::default();
        for run in run.map_or_else(|| runs_of(items), |run| vec![run]) {
            known.extend(self.add(run, beyond)?);
        }
        // Without a run the items come from a request, and one batch may have an item twice.
        Ok(match run.is_some() && known.is_empty() {
            true => Selection::first(items.len()),
            false => items.selection(|item| known.insert(item.id)),
        })
    }

    /// Adds a run, and returns the parts of it that were there already.
    fn add(&mut self, IdRun { first, more }: IdRun, beyond: u64) -> Result<Vec<IdRun>> {
        let (publisher, new) =
            (first.publisher.0, (first.sequence, first.sequence.saturating_add(more)));
        let mut neighbours = Vec::new();
        for entry in self.0.range((publisher, 0)..=(publisher, new.1.saturating_add(1)))?.rev() {
            let (key, value) = entry?;
            if value.value().0.saturating_add(1) < new.0 {
                break;
            }
            neighbours.push((key.value().1, value.value().0));
        }
        let mut joined = new;
        for &(start, last) in &neighbours {
            joined = (joined.0.min(start), joined.1.max(last));
            self.0.remove((publisher, start))?;
        }
        self.0.insert((publisher, joined.0), (joined.1, beyond))?;
        let overlap = |(start, last): (u64, u64)| {
            let sequence = start.max(new.0);
            Some(IdRun {
                first: ItemId { sequence, ..first },
                more: last.min(new.1).checked_sub(sequence)?,
            })
        };
        Ok(neighbours.into_iter().filter_map(overlap).collect())
    }
}

/// The first runs of a table of ids.
pub(super) fn list(
    ids: &impl ReadableTable<(u64, u64), (u64, u64)>,
    most: usize,
) -> Result<Vec<IdRun>> {
    let runs = ids.iter()?.take(most).map(|entry| {
        let ((publisher, sequence), last) = entry.map(|(key, run)| (key.value(), run.value().0))?;
        Ok(IdRun {
            first: ItemId { publisher: PublisherId(publisher), sequence },
            more: last - sequence,
        })
    });
    runs.collect()
}

fn runs_of(items: &Batch) -> Vec<IdRun> {
    let mut ids = IdSet::default();
    items.iter().for_each(|(item, _)| _ = ids.insert(item.id));
    ids.runs().collect()
}
