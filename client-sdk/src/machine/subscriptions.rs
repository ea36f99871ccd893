//! The client's subscriptions: registering them, and sharing out what arrives for them.

use std::sync::Arc;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Deliveries, FromClient, Incomplete};
use eddy_protocol::{BrokerId, Cursor, Moment, Position, RequestId, SubscriptionId};
use foldhash::HashMap;

use super::Wake;
use super::buffered_batch::{BatchReader, BufferedBatch};
use super::filter_changes::FilterChanges;
use super::inbox::{Inbox, Stage};
use super::output::Output;
use crate::Gap;
use crate::token::SavedSubscription;

#[derive(Default)]
pub(super) struct Subscriptions {
    inboxes: HashMap<SubscriptionId, Inbox>,
    /// The subscription for which each request for a history was made, on this connection.
    histories: HashMap<RequestId, SubscriptionId>,
    last_id: u64,
    /// When the app was last seen waiting on a subscription while the buffer was full.
    last_wait: Option<Moment>,
}

impl Subscriptions {
    pub fn new_id(&mut self) -> SubscriptionId {
        self.last_id += 1;
        SubscriptionId(self.last_id)
    }

    pub fn open(&mut self, filter: Filter, now: Moment) -> &mut Inbox {
        let id = self.new_id();
        self.inboxes.entry(id).or_insert(Inbox::new(id, filter, now))
    }

    /// Whether a history has yet to be given its start, and with it the right to earlier items.
    pub fn awaits_a_start(&self) -> bool {
        self.inboxes
            .values()
            .filter_map(|inbox| inbox.history.as_ref())
            .any(|one| one.awaits_start())
    }

    pub fn len(&self) -> usize {
        self.inboxes.len()
    }

