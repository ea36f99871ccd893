//! Subscriptions that the client has made again with another content filter.
//!
//! The broker's new subscription gets only what is published after it. So the old one stays until all that was waiting for it
//! has been taken, and the new filter judges those messages.

use std::collections::BTreeMap;

use eddy_client::relay::Relay;
use eddy_client::{Delivery, Filter};
use eddy_protocol::SubscriptionId;

use super::record::Subscription;

#[derive(Clone, Copy)]
enum Stage {
    /// The new subscription is yet to be confirmed.
    Overlapping,
    /// The answer to this call will follow its last message.
    AtBarrier(u64),
    /// Its last message is among so many of the relay's arrivals.
    Draining(u64),
}

struct Entry {
    old: Subscription,
    new_content: Filter,
    stage: Stage,
}

#[derive(Default)]
pub(super) struct Replaced(BTreeMap<SubscriptionId, Box<Entry>>);

impl Replaced {
    pub fn insert(&mut self, id: SubscriptionId, old: Subscription, new_content: Filter) {
        let earlier = self.0.values_mut().filter(|entry| entry.old.name == old.name);
        earlier.for_each(|entry| entry.new_content = new_content.clone());
        self.0.insert(id, Box::new(Entry { old, new_content, stage: Stage::Overlapping }));
    }

    /// The name of the subscription that wants an item which has come for an old one, if any does.
    pub fn wanted_by(&self, id: SubscriptionId, item: &Delivery) -> Option<&str> {
        self.0
            .get(&id)
            .filter(|entry| entry.new_content.matches(item.attributes()))
            .map(|entry| &*entry.old.name)
    }

    pub fn save(&self) -> Vec<Subscription> {
        self.0.values().map(|entry| entry.old.clone()).collect()
    }

    /// Ends those that have no more messages, or no successor, and returns them. `is_confirmed` says whether the subscription
    /// of a name is, or `None` if there is none.
    pub fn advance(
        &mut self,
        relay: &mut Relay,
        is_confirmed: impl Fn(&str, &Relay) -> Option<bool>,
    ) -> Vec<Subscription> {
        let ended = self.0.extract_if(.., |&id, entry| {
            let (successor, (taken, arrived)) =
                (is_confirmed(&entry.old.name, relay), relay.counts());
            match entry.stage {
                Stage::Overlapping if successor == Some(true) => {
                    entry.stage = Stage::AtBarrier(relay.machine.ask_barrier())
                }
                Stage::AtBarrier(call)
                    if successor.is_none() || relay.machine.poll_answer(call).is_ready() =>
                {
                    relay.machine.forget_answer(call);
                    entry.stage = Stage::Draining(arrived);
                }
                _ => {}
            }
            let has_ended = successor.is_none()
                || matches!(entry.stage, Stage::Draining(last) if last <= taken);
            has_ended.then(|| relay.machine.unsubscribe(id)).is_some()
        });
        ended.map(|(_, entry)| entry.old).collect()
    }
}
