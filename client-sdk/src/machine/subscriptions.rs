//! The client's subscriptions, and the events that wait for the app to read them.

use std::collections::VecDeque;
use std::sync::Arc;

use eddy_protocol::frame::{Close, CloseCode, Deliveries, Incomplete};
use eddy_protocol::{IdSet, RequestId, SubscriptionId};
use foldhash::HashMap;

use super::Wake;
use super::history::History;
use super::outbox::Outbox;
use super::parcel::{Parcel, Share};
use crate::{Delivery, Event, Gap};

enum Queued {
    Live(Share),
    Past(std::vec::IntoIter<Delivery>),
    Gap(Gap),
}

#[derive(Default)]
struct Inbox {
    /// What the broker has said to the subscription, if anything yet.
    verdict: Option<Result<(), String>>,
    history: Option<Box<History>>,
    history_items: usize,
    /// Items that the history has yielded, and which must not come again live.
    yielded: IdSet,
    queue: VecDeque<Queued>,
}

#[derive(Default)]
pub(super) struct Subscriptions {
    inboxes: HashMap<SubscriptionId, Inbox>,
    last_id: u64,
}

impl Subscriptions {
    pub fn open(&mut self, history: Option<Box<History>>) -> SubscriptionId {
        self.last_id += 1;
        let id = SubscriptionId(self.last_id);
        self.inboxes.insert(id, Inbox { history, ..Inbox::default() });
        id
    }

    /// Notes that a subscription is live, and returns its history, if it is to have one.
    pub fn confirm(&mut self, id: SubscriptionId, outbox: &mut Outbox) -> Option<&mut History> {
        self.inboxes.get_mut(&id)?.verdict = Some(Ok(()));
        outbox.wake(Wake::Subscription(id));
        self.history_mut(id)
    }

    pub fn reject(&mut self, id: SubscriptionId, reason: String, outbox: &mut Outbox) {
        self.inboxes.entry(id).and_modify(|inbox| inbox.verdict = Some(Err(reason)));
        outbox.wake(Wake::Subscription(id));
    }

    /// Once a subscription is ready to be read: how many items its history has.
    pub fn verdict(&self, id: SubscriptionId) -> Option<Result<usize, String>> {
        let inbox = self.inboxes.get(&id)?;
        match inbox.verdict.clone()? {
            Ok(()) => inbox.history.is_none().then_some(Ok(inbox.history_items)),
            Err(reason) => Some(Err(reason)),
        }
    }

    pub fn history_mut(&mut self, id: SubscriptionId) -> Option<&mut History> {
        self.inboxes.get_mut(&id)?.history.as_deref_mut()
    }

    /// Shares a batch out. Returns the subscriptions whose histories it has made too large.
    pub fn deliver(&mut self, deliveries: Deliveries, outbox: &mut Outbox) -> Vec<SubscriptionId> {
        let cost = deliveries.cost();
        let Deliveries { source, hops, targets, items } = deliveries;
        let parcel = Arc::new(Parcel { items, source, hops, cost });
        let mut overgrown = Vec::new();
        for target in targets {
            let Some(inbox) = self.inboxes.get_mut(&target.subscription) else { continue };
            let share = Share::new(parcel.clone(), target.items);
            // What a history holds takes no credit, or its end could never get through.
            if let Some(history) = &mut inbox.history {
                share.for_each(|item| history.hold(item));
                overgrown.extend(history.is_overgrown().then_some(target.subscription));
                continue;
            }
            if inbox.queue.is_empty() {
                outbox.wake(Wake::Subscription(target.subscription));
            }
            inbox.queue.push_back(Queued::Live(share));
        }
        outbox.credit(Arc::into_inner(parcel).map_or(0, |unwanted| unwanted.cost));
        overgrown
    }

    /// Queues a history, and lets live items follow it. Returns the request that it is done with.
    pub fn join_history(
        &mut self,
        id: SubscriptionId,
        incomplete: Option<Incomplete>,
        outbox: &mut Outbox,
    ) -> Option<RequestId> {
        let inbox = self.inboxes.get_mut(&id)?;
        let history = inbox.history.take()?;
        let request = history.request;
        let (items, yielded) = history.sort();
        (inbox.history_items, inbox.yielded) = (items.len(), yielded);
        inbox.queue.extend(incomplete.map(|reason| Queued::Gap(Gap::History(reason))));
        inbox.queue.push_back(Queued::Past(items.into_iter()));
        outbox.wake(Wake::Subscription(id));
        request
    }

    #[inline]
    pub fn next_event(&mut self, id: SubscriptionId, outbox: &mut Outbox) -> Option<Event> {
        let Inbox { queue, yielded, .. } = self.inboxes.get_mut(&id)?;
        loop {
            let (item, is_finished) = match queue.front_mut()? {
                Queued::Live(share) => {
                    let is_new =
                        |item: &Delivery| yielded.is_empty() || !yielded.contains(item.id());
                    (share.find(is_new), share.is_finished())
                }
                Queued::Past(items) => (items.next(), items.len() == 0),
                Queued::Gap(_) => (None, true),
            };
            match queue.pop_front_if(|_| is_finished) {
                Some(Queued::Live(share)) => outbox.credit(share.release()),
                Some(Queued::Gap(gap)) => return Some(Event::Gap(gap)),
                Some(Queued::Past(_)) | None => {}
            }
            if let Some(item) = item {
                return Some(Event::Item(item));
            }
        }
    }

    pub fn remove(&mut self, id: SubscriptionId, outbox: &mut Outbox) {
        for queued in self.inboxes.remove(&id).into_iter().flat_map(|inbox| inbox.queue) {
            if let Queued::Live(share) = queued {
                outbox.credit(share.release());
            }
        }
    }

    /// The connection is over. Unless the app ended it, each subscription says so last.
    pub fn end_all(&mut self, reason: &Close) {
        if reason.code != CloseCode::Goodbye {
            for inbox in self.inboxes.values_mut() {
                inbox.queue.push_back(Queued::Gap(Gap::Closed(reason.clone())));
            }
        }
    }
}
