//! The gateway's own client, which is no user's. It finds and writes sessions' records, and publishes wills and notices.
//!
//! Each broker writes a session's record under a key of its own, and readers choose among those by rank. With one key for
//! all, a broker that was cut off could later replace the record of the broker that the client has moved to.

use eddy_broker::Handle;
use eddy_client::{Client, Event, Item, Subscription, attr};
use eddy_protocol::mqtt::SESSION;
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::fault::{Fault, Outcome};
use super::record::{Keys, Record};

/// The most items that wait to be published.
const MOST_WRITES: usize = 1 << 17;

/// The most look-ups at once.
const MOST_LOOKUPS: usize = 256;

type Write = (Item, oneshot::Sender<Outcome>);

pub(super) struct Directory {
    client: Client,
    pub broker_name: String,
    writes: mpsc::Sender<Write>,
    lookups: Semaphore,
}

/// Publishes what the directory is given, many items to one flush.
pub(super) struct Writer {
    client: Client,
    writes: mpsc::Receiver<Write>,
}

/// An item on its way to the broker.
pub(super) struct Writing(oneshot::Receiver<Outcome>);

/// The latest record of one session, kept up to date.
pub(super) struct Watch {
    records: Subscription,
    keys: Keys,
    pub latest: Option<Record>,
    /// Why there may be a later one, if there may.
    pub doubt: Option<String>,
}

impl Directory {
    pub async fn open(broker: &Handle) -> (Self, Writer) {
        let own = broker.clone();
        let builder = Client::builder()
            .within_process(move || own.connect_internal("the MQTT gateway"))
            .name("mqtt gateway");
        let client = builder
            .connect_in_background()
            .await
            .expect("it has no outbox, and does not wait for the broker");
        let (sender, writes) = mpsc::channel(MOST_WRITES);
        let lookups =
            Semaphore::new(MOST_LOOKUPS.min(broker.settings().limits.client.requests).max(1));
        (
            Self {
                client: client.clone(),
                broker_name: broker.status().name,
                writes: sender,
                lookups,
            },
            Writer { client, writes },
        )
    }

    /// Queues an item at once. It is published whether or not the result is awaited.
    pub fn publish(&self, item: Item) -> Writing {
        let (done, outcome) = oneshot::channel();
        let _ = self.writes.try_send((item, done));
        Writing(outcome)
    }

    pub fn save(&self, record: &Record, keys: &Keys) -> Writing {
        let key = format!("{} {}", keys.name, self.broker_name);
        self.publish(Item::new().with(SESSION, key).body(record.encode(keys)))
    }

    /// Starts with all that the brokers within reach have accepted so far.
    pub async fn watch(&self, keys: &Keys) -> Outcome<Watch> {
        let _turn = self.lookups.acquire().await;
        let records = self
            .client
            .history(attr(SESSION).starts_with(&keys.name))
            .latest_by(SESSION)
            .await
            .map_err(Fault::unavailable)?;
        let mut watch = Watch { records, keys: keys.clone(), latest: None, doubt: None };
        while let Some(event) = watch.records.next_past().await {
            watch.take(event);
        }
        Ok(watch)
    }
}

impl Writer {
    pub async fn run(mut self) {
        let (mut writes, mut waiters) = (Vec::new(), Vec::new());
        while self.writes.recv_many(&mut writes, 1024).await > 0 {
            for (item, done) in writes.drain(..) {
                waiters.push((self.client.publish(item).await, done));
            }
            let flushed = self.client.flush().await;
            for (queued, done) in waiters.drain(..) {
                let _ = done.send(queued.and(flushed.clone()).map_err(Fault::unavailable));
            }
        }
    }
}

impl Writing {
    /// Waits until the broker has acknowledged the item. It can be cancelled without loss.
    pub async fn finished(&mut self) -> Outcome {
        (&mut self.0)
            .await
            .unwrap_or_else(|_| Err(Fault::unavailable("too many items wait to be published")))
    }
}

impl Watch {
    /// Waits for the next record. It can be cancelled without loss.
    pub async fn changed(&mut self) {
        match self.records.next().await {
            Some(event) => self.take(event),
            None => std::future::pending().await,
        }
    }

    /// Takes in the records that have arrived.
    pub fn refresh(&mut self) {
        while let Some(event) = self.records.try_next() {
            self.take(event);
        }
    }

    fn take(&mut self, event: Event) {
        match event.into_item().map(|item| Record::decode(item.body(), &self.keys)) {
            Ok(Ok(record))
                if self.latest.as_ref().is_none_or(|latest| latest.rank() < record.rank()) =>
            {
                self.latest = Some(record)
            }
            Ok(Ok(_)) => {}
            Ok(Err(cause)) => {
                self.doubt = Some(format!("a record of its session cannot be read, since {cause}"))
            }
            Err(gap) => self.doubt = Some(format!("a record of its session may be missing: {gap}")),
        }
    }
}
