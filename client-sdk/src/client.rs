//! The handle that apps hold.

use std::fmt;
use std::sync::Arc;
use std::task::Poll;

use eddy_protocol::frame::StoreChange;
use eddy_protocol::status::{Demand, Details, Status};
use eddy_protocol::{ItemId, Timestamp};

use crate::into_filter::with_key;
use crate::machine::{Machine, State, Wake};
use crate::shared::{Handle, OnDrop};
use crate::{ConnectionEvents, Error, IntoFilter, Item, Request, Result, Store, Subscribe, Token};

/// A session with the overlay. Clones are cheap, and share it.
///
/// When its connection is lost it makes another, sends again what was not acknowledged, and carries
/// on with its subscriptions where they were. Calls wait meanwhile.
///
/// It stays open while any clone, subscription or request is alive. After the last, it sends what
/// is still queued, provided that the runtime lives on; [`close`](Self::close) waits for that.
///
/// ```no_run
/// # use eddy_client::Item;
/// # async fn example() -> eddy_client::Result<()> {
/// let client = eddy_client::connect("127.0.0.1:7440").await?;
/// let sensor = client.clone();
/// tokio::spawn(async move { sensor.publish(Item::new().with("celsius", 21)).await });
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Client {
    pub(crate) handle: Arc<Handle>,
}

impl Client {
    /// The name of the broker that the client is at, or was last at.
    ///
    /// ```
    /// # fn example(client: eddy_client::Client) {
    /// println!("connected to {}", client.broker_name());
    /// # }
    /// ```
    pub fn broker_name(&self) -> String {
        self.handle.with(|machine| machine.broker_name().into())
    }

    /// Queues an item, and returns the id that it will have. This waits only for room in the queue;
    /// [`flush`](Self::flush) waits for the broker. If it is cancelled, the item is not published.
    ///
    /// With an [outbox](crate::Builder::outbox) it also waits until the item is on disk, and cancelling that wait does not
    /// take the item back. Calls that run at the same time share one write.
    ///
    /// ```
    /// # use eddy_client::Item;
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.publish(Item::new().with("mag", 5.1).body("off Crete")).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the item is over the broker's limits or has a value that cannot be published, or if the
    /// client has ended. Once the broker has refused an item, as it does when its disk is full,
    /// this fails until a [`flush`](Self::flush) has reported that.
    #[inline]
    pub async fn publish(&self, item: impl Into<Item>) -> Result<ItemId> {
        let id = self.queue(item.into()).await?;
        if self.handle.has_outbox {
            self.handle.until(Wake::Publishers, |machine| machine.poll_saved(id.sequence)).await?;
        }
        Ok(id)
    }

    /// As [`publish`](Self::publish) with no outbox, and with a time of the caller's. It is for Eddy's own HTTP gateway.
    #[doc(hidden)]
    pub async fn publish_at(&self, item: Item, time: std::time::SystemTime) -> Result<ItemId> {
        let item = item.with_deadline_from(time.into());
        self.handle.until(Wake::Publishers, |machine| machine.publish(&item, time.into())).await
    }

    /// As [`publish`](Self::publish), but it does not wait for an outbox's disk. It is for Eddy's own command line.
    #[doc(hidden)]
    #[inline]
    pub async fn queue(&self, mut item: Item) -> Result<ItemId> {
        let handle = &*self.handle;
        if item.deadline.is_some() {
            item = handle
                .until(Wake::Publishers, |machine| {
                    machine.start_deadline(&item, handle.clock.now())
                })
                .await?;
        }
        handle.until(Wake::Publishers, |machine| machine.publish(&item, Timestamp::now())).await
    }

    /// How many items wait in the [outbox](crate::Builder::outbox) for a broker, from earlier runs too.
    ///
    /// ```
    /// # fn example(client: eddy_client::Client) {
    /// println!("{} readings are yet to be sent", client.waiting_in_outbox());
    /// # }
    /// ```
    pub fn waiting_in_outbox(&self) -> u64 {
        self.handle.with(|machine| machine.waiting_in_outbox().unwrap_or(0))
    }

    /// Waits until the broker has acknowledged every item published before this call, and groups' homes have taken note
    /// of every job that was acknowledged before it.
    ///
    /// ```
    /// # use eddy_client::Item;
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// for n in 0..1000 {
    ///     client.publish(Item::new().with("n", n)).await?;
    /// }
    /// client.flush().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the client ends first, or the broker has refused an item since the last flush.
    pub async fn flush(&self) -> Result<()> {
        let (sequence, verdicts) =
            self.handle.with(|machine| (machine.published(), machine.verdicts()));
        self.handle.until(Wake::Publishers, |machine| machine.poll_flush(sequence)).await?;
        self.handle.until(Wake::Publishers, |machine| machine.poll_confirmed(verdicts)).await
    }

