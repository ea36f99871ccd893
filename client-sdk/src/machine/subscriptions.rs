//! The client's subscriptions, and the events that wait for the app to read them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Deliveries, FromClient, Incomplete};
use eddy_protocol::{IdSet, Moment, RequestId, SubscriptionId};
use foldhash::HashMap;

use super::Wake;
use super::buffered_batch::{BatchReader, BufferedBatch};
use super::history::History;
use super::outbox::Outbox;
use crate::token::SavedSubscription;
use crate::{Delivery, Event, Gap};

enum Queued {
    Live(BatchReader),
    /// An item of a history or a token, and the credit to return for it.
    Item(Delivery, usize),
    Gap(Gap),
}

#[derive(Clone, PartialEq)]
enum Stage {
    Unconfirmed,
    Live,
    Rejected(String),
}

struct Inbox {
    filter: Filter,
    created: Moment,
    stage: Stage,
    history: Option<Box<History>>,
    history_items: usize,
    /// Items that the history has yielded, and which must not come again live.
    yielded: IdSet,
    queue: VecDeque<Queued>,
    /// Whether the app has asked for an event since the last `drop_unread`.
    is_read: bool,
    /// When `drop_unread` first found its items unread while the app waited on another subscription.
    unread_since: Option<Moment>,
    /// Whether the app found it empty when it last asked.
    is_starved: bool,
    /// Whether the app has been given the reason for the client's end.
    has_ended: bool,
}

