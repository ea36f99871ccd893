//! The receiver's side of a flow's credit, with a window that follows the flow's rate times its round
//! trip. This is how TCP sizes its receive buffers.
//!
//! The sender need not know the window's size. It grows when more credit is returned than was used, and
//! shrinks when less is.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crate::Moment;
use crate::frame::Request;

/// A window is this many times what arrives in a round trip, so one that limits its flow grows fast.
const HEADROOM: f64 = 4.0;
/// Over any shorter time, a single read would look like a very high rate.
const SHORTEST_PERIOD: Duration = Duration::from_millis(20);

/// The bytes that some windows may grow by, together. This is plumbing between Eddy's own crates.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct WindowMemory(Arc<AtomicUsize>);

impl WindowMemory {
    /// So many free bytes.
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(AtomicUsize::new(bytes)))
    }

    /// The bytes that no window has taken.
    pub fn free(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}

/// What one window has taken of a [`WindowMemory`]. It goes back when this is dropped.
#[derive(Debug)]
struct Lease {
    memory: WindowMemory,
    bytes: usize,
}

impl Lease {
    /// A lease grows to at most half of what other leases have left, so a later flow always gets some.
    fn resize(&mut self, wanted: usize) {
        let available = self.memory.free() + self.bytes;
        self.bytes = wanted.min(self.bytes.max(available / 2));
        self.memory.0.store(available - self.bytes, Ordering::Relaxed);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.resize(0);
    }
}

/// One flow's window, at its receiver. This is plumbing between Eddy's own crates.
#[doc(hidden)]
#[derive(Debug)]
pub struct ReceiveWindow {
    /// The credit that the sender starts with. The window is never smaller.
    least: usize,
    lease: Option<Lease>,
    /// What the sender may still send. One frame may take it below zero.
    credit: i64,
    /// What has arrived and not been passed on, and the credit that is yet to be returned.
    held: usize,
    due: usize,
    /// The size that the last full period called for, and the present one so far.
    wanted: [usize; 2],
    period: (Moment, usize),
}

/// A request's window.
impl Default for ReceiveWindow {
    fn default() -> Self {
        Self::new(Request::WINDOW_BYTES)
    }
}

impl ReceiveWindow {
    /// A window whose sender starts with so much credit.
    pub fn new(least: usize) -> Self {
        let (credit, period) = (least as i64, (Moment::LONG_AGO, 0));
        Self { least, lease: None, credit, held: 0, due: 0, wanted: [0; 2], period }
    }

    /// How many bytes it has grown by.
    pub fn growth(&self) -> usize {
        self.lease.as_ref().map_or(0, |lease| lease.bytes)
    }

    /// Whether the sender had credit for another frame.
    pub fn is_open(&self) -> bool {
        self.credit > 0
    }

    /// What has arrived and not been passed on.
    pub fn held(&self) -> usize {
        self.held
    }

    /// Counts bytes that have arrived. Without a round trip, the window keeps its size.
    pub fn receive(&mut self, bytes: usize, round_trip: Option<Duration>, now: Moment) {
        self.credit -= bytes as i64;
        self.held += bytes;
        let Some(round_trip) = round_trip else { return };
        let (length, passed) = (round_trip.max(SHORTEST_PERIOD), now.since(self.period.0));
        let size_for = |bytes: usize, time| {
            (HEADROOM * bytes as f64 * round_trip.div_duration_f64(time)) as usize
        };
        if passed >= length {
            (self.wanted[0], self.period) = (size_for(self.period.1, passed), (now, 0));
        }
        self.period.1 += bytes;
        self.wanted[1] = size_for(self.period.1, length);
    }

    /// Makes credit due for bytes that have left the receiver's memory, with more or less of it to resize
    /// the window.
    pub fn pass_on(&mut self, bytes: usize, memory: &WindowMemory) {
        self.held = self.held.saturating_sub(bytes);
        self.due += bytes;
        // Credit cannot be taken back, so the window shrinks by no more than is due.
        let smallest = self.growth().saturating_sub(self.due);
        let wanted = self.wanted[0].max(self.wanted[1]).saturating_sub(self.least);
        self.grow_to(wanted.max(smallest), memory);
    }

    /// Makes the window so many bytes larger than it started, as far as `memory` allows.
    pub fn grow_to(&mut self, growth: usize, memory: &WindowMemory) {
        let before = self.growth();
        if growth != before {
            self.lease
                .get_or_insert_with(|| Lease { memory: memory.clone(), bytes: 0 })
                .resize(growth);
            self.due = (self.due + self.growth()).saturating_sub(before);
        }
    }

    /// The credit to return, once that is worth a frame.
    pub fn take_credit(&mut self) -> Option<usize> {
        let credit =
            (self.due >= (self.least / 4).max(1)).then(|| std::mem::take(&mut self.due))?;
        self.credit += credit as i64;
        Some(credit)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const LEAST: usize = 1000;

    /// Has so many bytes arrive in each round trip of a tenth of a second, as far as credit allows.
    fn run(
        window: &mut ReceiveWindow,
        memory: &WindowMemory,
        bytes: usize,
        rounds: std::ops::Range<i64>,
    ) {
        for round in rounds {
            let bytes = bytes.min(window.credit as usize);
            window.receive(bytes, Some(Duration::from_millis(100)), Moment(round * 100_000));
            window.pass_on(bytes, memory);
            window.take_credit();
        }
    }

    #[test]
    fn a_window_follows_its_flows_rate_and_gives_its_memory_back() {
        let (mut window, memory) = (ReceiveWindow::new(LEAST), WindowMemory::new(1_000_000));
        run(&mut window, &memory, 50_000, 0..5);
        assert_eq!(LEAST + window.growth(), 200_000);
        run(&mut window, &memory, 10_000, 5..50);
        assert_eq!((LEAST + window.growth(), memory.free()), (40_000, 961_000));
        drop(window);
        assert_eq!(memory.free(), 1_000_000);
    }

    #[test]
    fn each_window_leaves_memory_for_the_next() {
        let memory = WindowMemory::new(80_000);
        let windows = [(); 3].map(|()| {
            let mut window = ReceiveWindow::new(LEAST);
            run(&mut window, &memory, 50_000, 0..9);
            window
        });
        assert_eq!(windows.each_ref().map(ReceiveWindow::growth), [40_000, 20_000, 10_000]);
    }

    proptest! {
        #[test]
        fn all_that_a_sender_may_make_the_receiver_hold_is_within_the_budget(
            steps in prop::collection::vec((0..3000usize, 0..3000usize, 0..200_000i64), 0..200),
        ) {
            let (mut window, memory) = (ReceiveWindow::new(LEAST), WindowMemory::new(6000));
            let (mut credit, mut held, mut now) = (LEAST as i64, 0, Moment(0));
            for (sent, passed, wait) in steps {
                now.0 += wait;
                prop_assert_eq!(window.is_open(), credit > 0);
                if credit > 0 {
                    window.receive(sent, Some(Duration::from_millis(50)), now);
                    (credit, held) = (credit - sent as i64, held + sent);
                }
                window.pass_on(passed.min(held), &memory);
                held -= passed.min(held);
                credit += window.take_credit().unwrap_or(0) as i64;
                prop_assert!(credit + held as i64 <= (LEAST + 6000 - memory.free()) as i64);
                prop_assert!(held > 0 || credit > 0, "the sender would wait for ever");
            }
        }
    }
}