    /// How many of this client's items the broker has acknowledged. They are the earliest,
    /// unless publishing went on after a refusal. Until a client first calls this or [`flush`](Self::flush), its broker may take up to
    /// 100 ms to acknowledge an item.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) {
    /// if let Err(error) = client.flush().await {
    ///     eprintln!("only the first {} are sure to be out: {error}", client.acknowledged());
    /// }
    /// # }
    /// ```
    pub fn acknowledged(&self) -> u64 {
        self.handle.with(|machine| {
            machine.require_prompt_acks();
            machine.acknowledged()
        })
    }

    /// Subscribes to the items that match a filter. Once this has returned, every broker knows of
    /// it, so it catches each matching item that is published from then on.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let mut quakes = client.subscribe("mag >= 4.5 AND place LIKE '%Alaska'").await?;
    /// while let Some(event) = quakes.next().await {
    ///     println!("{event:?}");
    /// }
    /// # Ok(()) }
    /// ```
    pub fn subscribe(&self, filter: impl IntoFilter) -> Subscribe {
        Subscribe::new(self.handle.clone(), filter.into_filter(), None)
    }

    /// Subscribes, and begins with the matching items that stores, journals and caches hold, oldest
    /// first. Live items follow with no hole or repeat at the join.
    ///
    /// It returns once the history has arrived, or has filled its
    /// [buffer](crate::Builder::history_buffer). The rest then comes as the app reads.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let quakes = client.history("mag >= 4.5").since(Duration::from_secs(3600)).await?;
    /// # Ok(()) }
    /// ```
    pub fn history(&self, filter: impl IntoFilter) -> Subscribe {
        Subscribe::new(self.handle.clone(), filter.into_filter(), Some(Default::default()))
    }

    /// Asks for the matching items that stores and caches hold. Each comes once, in no particular
    /// order unless [one is asked for](Request::order).
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let past = client.request("mag >= 4.5").await?.collect().await?;
    /// println!("{} items, complete: {}", past.len(), past.is_complete());
    /// # Ok(()) }
    /// ```
    pub fn request(&self, filter: impl IntoFilter) -> Request {
        Request::new(self.handle.clone(), filter.into_filter())
    }

    /// The broker's links, tables and cache, and the overlay as it sees it.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// println!("{} brokers", client.status().await?.brokers.len());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the client has ended.
    pub async fn status(&self) -> Result<Status> {
        from_json(&self.ask(Machine::ask_status).await?)
    }

    /// The [status](Self::status), with its stores' holes and the brokers that are out of reach. A
    /// broker of the first release reports neither.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let (status, details) = client.status_with_details().await?;
    /// for (store, more) in status.stores.iter().zip(&details.stores) {
    ///     println!("{:?} lacks {} ranges", store.filter, more.holes.len());
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the client has ended.
    pub async fn status_with_details(&self) -> Result<(Status, Details)> {
        let json = self.ask(Machine::ask_status).await?;
        Ok((from_json(&json)?, from_json(&json)?))
    }

    /// The names of the brokers that the client's broker cannot reach, and expects back. What they
    /// accept meanwhile arrives when they return. [`events`](Self::events) tells of each change.
    ///
    /// The list is kept current while the client has a subscription, and is renewed when a request ends.
    ///
    /// ```
    /// # fn example(client: eddy_client::Client) {
    /// client.out_of_reach().iter().for_each(|name| eprintln!("no news from {name}"));
    /// # }
    /// ```
    pub fn out_of_reach(&self) -> Vec<String> {
        self.handle.with(|machine| machine.out_of_reach().to_vec())
    }

    /// Tells the overlay that a broker which is out of reach will not come back. Answers are then
    /// complete without it and its stores.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.forget("edge-7").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If that broker is unknown or within reach, the user may not change stores, or the connection
    /// is lost before the answer.
    pub async fn forget(&self, broker: &str) -> Result<()> {
        self.ask(|machine| machine.forget(broker, false)).await.map(drop)
    }

    /// Gives up the items of a broker that stores lack now, so that answers are complete without
    /// them. The broker itself is still expected, and may be within reach.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.forget_holes("edge-7").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If that broker is unknown, the user may not change stores, or the connection is lost before
    /// the answer.
    pub async fn forget_holes(&self, broker: &str) -> Result<()> {
        self.ask(|machine| machine.forget(broker, true)).await.map(drop)
    }

    /// The filters that the broker's own clients have lately requested, from the most asked for.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// for demand in client.demand().await? {
    ///     println!("{:.1} a second for {}", demand.rate, demand.filter);
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the client has ended, or its user may not read the status.
    pub async fn demand(&self) -> Result<Vec<Demand>> {
        from_json(&self.ask(Machine::ask_demand).await?)
    }

    /// Adds a store to the client's broker, or sets the limits of the one that has the filter. It
    /// returns once the store has filled itself from what the overlay already holds.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.add_store(eddy_client::Store::new("mag >= 4.5").max_items(1_000_000)).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the filter is bad, the broker refuses, or the connection is lost before it has answered.
    pub async fn add_store(&self, store: Store) -> Result<()> {
        self.change_stores(StoreChange::Add(store.into_spec()?)).await
    }

