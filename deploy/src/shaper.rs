//! When bytes get across a link that has a rate or loses packets. The simulator and the relays both use this.
//!
//! Brokers talk over TCP, which hides loss. So a lost packet shows as TCP shows it: it arrives a round trip
//! late, with all that is behind it, and the rate falls to what the loss allows.

use std::time::Duration;

use crate::topology::Capacity;

/// TCP's payload in an Ethernet frame.
const PACKET_BYTES: f64 = 1448.0;

/// One direction of a link. Times count from any fixed start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shaper {
    /// When the last byte so far will have entered the link.
    busy_until: Duration,
    /// The packets that are due to be lost, as a fraction. Losses are evenly spaced, so runs repeat.
    losses_due: f64,
}

impl Shaper {
    /// The rate that TCP reaches on a link with this delay each way, or `None` if nothing limits it. The
    /// limit from loss is that of Mathis, Semke, Mahdavi and Ott, "The Macroscopic Behavior of the TCP
    /// Congestion Avoidance Algorithm".
    pub fn bytes_per_second(capacity: Capacity, delay: Duration) -> Option<f64> {
        let by_loss = PACKET_BYTES / (2.0 * delay.as_secs_f64()) * (1.5 / capacity.loss).sqrt();
        let by_rate = capacity.bits_per_second.map_or(f64::INFINITY, |bits| bits as f64 / 8.0);
        Some(by_rate.min(by_loss)).filter(|rate| rate.is_finite())
    }

    /// When the bytes that have been sent so far will all have entered the link.
    pub fn busy_until(&self) -> Duration {
        self.busy_until
    }

    /// Queues bytes, and returns when the last of them is sent. It arrives `delay` after that. The caller
    /// keeps later bytes from overtaking them.
    pub fn send(
        &mut self,
        bytes: usize,
        now: Duration,
        capacity: Capacity,
        delay: Duration,
    ) -> Duration {
        let Some(rate) = Self::bytes_per_second(capacity, delay) else { return now };
        self.busy_until = self.busy_until.max(now) + Duration::from_secs_f64(bytes as f64 / rate);
        self.losses_due += capacity.loss * (bytes as f64 / PACKET_BYTES).max(1.0);
        let is_resent = self.losses_due >= 1.0;
        self.losses_due = self.losses_due.fract();
        self.busy_until + if is_resent { 2 * delay } else { Duration::ZERO }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DELAY: Duration = Duration::from_millis(50);

    /// When each of so many full packets starts to cross, in whole milliseconds, if all are sent at once.
    fn starts(packets: usize, capacity: Capacity) -> Vec<u128> {
        let mut shaper = Shaper::default();
        let starts = (0..packets).map(|_| shaper.send(1448, Duration::ZERO, capacity, DELAY));
        starts.map(|start| (start.as_micros() + 500) / 1000).collect()
    }

    #[test]
    fn packets_queue_at_the_rate() {
        assert_eq!(starts(3, Capacity::default()), [0, 0, 0]);
        assert_eq!(
            starts(3, Capacity { bits_per_second: Some(1_158_400), loss: 0.0 }),
            [10, 20, 30]
        );
    }

    #[test]
    fn loss_lowers_the_rate_and_makes_a_packet_a_round_trip_late() {
        // A loss of 3/8 allows two packets in a round trip, and loses the third and the sixth.
        let capacity = Capacity { bits_per_second: Some(1_000_000_000), loss: 0.375 };
        assert_eq!(starts(6, capacity), [50, 100, 250, 200, 250, 400]);
    }
}
