//! The consumer hook: taking a subscription's items inside the broker.
//!
//! A session's deliveries go to a client's socket, or to a [`Consumer`]. Both get the same order and
//! back-pressure, by the same code. A consumer's stream starts at every origin's first position, and
//! does not wait at a hole: the consumer is told of the hole, and fetches what it lacks of that.

use std::collections::BTreeSet;

use eddy_filter::Filter;
use eddy_protocol::frame::{Deliveries, Fetch, Loss, ToClient};
use eddy_protocol::{
    BrokerId, Cursor, Generation, Moment, RecordId, SessionId, SubscriptionId, Timestamp,
};
use rand::RngExt;

use super::fetches::Purpose;
use super::origin_backlog::Segment;
use super::sessions::Phase;
use super::{Delivery, DeliveryMut};
use crate::core::ids::ConnectionId;
use crate::core::journal::Origins;
use crate::core::overlay::Tree;

/// A consumer has one subscription.
const SUBSCRIPTION: SubscriptionId = SubscriptionId(1);

/// Something in the broker that subscribes, and keeps the items that it gets.
///
/// It gets no more than its window of items until it calls [`DeliveryMut::acknowledge`].
pub trait Consumer {
    /// The next part of its stream. Each part of an origin's stream starts where the last one ended.
    fn receive(&mut self, update: Update, now: Timestamp);
}

/// One part of a consumer's stream.
pub enum Update {
    /// The whole tree has its filter.
    Subscribed,
    /// All that matches up to the position in the batch's header.
    Batch(Deliveries),
    /// Nothing more matches up to these cursors.
    Progress(Vec<Cursor>),
    /// The stream skips to this cursor, and may have missed items on the way.
    Hole(Cursor),
}

/// A consumer's queues in the transport, and its session record.
#[derive(Clone, Copy)]
pub struct ConsumerId {
    pub connection: ConnectionId,
    record: RecordId,
}

/// Gives a consumer the next thing from its queue.
pub fn hand_to(consumer: &mut impl Consumer, queued: ToClient, now: Timestamp) {
    let update = match queued {
        ToClient::Subscribed(_) => Update::Subscribed,
        ToClient::Deliver(deliveries) => Update::Batch(deliveries),
        ToClient::Watermarks(cursors) => Update::Progress(cursors),
        ToClient::Gap { cursor: Some(cursor), .. } => Update::Hole(cursor),
        _ => return,
    };
    consumer.receive(update, now);
}

impl Delivery {
    /// Whether an origin within reach has yet to say where a consumer's live stream starts.
    pub fn is_starting(&self, consumer: ConsumerId, origins: &Origins, tree: &Tree) -> bool {
        self.sessions.get(consumer.record).is_some_and(|session| {
            // A broker that is back and has accepted nothing is no origin, and is never probed.
            let can_answer = |id| origins.get(id).is_some() && tree.contains(id);
            session.backlog.origins().any(|(id, one)| one.awaits_probe.is_some() && can_answer(id))
        })
    }

    /// Whether a consumer may start another fetch. Half of the fetches are left to clients' sessions.
    pub fn has_room_for_consumer_fetch(&self) -> bool {
        self.fetches.room() > self.fetches.len()
    }
}

impl DeliveryMut<'_> {
    /// Subscribes a consumer. `name` is for the log.
    pub fn add_consumer(
        &mut self,
        name: String,
        filter: Filter,
        window_bytes: usize,
    ) -> ConsumerId {
        let (id, now) = (SessionId(self.context.random.random()), self.context.now.moment);
        let record = self.delivery.sessions.open(id, Generation::default(), None, Phase::Running);
        let connection = self.transport.open_consumer(now, name, record, window_bytes);
        self.subscriptions.set_keeps_items(record, true);
        self.subscriptions.subscribe((record, SUBSCRIPTION), filter);
        self.subscriptions.confirm((record, SUBSCRIPTION), Moment::LONG_AGO);
        let origins = Vec::from_iter(self.journal.origins().iter().map(|(origin, _)| origin));
        if let Some(session) = self.delivery.sessions.get_mut(record) {
            session.connection = Some(connection);
            origins.iter().for_each(|&origin| _ = session.backlog.origin_mut(origin));
        }
        // As after a resume, all that came before the answer to a new probe is a hole.
        self.delivery.sessions.await_probes(record, self.journal.origins_mut().probe_all());
        origins.into_iter().for_each(|origin| self.account_for_loss(record, origin));
        ConsumerId { connection, record }
    }

    pub fn remove_consumer(&mut self, ConsumerId { connection, record }: ConsumerId) {
        self.transport.remove_consumer(connection);
        self.end_session(record);
        self.subscriptions.set_keeps_items(record, false);
    }

    pub(super) fn is_consumer(&self, record: RecordId) -> bool {
        self.delivery.connection_of(record).is_some_and(|id| self.transport.is_consumer(id))
    }

    /// Turns a consumer's holes into gaps, which is how they pass through its queue.
    pub(super) fn pass_holes_on(&mut self, record: RecordId) {
        let Some(session) = self.delivery.sessions.get(record) else { return };
        let holes = session.backlog.busy().filter(|(_, backlog)| backlog.has_holes());
        let holes = holes.filter_map(|(origin, backlog)| {
            backlog.hole_within(usize::MAX).map(|hole| (origin, hole.after..hole.upto))
        });
        for (origin, hole) in Vec::from_iter(holes) {
            let gap = Segment::gap(hole.clone(), vec![SUBSCRIPTION], Loss::Unknown);
            self.fill_hole(record, origin, &hole, vec![gap]);
        }
    }

    /// Tells a consumer at once how far each origin has come, which otherwise waits for a tick.
    pub fn report_progress(&mut self, consumer: ConsumerId) {
        self.send_cursors(consumer.record);
    }

    /// Sends a fetch for a consumer, and repeats it as need be. `Fetched` follows.
    pub fn fetch_for(&mut self, consumer: ConsumerId, from: BrokerId, fetch: Fetch) {
        self.send_fetch(from, fetch, BTreeSet::new(), Purpose::Consumer(consumer.connection));
        self.context.has_pending_work = true;
    }

    /// A consumer has dealt with so many bytes of batches, and has all that it wants up to `cursors`.
    pub fn acknowledge(&mut self, consumer: ConsumerId, bytes: usize, cursors: &[Cursor]) {
        self.transport.receive_credit(consumer.connection, bytes, self.context.now.moment);
        self.receive_cursors(consumer.record, cursors);
    }
}