    /// Removes a store from the client's broker, and deletes its items.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.remove_store("mag >= 4.5").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If it has no such store, or the connection is lost before it has answered.
    pub async fn remove_store(&self, filter: impl IntoFilter) -> Result<()> {
        self.change_stores(StoreChange::Remove(filter.into_filter()?.text().into())).await
    }

    /// Removes a store that was added with [`latest_by`](Store::latest_by), and deletes its items.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.remove_latest_store("kind = 'position'", "veh").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`remove_store`](Self::remove_store).
    pub async fn remove_latest_store(&self, filter: impl IntoFilter, key: &str) -> Result<()> {
        self.remove_store(with_key(filter.into_filter()?, Some(key))?).await
    }

    /// The time of a round trip to the broker. This needs no rights.
    ///
    /// ```no_run
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// println!("the broker is {:?} away", client.ping().await?);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the client has ended.
    pub async fn ping(&self) -> Result<std::time::Duration> {
        let asked = self.handle.now();
        self.ask(Machine::ask_echo).await?;
        Ok(self.handle.now().since(asked))
    }

    async fn change_stores(&self, change: StoreChange) -> Result<()> {
        self.ask(|machine| machine.change_stores(&change)).await.map(drop)
    }

    async fn ask(&self, call: impl FnMut(&mut Machine) -> Poll<Result<u64>>) -> Result<String> {
        let number = self.handle.until(Wake::All, call).await?;
        let _asked = OnDrop(&self.handle, |machine: &mut Machine| machine.forget_answer(number));
        self.handle.until(Wake::Answer, |machine| machine.poll_answer(number)).await
    }

    /// Whether a broker has the session at this moment.
    ///
    /// ```
    /// # fn example(client: eddy_client::Client) {
    /// println!("{}", if client.is_connected() { "online" } else { "offline" });
    /// # }
    /// ```
    pub fn is_connected(&self) -> bool {
        self.handle.with(|machine| matches!(machine.state(), State::Open))
    }

    /// The changes in the client's connection, from now on.
    ///
    /// ```
    /// # fn example(client: eddy_client::Client) {
    /// let mut events = client.events();
    /// tokio::spawn(async move {
    ///     while let Some(event) = events.next().await {
    ///         eprintln!("{event}");
    ///     }
    /// });
    /// # }
    /// ```
    pub fn events(&self) -> ConnectionEvents {
        let next = self.handle.with(|machine| machine.connection_events());
        ConnectionEvents { shared: self.handle.0.clone(), next }
    }

    /// Moves to another broker of the overlay. Subscriptions and requests keep going, with nothing
    /// lost or repeated. From then on, that broker is the first to be tried.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.move_to("127.0.0.1:7441").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If no broker answers there. The client then goes back to those that it knew.
    pub async fn move_to(&self, address: impl ToString) -> Result<()> {
        let address = address.to_string();
        let begin = |machine: &mut Machine| machine.move_to(address.clone(), self.handle.now());
        let number = self.handle.until(Wake::All, begin).await?;
        self.handle.until(Wake::All, |machine| machine.poll_moved(number)).await
    }

    /// Flushes, and leaves the session with the broker, which buffers what matches until
    /// [`resume`](crate::resume). Streams end at once, and what they had not yielded is in the token.
    /// A subscription that was dropped before this call is not part of the session.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let quakes = client.subscribe("mag >= 4.5").await?;
    /// let token = client.detach().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`flush`](Self::flush). [`checkpoint`](Self::checkpoint) still gives a token then.
    pub async fn detach(&self) -> Result<Token> {
        self.handle.with(Machine::detach);
        self.finish().await?;
        Ok(self.checkpoint())
    }

    /// A token for the session as it stands, to resume from if the app should crash. What is read
    /// after this call is then yielded again. From now on, brokers keep the session for their
    /// `session.ttl` if the connection drops.
    ///
    /// ```
    /// # fn example(client: eddy_client::Client) -> Result<(), Box<dyn std::error::Error>> {
    /// let json = serde_json::to_string(&client.checkpoint())?;
    /// # Ok(()) }
    /// ```
    pub fn checkpoint(&self) -> Token {
        self.handle.with(|machine| {
            machine.keep();
            machine.token(self.handle.clock.now())
        })
    }

    /// Flushes, and ends the session for every clone. Streams yield what they hold, and end.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.close().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`flush`](Self::flush). Without a broker, it gives up after the client's
    /// [`timeout`](crate::Builder::timeout). With an [outbox](crate::Builder::outbox), having no broker is no error: it
    /// returns once all is on disk and each broker has been tried.
    pub async fn close(&self) -> Result<()> {
        self.handle.with(Machine::leave);
        self.finish().await
    }

    async fn finish(&self) -> Result<()> {
        self.handle.running.closed().await;
        self.handle.until(Wake::All, Machine::poll_closed).await
    }
}

pub(crate) fn from_json<T: serde::de::DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| Error::Convert(error.to_string()))
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Client")
            .field("broker", &self.broker_name())
            .finish_non_exhaustive()
    }
}