impl Inbox {
    fn new(filter: Filter, created: Moment) -> Self {
        Self {
            filter,
            created,
            stage: Stage::Unconfirmed,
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
            Self::Live(reader) => reader.release(),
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

    /// The frames that register the subscriptions at a new broker: a `Restore` for each that was
    /// live, and a `Subscribe` for each that was unconfirmed.
    pub fn resubscribe_frames(
        &self,
        to_broker_clock: impl Fn(Moment) -> Moment,
    ) -> (Vec<FromClient>, Vec<FromClient>) {
        let (mut restored, mut fresh) = (Vec::new(), Vec::new());
        for (id, inbox) in self.in_order() {
            let (filter, since) = (inbox.filter.text().into(), to_broker_clock(inbox.created));
            match inbox.stage {
                Stage::Live => restored.push(FromClient::Restore { id, filter, since }),
                Stage::Unconfirmed => fresh.push(FromClient::Subscribe { id, filter }),
                Stage::Rejected(_) => {}
            }
        }
        (restored, fresh)
    }

    /// Notes that a subscription is live, and returns its history, if it is to have one.
    pub fn confirm(&mut self, id: SubscriptionId, outbox: &mut Outbox) -> Option<&mut History> {
        self.inboxes.get_mut(&id)?.stage = Stage::Live;
        outbox.wake(Wake::Subscription(id));
        self.history_mut(id)
    }

    pub fn reject(&mut self, id: SubscriptionId, reason: String, outbox: &mut Outbox) {
        self.report_gap(id, Gap::Refused(reason.clone()), outbox);
        self.inboxes.entry(id).and_modify(|inbox| inbox.stage = Stage::Rejected(reason));
    }

    pub fn is_rejected(&self, id: SubscriptionId) -> bool {
        self.inboxes.get(&id).is_some_and(|inbox| matches!(inbox.stage, Stage::Rejected(_)))
    }

    /// Once a subscription is ready to be read, how many items its history has. Once it is
    /// rejected, why.
    pub fn outcome(&self, id: SubscriptionId) -> Option<Result<usize, String>> {
        let inbox = self.inboxes.get(&id)?;
        match &inbox.stage {
            Stage::Unconfirmed => None,
            Stage::Live => inbox.history.is_none().then_some(Ok(inbox.history_items)),
            Stage::Rejected(reason) => Some(Err(reason.clone())),
        }
    }

    pub fn history_mut(&mut self, id: SubscriptionId) -> Option<&mut History> {
        self.inboxes.get_mut(&id)?.history.as_deref_mut()
    }

    /// Removes and returns the request ids of the histories that are still being gathered.
    pub fn suspend_histories(&mut self) -> Vec<RequestId> {
        self.inboxes
            .values_mut()
            .filter_map(|inbox| inbox.history.as_mut()?.request.take())
            .collect()
    }

    /// Queues a batch for each subscription that it targets. Returns those whose histories it has
    /// made too large.
    pub fn deliver(&mut self, deliveries: Deliveries, outbox: &mut Outbox) -> Vec<SubscriptionId> {
        let cost = deliveries.cost();
        let Deliveries { source, hops, targets, items, .. } = deliveries;
        let batch = Arc::new(BufferedBatch { items, source, hops, cost });
        outbox.charge(cost);
        let mut over_limit = Vec::new();
        for target in targets {
            let Some(inbox) = self.inboxes.get_mut(&target.subscription) else { continue };
            let reader = BatchReader::new(batch.clone(), target.items);
            // Items that a history holds do not count against the window. The app cannot read them
            // yet, so they could otherwise block the end of the history for ever.
            if let Some(history) = &mut inbox.history {
                reader.for_each(|item| history.hold(item));
                over_limit.extend(history.is_over_limit().then_some(target.subscription));
                continue;
            }
            if inbox.queue.is_empty() {
                outbox.wake(Wake::Subscription(target.subscription));
            }
            inbox.queue.push_back(Queued::Live(reader));
        }
        outbox.credit(Arc::into_inner(batch).map_or(0, |unwanted| unwanted.cost));
        over_limit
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

    /// Called while the receive buffer is full. If the app is waiting on one subscription, and has
    /// left others unread for `timeout`, their items are dropped, with a gap. The app would
    /// otherwise wait for ever.
    pub fn drop_unread(&mut self, now: Moment, timeout: Duration, outbox: &mut Outbox) {
        // The app may have cancelled its wait. Waking it tests that: a task that is still waiting
        // polls again, which sets `is_starved` again.
        for (&id, inbox) in &mut self.inboxes {
            if std::mem::take(&mut inbox.is_starved) && inbox.queue.is_empty() {
                self.last_wait = Some(now);
                outbox.wake(Wake::Subscription(id));
            }
        }
        let has_waiter = self.last_wait.is_some_and(|at| now.since(at) < timeout / 2);
        for inbox in self.inboxes.values_mut() {
            let has_items = inbox.queue.iter().any(|queued| !matches!(queued, Queued::Gap(_)));
            if std::mem::take(&mut inbox.is_read) || !has_waiter || !has_items {
                inbox.unread_since = None;
            } else if now.since(*inbox.unread_since.get_or_insert(now)) >= timeout {
                inbox.discard_queue(outbox);
                // The delivery promise begins only when `subscribe` returns, so an unconfirmed
                // subscription needs no gap.
                let needs_gap = inbox.stage != Stage::Unconfirmed;
                inbox.queue.extend(needs_gap.then_some(Queued::Gap(Gap::Unread)));
            }
        }
    }

    /// Queues a history, and lets live items follow it. Returns the history's request, which is no
    /// longer needed.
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
            if let Queued::Live(reader) = queue.front_mut()? {
                let item = reader.find(|item| yielded.is_empty() || !yielded.contains(item.id()));
                if reader.is_finished() {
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
        let given = |inbox: &Inbox| inbox.stage == Stage::Live && inbox.history.is_none();
        let save = |(id, inbox): (_, &Inbox)| {
            let mut unread = Vec::new();
            for queued in &inbox.queue {
                match queued {
                    Queued::Live(reader) => {
                        let is_new = |item: &Delivery| !inbox.yielded.contains(item.id());
                        unread.extend(reader.clone().filter(is_new).map(Event::Item));
                    }
                    Queued::Item(item, _) => unread.push(Event::Item(item.clone())),
                    Queued::Gap(gap) => unread.push(Event::Gap(gap.clone())),
                }
            }
            let (filter, history) = (inbox.filter.clone(), inbox.yielded.runs().collect());
            SavedSubscription { id, filter, age: now.since(inbox.created), history, unread }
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
                stage: Stage::Live,
                yielded: history.into_iter().collect(),
                queue: queue.collect(),
                ..Inbox::new(filter, saved_at - age)
            };
            self.inboxes.insert(id, inbox);
        }
    }
}
