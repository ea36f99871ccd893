//! Point 3: an answer has only what was asked for, each item once, and in the order that was asked for.

use eddy_protocol::frame::Order;

use super::streams::check_arrivals;
use super::{Evidence, Findings, Kind};
use crate::client::{Published, RequestOptions, Requested};

pub(super) fn items_match_and_come_once_in_order(evidence: &Evidence<'_>, findings: &mut Findings) {
    for Requested { client, filter, options, arrivals, began, .. } in &evidence.record.requests {
        let who = evidence.caller(*client, filter);
        let indices = check_arrivals(evidence, *client, filter, arrivals, findings);
        let items = Vec::from_iter(indices.iter().map(|&index| &evidence.record.items[index]));
        if let Some(most) = options.most_items().filter(|&most| items.len() as u64 > most) {
            let what = format_args!("a request with a limit of {most} got {}", items.len());
            findings.add(Kind::Unwanted, &who, what);
        }
        for item in items.iter().filter(|item| !is_in_range(options, item)) {
            let what = format_args!("{} is outside the range asked for at {began:?}", item.id);
            findings.add(Kind::Unwanted, &who, what);
        }
        if options.paging.order.is_some() && !items.is_sorted_by(|a, b| precedes(options, a, b)) {
            let what = format_args!("the answer at {began:?} is out of order");
            findings.add(Kind::OutOfOrder, &who, what);
        }
    }
}

/// Whether an item lies between a request's times, and beyond its cursor.
pub(super) fn is_in_range(options: &RequestOptions, item: &Published) -> bool {
    let (own, paging) = (item.sort_key(), options.paging);
    let is_newest_first = paging.order == Some(Order::Newest);
    Some(own.published) >= options.since
        && paging.until.is_none_or(|until| own.published < until)
        && paging.after.is_none_or(|after| if is_newest_first { own < after } else { own > after })
}

/// Whether one item must come before another in a request's answer.
pub(super) fn precedes(options: &RequestOptions, one: &Published, other: &Published) -> bool {
    options.paging.order.is_some_and(|order| match order {
        Order::Newest => one.sort_key() > other.sort_key(),
        _ => one.sort_key() < other.sort_key(),
    })
}
