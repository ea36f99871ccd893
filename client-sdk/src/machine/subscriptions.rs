//! The client's subscriptions, and the events that wait for the app to read them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Deliveries, FromClient, Incomplete};
use eddy_protocol::{IdSet, Moment, RequestId, SubscriptionId};
use foldhash::HashMap;

use super::Wake;
use super::history::History;
use super::outbox::Outbox;
use super::parcel::{Parcel, Share};
use crate::token::SavedSubscription;
use crate::{Delivery, Event, Gap};

enum Queued {
    Live(Share),
    /// An item that has been checked against the history, and the credit to return for it.
    Item(Delivery, usize),
    Gap(Gap),
}

#[derive(Clone, PartialEq)]
enum Standing {
    Asked,
    Live,
    Rejected(String),
}

struct Inbox {
    filter: Filter,
    made: Moment,
    standing: Standing,
    history: Option<Box<History>>,
    history_items: usize,
    /// Items that the history has yielded, and which must not come again live.
    yielded: IdSet,
    queue: VecDeque<Queued>,
    /// Whether the app has asked for an event, and since when it has not, as far as has been seen.
    is_read: bool,
    unread_since: Option<Moment>,
    /// Whether the app found it empty when it last asked.
    is_starved: bool,
    /// Whether the app has been given the reason for the client's end.
    has_ended: bool,
}

impl Inbox {
    fn new(filter: Filter, made: Moment) -> Self {
        Self {
            filter,
            made,
            standing: Standing::Asked,
            history: None,
            history_items: 0,
            yielded: IdSet::default(),
            queue: VecDeque::new(),
            is_read: false,
            unread_since: None,
            is_starved: false,
            has_ended: false,
        }
    }

    fn discard_queue(&mut self, outbox: &mut Outbox) {
        self.queue.drain(..).for_each(|queued| outbox.credit(queued.release()));
    }
}

impl Queued {
    /// The credit to return now that this has left its queue.
    fn release(self) -> usize {
        match self {
            Self::Live(share) => share.release(),
            Self::Item(_, cost) => cost,
            Self::Gap(_) => 0,
        }
    }
}

#[derive(Default)]
pub(super) struct Subscriptions {
    inboxes: HashMap<SubscriptionId, Inbox>,
    last_id: u64,
    /// When the app was last seen waiting on a subscription while the buffer was full.
    last_wait: Option<Moment>,
}

impl Subscriptions {
    pub fn open(
        &mut self,
        filter: Filter,
        history: Option<Box<History>>,
        now: Moment,
    ) -> SubscriptionId {
        self.last_id += 1;
        let id = SubscriptionId(self.last_id);
        self.inboxes.insert(id, Inbox { history, ..Inbox::new(filter, now) });
        id
    }

    /// In the order in which they were made, which the map does not keep.
    fn in_order(&self) -> Vec<(SubscriptionId, &Inbox)> {
        let mut all: Vec<_> = self.inboxes.iter().map(|(&id, inbox)| (id, inbox)).collect();
        all.sort_unstable_by_key(|(id, _)| *id);
        all
    }

    /// The frames that tell a new broker of the subscriptions: those that were live, and the rest.
    pub fn renew(
        &self,
        on_its_clock: impl Fn(Moment) -> Moment,
    ) -> (Vec<FromClient>, Vec<FromClient>) {
        let (mut restored, mut fresh) = (Vec::new(), Vec::new());
        for (id, inbox) in self.in_order() {
            let (filter, since) = (inbox.filter.text().into(), on_its_clock(inbox.made));
            match inbox.standing {
                Standing::Live => restored.push(FromClient::Restore { id, filter, since }),
                Standing::Asked => fresh.push(FromClient::Subscribe { id, filter }),
                Standing::Rejected(_) => {}
            }
        }
        (restored, fresh)
    }

    /// Notes that a subscription is live, and returns its history, if it is to have one.
    pub fn confirm(&mut self, id: SubscriptionId, outbox: &mut Outbox) -> Option<&mut History> {
        self.inboxes.get_mut(&id)?.standing = Standing::Live;
        outbox.wake(Wake::Subscription(id));
        self.history_mut(id)
    }

    pub fn reject(&mut self, id: SubscriptionId, reason: String, outbox: &mut Outbox) {
        self.report_gap(id, Gap::Refused(reason.clone()), outbox);
        self.inboxes.entry(id).and_modify(|inbox| inbox.standing = Standing::Rejected(reason));
    }

    pub fn is_rejected(&self, id: SubscriptionId) -> bool {
        self.inboxes.get(&id).is_some_and(|inbox| matches!(inbox.standing, Standing::Rejected(_)))
    }

    /// Once a subscription is ready to be read: how many items its history has.
    pub fn verdict(&self, id: SubscriptionId) -> Option<Result<usize, String>> {
        let inbox = self.inboxes.get(&id)?;
        match &inbox.standing {
            Standing::Asked => None,
            Standing::Live => inbox.history.is_none().then_some(Ok(inbox.history_items)),
            Standing::Rejected(reason) => Some(Err(reason.clone())),
        }
    }

    pub fn history_mut(&mut self, id: SubscriptionId) -> Option<&mut History> {
        self.inboxes.get_mut(&id)?.history.as_deref_mut()
    }

    /// Takes the requests away from the histories that are being gathered.
    pub fn suspend_histories(&mut self) -> Vec<RequestId> {
        self.inboxes
            .values_mut()
            .filter_map(|inbox| inbox.history.as_mut()?.request.take())
            .collect()
    }