    pub fn get(&self, id: SubscriptionId) -> Option<&Inbox> {
        self.inboxes.get(&id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: SubscriptionId) -> Option<&mut Inbox> {
        self.inboxes.get_mut(&id)
    }

    /// In the order in which they were made, which the map does not keep.
    pub fn in_order(&self) -> Vec<&Inbox> {
        let mut all: Vec<_> = self.inboxes.values().collect();
        all.sort_unstable_by_key(|inbox| inbox.id);
        all
    }

    /// The frames that register the subscriptions at a new broker: a `Restore` for each that was
    /// live, and a `Subscribe` for each that was unconfirmed.
    pub fn resubscribe_frames(
        &self,
        changes: &FilterChanges,
        to_broker_clock: impl Fn(Moment) -> Moment,
    ) -> (Vec<FromClient>, Vec<FromClient>) {
        let (mut restored, mut fresh) = (Vec::new(), Vec::new());
        for inbox @ &Inbox { id, .. } in self.in_order() {
            let (filter, since) = (inbox.filter.text().into(), to_broker_clock(inbox.owed_since));
            match inbox.stage {
                Stage::Live => match changes.restore_frames(id, since) {
                    Some(versions) => restored.extend(versions),
                    None => restored.push(FromClient::Restore { id, filter, since }),
                },
                Stage::Unconfirmed => fresh.push(FromClient::Subscribe { id, filter }),
                Stage::Rejected(_) => {}
            }
        }
        (restored, fresh)
    }

    /// Drops the items that have come for subscriptions which are not yet confirmed, and so are owed none.
    pub fn discard_unconfirmed(&mut self, output: &mut Output) {
        for inbox in self.inboxes.values_mut().filter(|inbox| inbox.stage == Stage::Unconfirmed) {
            output.credit(inbox.live.discard());
        }
    }

    /// Notes that a subscription is live.
    pub fn confirm(&mut self, id: SubscriptionId, output: &mut Output) {
        self.inboxes.entry(id).and_modify(|inbox| inbox.stage = Stage::Live);
        output.wake(Wake::Subscription(id));
    }

    pub fn reject(&mut self, id: SubscriptionId, reason: String, output: &mut Output) {
        let Some(inbox) = self.inboxes.get_mut(&id) else { return };
        inbox.end_history(Some(Incomplete::Refused(reason.clone())), output);
        inbox.report_gap(Gap::Refused(reason.clone()), None, output);
        inbox.stage = Stage::Rejected(reason);
    }

    /// Once a subscription is ready to be read, how many items of its history were gathered. Once it
    /// is rejected, why.
    pub fn outcome(&self, id: SubscriptionId) -> Option<Result<usize, String>> {
        let inbox = self.inboxes.get(&id)?;
        match &inbox.stage {
            Stage::Unconfirmed => None,
            Stage::Live => inbox.history_len().map(Ok),
            Stage::Rejected(reason) => Some(Err(reason.clone())),
        }
    }

    /// Requests the rest of a subscription's history, if that is due. The subscription must be live
    /// first, so that any item too new for the request is sure to arrive live.
    pub fn ask_history(
        &mut self,
        id: SubscriptionId,
        new_id: impl FnOnce() -> RequestId,
        now: Moment,
        output: &mut Output,
    ) {
        let Some(inbox) = self.inboxes.get_mut(&id).filter(|one| one.stage == Stage::Live) else {
            return;
        };
        let Some(history) = inbox.history.as_mut().filter(|history| history.wants_request()) else {
            return;
        };
        let request = new_id();
        match history.ask((id, inbox.until), request, now, output) {
            Ok(()) => _ = self.histories.insert(request, id),
            Err(reason) => inbox.end_history(Some(reason), output),
        }
    }

    /// The subscription whose history a request is open for, if there is one.
    pub fn asker_of(&mut self, request: RequestId) -> Option<&mut Inbox> {
        let inbox = self.inboxes.get_mut(self.histories.get(&request)?)?;
        (inbox.history.as_ref()?.request() == Some(request)).then_some(inbox)
    }

    /// Forgets the histories' requests, since their connection has ended.
    pub fn suspend_histories(&mut self) {
        self.histories.clear();
        let histories = self.inboxes.values_mut().filter_map(|inbox| inbox.history.as_mut());
        histories.for_each(|history| _ = history.take_request());
    }

    /// Queues a batch for each subscription that it targets.
    pub fn deliver(&mut self, deliveries: Deliveries, output: &mut Output) {
        let cost = deliveries.cost();
        let Deliveries { lot, source, hops, targets, items } = deliveries;
        let batch = Arc::new(BufferedBatch { items, header: Some(lot), source, hops, cost });
        output.charge(cost);
        for target in targets {
            if let Some(inbox) = self.inboxes.get_mut(&target.subscription) {
                inbox.deliver(BatchReader::new(batch.clone(), target.items), output);
            }
        }
        output.credit(Arc::into_inner(batch).map_or(0, |unwanted| unwanted.cost));
    }

    pub fn report_gap(
        &mut self,
        id: SubscriptionId,
        gap: Gap,
        cursor: Option<Cursor>,
        output: &mut Output,
    ) {
        if let Some(inbox) = self.inboxes.get_mut(&id) {
            inbox.report_gap(gap, cursor, output);
        }
    }

    /// Called while the receive buffer is full. If the app is waiting on one subscription, and has
    /// left others unread for `timeout`, their live items are dropped, with a gap. The app would
    /// otherwise wait for ever.
    pub fn drop_unread(&mut self, now: Moment, timeout: Duration, output: &mut Output) {
        // The app may have cancelled its wait. Waking it tests that: a task that is still waiting
        // polls again, which sets `is_starved` again.
        for (&id, inbox) in &mut self.inboxes {
            if std::mem::take(&mut inbox.is_starved) && inbox.live.is_empty() {
                self.last_wait = Some(now);
                output.wake(Wake::Subscription(id));
            }
        }
        let has_waiter = self.last_wait.is_some_and(|at| now.since(at) < timeout / 2);
        for inbox in self.inboxes.values_mut() {
            // An app that waits for more of a history polls again, and so counts as reading.
            if inbox.is_read && inbox.is_in_history() {
                output.wake(Wake::Subscription(inbox.id));
            }
            // The app cannot read a subscription whose history is still being gathered.
            let is_gathering = inbox.history_len().is_none();
            if std::mem::take(&mut inbox.is_read)
                || is_gathering
                || !has_waiter
                || !inbox.live.holds_credit()
            {
                inbox.unread_since = None;
            } else if now.since(*inbox.unread_since.get_or_insert(now)) >= timeout {
                output.credit(inbox.live.discard());
                // The delivery promise begins only when `subscribe` returns, so an unconfirmed
                // subscription needs no gap.
                if inbox.stage != Stage::Unconfirmed {
                    inbox.live.push_gap(Gap::Unread);
                }
            }
        }
    }

    pub fn remove(&mut self, id: SubscriptionId, output: &mut Output) {
        let Some(mut inbox) = self.inboxes.remove(&id) else { return };
        if inbox.history.is_some() {
            self.histories.retain(|_, asker| *asker != id);
        }
        inbox.cancel_request(output);
        output.credit(inbox.live.discard());
    }

    pub fn last_id(&self) -> u64 {
        self.last_id
    }

    /// The subscriptions that the app has been given, each with what it has not read.
    pub fn save(
        &self,
        now: Moment,
        cursor: impl Fn(BrokerId) -> Position,
    ) -> Vec<SavedSubscription> {
        let is_given = |inbox: &&Inbox| inbox.stage == Stage::Live && inbox.history_len().is_some();
        self.in_order().into_iter().filter(is_given).map(|inbox| inbox.save(now, &cursor)).collect()
    }

    pub fn restore(
        &mut self,
        saved: Vec<SavedSubscription>,
        last_id: u64,
        saved_at: Moment,
        output: &mut Output,
    ) {
        self.last_id = last_id;
        let restore = |one: SavedSubscription| (one.id, Inbox::restore(one, saved_at, output));
        self.inboxes.extend(saved.into_iter().map(restore));
    }
}
