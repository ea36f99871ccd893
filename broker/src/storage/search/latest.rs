//! The one match that was accepted last.

use std::ops::ControlFlow;

use eddy_protocol::{Batch, BatchBuilder};
use redb::ReadableTable;

use super::{View, by_arrival, items_per_step};
use crate::core::Progress;
use crate::storage::Result;
use crate::storage::spans::Span;

/// With more matches than this, going back from the latest item finds one sooner than comparing all.
const MOST_COMPARED: usize = 256;

/// Returns the match if it is found, and says whether the search is over.
pub fn step(view: &mut View<'_>, progress: &mut Progress) -> Result<(Vec<Batch>, bool)> {
    if !std::mem::replace(&mut progress.is_dense, true) {
        let mut matches = Vec::new();
        let left = by_arrival::visit(view, progress.numbers.clone(), true, |view, number| {
            if let Some((_, encoded)) = view.wanted(number)? {
                let item = alone(encoded);
                matches.push((view.span(number)?.accepted, item));
            }
            Ok(if matches.len() > MOST_COMPARED {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        })?;
        if left.is_empty() {
            let latest = matches.into_iter().max_by_key(|(accepted, _)| *accepted);
            return Ok((latest.map(|(_, item)| item).into_iter().collect(), true));
        }
    }
    let (tables, work_ends) = (view.tables, view.examined + items_per_step(view.scan));
    for entry in tables.ages.range(..progress.before)?.rev() {
        progress.before = entry?.0.value();
        for number in Span::ending(&tables.spans, progress.before.1)?.numbers.rev() {
            if let Some((_, encoded)) = view.wanted(number)? {
                return Ok((vec![alone(encoded)], true));
            }
        }
        if view.examined >= work_ends {
            return Ok((Vec::new(), false));
        }
    }
    Ok((Vec::new(), true))
}

fn alone(encoded: &[u8]) -> Batch {
    let mut batch = BatchBuilder::default();
    batch.push_encoded(encoded);
    batch.finish()
}