    /// Shares a batch out. Returns the subscriptions whose histories it has made too large.
    pub fn deliver(&mut self, deliveries: Deliveries, outbox: &mut Outbox) -> Vec<SubscriptionId> {
        let cost = deliveries.cost();
        let Deliveries { source, hops, targets, items, .. } = deliveries;
        let parcel = Arc::new(Parcel { items, source, hops, cost });
        outbox.charge(cost);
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

    /// Queues a gap, unless the same one is the last thing in the queue.
    pub fn report_gap(&mut self, id: SubscriptionId, gap: Gap, outbox: &mut Outbox) {
        let Some(Inbox { queue, .. }) = self.inboxes.get_mut(&id) else { return };
        let is_absorbed = match queue.back_mut() {
            Some(Queued::Gap(last)) => last.absorb(&gap),
            _ => false,
        };
        queue.extend((!is_absorbed).then_some(Queued::Gap(gap)));
        outbox.wake(Wake::Subscription(id));
    }

    /// Called while the shared buffer is full. If the app is waiting on one subscription, and has
    /// left others unread for a long time, those give up their items so that it does not wait for ever.
    pub fn shed_unread(&mut self, now: Moment, patience: Duration, outbox: &mut Outbox) {
        // A wait may have been cancelled since. One that goes on shows itself again when woken.
        for (&id, inbox) in &mut self.inboxes {
            if std::mem::take(&mut inbox.is_starved) && inbox.queue.is_empty() {
                self.last_wait = Some(now);
                outbox.wake(Wake::Subscription(id));
            }
        }
        let has_waiter = self.last_wait.is_some_and(|seen| now.since(seen) < patience / 2);
        for inbox in self.inboxes.values_mut() {
            let has_items = inbox.queue.iter().any(|queued| !matches!(queued, Queued::Gap(_)));
            if std::mem::take(&mut inbox.is_read) || !has_waiter || !has_items {
                inbox.unread_since = None;
            } else if now.since(*inbox.unread_since.get_or_insert(now)) >= patience {
                inbox.discard_queue(outbox);
                // Nothing is owed to one whose `subscribe` has yet to return.
                let is_owed = inbox.standing != Standing::Asked;
                inbox.queue.extend(is_owed.then_some(Queued::Gap(Gap::Unread)));
            }
        }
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
        inbox.queue.extend(items.into_iter().map(|item| Queued::Item(item, 0)));
        outbox.wake(Wake::Subscription(id));
        request
    }

    #[inline]
    pub fn next_event(&mut self, id: SubscriptionId, outbox: &mut Outbox) -> Option<Event> {
        let Inbox { queue, yielded, is_read, is_starved, .. } = self.inboxes.get_mut(&id)?;
        (*is_read, *is_starved) = (true, true);
        let event = loop {
            if let Queued::Live(share) = queue.front_mut()? {
                let item = share.find(|item| yielded.is_empty() || !yielded.contains(item.id()));
                if share.is_finished() {
                    outbox.credit(queue.pop_front()?.release());
                }
                match item {
                    Some(item) => break Event::Item(item),
                    None => continue,
                }
            }
            match queue.pop_front()? {
                Queued::Item(item, cost) => {
                    outbox.credit(cost);
                    break Event::Item(item);
                }
                Queued::Gap(gap) => break Event::Gap(gap),
                Queued::Live(_) => {}
            }
        };
        *is_starved = false;
        outbox.note_read();
        Some(event)
    }

    /// Whether a subscription has yet to be told of the client's end. It counts as told after this.
    pub fn take_end(&mut self, id: SubscriptionId) -> bool {
        self.inboxes
            .get_mut(&id)
            .is_some_and(|inbox| !std::mem::replace(&mut inbox.has_ended, true))
    }

    pub fn remove(&mut self, id: SubscriptionId, outbox: &mut Outbox) {
        self.inboxes.remove(&id).into_iter().for_each(|mut inbox| inbox.discard_queue(outbox));
    }

    pub fn last_id(&self) -> u64 {
        self.last_id
    }

    /// The subscriptions that the app has been given, each with what it has not read.
    pub fn save(&self, now: Moment) -> Vec<SavedSubscription> {
        let given = |inbox: &Inbox| inbox.standing == Standing::Live && inbox.history.is_none();
        let save = |(id, inbox): (_, &Inbox)| {
            let mut unread = Vec::new();
            for queued in &inbox.queue {
                match queued {
                    Queued::Live(share) => {
                        let is_new = |item: &Delivery| !inbox.yielded.contains(item.id());
                        unread.extend(share.clone().filter(is_new).map(Event::Item));
                    }
                    Queued::Item(item, _) => unread.push(Event::Item(item.clone())),
                    Queued::Gap(gap) => unread.push(Event::Gap(gap.clone())),
                }
            }
            let (filter, history) = (inbox.filter.clone(), inbox.yielded.runs().collect());
            SavedSubscription { id, filter, age: now.since(inbox.made), history, unread }
        };
        self.in_order().into_iter().filter(|(_, inbox)| given(inbox)).map(save).collect()
    }

    pub fn restore(
        &mut self,
        saved: Vec<SavedSubscription>,
        last_id: u64,
        saved_at: Moment,
        outbox: &mut Outbox,
    ) {
        self.last_id = last_id;
        for SavedSubscription { id, filter, age, history, unread } in saved {
            let queue = unread.into_iter().map(|event| match event {
                Event::Item(item) => {
                    let cost = item.encoded.len();
                    outbox.charge(cost);
                    Queued::Item(item, cost)
                }
                Event::Gap(gap) => Queued::Gap(gap),
            });
            let inbox = Inbox {
                standing: Standing::Live,
                yielded: history.into_iter().collect(),
                queue: queue.collect(),
                ..Inbox::new(filter, saved_at - age)
            };
            self.inboxes.insert(id, inbox);
        }
    }
}
