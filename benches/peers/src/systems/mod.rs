//! The brokers that are measured, each behind the same few calls.

pub mod eddy;
pub mod nats;
pub mod relay;
pub mod zenoh;

use anyhow::Result;
use bytes::Bytes;

use crate::Programs;
use crate::load::Load;
use crate::tally::Tally;

/// One broker or a chain of them, and their subscribers. Dropping it ends them all.
pub trait System: Sized {
    type Publisher: Publisher;

    async fn start(programs: &Programs, load: Load) -> Result<Self>;

    /// Adds a subscriber at the last broker, with a subscription for each tally.
    async fn subscribe(&mut self, tallies: Vec<Tally>) -> Result<()>;

    /// A publisher at the first.
    async fn publisher(&mut self, is_for_latency: bool) -> Result<Self::Publisher>;

    /// Checks whatever else it should have done, once the items have come.
    async fn check(&self) -> Result<()> {
        Ok(())
    }
}

pub trait Publisher: Send + 'static {
    /// Publishes a body, under the key of an item's number.
    fn publish(&mut self, number: u64, body: Bytes) -> impl Future<Output = Result<()>> + Send;

    /// Flushes buffered items, for a publisher that does not do so by itself.
    fn push(&mut self) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }
}
