//! Matches in the order of their publication times, a page at each step.
//!
//! If the attribute index finds few enough, they are simply sorted. Otherwise spans are read in the
//! order of their times, and the page ends where the first unread span could begin.

use std::iter::Peekable;
use std::ops::ControlFlow;

use eddy_protocol::frame::{Order, SortKey};
use eddy_protocol::{Batch, ItemId, PublisherId, Timestamp};
use redb::ReadableTable;

use super::{View, by_arrival, items_per_step};
use crate::core::{Page, Progress};
use crate::storage::Result;
use crate::storage::spans::{CLASSES, Span, class_width};

const PAGE_ITEMS: u64 = 16 << 10;
const PAGE_BYTES: usize = 1 << 20;

/// A span in the index of publication times.
struct Listed {
    /// No item of this span, or of a later one in its class, comes before this key.
    begins: SortKey,
    /// The number after its last item, if its times meet those that are wanted.
    end: Option<u64>,
}

type Class<'a> = Peekable<Box<dyn Iterator<Item = Result<Listed>> + 'a>>;

/// Finds the next page and moves `after` to its end. It says whether that page is the last.
pub fn step(
    view: &mut View<'_>,
    progress: &mut Progress,
    order: Order,
    after: &mut Option<SortKey>,
) -> Result<(Vec<Batch>, bool)> {
    let most_items = view.scan.limit.unwrap_or(u64::MAX).min(PAGE_ITEMS) as usize;
    let mut page = Page::new(order, most_items, PAGE_BYTES);
    if !progress.is_dense {
        let mut matches = 0;
        let left = by_arrival::visit(view, progress.numbers.clone(), true, |view, number| {
            if let Some((key, encoded)) = view.wanted(number)? {
                page.offer(key, (), encoded);
                matches += 1;
            }
            Ok(if matches > PAGE_ITEMS / 4 {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        })?;
        progress.is_dense = !left.is_empty();
    }
    if progress.is_dense {
        page = Page::new(order, most_items, PAGE_BYTES);
        read_spans(view, progress, order, &mut page)?;
    }
    let batches = page.take_batches(drop).into_iter().map(|((), batch)| batch).collect();
    *after = page.last();
    Ok((batches, after.is_none()))
}

fn read_spans(
    view: &mut View<'_>,
    progress: &Progress,
    order: Order,
    page: &mut Page<()>,
) -> Result<()> {
    let (tables, after) = (view.tables, view.scan.paging.after);
    let mut classes = Vec::new();
    for class in CLASSES {
        let mut spans = spans_of_class(view, class, order)?;
        classes.extend(spans.peek().is_some().then_some(spans));
    }
    let (work_ends, mut skipped) = (view.examined + items_per_step(view.scan), 0);
    while let Some(Listed { begins, end }) = take_next(&mut classes, order)? {
        let has_moved_on = after.is_none_or(|after| begins.compare(&after, order).is_gt());
        if page.is_full() && page.last().is_none() {
            page.trim();
        } else if !page.is_full() && has_moved_on && view.examined + skipped >= work_ends {
            page.end_at(begins);
        }
        if page.last().is_some_and(|last| begins.compare(&last, order).is_ge()) {
            break;
        }
        skipped += 1;
        let Some(end) =
            end.filter(|end| (progress.numbers.start + 1..=progress.numbers.end).contains(end))
        else {
            continue;
        };
        let span = Span::ending(&tables.spans, end)?;
        if view.may_want(&span) {
            for number in span.numbers {
                view.wanted(number)?.into_iter().for_each(|(key, item)| page.offer(key, (), item));
            }
        }
    }
    Ok(())
}

/// The spans of a class that could have wanted times, in the order of the answer.
fn spans_of_class<'a>(view: &View<'a>, class: u8, order: Order) -> Result<Class<'a>> {
    let (scan, width) = (view.scan, class_width(class));
    let (since, until) =
        (scan.since.unwrap_or_default().0, scan.paging.until.map_or(u64::MAX, |t| t.0));
    let (from, to) = match (order, scan.paging.after.map(|key| key.published.0)) {
        (Order::Newest, Some(read)) => (since, until.min(read)),
        (_, Some(read)) => (since.max(read), until),
        (_, None) => (since, until),
    };
    let keys = (class, from.saturating_sub(width).min(to), 0)..=(class, to, u64::MAX);
    let listed = view.tables.times.range(keys)?.map(move |entry| {
        let ((_, earliest, end), latest) =
            entry.map(|(key, latest)| (key.value(), latest.value()))?;
        // No item has these ids: sequence numbers start at 1, and never run out.
        let (time, id) = match order {
            Order::Newest => (earliest.saturating_add(width), u64::MAX),
            _ => (earliest, 0),
        };
        let id = ItemId { publisher: PublisherId(id), sequence: id };
        let begins = SortKey { published: Timestamp(time), id };
        Ok(Listed { begins, end: (latest >= from).then_some(end) })
    });
    let ordered: Box<dyn Iterator<Item = _>> =
        if order == Order::Newest { Box::new(listed.rev()) } else { Box::new(listed) };
    Ok(ordered.peekable())
}

/// The span that begins first among all classes. An error comes before any span.
fn take_next(classes: &mut [Class<'_>], order: Order) -> Result<Option<Listed>> {
    let heads = classes.iter_mut().filter_map(|class| {
        let begins = class.peek()?.as_ref().ok().map(|listed| listed.begins);
        Some((begins, class))
    });
    let first = heads.min_by(|(a, _), (b, _)| match (a, b) {
        (Some(a), Some(b)) => a.compare(b, order),
        _ => a.cmp(b),
    });
    first.and_then(|(_, class)| class.next()).transpose()
}
