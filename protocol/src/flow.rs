//! The state that each end of a connection keeps: flow-control credit, and heartbeats.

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

    /// Counts credit from a receiver that may give more than was used, which makes the window larger.
    #[doc(hidden)]
    pub fn grant(&mut self, bytes: usize) {
        self.size = self.size.saturating_add(bytes.saturating_sub(self.in_flight));
        self.refund(bytes);
    }

    /// What was sent and not yet credited.
    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// Whether this much credit justifies a `Credit` frame. Returning a quarter of the window at a
    /// time keeps the sender busy without a reply to every frame.
    pub fn is_worth_returning(&self, bytes: usize) -> bool {
        bytes > 0 && bytes >= self.size / 4
    }
}

/// Tracks when a connection last sent and received, to decide when to ping it and when it has timed
/// out.
#[derive(Clone, Copy, Debug)]
pub struct Heartbeat {
    last_received: Moment,
    last_sent: Moment,
    idle_timeout: Duration,
    ping_interval: Duration,
}

impl Heartbeat {
    /// How many pings are sent within the other end's idle timeout, so that a late one or two do no
    /// harm.
    const PINGS_PER_TIMEOUT: u32 = 4;

    /// The other end cannot ask for pings more often than this.
    const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

    /// A connection whose handshake must finish within `idle_timeout`. It sends no pings.
    pub fn opening(now: Moment, idle_timeout: Duration) -> Self {
        Self { last_received: now, last_sent: now, idle_timeout, ping_interval: Duration::MAX }
    }

    /// An established connection. Each end has its own idle timeout, and closes the connection when
    /// it has received nothing for that long.
    pub fn new(now: Moment, our_timeout: Duration, their_timeout: Duration) -> Self {
        let ping_interval = (their_timeout / Self::PINGS_PER_TIMEOUT).max(Self::SHORTEST_INTERVAL);
        Self { last_received: now, last_sent: now, idle_timeout: our_timeout, ping_interval }
    }

    /// Notes that something arrived.
    pub fn heard(&mut self, now: Moment) {
        self.last_received = now;
    }

    /// Notes that something was sent.
    pub fn spoke(&mut self, now: Moment) {
        self.last_sent = now;
    }

    /// This end's idle timeout.
    pub fn patience(&self) -> Duration {
        self.idle_timeout
    }

    /// Whether the other end has been silent for too long.
    pub fn is_silent(&self, now: Moment) -> bool {
        now >= self.last_received + self.idle_timeout
    }

    /// Whether to send a ping now. If so, the ping is recorded as sent.
    pub fn take_ping(&mut self, now: Moment) -> bool {
        let due = now >= self.last_sent + self.ping_interval;
        if due {
            self.last_sent = now;
        }
        due
    }

    /// When [`is_silent`](Self::is_silent) or [`take_ping`](Self::take_ping) next becomes true,
    /// unless there is traffic first.
    pub fn deadline(&self) -> Moment {
        (self.last_received + self.idle_timeout).min(self.last_sent + self.ping_interval)
    }
}
