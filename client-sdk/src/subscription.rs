//! Subscribing, and the stream that it gives.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime};

use eddy_filter::{Filter, ParseError};
use eddy_protocol::frame::{Query, Reach};
use eddy_protocol::{SubscriptionId, Timestamp};
use futures_core::Stream;

use crate::machine::Wake;
use crate::shared::Handle;
use crate::time::check_range;
use crate::{Error, Event, Result};

/// A subscription that is yet to be made. Await it.
///
/// It fails if the filter is bad, the client has all the subscriptions that the broker allows, or
/// the client has ended.
///
/// ```
/// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
/// let everything = client.history("").reach(eddy_client::Reach::Flood).await?;
/// # Ok(()) }
/// ```
#[must_use = "nothing is subscribed to until this is awaited"]
pub struct Subscribe {
    handle: Arc<Handle>,
    filter: Result<Filter, ParseError>,
    history: Option<Query>,
    until: Option<Timestamp>,
    /// Held from the first poll, so that giving up on the wait unsubscribes.
    started: Option<Subscription>,
}

impl Subscribe {
    pub(crate) fn new(
        handle: Arc<Handle>,
        filter: Result<Filter, ParseError>,
        history: Option<Query>,
    ) -> Self {
        Self { handle, filter, history, until: None, started: None }
    }

    /// Begins with a history, from the brokers within this reach. The default is the broker's
    /// `cache.request`.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let quakes = client.history("mag >= 4.5").reach(eddy_client::Reach::Flood).await?;
    /// # Ok(()) }
    /// ```
    pub fn reach(mut self, reach: Reach) -> Self {
        self.history.get_or_insert_default().reach = Some(reach);
        self
    }

    /// Begins with a history, of the items published within this time before now.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let quakes = client.history("mag >= 4.5").since(std::time::Duration::from_secs(60)).await?;
    /// # Ok(()) }
    /// ```
    pub fn since(mut self, age: Duration) -> Self {
        self.history.get_or_insert_default().since = Some(Timestamp::now() - age);
        self
    }

    /// Begins with a history, of the items published at this time or later.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client, noon: std::time::SystemTime) -> eddy_client::Result<()> {
    /// let quakes = client.history("mag >= 4.5").since_time(noon).await?;
    /// # Ok(()) }
    /// ```
    pub fn since_time(mut self, time: SystemTime) -> Self {
        self.history.get_or_insert_default().since = Some(time.into());
        self
    }

    /// Leaves out the items published at this time or later. The stream ends once its history has
    /// been read and that time has passed. A broker of the first release refuses this.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client, noon: std::time::SystemTime) -> eddy_client::Result<()> {
    /// let morning = client.history("mag >= 4.5").until(noon).await?;
    /// # Ok(()) }
    /// ```
    pub fn until(mut self, time: SystemTime) -> Self {
        self.until = Some(time.into());
        self
    }
}

impl Future for Subscribe {
    type Output = Result<Subscription>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { handle, filter, history, until, started } = &mut *self;
        let id = match started {
            Some(subscription) => subscription.id,
            None => {
                let filter = filter.clone()?;
                let since = history.as_ref().and_then(|query| query.since);
                check_range(since.map(Into::into), until.map(Into::into))
                    .map_err(Error::Invalid)?;
                let id = ready!(handle.poll(context, Wake::All, |machine| {
                    machine.subscribe(&filter, history.clone(), *until, handle.clock.now())
                }))?;
                started.insert(Subscription::new(handle.clone(), id, filter)).id
            }
        };
        let wake = Wake::Subscription(id);
        let outcome = ready!(handle.poll(context, wake, |machine| machine.poll_subscribed(id)));
        let mut subscription = started.take().expect("it was started above");
        subscription.history_len = outcome?;
        Poll::Ready(Ok(subscription))
    }
}

/// A [`Stream`] of items and gaps. Dropping it unsubscribes.
///
/// A client's subscriptions share one [buffer](crate::Builder::receive_buffer), so read or drop
/// each of them. One that is left unread while another waits yields [`Gap::Unread`](crate::Gap::Unread).
///
/// ```
/// # async fn example(mut quakes: eddy_client::Subscription) {
/// while let Some(event) = quakes.next().await {
///     println!("{event:?}");
/// }
/// # }
/// ```
pub struct Subscription {
    handle: Arc<Handle>,
    id: SubscriptionId,
    filter: Filter,
    history_len: usize,
}

impl Subscription {
    pub(crate) fn new(handle: Arc<Handle>, id: SubscriptionId, filter: Filter) -> Self {
        Self { handle, id, filter, history_len: 0 }
    }

    /// The next event. It is `None` once the client is closed or detached, or the stream has reached
    /// its [end time](Subscribe::until). Cancelling the wait loses nothing.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # async fn example(mut quakes: eddy_client::Subscription) {
    /// let soon = tokio::time::timeout(Duration::from_secs(1), quakes.next()).await;
    /// # }
    /// ```
    #[inline]
    pub async fn next(&mut self) -> Option<Event> {
        poll_fn(|context| Pin::new(&mut *self).poll_next(context)).await
    }

    /// The next event, if one is here already.
    ///
    /// ```
    /// # fn example(mut quakes: eddy_client::Subscription) {
    /// let waiting: Vec<_> = std::iter::from_fn(|| quakes.try_next()).collect();
    /// # }
    /// ```
    #[inline]
    pub fn try_next(&mut self) -> Option<Event> {
        match self.handle.with(|machine| machine.poll_event(self.id)) {
            Poll::Ready(event) => event,
            Poll::Pending => None,
        }
    }

    /// The next event of the history, or `None` once all of that has been read. Live events then
    /// come from [`next`](Self::next), which would also have given these.
    ///
    /// ```
    /// # async fn example(mut quakes: eddy_client::Subscription) {
    /// while let Some(event) = quakes.next_past().await {
    ///     println!("{event:?}");
    /// }
    /// println!("caught up");
    /// # }
    /// ```
    pub async fn next_past(&mut self) -> Option<Event> {
        let id = self.id;
        self.handle.until(Wake::Subscription(id), |machine| machine.poll_past_event(id)).await
    }

    /// Whether more of the history may come. After a resume, what was left of a history that had
    /// arrived whole counts as live.
    ///
    /// ```
    /// # fn example(quakes: eddy_client::Subscription) {
    /// println!("{}", if quakes.is_in_history() { "catching up" } else { "live" });
    /// # }
    /// ```
    pub fn is_in_history(&self) -> bool {
        self.handle.with(|machine| machine.is_in_history(self.id))
    }

    /// How many items of the history had arrived when [`history`](crate::Client::history) returned.
    /// That is all of them, unless it is larger than its [buffer](crate::Builder::history_buffer).
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let quakes = client.history("mag >= 4.5").await?;
    /// println!("catching up on {} quakes", quakes.history_len());
    /// # Ok(()) }
    /// ```
    pub fn history_len(&self) -> usize {
        self.history_len
    }

    /// What it is subscribed to.
    ///
    /// ```
    /// # fn example(quakes: eddy_client::Subscription) {
    /// println!("listening for {}", quakes.filter());
    /// # }
    /// ```
    pub fn filter(&self) -> &Filter {
        &self.filter
    }
}

impl Stream for Subscription {
    type Item = Event;

    #[inline]
    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Event>> {
        let id = self.id;
        self.handle.poll(context, Wake::Subscription(id), |machine| machine.poll_event(id))
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.handle.with(|machine| machine.unsubscribe(self.id));
        self.handle.forget(Wake::Subscription(self.id));
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Subscription").field(&self.filter).finish()
    }
}
