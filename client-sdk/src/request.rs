//! Requesting past items, the stream that it gives, and that stream gathered into one answer.

use std::fmt;
use std::future::poll_fn;
use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use eddy_filter::{Filter, ParseError};
use eddy_protocol::frame::{Ending, Incomplete, Query, Reach};
use eddy_protocol::{RequestId, Timestamp};
use futures_core::Stream;

use crate::machine::Wake;
use crate::shared::Handle;
use crate::{Delivery, Error, Result};

/// A request that is yet to be made. Await it.
///
/// It fails if the filter is bad or the connection is over.
///
/// ```
/// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
/// let some = client.request("mag >= 4.5").reach(eddy_client::Reach::Flood).limit(10).await?;
/// # Ok(()) }
/// ```
#[must_use = "nothing is requested until this is awaited"]
pub struct Request {
    handle: Arc<Handle>,
    filter: Result<Filter, ParseError>,
    query: Query,
    timeout: Option<Duration>,
}

impl Request {
    pub(crate) fn new(handle: Arc<Handle>, filter: Result<Filter, ParseError>) -> Self {
        Self { handle, filter, query: Query::default(), timeout: None }
    }

    /// Which brokers to ask. The default is the broker's `cache.request`.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let everywhere = client.request("mag >= 4.5").reach(eddy_client::Reach::Flood).await?;
    /// # Ok(()) }
    /// ```
    pub fn reach(mut self, reach: Reach) -> Self {
        self.query.reach = Some(reach);
        self
    }

    /// Asks only for items published within this time before now.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let recent = client.request("").since(std::time::Duration::from_secs(60)).await?;
    /// # Ok(()) }
    /// ```
    pub fn since(mut self, age: Duration) -> Self {
        self.query.since = Some(Timestamp::now() - age);
        self
    }

    /// Stops after so many items, from the nearest caches. An answer that reaches its limit is
    /// complete.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let sample = client.request("").limit(100).await?;
    /// # Ok(()) }
    /// ```
    pub fn limit(mut self, items: u64) -> Self {
        self.query.limit = Some(items);
        self
    }

    /// Asks for one item. The request goes toward the nearest store that could have it, and the first
    /// cache or store on the way that has any answers with its latest.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let logo = client.request("name = 'logo.png'").first().await?.next().await;
    /// # Ok(()) }
    /// ```
    pub fn first(mut self) -> Self {
        self.query.first = true;
        self.limit(1)
    }

    /// Ends the request as incomplete if it takes longer than this in all. Without it, the broker
    /// does so once the overlay has been silent for its `request.timeout`.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let quick = client.request("").timeout(std::time::Duration::from_millis(500)).await?;
    /// # Ok(()) }
    /// ```
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }
}

impl Future for Request {
    type Output = Result<Responses>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { handle, filter, query, timeout } = &*self;
        let filter = filter.clone()?;
        let deadline = timeout.map(|timeout| handle.clock.now().moment + timeout);
        let id = ready!(handle.poll(context, Wake::All, |machine| {
            machine.request(&filter, query.clone(), deadline)
        }))?;
        Poll::Ready(Ok(Responses { handle: handle.clone(), id, ending: None }))
    }
}

/// A [`Stream`] of past items, which knows at its end whether it was complete. Dropping it cancels
/// the request.
///
/// ```
/// # async fn example(mut past: eddy_client::Responses) {
/// while let Some(item) = past.next().await {
///     println!("{item:?}");
/// }
/// if let Some(reason) = past.incomplete() {
///     eprintln!("there may be more: {reason}");
/// }
/// # }
/// ```
pub struct Responses {
    handle: Arc<Handle>,
    id: RequestId,
    ending: Option<Ending>,
}

impl Responses {
    /// The next item, or `None` at the end. Cancelling the wait loses nothing.
    ///
    /// ```
    /// # async fn example(mut past: eddy_client::Responses) {
    /// let any = past.next().await;
    /// # }
    /// ```
    pub async fn next(&mut self) -> Option<Delivery> {
        poll_fn(|context| Pin::new(&mut *self).poll_next(context)).await
    }

