//! Points 1 and 2: each matching item comes once and in order, or a gap stands in its place; and
//! there is no gap without a cause.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use eddy_client::{Gap, ItemId, Loss, Source};

use super::Checker;
use crate::Point;
use crate::log::{Published, Run, RunId, Seen, Subscribed};
use crate::plan::{Node, Weather};

/// "Just before the call": as long as a link or two can be silent without being given up.
const JUST_BEFORE: Duration = Duration::from_millis(2500);

/// Numbers the stretches for which a publisher stayed at one broker. An item that went to two
/// brokers belongs to neither.
type Stays = BTreeMap<ItemId, usize>;

impl Checker<'_> {
    pub(super) fn live(&mut self) {
        let stays = self.stays();
        for (id, _) in self.log.items.iter().filter(|(_, item)| item.acknowledged.is_none()).take(1)
        {
            self.breach(Point::Live, format!("{id} was never acknowledged"));
        }
        for subscription in &self.log.subscriptions {
            let who =
                format!("{} with {}", Node::Client(subscription.client), subscription.interest);
            let places = self.check_stream(&who, subscription, &stays);
            match subscription.returned {
                Some(returned) => self.check_missing(&who, subscription, returned, &places, &stays),
                None if subscription.was_dropped => {}
                None => self.breach(Point::Live, format!("{who}: subscribe never returned")),
            }
        }
    }

    fn stays(&self) -> Stays {
        let (mut stays, mut current, mut number) = (Stays::new(), None, 0);
        for (&id, item) in &self.log.items {
            let runs: BTreeSet<_> = item.handed_to.iter().map(|&(run, _)| run).collect();
            let place = runs.first().filter(|_| runs.len() == 1).map(|&run| (id.publisher, run));
            number += usize::from(std::mem::replace(&mut current, place) != place);
            stays.extend(place.map(|_| (id, number)));
        }
        stays
    }

    /// Checks what a subscription saw, and returns where in its stream each item came.
    fn check_stream(
        &mut self,
        who: &str,
        subscription: &Subscribed,
        stays: &Stays,
    ) -> BTreeMap<ItemId, usize> {
        let (mut places, mut latest) = (BTreeMap::new(), BTreeMap::new());
        for (place, event) in subscription.events.iter().enumerate() {
            let (id, source) = match event {
                Seen::Item(id, source) => (*id, *source),
                Seen::Gap(gap) if self.has_cause(gap, subscription) => continue,
                Seen::Gap(gap) => {
                    self.breach(
                        Point::NoSilentLoss,
                        format!("{who} got a gap with no cause: {gap:?}"),
                    );
                    continue;
                }
            };
            let item =
                self.log.items.get(&id).filter(|item| subscription.interest.wants(item.topic));
            let is_ancient = |item: &Published| {
                item.handed_to.iter().all(|(_, at)| *at + JUST_BEFORE < subscription.called)
                    && item
                        .acknowledged
                        .is_some_and(|(_, at)| at + JUST_BEFORE < subscription.called)
            };
            let before = stays.get(&id).and_then(|&stay| latest.insert(stay, id));
            let fault = match item {
                None => "does not match",
                Some(_) if places.insert(id, place).is_some() => "came twice",
                Some(item) if source == Source::Journal && is_ancient(item) => {
                    "is from long before"
                }
                // A history is joined to live items that may still be in repair.
                Some(_) if before > Some(id) && !subscription.with_history => "is out of order",
                Some(_) => continue,
            };
            self.breach(Point::Live, format!("{who}: {id} {fault}"));
        }
        places
    }

    fn has_cause(&self, gap: &Gap, subscription: &Subscribed) -> bool {
        let weather = self.plan.weather;
        match gap {
            Gap::History(_) => subscription.with_history,
            Gap::Lost(Loss::Overflow { .. }) => weather == Weather::Starved,
            Gap::Lost(Loss::Expired) => {
                subscription.longest_absence >= self.plan.brokers[0].session.ttl
            }
            // Only in a starved run can a partition outlast `forget_after`.
            Gap::Lost(Loss::BrokerLost { broker }) => match weather {
                Weather::Deadly => {
                    self.log.runs.iter().any(|run| is_named(run, broker) && run.ended.is_some())
                }
                _ => weather == Weather::Starved,
            },
            _ => false,
        }
    }

    fn check_missing(
        &mut self,
        who: &str,
        subscription: &Subscribed,
        returned: Duration,
        places: &BTreeMap<ItemId, usize>,
        stays: &Stays,
    ) {
        let is_owed =
            |item: &Published| item.at > returned && subscription.interest.wants(item.topic);
        for (&id, item) in
            self.log.items.iter().filter(|(id, item)| is_owed(item) && !places.contains_key(id))
        {
            // The gap must stand where the item would have: between its neighbours.
            let stay = stays.get(&id).filter(|_| !subscription.with_history);
            let place = |(other, place): (&ItemId, &usize)| {
                (stay.is_some() && stays.get(other) == stay).then_some(*place)
            };
            let (before, after) =
                (places.range(..id).rev().find_map(place), places.range(id..).find_map(place));
            if subscription.was_dropped && after.is_none() {
                continue;
            }
            if self.has_gap(subscription, item, before.unwrap_or(0)..after.unwrap_or(usize::MAX)) {
                self.report.tally.missing += 1;
            } else if item.acknowledged.is_some_and(|(run, _)| self.is_unwitnessed(run)) {
                self.report.tally.unwitnessed += 1;
            } else {
                self.breach(Point::NoSilentLoss, format!("{who} never got {id}, nor a gap for it"));
            }
        }
    }

    fn has_gap(&self, subscription: &Subscribed, item: &Published, between: Range<usize>) -> bool {
        let took_it = |broker: &str| {
            item.handed_to.iter().any(|&(run, _)| is_named(&self.log.runs[run], broker))
        };
        subscription.events.iter().enumerate().take(between.end).any(|(place, event)| match event {
            Seen::Gap(Gap::Lost(Loss::Overflow { broker, .. })) => {
                place >= between.start && took_it(broker)
            }
            // These two have no end.
            Seen::Gap(Gap::Lost(Loss::BrokerLost { broker })) => took_it(broker),
            Seen::Gap(Gap::Lost(Loss::Expired)) => true,
            _ => false,
        })
    }

    /// The promise's one exception: a broker that first accepted items, and was lost, within a part
    /// of the overlay of which nothing is left.
    fn is_unwitnessed(&self, run: RunId) -> bool {
        self.log.runs[run].witnesses.iter().flatten().all(|&run| self.log.runs[run].ended.is_some())
    }
}

fn is_named(run: &Run, name: &str) -> bool {
    name == Node::Broker(run.broker).to_string() || run.id.is_some_and(|id| name == id.to_string())
}
