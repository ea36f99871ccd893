//! Requesting past items, the stream that it gives, and that stream gathered into one answer.

use std::fmt;
use std::future::poll_fn;
use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime};

use eddy_filter::{Filter, ParseError};
use eddy_protocol::frame::{Ending, Incomplete, Order, Paging, Query, Reach, SortKey};
use eddy_protocol::{RequestId, Timestamp};
use futures_core::Stream;

use crate::into_filter::with_key;
use crate::machine::Wake;
use crate::shared::Handle;
use crate::time::check_range;
use crate::{Delivery, Error, PageCursor, Result};

/// A request that is yet to be made. Await it.
///
/// It fails if the filter is bad, its options contradict each other, or the connection is over. A
/// broker of the first release refuses `order`, `after`, `until` and `wait`.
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
    order: Option<Order>,
    until: Option<Timestamp>,
    after: Option<PageCursor>,
    timeout: Option<Duration>,
    wait: Option<Duration>,
    key: Option<String>,
}

impl Request {
    pub(crate) fn new(handle: Arc<Handle>, filter: Result<Filter, ParseError>) -> Self {
        let (query, order, until, after, timeout, wait, key) = Default::default();
        Self { handle, filter, query, order, until, after, timeout, wait, key }
    }

    /// Asks only for the latest match for each value of an attribute, the newest first. Stores and journals answer, and
    /// caches do not, since they cannot know that they have the latest.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let fleet = client.request("kind = 'position'").latest_by("veh").await?.collect().await?;
    /// # Ok(()) }
    /// ```
    pub fn latest_by(mut self, key: &str) -> Self {
        self.key = Some(key.into());
        self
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

    /// Asks only for items published at this time or later.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client, noon: std::time::SystemTime) -> eddy_client::Result<()> {
    /// let afternoon = client.request("").since_time(noon).await?;
    /// # Ok(()) }
    /// ```
    pub fn since_time(mut self, time: SystemTime) -> Self {
        self.query.since = Some(time.into());
        self
    }

    /// Asks only for items published before this time.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client, noon: std::time::SystemTime) -> eddy_client::Result<()> {
    /// let morning = client.request("").until(noon).await?;
    /// # Ok(()) }
    /// ```
    pub fn until(mut self, time: SystemTime) -> Self {
        self.until = Some(time.into());
        self
    }

    /// Sorts the answer by the time of publication, and then by id.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let latest_ten = client.request("").order(eddy_client::Order::Newest).limit(10).await?;
    /// # Ok(()) }
    /// ```
    pub fn order(mut self, order: Order) -> Self {
        self.order = Some(order);
        self
    }

    /// Asks for the items that follow one in an earlier answer, in that answer's order.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client, page: eddy_client::Answer) -> eddy_client::Result<()> {
    /// if let Some(cursor) = page.cursor {
    ///     let next_page = client.request("").after(cursor).limit(100).await?;
    /// }
    /// # Ok(()) }
    /// ```
    pub fn after(mut self, cursor: PageCursor) -> Self {
        self.after = Some(cursor);
        self
    }

    /// Stops after so many items: the first in the [order](Self::order), or without one, any from
    /// the nearest caches and stores.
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

    /// Lets a [`first`](Self::first) request wait so long for its item. If nobody within reach has one, brokers
    /// hold the request and carry it on as links come and go, and the answer comes back in the same way. It ends
    /// as incomplete if none has come in that time.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let day = std::time::Duration::from_secs(24 * 3600);
    /// let map = client.request("name = 'map.png'").first().wait(day).await?.next().await;
    /// # Ok(()) }
    /// ```
    pub fn wait(mut self, time: Duration) -> Self {
        self.wait = Some(time);
        self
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

    fn paging(&self) -> Result<Paging, String> {
        check_range(self.query.since.map(Into::into), self.until.map(Into::into))?;
        let order = self.after.map(|cursor| cursor.order).or(self.order);
        if self.order.is_some_and(|given| Some(given) != order) {
            let advice = "leave the order out, or start again without the cursor";
            return Err(format!("the cursor is from an answer in the opposite order; {advice}"));
        } else if self.key.is_some()
            && (order.is_some() || self.until.is_some() || self.query.first)
        {
            return Err("`latest_by` gives the present state, so it takes no `order`, `after`, `until` or `first`".into());
        } else if self.query.first && order.is_some() {
            return Err("`first` has no order and no pages; ask for a limit of 1 instead".into());
        } else if self.wait.is_some() && !self.query.first {
            return Err("`wait` needs `first`, since only a request for one item is carried".into());
        }
        Ok(Paging { order, until: self.until, after: self.after.map(|cursor| cursor.key) })
    }
}

impl Future for Request {
    type Output = Result<Responses>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { handle, filter, query, timeout, wait, .. } = &*self;
        let (filter, paging) = (
            with_key(filter.clone()?, self.key.as_deref())?,
            self.paging().map_err(Error::Invalid)?,
        );
        let now = handle.clock.now().moment;
        let (deadline, wait) = (timeout.map(|time| now + time), wait.map(|time| now..now + time));
        let id = ready!(handle.poll(context, Wake::All, |machine| {
            machine.request(&filter, query.clone(), paging, deadline, wait.clone())
        }))?;
        let (handle, order, out_of_reach) = (handle.clone(), paging.order, Vec::new());
        Poll::Ready(Ok(Responses { handle, id, order, last: None, ending: None, out_of_reach }))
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
    order: Option<Order>,
    last: Option<SortKey>,
    ending: Option<Ending>,
    out_of_reach: Vec<String>,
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

    /// In an ordered answer, the cursor of the last item that was yielded.
    ///
    /// ```
    /// # async fn example(mut past: eddy_client::Responses) {
    /// while past.next().await.is_some() {}
    /// let next_page = past.cursor().map(|cursor| format!("/quakes?after={cursor}"));
    /// # }
    /// ```
    pub fn cursor(&self) -> Option<PageCursor> {
        Some(PageCursor { order: self.order?, key: self.last? })
    }

    /// Whether the stream has ended, and had every match that a known store is meant to keep.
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

    /// Once the stream has ended: the names of the brokers that were out of reach. Even a complete
    /// answer lacks what they have accepted since they were cut off.
    ///
    /// ```
    /// # fn example(past: eddy_client::Responses) {
    /// past.out_of_reach().iter().for_each(|name| eprintln!("{name} may have later items"));
    /// # }
    /// ```
    pub fn out_of_reach(&self) -> &[String] {
        &self.out_of_reach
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
            incomplete => {
                let (cursor, out_of_reach) =
                    (self.cursor(), std::mem::take(&mut self.out_of_reach));
                Ok(Answer { items, incomplete, cursor, out_of_reach })
            }
        }
    }
}

impl Stream for Responses {
    type Item = Delivery;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Delivery>> {
        let id = self.id;
        let next = self.handle.poll(context, Wake::Request(id), |machine| {
            loop {
                match machine.poll_response(id) {
                    Poll::Ready(Ok(item)) if machine.is_late(&item, || self.handle.clock.now()) => {
                    }
                    other => return other,
                }
            }
        });
        Poll::Ready(match ready!(next) {
            Ok(item) => {
                self.last = self.order.map(|_| SortKey::of(&item.item()));
                Some(item)
            }
            Err(ending) => {
                self.ending = Some(ending);
                self.out_of_reach =
                    self.handle.with(|machine| machine.out_of_reach_at_end(id).into());
                None
            }
        })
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
    /// If the answer is ordered and has items, the cursor of the last.
    pub cursor: Option<PageCursor>,
    /// The names of the brokers that were [out of reach](Responses::out_of_reach).
    pub out_of_reach: Vec<String>,
}

impl Answer {
    /// Whether it has every match that a known store is meant to keep.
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
