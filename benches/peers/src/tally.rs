//! What one subscriber has got. Each system hands it bodies in the way that suits it best.

use std::time::Instant;

use anyhow::{Result, anyhow};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::load::Load;

pub enum Progress {
    /// A probe has come, so the subscription is live.
    Ready,
    /// The last item has come, or when timing latency any item.
    Arrived(Instant),
}

pub struct Tally {
    load: Load,
    reports_each: bool,
    is_ready: bool,
    last: u64,
    progress: UnboundedSender<Result<Progress>>,
}

impl Tally {
    /// One for each of a load's subscribers, and the channel on which they report progress.
    pub fn for_each(
        load: Load,
        reports_each: bool,
    ) -> (Vec<Self>, UnboundedReceiver<Result<Progress>>) {
        let (progress, receiver) = unbounded_channel();
        let one =
            |_| Self { load, reports_each, is_ready: false, last: 0, progress: progress.clone() };
        ((0..load.subscribers).map(one).collect(), receiver)
    }

    /// Takes a body, and passes over one that is not wanted: the peers' way of filtering.
    #[inline]
    pub fn note(&mut self, body: &[u8]) {
        let Load { count, size, every, .. } = self.load;
        let number = body.first_chunk().map_or(u64::MAX, |bytes| u64::from_le_bytes(*bytes));
        let progress = if number == self.last + every && body.len() == size {
            self.last = number;
            (self.reports_each || number == count).then(|| Ok(Progress::Arrived(Instant::now())))
        } else if number == 0 {
            (!std::mem::replace(&mut self.is_ready, true)).then_some(Ok(Progress::Ready))
        } else {
            (number % every == 0).then(|| Err(anyhow!("item {number} came after {}", self.last)))
        };
        progress.into_iter().for_each(|progress| _ = self.progress.send(progress));
    }
}
