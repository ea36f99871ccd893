//! Stores: each holds what matches it, once, and a request from anywhere gets that.

use std::collections::BTreeSet;

use super::Checker;
use crate::Point;
use crate::chaos::log::Published;
use crate::chaos::plan::Interest;

impl Checker<'_> {
    /// Where no origin is lost, a store that came at any time has all that ever matched: live, by
    /// repair, or from the journals when it filled itself.
    pub(super) fn stores(&mut self) {
        if !self.plan.weather.keeps_journals() {
            return;
        }
        let log = self.log;
        let matching = |interest: Interest| {
            let wanted =
                move |item: &Published| interest.wants(item.topic) && item.acknowledged.is_some();
            log.items.iter().filter(move |(_, item)| wanted(item))
        };
        for &(broker, interest) in &self.plan.stores {
            let mut held = log.last_statuses[broker].stores.iter();
            let held =
                held.find(|store| store.filter == interest.to_string()).map(|store| store.items);
            // An item that was refused may be on disk all the same, if the broker crashed in between.
            let least = matching(interest).count() as u64;
            let most = log.items.values().filter(|item| interest.wants(item.topic)).count() as u64;
            self.report.tally.stored += held.unwrap_or(0);
            if !held.is_some_and(|held| (least..=most).contains(&held)) {
                self.breach(
                    Point::Past,
                    format!("b{broker} stores {held:?} of {least} items with {interest}"),
                );
            }

            for request in log.requests.iter().filter(|request| Some(request.began) >= log.calm) {
                let answer = BTreeSet::from_iter(&request.items);
                let mut wanted =
                    matching(interest).filter(|(_, item)| request.interest.wants(item.topic));
                let is_short = match request.is_first {
                    true => answer.is_empty() && wanted.next().is_some(),
                    false => wanted.any(|(id, _)| !answer.contains(id)),
                };
                if is_short {
                    self.breach(
                        Point::Past,
                        format!("a request for {} lacks what b{broker} stores", request.interest),
                    );
                }
            }
        }
    }
}