    /// Whether the stream has ended, and every broker within reach gave its whole answer.
    ///
    /// ```
    /// # async fn example(mut past: eddy_client::Responses) {
    /// while past.next().await.is_some() {}
    /// assert_eq!(past.is_complete(), past.incomplete().is_none());
    /// # }
    /// ```
    pub fn is_complete(&self) -> bool {
        self.ending.as_ref().is_some_and(|ending| ending.incomplete.is_none())
    }

    /// Once the stream has ended: why items may be missing, if any may.
    ///
    /// ```
    /// # fn example(past: eddy_client::Responses) {
    /// let is_worth_repeating = past.incomplete() == Some(&eddy_client::Incomplete::OverlayChanged);
    /// # }
    /// ```
    pub fn incomplete(&self) -> Option<&Incomplete> {
        self.ending.as_ref()?.incomplete.as_ref()
    }

    /// Once the stream has ended: how many brokers are known to have answered.
    ///
    /// ```
    /// # fn example(past: eddy_client::Responses) {
    /// println!("searched {} caches", past.brokers());
    /// # }
    /// ```
    pub fn brokers(&self) -> u32 {
        self.ending.as_ref().map_or(0, |ending| ending.brokers)
    }

    /// Reads the stream to its end.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// for item in client.request("mag >= 4.5").await?.collect().await? {
    ///     println!("{item:?}");
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the client's own broker refused the request. An answer that is cut short is no error,
    /// and says so itself.
    pub async fn collect(mut self) -> Result<Answer> {
        let mut items = Vec::new();
        while let Some(item) = self.next().await {
            items.push(item);
        }
        match self.incomplete().cloned() {
            Some(Incomplete::Refused(reason)) if self.brokers() == 0 => Err(Error::Refused(reason)),
            incomplete => Ok(Answer { items, incomplete }),
        }
    }
}

impl Stream for Responses {
    type Item = Delivery;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Delivery>> {
        let id = self.id;
        let next =
            self.handle.poll(context, Wake::Request(id), |machine| machine.poll_response(id));
        Poll::Ready(ready!(next).map_err(|ending| self.ending = Some(ending)).ok())
    }
}

impl Drop for Responses {
    fn drop(&mut self) {
        self.handle.with(|machine| machine.cancel(self.id));
        self.handle.forget(Wake::Request(self.id));
    }
}

impl fmt::Debug for Responses {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Responses").field("ending", &self.ending).finish_non_exhaustive()
    }
}

/// All the items that answered a request. It can be used as a slice of them.
///
/// ```
/// # fn example(past: eddy_client::Answer) {
/// let newest = past.iter().max_by_key(|item| item.published());
/// # }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// The items, in the order of their arrival.
    pub items: Vec<Delivery>,
    /// Why items may be missing, if any may.
    pub incomplete: Option<Incomplete>,
}

impl Answer {
    /// Whether every broker within reach gave its whole answer.
    ///
    /// ```
    /// # fn example(past: eddy_client::Answer) {
    /// let is_surely_uncached = past.is_empty() && past.is_complete();
    /// # }
    /// ```
    pub fn is_complete(&self) -> bool {
        self.incomplete.is_none()
    }
}

impl Deref for Answer {
    type Target = [Delivery];

    fn deref(&self) -> &[Delivery] {
        &self.items
    }
}

impl IntoIterator for Answer {
    type Item = Delivery;
    type IntoIter = std::vec::IntoIter<Delivery>;

    fn into_iter(self) -> Self::IntoIter {
        self.items.into_iter()
    }
}

impl<'a> IntoIterator for &'a Answer {
    type Item = &'a Delivery;
    type IntoIter = std::slice::Iter<'a, Delivery>;

    fn into_iter(self) -> Self::IntoIter {
        self.items.iter()
    }
}
