//! Point 5: nothing outgrows its limit, and nothing is left once everybody has gone.

use eddy_broker::Settings;
use eddy_client::status::Status;

use super::{Evidence, Findings, Kind};

/// More than the largest frame that a seeded run's publishers make.
const FRAME_BYTES: usize = 32 << 10;

pub(super) fn nothing_exceeds_its_limit(evidence: &Evidence<'_>, findings: &mut Findings) {
    let Some(tap) = evidence.tap else { return };
    let widest_window = evidence.brokers.iter().map(|broker| broker.flow.window_bytes).max();
    for (time, broker, status) in &tap.statuses {
        // A full queue still takes what each sender has credit for.
        let senders = status.links.len() + evidence.client_names.len();
        let overshoot = senders * (widest_window.unwrap_or(0) + FRAME_BYTES);
        for (what, amount, limit) in limits(status, evidence.brokers[*broker], overshoot) {
            if amount > limit {
                findings.add(
                    Kind::Other,
                    &status.name,
                    format_args!("it had {amount} {what} at {time:?}"),
                );
            }
        }
    }
}

pub(super) fn nothing_is_left_behind(evidence: &Evidence<'_>, findings: &mut Findings) {
    let Some(tap) = evidence.tap else { return };
    let settings = evidence.brokers[0];
    let has_managers = settings.manager.algorithm.is_some();
    let topics = usize::from(has_managers) + usize::from(settings.routing.is_cache_aware);
    // A filter that is wanted on both sides of a link is on it in both directions.
    let stores: usize = tap.last_statuses.values().map(|status| status.stores.len()).sum();
    let standing_filters = stores + 2 * topics;
    for status in tap.last_statuses.values() {
        for (what, amount) in leftovers(status, standing_filters) {
            // A manager may be fetching or checking a copy at any time, and a store asking for a hole.
            let is_ongoing = (has_managers || !tap.with_holes.is_empty())
                && matches!(what, "requests" | "repairs");
            if amount > 0 && !is_ongoing {
                findings.add(
                    Kind::Other,
                    &status.name,
                    format_args!("it was left with {amount} {what}"),
                );
            }
        }
    }
}

/// What a broker holds: each thing's name, its amount and its limit.
fn limits(
    status: &Status,
    settings: &Settings,
    overshoot: usize,
) -> [(&'static str, usize, usize); 7] {
    let (cache, items) = (&status.cache, settings.cache.items.unwrap_or(usize::MAX / 100));
    let share = |whole: usize| whole * usize::from(settings.session.share_percent) / 100;
    let queue = 10 * settings.flow.queue_bytes + overshoot;
    let longest_queue = status.links.iter().map(|link| link.queued_bytes).max().unwrap_or(0);
    [
        ("bytes cached", cache.bytes, settings.cache.size_bytes),
        ("items cached", cache.items, items),
        ("bytes buffered", cache.buffered_bytes, share(settings.cache.size_bytes)),
        ("items buffered", cache.buffered_items, share(items)),
        ("bytes in its journal", status.journal.bytes, settings.journal.size_bytes),
        ("bytes queued for a link", longest_queue, queue),
        (
            "bytes queued for clients",
            status.sessions.queued_bytes,
            (status.sessions.attached + status.stores.len()) * queue,
        ),
    ]
}

/// What must be zero once every client has left. Stores and broadcast topics keep their filters.
fn leftovers(status: &Status, standing_filters: usize) -> [(&'static str, usize); 7] {
    let filters = status
        .links
        .iter()
        .map(|link| (link.filters_sent + link.filters_received).saturating_sub(standing_filters));
    [
        ("subscriptions", status.subscriptions),
        ("filters", filters.sum()),
        ("sessions", status.sessions.attached + status.sessions.detached),
        ("batches queued", status.sessions.queued_batches),
        ("requests", status.pending_requests),
        ("repairs", status.pending_repairs),
        ("bytes buffered", status.cache.buffered_bytes),
    ]
}
