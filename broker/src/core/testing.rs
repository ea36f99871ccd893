//! The subsystems of one broker, for unit tests that call them directly and pass events on by hand.

use std::ops::RangeInclusive;
use std::time::Duration;

use eddy_filter::Attributes;
use eddy_protocol::frame::{Hello, Identity, Role, Source};
use eddy_protocol::{
    Batch, BatchBuilder, BatchHeader, BrokerId, Frame, ItemId, ItemRef, Now, Position, PublisherId,
    RecordId, Timestamp,
};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use super::cache::Cache;
use super::context::Context;
use super::delivery::{Delivery, DeliveryMut, SharedBatch};
use super::holders::Holders;
use super::ids::ConnectionId;
use super::journal::{Journal, JournalMut};
use super::overlay::Overlay;
use super::subscriptions::Subscriptions;
use super::transport::Transport;
use crate::Settings;

/// The broker under test, which is also the origin of every item.
pub const OWN: BrokerId = BrokerId(1);

/// The context of a broker without a data folder.
pub fn context(changes: &[(&str, &str)]) -> Context {
    let mut settings = Settings::default();
    changes.iter().for_each(|(key, value)| settings.set(key, value).unwrap());
    let random = Xoshiro256PlusPlus::seed_from_u64(0);
    Context::new(settings, OWN, Position::START, random, Now::default())
}

/// Items whose sequence number, position and attribute `n` are all the same.
pub fn batch(numbers: RangeInclusive<u64>) -> (BatchHeader, Batch) {
    batch_from(PublisherId(1), numbers)
}

pub fn batch_from(publisher: PublisherId, numbers: RangeInclusive<u64>) -> (BatchHeader, Batch) {
    let (last, mut items) = (*numbers.end(), BatchBuilder::default());
    for sequence in numbers {
        let attributes =
            Attributes::new().with("n", sequence as i64).with("odd", sequence % 2 == 1);
        let (id, attributes) = (ItemId { publisher, sequence }, attributes.view());
        let item =
            ItemRef { id, published: Timestamp(sequence), ttl_millis: 0, attributes, body: b"" };
        let mut encoded = Vec::new();
        item.encode(&mut encoded);
        items.push_encoded(&encoded);
    }
    let header = BatchHeader { origin: OWN, upto: Position(last), last, stint: 1, resent: false };
    (header, items.finish())
}

pub fn numbers(items: &Batch) -> Vec<u64> {
    items.iter().map(|(item, _)| item.id.sequence).collect()
}

pub struct Subsystems {
    pub context: Context,
    pub transport: Transport,
    pub overlay: Overlay,
    pub subscriptions: Subscriptions,
    pub cache: Cache,
    pub journal: Journal,
    pub holders: Holders,
    pub delivery: Delivery,
}

impl Subsystems {
    pub fn new(settings: &[(&str, &str)]) -> Self {
        let context = context(settings);
        let identity = Identity { origin: OWN, name: "own".into(), started: context.now.wall };
        Self {
            transport: Transport::new(&context.settings),
            overlay: Overlay::new(&context, identity),
            subscriptions: Subscriptions::default(),
            cache: Cache::new(&context.settings),
            journal: Journal::new(&context),
            holders: Holders::default(),
            delivery: Delivery::new(&context),
            context,
        }
    }

    pub fn delivery_mut(&mut self) -> DeliveryMut<'_> {
        let Self {
            context,
            transport,
            overlay,
            subscriptions,
            cache,
            journal,
            holders,
            delivery,
            ..
        } = self;
        DeliveryMut {
            context,
            transport,
            overlay,
            subscriptions,
            cache,
            journal,
            holders,
            delivery,
        }
    }

    pub fn journal_mut(&mut self) -> JournalMut<'_> {
        let Self { context, transport, overlay, subscriptions, journal, .. } = self;
        JournalMut { context, transport, overlay, subscriptions, journal }
    }

    pub fn wait(&mut self, time: Duration) {
        self.context.now = self.context.now + time;
    }

    /// Connects a client with a window that never closes. `open` makes its session record.
    pub fn connect(
        &mut self,
        open: impl FnOnce(&mut Delivery, ConnectionId) -> RecordId,
    ) -> (ConnectionId, RecordId) {
        let connection = self.transport.accept(self.context.now.moment, "client".into());
        let record = open(&mut self.delivery, connection);
        let hello = Hello::new(Role::Unknown, Duration::MAX, usize::MAX);
        self.transport.welcome(&self.context, connection, &hello, 1, record);
        (connection, record)
    }

    /// Accepts items into the journal, and delivers them.
    pub fn publish(&mut self, numbers: RangeInclusive<u64>) {
        let (header, items) = batch(numbers);
        self.publish_batch(header, &items);
    }

    pub fn publish_batch(&mut self, header: BatchHeader, items: &Batch) {
        let now = self.context.now.moment;
        self.journal.append(header, items, now);
        let matches = self.subscriptions.local_mut().match_batch(items, None).sessions;
        let mut shared = SharedBatch::new(header, Source::Live, 0, items, now);
        self.delivery_mut().deliver_live(ConnectionId(0), matches, &mut shared);
    }

    /// Accepts items into the journal, but has the live stream miss them.
    pub fn miss(&mut self, numbers: RangeInclusive<u64>) {
        let missed = Position(numbers.start() - 1)..Position(*numbers.end());
        let (header, items) = batch(numbers);
        self.journal.append(header, &items, self.context.now.moment);
        self.delivery_mut().open_holes(OWN, &missed);
    }

    /// Takes the next frame from a connection's queue, as a driver would.
    pub fn transmit(&mut self, connection: ConnectionId) -> Option<Frame> {
        let frame = self.transport.poll_transmit(connection, self.context.now.moment)?;
        if let Some(record) = self.transport.record(connection) {
            self.delivery_mut().send_backlog(record);
        }
        Some(frame.into_base())
    }
}
