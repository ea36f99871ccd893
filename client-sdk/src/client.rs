//! The handle that apps hold.

use std::fmt;
use std::sync::Arc;

use eddy_protocol::status::Status;
use eddy_protocol::{ItemId, Timestamp};

use crate::machine::{Machine, Wake};
use crate::shared::Handle;
use crate::{Builder, IntoFilter, Item, Request, Result, Subscribe};

/// A connection to a broker. Clones are cheap, and share it.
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
    pub(crate) broker: Arc<str>,
}

impl Client {
    /// Starts a client with options.
    ///
    /// ```no_run
    /// # async fn example() -> eddy_client::Result<()> {
    /// let client = eddy_client::Client::builder().broker("127.0.0.1:7441").connect().await?;
    /// # Ok(()) }
    /// ```
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// The name of the broker at the other end.
    ///
    /// ```
    /// # fn example(client: eddy_client::Client) {
    /// println!("connected to {}", client.broker_name());
    /// # }
    /// ```
    pub fn broker_name(&self) -> String {
        self.broker.to_string()
    }

    /// Queues an item, and returns the id that it will have. This waits only for room in the queue;
    /// [`flush`](Self::flush) waits for the broker. If it is cancelled, the item is not published.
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
    /// connection is over.
    #[inline]
    pub async fn publish(&self, item: impl Into<Item>) -> Result<ItemId> {
        let item = item.into();
        self.handle
            .until(Wake::Publishers, |machine| machine.publish(&item, Timestamp::now()))
            .await
    }

    /// Waits until the broker has acknowledged every item published before this call.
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
    /// If the connection ends first, or the broker has refused an item since the last flush.
    pub async fn flush(&self) -> Result<()> {
        let sequence = self.handle.with(|machine| machine.published());
        self.handle.until(Wake::Publishers, |machine| machine.poll_flush(sequence)).await
    }

    /// How many of this client's items the broker has acknowledged. They are the earliest.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) {
    /// if let Err(error) = client.flush().await {
    ///     eprintln!("only the first {} are sure to be out: {error}", client.acknowledged());
    /// }
    /// # }
    /// ```
    pub fn acknowledged(&self) -> u64 {
        self.handle.with(|machine| machine.acknowledged())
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

    /// Subscribes, and begins with the matching items that caches hold, oldest first. Live items
    /// follow with no hole or repeat at the join.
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

    /// Asks for the matching items that caches hold. Each comes once, in no particular order.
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
    /// If the connection is over.
    pub async fn status(&self) -> Result<Status> {
        struct Asked<'a>(&'a Handle, u64);
        impl Drop for Asked<'_> {
            fn drop(&mut self) {
                self.0.with(|machine| machine.forget_status(self.1));
            }
        }
        let asked = Asked(&self.handle, self.handle.until(Wake::All, Machine::ask_status).await?);
        self.handle.until(Wake::Status, |machine| machine.poll_status(asked.1)).await
    }

    /// Flushes, and ends the connection for every clone. Streams yield what they hold, and end.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// client.close().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`flush`](Self::flush).
    pub async fn close(&self) -> Result<()> {
        self.handle.with(Machine::leave);
        let flushed = self.flush().await;
        self.handle.running.closed().await;
        flushed
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Client").field("broker", &self.broker).finish_non_exhaustive()
    }
}
