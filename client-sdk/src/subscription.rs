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

use crate::machine::{Machine, Wake};
use crate::shared::{Handle, OnDrop};
use crate::time::check_range;
use crate::{Error, Event, IntoFilter, JoinGroup, Result};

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
    key: Option<String>,
    /// Held from the first poll, so that giving up on the wait unsubscribes.
    started: Option<Subscription>,
}

impl Subscribe {
    pub(crate) fn new(
        handle: Arc<Handle>,
        filter: Result<Filter, ParseError>,
        history: Option<Query>,
    ) -> Self {
        Self { handle, filter, history, until: None, key: None, started: None }
    }

    /// Gives the current state, and then its changes. The history has only the latest item for each value of an attribute,
    /// the newest first. After that come the items that are later than the last one of their key.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let positions = client.history("kind = 'position'").latest_by("veh").await?;
    /// # Ok(()) }
    /// ```
    pub fn latest_by(mut self, key: &str) -> Self {
        self.key = Some(key.into());
        self
    }

    /// Shares the items among the members of a group, at any brokers, so that each is given to one of them until it is
    /// acknowledged. The first member creates the group. It then begins with the stored items that a history would have,
    /// and otherwise with the next item.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let trips = client.subscribe("kind = 'trip'").group("billing").await?;
    /// # Ok(()) }
    /// ```
    pub fn group(self, name: &str) -> JoinGroup {
        let has_other_options = self.until.is_some()
            || self.key.is_some()
            || self.history.as_ref().is_some_and(|query| query.reach.is_some());
        let filter = match has_other_options {
            true => Err(Error::Invalid("a group takes no `until`, `reach` or `latest_by`".into())),
            false => self.filter.map_err(Error::from),
        };
        JoinGroup::new(
            self.handle,
            name,
            filter,
            self.history.map(|query| query.since.unwrap_or_default()),
        )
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
        let Self { handle, filter, history, until, key, started } = &mut *self;
        let id = match started {
            Some(subscription) => subscription.id,
            None => {
                let filter = filter.clone()?;
                let since = history.as_ref().and_then(|query| query.since);
                check_range(since.map(Into::into), until.map(Into::into))
                    .map_err(Error::Invalid)?;
                let id = ready!(handle.poll(context, Wake::All, |machine| match key {
                    None => machine.subscribe(&filter, history.clone(), *until, handle.clock.now()),
                    Some(_) if until.is_some() => Poll::Ready(Err(Error::Invalid(
                        "`latest_by` gives the present state, so it takes no `until`".into()
                    ))),
                    Some(key) => machine.subscribe_latest(
                        &filter,
                        key,
                        history.clone().unwrap_or_default(),
                        handle.clock.now()
                    ),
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
        match self.handle.with(|machine| self.poll_with(machine, Machine::poll_event)) {
            Poll::Ready(event) => event,
            Poll::Pending => None,
        }
    }

    /// The next event that `poll` gives and that is still in time.
    #[inline]
    fn poll_with(
        &self,
        machine: &mut Machine,
        poll: impl Fn(&mut Machine, SubscriptionId) -> Poll<Option<Event>>,
    ) -> Poll<Option<Event>> {
        let mut next =
            machine.skip_late(|| self.handle.clock.now(), |machine| poll(machine, self.id));
        if let Poll::Ready(Some(Event::Item(item))) = &mut next {
            self.handle.attach(item);
        }
        next
    }

    /// Changes the filter. Each item is judged by the old filter or the new, so none that matches both is lost or repeated.
    /// The old one judges what was accepted before this call, even if that is yet to be read, and the new one what is
    /// published after it returns.
    ///
    /// ```
    /// # async fn example(mut nearby: eddy_client::Subscription) -> eddy_client::Result<()> {
    /// nearby.set_filter("lat BETWEEN 52.4 AND 52.6").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the filter is bad, the broker refuses it, or a history is still arriving. The old filter then stays. If the wait
    /// is cancelled, [`filter`](Self::filter) says which is in force.
    pub async fn set_filter(&mut self, filter: impl IntoFilter) -> Result<()> {
        let (Self { handle, id, filter: in_force, .. }, filter) = (self, filter.into_filter()?);
        handle.until(Wake::All, |machine| machine.set_filter(*id, &filter)).await?;
        let _change = OnDrop(handle, |machine: &mut Machine| {
            machine.end_filter_change(*id).into_iter().for_each(|filter| *in_force = filter)
        });
        handle.until(Wake::Subscription(*id), |machine| machine.poll_filter_set(*id)).await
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
        self.handle
            .until(Wake::Subscription(id), |machine| {
                self.poll_with(machine, Machine::poll_past_event)
            })
            .await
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
        self.handle.poll(context, Wake::Subscription(id), |machine| {
            self.poll_with(machine, Machine::poll_event)
        })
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
