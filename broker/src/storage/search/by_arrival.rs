//! Matches in the order of their numbers: by the attribute index where there is one, and otherwise
//! item by item.

use std::ops::{ControlFlow, Range};

use eddy_filter::sort_keys::{self, Term};
use eddy_protocol::{Batch, BatchBuilder};
use redb::{ReadOnlyTable, ReadableTable};

use super::{View, items_per_step};
use crate::core::Progress;
use crate::storage::tables::PageKey;
use crate::storage::{Result, index};

/// With more than one match in this many items, reading them all is as cheap as an index.
const SPARSENESS: u64 = 16;

/// Finds the next batch, and says whether it is the last.
pub fn step(view: &mut View<'_>, progress: &mut Progress) -> Result<(Vec<Batch>, bool)> {
    let (mut found, start) = (BatchBuilder::default(), progress.numbers.start);
    progress.numbers =
        visit(view, progress.numbers.clone(), !progress.is_dense, |view, number| {
            view.wanted(number)?.into_iter().for_each(|(_, encoded)| found.push_encoded(encoded));
            Ok(if found.is_full() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
    let found = found.finish();
    progress.is_dense =
        found.len() as u64 * SPARSENESS > progress.numbers.start.saturating_sub(start);
    Ok((vec![found], progress.numbers.is_empty()))
}

/// Calls `each` with the number of every item in a range that could match, until it breaks or a step's
/// work is done. Returns the rest of the range.
pub fn visit(
    view: &mut View<'_>,
    mut left: Range<u64>,
    uses_index: bool,
    mut each: impl FnMut(&mut View<'_>, u64) -> Result<ControlFlow<()>>,
) -> Result<Range<u64>> {
    let cases = sort_keys::cases(&view.scan.filter).filter(|_| uses_index);
    let work_ends = view.examined + items_per_step(view.scan);
    while !left.is_empty() {
        let (range, has_index) = range_of(&view.tables.runs, left.start)?;
        let listed = match cases.as_ref().filter(|_| has_index) {
            Some(cases) => candidates(&view.tables.pages, &range, cases)?,
            None if uses_index => view.keyed_candidates()?,
            None => None,
        };
        let end = range.end.min(left.end);
        loop {
            let candidate = match &listed {
                Some(all) => all.get(all.partition_point(|&one| one < left.start)).copied(),
                None => Some(left.start),
            };
            let Some(number) = candidate.filter(|&number| number < end) else { break };
            left.start = view.next_in_use(number)?.min(end);
            if left.start > number {
                continue;
            }
            if view.scan.within.is_some() {
                let span = view.span(number)?.clone();
                if !view.may_want(&span) {
                    left.start = span.numbers.end.min(end);
                    continue;
                }
            }
            left.start += 1;
            if each(view, number)?.is_break() || view.examined >= work_ends {
                return Ok(left);
            }
        }
        left.start = end;
    }
    Ok(left)
}

/// The run that holds a number, or else the range between runs that does.
fn range_of(runs: &ReadOnlyTable<u64, u64>, number: u64) -> Result<(Range<u64>, bool)> {
    let before = runs.range(..=number)?.next_back().transpose()?;
    let before = before.map_or(0..0, |(start, end)| start.value()..end.value());
    if before.contains(&number) {
        return Ok((before, true));
    }
    let next =
        runs.range(number..)?.next().transpose()?.map_or(u64::MAX, |(start, _)| start.value());
    Ok((before.end..next, false))
}

/// The items of a run that could match, in order, unless that is too many to be of use.
fn candidates(
    pages: &ReadOnlyTable<PageKey, &'static [u8]>,
    run: &Range<u64>,
    cases: &[Vec<Term>],
) -> Result<Option<Vec<u64>>> {
    let most = ((run.end - run.start) / SPARSENESS) as usize;
    let mut all = Vec::new();
    'cases: for terms in cases {
        // Every term is tried with a small allowance before any is with a larger, so a wide term
        // costs little beside a narrow one.
        for allowance in [most / 256, most / 16, most] {
            for term in terms {
                if let Some(numbers) = index::look_up(pages, run.start, term, allowance)? {
                    all.extend(numbers);
                    continue 'cases;
                }
            }
        }
        return Ok(None);
    }
    all.sort_unstable();
    all.dedup();
    Ok(Some(all))
}
