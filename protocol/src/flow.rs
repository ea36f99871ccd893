//! The two things that each end of a connection keeps track of: credit, and signs of life.

use std::time::Duration;

use crate::Moment;

/// The credit of one stream of data frames. Sender and receiver each keep one, and count alike.
///
/// A frame may go while any credit is left, so even one larger than the window gets through.
#[derive(Clone, Copy, Debug, Default)]
pub struct Window {
    size: usize,
    in_flight: usize,
}

impl Window {
    /// A window of so many bytes, with nothing in flight.
    pub fn new(size: usize) -> Self {
        Self { size, in_flight: 0 }
    }

    /// Whether another frame may be sent.
    pub fn is_open(&self) -> bool {
        self.in_flight < self.size
    }

    /// Counts a frame as sent.
    pub fn spend(&mut self, cost: usize) {
        self.in_flight += cost;
    }

    /// Counts credit as returned.
    pub fn refund(&mut self, bytes: usize) {
        self.in_flight = self.in_flight.saturating_sub(bytes);
    }

    /// What was sent and not yet credited.
    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// Whether so much credit is worth a frame. Returning it in quarters keeps the sender busy
    /// without a frame back for each one sent.
    pub fn is_worth_returning(&self, bytes: usize) -> bool {
        bytes > 0 && bytes >= self.size / 4
    }
}

/// When a connection last spoke in each direction, and so when to ping it and when to give it up.
#[derive(Clone, Copy, Debug)]
pub struct Heartbeat {
    heard: Moment,
    spoke: Moment,
    patience: Duration,
    interval: Duration,
}

impl Heartbeat {
    /// Pings in each of the other end's time-outs, so that a late one or two do no harm.
    const PINGS_PER_TIMEOUT: u32 = 4;

    /// The other end cannot ask for pings more often than this.
    const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

    /// A connection that has `patience` to finish its handshake, and sends no pings until then.
    pub fn opening(now: Moment, patience: Duration) -> Self {
        Self { heard: now, spoke: now, patience, interval: Duration::MAX }
    }

    /// An established connection. Each end gives up after its own patience has run out in silence.
    pub fn new(now: Moment, ours: Duration, theirs: Duration) -> Self {
        let interval = (theirs / Self::PINGS_PER_TIMEOUT).max(Self::SHORTEST_INTERVAL);
        Self { heard: now, spoke: now, patience: ours, interval }
    }

    /// Notes that something arrived.
    pub fn heard(&mut self, now: Moment) {
        self.heard = now;
    }

    /// Notes that something was sent.
    pub fn spoke(&mut self, now: Moment) {
        self.spoke = now;
    }

    /// How long this end bears silence.
    pub fn patience(&self) -> Duration {
        self.patience
    }

    /// Whether the other end has been silent for too long.
    pub fn is_silent(&self, now: Moment) -> bool {
        now >= self.heard + self.patience
    }

    /// Whether to send a ping now. A yes counts as having spoken.
    pub fn take_ping(&mut self, now: Moment) -> bool {
        let due = now >= self.spoke + self.interval;
        if due {
            self.spoke = now;
        }
        due
    }

    /// When one of the two answers above may next change.
    pub fn deadline(&self) -> Moment {
        (self.heard + self.patience).min(self.spoke + self.interval)
    }
}
