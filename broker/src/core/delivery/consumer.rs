//! The consumer hook: taking a subscription's items inside the broker.
//!
//! A session's deliveries go to a client's socket, or to a [`Consumer`]. Both get the same repairs,
//! gaps and back-pressure, by the same code.

use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Deliveries, Identity, Loss, Resume, ToClient};
use eddy_protocol::{Cursor, Generation, Moment, RecordId, SessionId, SubscriptionId};
use rand::RngExt;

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
    /// The whole tree has its filter. Every matching item that is accepted from now on will come.
    fn subscribed(&mut self);

    /// Names an origin. A consumer that is to resume after a restart saves these with its cursors.
    fn learn_origin(&mut self, identity: Identity);

    /// The next part of its stream.
    fn receive(&mut self, update: Update, now: Moment);
}

/// One part of a consumer's stream.
pub enum Update {
    Batch(Deliveries),
    /// Nothing more matches up to these cursors.
    Progress(Vec<Cursor>),
    /// Items are lost. If they are one origin's, the cursor is beyond them.
    Gap {
        loss: Loss,
        cursor: Option<Cursor>,
    },
}

/// A consumer's queues in the transport, and its session record.
#[derive(Clone, Copy)]
pub struct ConsumerId {
    pub connection: ConnectionId,
    record: RecordId,
}

/// Gives a consumer the next thing from its queue.
pub fn hand_to(consumer: &mut impl Consumer, queued: ToClient, now: Moment) {
    match queued {
        ToClient::Subscribed(_) => consumer.subscribed(),
        ToClient::Origins(all) => all.into_iter().for_each(|one| consumer.learn_origin(one)),
        ToClient::Deliver(deliveries) => consumer.receive(Update::Batch(deliveries), now),
        ToClient::Watermarks(cursors) => consumer.receive(Update::Progress(cursors), now),
        ToClient::Gap { loss, cursor, .. } => consumer.receive(Update::Gap { loss, cursor }, now),
        _ => {}
    }
}

impl Delivery {
    /// Whether a consumer is owed items that are within reach, and that repair has yet to fetch.
    pub fn is_catching_up(&self, consumer: ConsumerId, origins: &Origins, tree: &Tree) -> bool {
        self.sessions.get(consumer.record).is_some_and(|session| {
            // A broker that is back and has accepted nothing is no origin, and is never probed.
            let can_answer = |id| origins.get(id).is_some() && tree.contains(id);
            !session.is_running()
                || session.backlog.origins().any(|(id, one)| one.is_incomplete() && can_answer(id))
        })
    }

    /// Whether anything waits in a consumer's backlog.
    pub fn has_backlog(&self, consumer: ConsumerId) -> bool {
        let session = self.sessions.get(consumer.record);
        session.is_some_and(|session| session.backlog.busy().next().is_some())
    }
}

impl DeliveryMut<'_> {
    /// Subscribes a new consumer. `name` is for the log.
    pub fn add_consumer(
        &mut self,
        name: String,
        filter: Filter,
        window_bytes: usize,
    ) -> ConsumerId {
        self.open_consumer(name, filter, window_bytes, Phase::Running)
    }

    /// Subscribes a consumer from an earlier run, which has been owed items since `since`. It goes on
    /// from its saved cursors, as a returning client does.
    pub fn resume_consumer(
        &mut self,
        (name, filter, window_bytes): (String, Filter, usize),
        since: Moment,
        cursors: Vec<Cursor>,
        origins: Vec<Identity>,
    ) -> ConsumerId {
        let consumer = self.open_consumer(name, filter, window_bytes, Phase::Restoring);
        self.backdate(consumer, since);
        let resume = Resume {
            cursors,
            origins,
            unread_bytes: 0,
            is_from_token: false,
            away: Duration::ZERO,
            session_ttl: Duration::MAX,
            trusts_from: Generation::default(),
        };
        self.set_cursors(consumer.connection, consumer.record, &resume)
            .expect("a consumer saves few enough cursors");
        consumer
    }

    fn open_consumer(
        &mut self,
        name: String,
        filter: Filter,
        window_bytes: usize,
        phase: Phase,
    ) -> ConsumerId {
        let (session, now) = (SessionId(self.context.random.random()), self.context.now.moment);
        let record = self.delivery.sessions.open(session, Generation::default(), None, phase);
        let connection = self.transport.open_consumer(now, name, record, window_bytes);
        if let Some(session) = self.delivery.sessions.get_mut(record) {
            session.connection = Some(connection);
        }
        self.subscriptions.set_keeps_items(record, true);
        self.subscriptions.subscribe((record, SUBSCRIPTION), filter);
        ConsumerId { connection, record }
    }

    pub fn remove_consumer(&mut self, ConsumerId { connection, record }: ConsumerId) {
        self.transport.remove_consumer(connection);
        self.end_session(record);
        self.subscriptions.set_keeps_items(record, false);
    }

    /// Makes a consumer owed the items that were accepted from an earlier time on. Holes that open
    /// later are then repaired that far back.
    pub fn backdate(&mut self, consumer: ConsumerId, since: Moment) {
        self.subscriptions.confirm((consumer.record, SUBSCRIPTION), since);
    }

    /// A consumer has dealt with so many bytes of batches, and has all that it wants up to `cursors`.
    pub fn acknowledge(&mut self, consumer: ConsumerId, bytes: usize, cursors: &[Cursor]) {
        self.transport.receive_credit(consumer.connection, bytes, self.context.now.moment);
        self.receive_cursors(consumer.record, cursors);
    }
}
