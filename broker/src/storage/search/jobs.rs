//! A group's next jobs, in the order of their numbers.

use std::ops::ControlFlow;

use eddy_protocol::Batch;
use redb::ReadTransaction;

use super::by_arrival;
use super::view::{Tables, View};
use crate::core::{Extent, JobItem, JobRead, JobsFound, Search};
use crate::storage::Result;
use crate::storage::chunks::damaged;
use crate::storage::tables::StoreTables;

/// One read ends at either of these.
const MOST_JOBS: usize = 4096;
const MOST_BYTES: usize = 1 << 20;

pub fn read(
    transaction: &ReadTransaction,
    tables: &StoreTables,
    extent: &Extent,
    read: &JobRead,
    search: &Search,
) -> Result<JobsFound> {
    let opened = Tables::open(transaction, tables, &read.scan)?;
    let (mut view, mut jobs, mut bytes) = (View::new(&opened, &read.scan, search), Vec::new(), 0);
    let mut take = |view: &mut View<'_>, number| {
        let span = view.span(number)?;
        let (accepted, is_repeat) = (span.accepted, span.is_repeat);
        let is_unplaced_job = span.header.is_none() && number >= read.start.unplaced_from;
        if let Some((key, encoded)) = view.wanted(number)?.filter(|_| !is_repeat)
            && (accepted >= read.start.accepted
                || is_unplaced_job
                || read.start.published.is_some_and(|since| key.published >= since))
        {
            bytes += encoded.len();
            jobs.push((
                number,
                JobItem {
                    item: Batch::parse(encoded.to_vec().into()).ok_or_else(damaged)?,
                    accepted,
                },
            ));
        }
        Ok(if jobs.len() >= MOST_JOBS || bytes >= MOST_BYTES {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    };
    let (mut again, mut next, mut is_full) = (0, read.next, false);
    while let Some(&number) = read.again.get(again).filter(|_| !is_full) {
        again += 1;
        is_full = view.next_in_use(number)? == number && take(&mut view, number)?.is_break();
    }
    if !is_full {
        next = by_arrival::visit(&mut view, next..read.scan.end, true, take)?.start;
    }
    Ok(JobsFound { jobs, again, next, dropped_below: extent.dropped_below })
}
