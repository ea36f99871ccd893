//! Joining a group, and the stream of jobs that it gives.

mod job;

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::Timestamp;
use eddy_protocol::frame::groups::{GroupStart, Join};
use futures_core::Stream;

pub use self::job::Job;
use self::job::Membership;
use crate::machine::Wake;
use crate::shared::Handle;
use crate::{Gap, Result};

/// A membership of a group that is yet to begin. Await it.
///
/// It waits while the group's home is out of reach. It fails if the group has another filter, the user may not receive
/// all that the filter matches, or a new group needs a store that the user may not add.
///
/// ```
/// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
/// let trips = client.history("kind = 'trip'").group("billing").in_flight(100).attempts(3).await?;
/// # Ok(()) }
/// ```
#[must_use = "no group is joined until this is awaited"]
pub struct JoinGroup {
    handle: Arc<Handle>,
    filter: Result<Filter>,
    join: Join,
    /// Held from the first poll, so that giving up on the wait leaves the group.
    started: Option<Arc<Membership>>,
}

impl JoinGroup {
    pub(crate) fn new(
        handle: Arc<Handle>,
        name: &str,
        filter: Result<Filter>,
        since: Option<Timestamp>,
    ) -> Self {
        let (start, lease) = (GroupStart { age: None, since }, Duration::from_secs(30));
        let join = Join {
            join: 1,
            name: name.into(),
            filter: String::new(),
            start,
            attempts: None,
            lease,
            in_flight: 16,
            may_add_store: false,
        };
        Self { handle, filter, join, started: None }
    }

    /// How long this member may take over a job before it goes to another, unless it is [extended](Job::extend). The time
    /// that a job waits behind the member's earlier ones does not count. The default is 30 s, and the least is 100 ms.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let videos = client.subscribe("kind = 'video'").group("encode").lease(std::time::Duration::from_secs(600)).await?;
    /// # Ok(()) }
    /// ```
    pub fn lease(mut self, time: Duration) -> Self {
        self.join.lease = time.max(Duration::from_millis(100));
        self
    }

    /// The most jobs that this member has at once, and so the most that a crash repeats. Short jobs need many to hide the
    /// round trip, and long ones are shared out best with 1. The default is 16.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let clicks = client.subscribe("kind = 'click'").group("count").in_flight(1000).await?;
    /// # Ok(()) }
    /// ```
    pub fn in_flight(mut self, jobs: u32) -> Self {
        self.join.in_flight = jobs.max(1);
        self
    }

    /// How many times a job may fail before it is set aside among the [failed jobs](crate::Client::failed_jobs). It holds
    /// for the whole group. A new group's default is 5.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
    /// let mail = client.subscribe("kind = 'mail'").group("send").attempts(20).await?;
    /// # Ok(()) }
    /// ```
    pub fn attempts(mut self, attempts: u32) -> Self {
        self.join.attempts = Some(attempts.max(1));
        self
    }
}

impl Future for JoinGroup {
    type Output = Result<Jobs>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { handle, filter, join, started } = &mut *self;
        let number = match started {
            Some(member) => member.number,
            None => {
                let filter = filter.clone()?;
                let number = ready!(handle.poll(context, Wake::All, |machine| {
                    machine.join_group(&filter, join.clone())
                }))?;
                started.insert(Arc::new(Membership { handle: handle.clone(), number })).number
            }
        };
        ready!(handle.poll(context, Wake::Member(number), |machine| machine.poll_joined(number)))?;
        Poll::Ready(Ok(Jobs(started.take().expect("it was started above"))))
    }
}

/// A [`Stream`] of a member's jobs, and of gaps where the group may have lost some. Dropping it leaves the group.
///
/// ```
/// # async fn example(mut trips: eddy_client::Jobs) -> Result<(), eddy_client::Gap> {
/// while let Some(job) = trips.next().await {
///     let job = job?;
///     println!("billing {:?}", job.get("trip"));
///     job.ack();
/// }
/// # Ok(()) }
/// ```
pub struct Jobs(Arc<Membership>);

impl Jobs {
    /// The next job. It is `None` once the client has ended, or the group was removed. Cancelling the wait loses nothing.
    ///
    /// ```
    /// # async fn example(mut trips: eddy_client::Jobs) {
    /// let soon = tokio::time::timeout(std::time::Duration::from_secs(1), trips.next()).await;
    /// # }
    /// ```
    pub async fn next(&mut self) -> Option<Result<Job, Gap>> {
        poll_fn(|context| Pin::new(&mut *self).poll_next(context)).await
    }

    /// Whether the member is in touch with the group's home at this moment. It joins again by itself when it is not.
    ///
    /// ```
    /// # fn example(trips: eddy_client::Jobs) {
    /// println!("{}", if trips.is_joined() { "ready" } else { "waiting" });
    /// # }
    /// ```
    pub fn is_joined(&self) -> bool {
        self.0.handle.with(|machine| machine.is_joined(self.0.number))
    }
}

impl Stream for Jobs {
    type Item = Result<Job, Gap>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Membership { handle, number } = &*self.0;
        let next = handle.poll(context, Wake::Member(*number), |machine| {
            machine.poll_job(*number, || handle.clock.now())
        });
        next.map_ok(|(item, lease)| Job::new(item, lease, self.0.clone()))
    }
}

impl fmt::Debug for Jobs {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Jobs").finish_non_exhaustive()
    }
}
