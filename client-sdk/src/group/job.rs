//! One job, and the membership that it shares with its group's stream.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use crate::Delivery;
use crate::machine::{Lease, Verdict, Wake};
use crate::shared::Handle;

/// The client leaves a group when its stream and all its jobs are gone.
pub(super) struct Membership {
    pub handle: Arc<Handle>,
    pub number: u64,
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.handle.with(|machine| machine.leave_group(self.number));
        self.handle.forget(Wake::Member(self.number));
    }
}

/// An item that is leased to this member of a group. It can be used as a [`Delivery`].
///
/// Dropping it is as good as [`retry`](Self::retry), so a job is never lost to an early return or a panic.
///
/// ```
/// # fn bill(_: &eddy_client::Delivery) -> Result<(), ()> { Ok(()) }
/// # fn example(job: eddy_client::Job) {
/// match bill(&job) {
///     Ok(()) => job.ack(),
///     Err(_) => job.retry(),
/// }
/// # }
/// ```
#[must_use = "a job that is dropped is retried"]
pub struct Job {
    item: Delivery,
    lease: Lease,
    member: Arc<Membership>,
    verdict: Verdict,
}

impl Job {
    pub(super) fn new(mut item: Delivery, lease: Lease, member: Arc<Membership>) -> Self {
        member.handle.attach(&mut item);
        Self { item, lease, member, verdict: Verdict::Retry(None) }
    }

    /// Says that the job is done. The group hears of it only after the broker has acknowledged what this client has
    /// published so far, so a crash cannot lose a job's results. [`flush`](crate::Client::flush) waits for both.
    ///
    /// ```
    /// # async fn example(client: eddy_client::Client, job: eddy_client::Job) -> eddy_client::Result<()> {
    /// client.publish(eddy_client::Item::new().with("billed", job.id().to_string())).await?;
    /// job.ack();
    /// # Ok(()) }
    /// ```
    pub fn ack(mut self) {
        self.verdict = Verdict::Done;
    }

    /// Says that this attempt has failed. The job is given out again after a pause, which starts at 200 ms and doubles
    /// with each failure up to 30 s.
    ///
    /// ```
    /// # fn example(job: eddy_client::Job) {
    /// job.retry();
    /// # }
    /// ```
    pub fn retry(self) {}

    /// As [`retry`](Self::retry), with a pause of your own.
    ///
    /// ```
    /// # fn example(job: eddy_client::Job) {
    /// job.retry_after(std::time::Duration::from_secs(60));
    /// # }
    /// ```
    pub fn retry_after(mut self, pause: Duration) {
        self.verdict = Verdict::Retry(Some(pause));
    }

    /// Says that the work is going on, which starts the job's [lease](crate::JoinGroup::lease) anew.
    ///
    /// ```
    /// # fn example(job: eddy_client::Job, steps: Vec<fn()>) {
    /// for step in steps {
    ///     step();
    ///     job.extend();
    /// }
    /// # }
    /// ```
    pub fn extend(&self) {
        self.member.handle.with(|machine| machine.extend_lease(self.member.number, self.lease));
    }

    /// How many times the job has been given out, counting this one. A restart of the group's home may lower the count.
    ///
    /// ```
    /// # fn example(job: eddy_client::Job) {
    /// println!("attempt {} at {}", job.attempt(), job.id());
    /// # }
    /// ```
    pub fn attempt(&self) -> u32 {
        self.lease.attempt
    }
}

impl Deref for Job {
    type Target = Delivery;

    fn deref(&self) -> &Delivery {
        &self.item
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.member
            .handle
            .with(|machine| _ = machine.finish_job(self.member.number, self.lease, self.verdict));
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Job")
            .field("item", &self.item)
            .field("attempt", &self.attempt())
            .finish()
    }
}
