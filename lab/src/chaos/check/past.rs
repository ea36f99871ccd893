//! Point 3: a request returns, once each, what the brokers that it visits hold, and then it ends.

use std::collections::BTreeSet;
use std::time::Duration;

use eddy_client::Reach;

use super::Checker;
use crate::Point;
use crate::chaos::log::{Ended, Published, Requested, RunId};
use crate::chaos::plan::Weather;

impl Checker<'_> {
    pub(super) fn past(&mut self) {
        for request in &self.log.requests {
            let who = format!("the request for {} at {:?}", request.interest, request.began);
            let mut answer = BTreeSet::new();
            for id in &request.items {
                let matches =
                    self.log.items.get(id).is_some_and(|item| request.interest.wants(item.topic));
                if !matches || !answer.insert(id) || request.is_first && answer.len() > 1 {
                    self.breach(
                        Point::Past,
                        format!("{who} got {id} twice, too many, or without a match"),
                    );
                }
            }
            let Some(ended) = &request.ended else {
                self.breach(Point::Past, format!("{who} never ended"));
                continue;
            };
            let is_flood = request.reach != Reach::Subscribed;
            if !ended.is_complete || ended.brokers < self.plan.brokers.len() || !is_flood {
                if Some(request.began) >= self.log.calm && (is_flood || !ended.is_complete) {
                    self.breach(Point::Past, format!("{who} did not hear from every broker"));
                }
                continue;
            }
            for (id, item) in self.log.items.iter().filter(|(id, _)| !answer.contains(id)) {
                if request.interest.wants(item.topic) && self.was_held(item, request, ended) {
                    self.breach(Point::Past, format!("{who} was complete without {id}"));
                }
            }
        }
    }

    /// Whether some broker is sure to have held an item all through a request that visited them all.
    fn was_held(&self, item: &Published, request: &Requested, ended: &Ended) -> bool {
        let lasted = |&(run, since): &(RunId, Duration)| {
            since < request.began && self.log.runs[run].ended.is_none_or(|at| at > ended.at)
        };
        let weather = self.plan.weather;
        let in_cache = !matches!(weather, Weather::Cramped | Weather::Starved)
            && item.delivered_by.iter().any(lasted);
        let in_journal = weather != Weather::Starved && item.acknowledged.iter().any(lasted);
        in_cache || (in_journal && request.reach == Reach::All)
    }
}
