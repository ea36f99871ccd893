//! What one subscription has got. Each system hands it bodies in the way that suits it best.

use std::time::Instant;

use anyhow::{Result, anyhow};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::load::Load;

pub enum Progress {
    /// A probe has come, so the subscription is live.
    Ready,
    /// The item with this number has come. It is the subscription's last, or one of those that are timed.
    Arrived(u64, Instant),
}

pub struct Tally {
    /// The key that it wants.
    pub key: u64,
    size: usize,
    count: u64,
    every: u64,
    /// How far apart the numbers of one publisher's wanted items are.
    step: u64,
    /// The next number that is due from each publisher. They publish the numbers in turn.
    next: Box<[u64]>,
    /// The items whose numbers are multiples of this are timed.
    timed: Option<u64>,
    is_ready: bool,
    progress: UnboundedSender<Result<Progress>>,
}

impl Tally {
    /// One for each of a load's subscriptions, and the channel on which they report progress.
    pub fn for_each(
        load: Load,
        timed: Option<u64>,
    ) -> (Vec<Self>, UnboundedReceiver<Result<Progress>>) {
        let (progress, receiver) = unbounded_channel();
        let Load { size, count, every, keys, .. } = load;
        let publishers = load.publishers as u64;
        let step = every * keys * publishers;
        let one = |subscription| {
            let key = subscription as u64 % keys;
            let first = |publisher| if key + publisher == 0 { step } else { key + publisher };
            let (next, progress) = ((0..publishers).map(first).collect(), progress.clone());
            Self { key, size, count, every, step, next, timed, is_ready: false, progress }
        };
        ((0..load.subscriptions()).map(one).collect(), receiver)
    }

    /// Takes a body, and passes over one that is not wanted: the peers' way of filtering.
    #[inline]
    pub fn note(&mut self, body: &[u8]) {
        let number = body.first_chunk().map_or(u64::MAX, |bytes| u64::from_le_bytes(*bytes));
        // With one publisher, this spares every item a division.
        let publisher = if self.next.len() == 1 { 0 } else { number as usize % self.next.len() };
        let next = &mut self.next[publisher];
        let progress = if number == *next && body.len() == self.size {
            *next += self.step;
            let is_reported =
                *next > self.count || self.timed.is_some_and(|timed| number % timed == 0);
            is_reported.then(|| Ok(Progress::Arrived(number, Instant::now())))
        } else if number == 0 {
            (!std::mem::replace(&mut self.is_ready, true)).then_some(Ok(Progress::Ready))
        } else {
            (number % self.every == 0)
                .then(|| Err(anyhow!("item {number} came in place of {next}")))
        };
        progress.into_iter().for_each(|progress| _ = self.progress.send(progress));
    }
}
