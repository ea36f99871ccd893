//! Which gaps have a cause, and which missing items a gap stands for.

use std::time::Duration;

use eddy_client::{Gap, Loss};

use super::Judge;
use crate::replay::record::{Published, Subscribed};

/// More than an item takes in a journal beside its attributes and body, even as a batch of its own.
const JOURNAL_BYTES_PER_ITEM: usize = 128;

impl Judge<'_> {
    /// A broker that is not known by name is given by its id, which could be any.
    fn named(&self, name: &str) -> Option<usize> {
        self.script.topology().nodes().iter().position(|node| node.name == name)
    }

    pub(super) fn has_cause(&self, gap: &Gap, at: Duration, client: usize) -> bool {
        let settings = || self.script.layout.all_settings();
        match gap {
            Gap::Lost(Loss::BrokerLost { broker }) => {
                self.connectivity.was_apart(self.named(broker), at)
            }
            Gap::Lost(Loss::Overflow { broker, .. }) => {
                let broker = self.named(broker);
                let earlier = self.record.items.iter().take_while(|item| item.at < at);
                let taken = earlier.filter(|item| self.may_have_taken(broker, item));
                let mut totals = taken.scan(0, |bytes, item| {
                    *bytes += item.publication.bytes + JOURNAL_BYTES_PER_ITEM;
                    Some(*bytes)
                });
                let room = match broker {
                    Some(broker) => self.script.layout.settings(broker).journal.size_bytes,
                    None => {
                        settings().map(|settings| settings.journal.size_bytes).min().unwrap_or(0)
                    }
                };
                totals.any(|bytes| bytes > room)
            }
            Gap::Lost(Loss::Expired) => {
                let shortest = settings().map(|settings| settings.session.ttl).min();
                let mut absences = self.record.clients[client].stays.windows(2);
                absences.any(|pair| pair[0].to < at && Some(pair[1].from - pair[0].to) >= shortest)
            }
            // Another broker's limits may be lower.
            Gap::Refused(_) => true,
            _ => false,
        }
    }

    pub(super) fn has_gap(&self, subscription: &Subscribed, item: &Published) -> bool {
        subscription.gaps.iter().any(|(at, gap)| match gap {
            Gap::Lost(Loss::Overflow { broker, .. }) => {
                item.at < *at && self.may_have_taken(self.named(broker), item)
            }
            // This one has no end, within the run that it speaks of.
            Gap::Lost(Loss::BrokerLost { broker }) => {
                let is_of_run =
                    |(origin, accepted)| self.connectivity.run_began(origin, accepted) < *at;
                self.may_have_taken(self.named(broker), item)
                    && item.accepted.is_some_and(is_of_run)
            }
            Gap::Refused(_) | Gap::Closed(_) => true,
            _ => item.at < *at,
        })
    }

    /// An item that was sent again went to the broker that it was published at too.
    fn may_have_taken(&self, broker: Option<usize>, item: &Published) -> bool {
        let first = item.stay.map(|stay| self.record.clients[item.client].stays[stay].broker);
        broker.is_none() || broker == first || broker == item.accepted.map(|(origin, _)| origin)
    }
}
