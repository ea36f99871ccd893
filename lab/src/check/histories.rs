//! Point 3: which past items a history is owed. The rules on points 1 and 2 then hold the history and
//! the live stream after it to be one stream.

use std::time::Duration;

use super::Asked;
use super::holders::{GOOD_WHILE, Holders};
use crate::client::Subscribed;

/// Tests whether a subscription is owed a matching item from before its call. It is if a journal has
/// the item to the end, or a store that its broker knew of is meant to keep it. A journal that
/// is out of reach does not count if a store covers the subscription, or its broker has been given up.
pub(super) fn owed_from_the_past<'a>(
    holders: &'a Holders<'a>,
    subscription: &Subscribed,
) -> impl Fn(usize) -> bool + 'a {
    let open = subscription.called..subscription.ended.unwrap_or(Duration::MAX);
    let asks = Vec::from_iter(holders.tap.asks.iter().filter(|ask| {
        ask.is_history
            && ask.client == subscription.client
            && ask.filter == subscription.filter.text()
            && open.contains(&ask.standpoint.at)
    }));
    let end = holders.tap.ended;
    let until = asks.last().and_then(|ask| ask.ended).unwrap_or(end);
    let known = Vec::from_iter(asks.iter().map(|ask| holders.known(&ask.standpoint, until)));
    let (evidence, began) = (holders.evidence, asks.first().map_or(end, |ask| ask.standpoint.at));
    let period = began.saturating_sub(GOOD_WHILE)..until;
    let wanted = &evidence.interests[subscription.filter.text()];
    let is_covered = holders.stores.iter().any(|store| store.planned.interest.covers(wanted));
    let counts_journal = Vec::from_iter(evidence.runs.iter().map(|origin| {
        let is_joined = |ask: &&Asked| {
            let asker = evidence.runs[ask.standpoint.run].broker;
            holders.tap.were_joined([asker, origin.broker], &period)
        };
        asks.iter().all(is_joined)
            || !is_covered && !evidence.reachability.was_given_up(origin, until)
    }));
    let was_lost = Vec::from_iter(evidence.runs.iter().map(|run| {
        run.ended.is_some_and(|ended| ended < began)
            && (!evidence.is_durable || evidence.reachability.was_given_up(run, began))
    }));
    move |item| {
        let origin = evidence.intakes[item].accepted.map(|(run, _)| run);
        let keeps = |&store| holders.is_meant_to_keep(store, item, until);
        // Nobody knows of the last items of an origin that was lost before the history began.
        let is_lost_tail = origin.is_some_and(|run| was_lost[run])
            && !asks.iter().all(|ask| holders.had_passed(&ask.standpoint, item));
        // A resent item may count as a repeat of its first copy, so each of its journals must have it.
        let mut sent_to = evidence.intakes[item].sent_to.iter();
        holders.is_in_journal(item, end)
            && sent_to.all(|&(run, _)| counts_journal[run] && holders.journal_lasts(run, end))
            || !is_lost_tail
                && !known.is_empty()
                && known.iter().all(|stores| stores.iter().any(keeps))
    }
}
