//! Searching a store for a request, a step at a time. There is a file for each order of the answer.

mod by_arrival;
mod by_publication;
mod jobs;
mod latest;
mod view;

use eddy_protocol::frame::Order;
use redb::ReadTransaction;

pub(super) use self::jobs::read as jobs;
use self::view::View;
use super::Result;
use super::tables::StoreTables;
use crate::core::{Extent, Outcome, Progress, Scan, Search};

/// A step ends after looking at this many items, so that other searches get their turn. They are fewer for
/// a costly filter.
fn items_per_step(scan: &Scan) -> u64 {
    ((2 << 20) / scan.filter.cost().max(64)).max(1) as u64
}

pub(super) fn step(
    transaction: &ReadTransaction,
    tables: &StoreTables,
    mut extent: Extent,
    scan: &Scan,
    search: &Search,
) -> Result<Outcome> {
    let opened = view::Tables::open(transaction, tables, scan)?;
    let mut view = View::new(&opened, scan, search);
    let is_news = scan.progress.as_ref().is_none_or(|at| is_overtaken(scan, at, &extent));
    let mut progress = match &scan.progress {
        Some(progress) => Progress { evictions: extent.evictions, ..progress.clone() },
        None => Progress {
            numbers: view.numbers_within_scope(extent.numbers.start..scan.end)?,
            is_dense: false,
            before: (u64::MAX, u64::MAX),
            evictions: extent.evictions,
        },
    };
    if is_news {
        view.leave_out_overage(&mut extent)?;
    }
    let mut paging = scan.paging;
    // The index of publication times is also the quickest way to a range of them.
    let has_time_range = scan.since.is_some() || paging.until.is_some();
    let (batches, is_done) = match paging.order.or(has_time_range.then_some(Order::Oldest)) {
        _ if scan.first => latest::step(&mut view, &mut progress)?,
        Some(order) => by_publication::step(&mut view, &mut progress, order, &mut paging.after)?,
        None => by_arrival::step(&mut view, &mut progress)?,
    };
    let next = (!is_done).then(|| Scan { paging, progress: Some(progress), ..scan.clone() });
    let (examined, extent) = (view.examined, is_news.then(|| Box::new(extent)));
    Ok(Outcome::Step { batches, examined, extent, next: next.map(Box::new) })
}

/// Whether the store may have evicted items that the search had yet to read, since its last step.
fn is_overtaken(scan: &Scan, progress: &Progress, extent: &Extent) -> bool {
    let read_until = match scan.paging.order {
        Some(Order::Newest) => None,
        _ => scan.paging.after.map(|key| key.published),
    };
    extent.evictions != progress.evictions
        && extent.evicted_below > progress.numbers.start
        && extent.evicted_until >= read_until.max(scan.since)
}
