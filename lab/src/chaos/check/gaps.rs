//! Which gaps have a cause, and which missing items a gap stands for.

use std::ops::Range;
use std::time::Duration;

use eddy_client::{Gap, Loss};

use super::Checker;
use crate::chaos::log::{Published, Run, RunId, Seen, Subscribed};
use crate::world::Node;

/// More than one of a plan's items takes in a journal, even as a batch of its own.
const JOURNAL_BYTES_PER_ITEM: usize = 128;

impl Checker<'_> {
    pub(super) fn has_cause(&self, gap: &Gap, at: Duration, subscription: &Subscribed) -> bool {
        let any_run = |broker: &str, test: &dyn Fn(RunId, &Run) -> bool| {
            let mut runs = self.log.runs.iter().enumerate();
            runs.any(|(id, run)| is_named(run, broker) && run.started < at && test(id, run))
        };
        match gap {
            Gap::History(_) => subscription.with_history,
            Gap::Lost(Loss::Expired) => {
                subscription.longest_absence >= self.plan.brokers[0].session.ttl
            }
            Gap::Lost(Loss::Overflow { broker, .. }) => any_run(broker, &|id, run| {
                let handed = self.log.items.values().flat_map(|item| &item.handed_to);
                let items = handed.filter(|&&(to, when)| to == id && when < at).count();
                items * JOURNAL_BYTES_PER_ITEM > self.plan.brokers[run.broker].journal.size_bytes
            }),
            Gap::Lost(Loss::BrokerLost { broker }) => {
                self.plan.weather.may_lose_origins()
                    && any_run(broker, &|_, run| {
                        run.ended.is_some_and(|ended| ended < at) || self.was_cut_off(run, at)
                    })
            }
            _ => false,
        }
    }

    /// Whether some broker went without one for about `forget_after`, before a time.
    fn was_cut_off(&self, run: &Run, before: Duration) -> bool {
        let name = Node::Broker(run.broker).to_string();
        let mut last_seen = vec![run.started; self.plan.brokers.len()];
        self.log.statuses.iter().any(|(at, broker, status)| {
            let absence = at.saturating_sub(last_seen[*broker]);
            let began = last_seen[*broker];
            if status.brokers.contains(&name) {
                last_seen[*broker] = *at;
            }
            began < before && absence >= self.plan.brokers[*broker].overlay.forget_after
        })
    }

    /// Whether a gap stands for an item that would have come between two places of a stream.
    pub(super) fn has_gap(
        &self,
        subscription: &Subscribed,
        item: &Published,
        between: Range<usize>,
    ) -> bool {
        subscription.events.iter().enumerate().take(between.end).any(|(place, event)| {
            let Seen::Gap(Gap::Lost(loss), at) = event else { return false };
            match loss {
                Loss::Overflow { broker, .. } => {
                    place >= between.start && self.took(broker, item, *at)
                }
                // This one has no end, within the run that it speaks of.
                Loss::BrokerLost { broker } => self.took(broker, item, *at),
                Loss::Expired => item.at < *at,
                _ => false,
            }
        })
    }

    /// Whether an item went to a run of a broker that had started by a time.
    fn took(&self, broker: &str, item: &Published, by: Duration) -> bool {
        let mut runs = item.handed_to.iter().map(|&(run, _)| &self.log.runs[run]);
        runs.any(|run| is_named(run, broker) && run.started < by)
    }

    /// Whether more items are missing than gaps which all state their sizes add up to.
    pub(super) fn understates(&self, subscription: &Subscribed, missing: &[&Published]) -> bool {
        let sizes = subscription.events.iter().map(|event| match event {
            Seen::Gap(Gap::Lost(Loss::Overflow { at_most, .. }), _) => Some(*at_most),
            Seen::Gap(..) => None,
            Seen::Item(..) => Some(0),
        });
        sizes.sum::<Option<u64>>().is_some_and(|admitted| missing.len() as u64 > admitted)
    }

    /// The promise's one exception: a broker that first accepted items, and was lost, within a part
    /// of the overlay of which nothing is left.
    pub(super) fn is_unwitnessed(&self, run: RunId) -> bool {
        self.plan.weather.may_lose_origins()
            && self.log.runs[run]
                .witnesses
                .iter()
                .flatten()
                .all(|&run| self.log.runs[run].ended.is_some())
    }
}

fn is_named(run: &Run, name: &str) -> bool {
    name == Node::Broker(run.broker).to_string() || run.id.is_some_and(|id| name == id.to_string())
}
