//! Points 1 and 2: each matching item comes once and in order, or a gap stands in its place; and
//! there is no gap without a cause.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eddy_client::{ItemId, Source};

use super::Checker;
use crate::Point;
use crate::chaos::log::{Published, Seen, Subscribed};
use crate::world::Node;

/// "Just before the call": as long as a link or two can be silent without being given up.
const JUST_BEFORE: Duration = Duration::from_millis(2500);

/// Numbers the stretches for which a publisher stayed at one broker. An item that went to two
/// brokers belongs to neither.
type Stays = BTreeMap<ItemId, usize>;

impl Checker<'_> {
    pub(super) fn live(&mut self) {
        let stays = self.stays();
        for (id, _) in self
            .log
            .items
            .iter()
            .filter(|(_, item)| item.acknowledged.is_none() && !item.was_refused)
            .take(1)
        {
            self.breach(Point::Live, format!("{id} was neither acknowledged nor refused"));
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
        // After a resume, a cursor that was behind at the call brings what it was behind by.
        let stayed = subscription.longest_absence.is_zero();
        let (mut places, mut latest) = (BTreeMap::new(), BTreeMap::new());
        for (place, event) in subscription.events.iter().enumerate() {
            let (id, source) = match event {
                Seen::Item(id, source) => (*id, *source),
                Seen::Gap(gap, at) if self.has_cause(gap, *at, subscription) => continue,
                Seen::Gap(gap, _) => {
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
                Some(item) if source == Source::Journal && stayed && is_ancient(item) => {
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

    fn check_missing(
        &mut self,
        who: &str,
        subscription: &Subscribed,
        returned: Duration,
        places: &BTreeMap<ItemId, usize>,
        stays: &Stays,
    ) {
        let mut missing = Vec::new();
        let is_owed = |item: &Published| {
            item.at > returned
                && item.acknowledged.is_some()
                && subscription.interest.wants(item.topic)
        };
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
                missing.push(item);
            } else if item.acknowledged.is_some_and(|(run, _)| self.is_unwitnessed(run)) {
                self.report.tally.unwitnessed += 1;
            } else {
                self.breach(Point::NoSilentLoss, format!("{who} never got {id}, nor a gap for it"));
            }
        }
        self.report.tally.missing += missing.len() as u64;
        if self.understates(subscription, &missing) {
            self.breach(Point::NoSilentLoss, format!("{who} missed more than its gaps admit to"));
        }
    }
}
