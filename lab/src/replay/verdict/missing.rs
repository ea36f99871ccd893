//! The items that a subscription was owed and did not get: which of them are lost.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Came, Judge, matches, stay_of};
use crate::replay::record::{Published, Subscribed};

/// Two brokers that can reach each other have dialled by then.
const DIALLED_WITHIN: Duration = Duration::from_secs(2);

impl Judge<'_> {
    pub(super) fn missing(&mut self, subscription: &Subscribed, returned: Duration, came: &Came) {
        let (items, ended) = (&self.record.items, subscription.ended.unwrap_or(Duration::MAX));
        let owed = items[items.partition_point(|item| item.at <= returned)..].iter();
        let owed = owed
            .take_while(|item| item.at < ended)
            .filter(|item| matches(&subscription.filter, item));
        let mut due_before = BTreeMap::new();
        for item in owed.filter(|item| !came.items.contains(&item.id)) {
            let Some((origin, accepted)) = item.accepted else { continue };
            if self.has_gap(subscription, item) {
                self.verdict.missing_in_gaps += 1;
                continue;
            }
            let latest = stay_of(item).and_then(|stay| came.latest.get(&stay));
            let is_passed_over = latest.is_some_and(|&latest| latest > item.id.sequence);
            let due_before =
                *due_before.entry(origin).or_insert_with(|| self.due_before(subscription, origin));
            if is_passed_over || Some(accepted) <= due_before && !self.is_unwitnessed(item) {
                let (who, id) = ((subscription.client, &subscription.filter), item.id);
                self.breach(
                    |v| &mut v.lost,
                    who,
                    format_args!("{id} never came, nor a gap for it"),
                );
            } else {
                self.verdict.unsettled += 1;
            }
        }
    }

    /// What a broker had accepted by this time has had a long enough chance to come.
    fn due_before(&self, subscription: &Subscribed, origin: usize) -> Option<Duration> {
        let ended = subscription.ended.unwrap_or(Duration::MAX);
        let stays = self.record.clients[subscription.client].stays.iter().rev();
        let mut stays =
            stays.filter(|stay| stay.from < ended).take_while(|stay| stay.to > subscription.called);
        let end = stays.find_map(|stay| {
            self.connectivity.last_joined(
                [origin, stay.broker],
                stay.from..stay.to.min(ended),
                self.patience,
            )
        });
        Some(end? - self.patience)
    }

    /// The promise's one exception: every broker that could have heard of the item's origin as such
    /// has gone down since.
    fn is_unwitnessed(&mut self, item: &Published) -> bool {
        let Some((origin, accepted)) = item.accepted.filter(|_| !self.script.layout.is_durable)
        else {
            return false;
        };
        let began = self.connectivity.run_began(origin, accepted);
        let first = *self.first_acceptances.entry((origin, began)).or_insert_with(|| {
            let acceptances = self.record.items.iter().filter_map(|item| item.accepted);
            let of_run = acceptances.filter(|&(broker, at)| broker == origin && at >= began);
            of_run.map(|(_, at)| at).min().unwrap_or(accepted)
        });
        let mut witnesses =
            self.connectivity.joined_to(origin, first.saturating_sub(DIALLED_WITHIN)..first);
        let has_gone = |broker| self.connectivity.was_down(broker, first..Duration::MAX);
        has_gone(origin) && witnesses.all(has_gone)
    }
}
