//! What one end of a connection has measured of the network between the two, and how much it may have on
//! its way.
//!
//! Sockets and routers take in far more than a thin link can carry soon, and a control frame would wait
//! behind all of that. So the sender keeps the items in flight under a *congestion window*, which is the
//! path's rate times its round trip, and a little more so that a short queue stands at the narrowest link.
//!
//! [`Timing`] frames give the rate and the delay. Each is echoed with the time of its arrival, by the other end's clock.
//! Only changes in that one-way time are used, so the clocks need not agree, and a queue in the other
//! direction is not taken for one's own.

mod bulk;

use std::collections::VecDeque;
use std::time::Duration;

use self::bulk::BulkWindow;
pub use self::bulk::Urgency;
use crate::Moment;
use crate::frame::Timing;

/// The queue to aim for. It is what a control frame waits, and what keeps a link busy through a pause.
const TARGET_QUEUE: Duration = Duration::from_millis(250);
/// The most that the window is multiplied by in a round trip. A few kilobytes may pass even a thin link as one
/// burst, and so say little of its rate. While no more are in flight, `FIRST_GROWTH` is the limit.
const GROWTH: usize = 32;
const FIRST_GROWTH: usize = 8;
/// The first window takes under a second at 50 kbit/s.
const FIRST_WINDOW: usize = 4 << 10;
/// Smaller frames would be mostly headers.
const SMALLEST_FRAME: usize = 1 << 10;
/// A timing frame follows each frame's worth of bytes. Its echo opens the window by as much, so a larger
/// frame would make for bursts.
const LARGEST_FRAME: usize = 256 << 10;

const SMALLEST_WINDOW: usize = 2 * SMALLEST_FRAME;
const LARGEST_WINDOW: usize = 64 << 20;
/// A window that is not in use halves in each such period, since the path may have changed, down to a
/// size that still lets an occasional burst go at once.
const HALF_LIFE: Duration = Duration::from_secs(1);
const IDLE_WINDOW: usize = 64 << 10;
/// About what a timing frame takes on the wire.
const TIMING_BYTES: u64 = 24;
/// Frames that leave within this time count as sent together.
const BURST_TIME: Duration = Duration::from_millis(2);

/// The oldest timing frames are forgotten if the other end echoes none of so many.
const MOST_UNECHOED: usize = 1024;

/// A timing frame that has been sent, and not yet echoed.
#[derive(Clone, Copy, Debug)]
struct Unechoed {
    offset: u64,
    sent: Moment,
    /// The bytes that were in flight ahead of it.
    in_flight: usize,
    /// The bytes that were sent within `BURST_TIME` before it.
    burst: u64,
    /// Whether at least half the window was in flight. Only a window that is in use may grow.
    is_window_used: bool,
    is_queued: bool,
}

/// The sending side's view of a connection. This is plumbing between Eddy's own crates.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Path {
    /// Counts of bytes: all that were sent, those up to the last timing frame that asked for a reply,
    /// and those known to have arrived.
    sent: u64,
    asked: u64,
    arrived: u64,
    /// When the latest run of frames began, and the count of bytes before it.
    burst: (Moment, u64),
    unechoed: VecDeque<Unechoed>,
    window: usize,
    window_used: Moment,
    bulk: BulkWindow,
    /// The one-way time with no queue, in microseconds, plus the offset between the two clocks.
    base_delay: Option<i64>,
    /// The most that has been in flight since the base delay was last measured anew.
    peak: usize,
    /// Whether items wait until nothing is in flight, so that the base delay can be measured anew.
    is_draining: bool,
    /// When the last echoed timing frame arrived, by the other end's clock.
    last_arrival: Moment,
    /// About a window of the latest bytes, and the seconds that the narrowest link took to carry them.
    carried: (f64, f64),
    round_trip: Option<Duration>,
    /// The other end's last timing frame, and when it arrived, until that is echoed.
    to_echo: Option<(u64, Moment)>,
    /// `Some` if a timing frame is to go at once, and `Some(true)` if that must ask for a reply.
    due: Option<bool>,
    /// Whether items have called for a timing frame since the last heartbeat.
    was_busy: bool,
}

impl Path {
    /// A path of which nothing is known.
    pub fn new(now: Moment) -> Self {
        Self {
            sent: 0,
            asked: 0,
            arrived: 0,
            burst: (now, 0),
            unechoed: VecDeque::new(),
            window: FIRST_WINDOW,
            window_used: now,
            bulk: BulkWindow::new(),
            base_delay: None,
            peak: 0,
            is_draining: false,
            last_arrival: Moment(i64::MIN),
            carried: (0.0, 0.0),
            round_trip: None,
            to_echo: None,
            due: Some(true),
            was_busy: false,
        }
    }

    /// The round trip with no queue, once that has been measured.
    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip
    }

    /// The congestion window, in bytes.
    pub fn window(&self) -> usize {
        self.window
    }

    /// Whether another frame of items may be sent. Control frames always may.
    #[inline]
    pub fn is_open(&self) -> bool {
        !self.is_draining && self.in_flight() < self.window
    }

    /// Whether a frame that is in no hurry may be sent.
    #[inline]
    pub fn is_open_for_bulk(&self) -> bool {
        self.is_open() && self.in_flight() < self.bulk.bytes()
    }

    /// Notes what the latest frame of items or pieces was, and whether any that are not bulk are left waiting.
    #[inline]
    pub fn note_urgency(&mut self, urgency: Urgency, has_backlog: bool) {
        self.bulk.note_sent(urgency, has_backlog, self.burst.0);
    }

    /// How many bytes of items a frame should have at most. A frame counts only once it has crossed
    /// whole, so on a thin link it is small.
    #[inline]
    pub fn frame_bytes(&self) -> usize {
        (self.window.min(self.bulk.bytes()) / 8).clamp(SMALLEST_FRAME, LARGEST_FRAME)
    }

    fn in_flight(&self) -> usize {
        (self.sent - self.arrived) as usize
    }

    /// Counts a frame other than a timing frame.
    #[inline]
    pub fn note_sent(&mut self, bytes: usize) {
        self.sent += bytes as u64;
    }

    /// Has a timing frame sent as a heartbeat. An echo is only for the latest timing frame, so on a busy path a
    /// heartbeat would be overtaken before its echo left. There it asks for a reply at once.
    pub fn beat(&mut self, now: Moment) {
        let wants_reply = std::mem::take(&mut self.was_busy);
        *self.due.get_or_insert_default() |= wants_reply;
        self.shrink_if_unused(now);
    }

    fn shrink_if_unused(&mut self, now: Moment) {
        let periods = now.since(self.window_used).div_duration_f64(HALF_LIFE);
        if periods >= 1.0 {
            let halved = (self.window as f64 / periods.exp2()) as usize;
            self.window = self.window.min(halved.max(IDLE_WINDOW));
            (self.peak, self.window_used) = (self.peak.min(self.window), now);
        }
    }

    fn has_unasked_frame(&self) -> bool {
        (self.sent - self.asked) as usize >= self.frame_bytes()
    }

    /// Whether [`poll_timing`](Self::poll_timing) has a frame.
    #[inline]
    pub fn has_timing(&self) -> bool {
        self.due.is_some() || self.has_unasked_frame()
    }

    /// The timing frame to send before any more items, if one is due.
    #[inline]
    pub fn poll_timing(&mut self, now: Moment) -> Option<Timing> {
        if now.since(self.burst.0) > BURST_TIME {
            self.burst = (now, self.sent);
        }
        self.has_timing().then(|| self.next_timing(now))
    }

    fn next_timing(&mut self, now: Moment) -> Timing {
        let (follows_items, in_flight) = (self.has_unasked_frame(), self.in_flight());
        let wants_reply = self.due.take().unwrap_or_default() || follows_items;
        let is_queued = follows_items || self.asked > self.arrived;
        let is_window_used = follows_items && in_flight >= self.window / 2;
        self.sent += TIMING_BYTES;
        self.was_busy |= follows_items;
        if wants_reply {
            self.asked = self.sent;
        }
        if is_window_used {
            self.window_used = now;
        }
        if self.unechoed.len() == MOST_UNECHOED {
            self.unechoed.pop_front();
        }
        let offset = self.sent;
        self.unechoed.push_back(Unechoed {
            offset,
            sent: now,
            in_flight,
            burst: offset - self.burst.1,
            is_window_used,
            is_queued,
        });
        Timing { offset, sent: now, wants_reply, is_queued, echo: self.to_echo.take() }
    }

    /// Takes in the other end's timing frame.
    pub fn receive(&mut self, timing: &Timing, now: Moment) {
        self.to_echo = Some((timing.offset, now));
        if timing.wants_reply {
            self.due.get_or_insert(false);
        }
        let Some((offset, arrived)) = timing.echo else { return };
        let before = self.arrived;
        self.arrived = offset.clamp(self.arrived, self.sent);
        self.asked = self.asked.max(self.arrived);
        while let Some(own) = self.unechoed.pop_front_if(|own| own.offset <= offset) {
            if own.offset == offset {
                let round_trip = now.since(own.sent).saturating_sub(timing.sent.since(arrived));
                let known = self.round_trip.filter(|_| own.is_queued || timing.is_queued);
                let least = *self
                    .round_trip
                    .insert(known.map_or(round_trip, |known| known.min(round_trip)));
                let queue = self.queue_time(own, arrived).min(round_trip);
                let (bytes, gap) = (
                    self.arrived - before,
                    arrived.since(std::mem::replace(&mut self.last_arrival, arrived)),
                );
                if own.is_queued {
                    // The rate is bytes over the time that the link was busy. A frame that queued for the whole
                    // gap between two arrivals shows that the link was busy throughout. Otherwise all that is
                    // known is that the link carried the frame's own burst while the frame queued.
                    match queue >= gap {
                        true => self.note_carried(bytes as f64, gap),
                        false => self.note_carried(bytes.min(own.burst) as f64, queue),
                    }
                    // Echoes wait in the other end's queue, which comes and goes. The window allows for its mean.
                    let other_queue = if timing.is_queued { TARGET_QUEUE } else { Duration::ZERO };
                    self.resize(own, queue, least + other_queue);
                    if self.bulk.resize((bytes, own.in_flight), queue, round_trip, now) {
                        self.drain();
                    }
                }
            }
        }
        if self.is_draining && self.due != Some(true) && self.asked == self.arrived {
            (self.is_draining, self.base_delay, self.round_trip, self.peak) =
                (false, None, None, 0);
            self.due = Some(true);
        }
    }

    fn drain(&mut self) {
        if !std::mem::replace(&mut self.is_draining, true) {
            self.due = Some(true);
        }
    }

    /// How long a timing frame waited on its way.
    fn queue_time(&mut self, own: Unechoed, arrived: Moment) -> Duration {
        let delay = arrived.0.saturating_sub(own.sent.0);
        let base = self.base_delay.filter(|_| own.is_queued).map_or(delay, |base| base.min(delay));
        self.base_delay = Some(base);
        Duration::from_micros(delay.abs_diff(base))
    }

    fn note_carried(&mut self, bytes: f64, time: Duration) {
        let (earlier_bytes, earlier_seconds) = self.carried;
        let kept = ((self.window as f64 - bytes).max(0.0) / earlier_bytes).min(1.0);
        self.carried = (earlier_bytes * kept + bytes, earlier_seconds * kept + time.as_secs_f64());
    }

    fn resize(&mut self, own: Unechoed, queue: Duration, round_trip: Duration) {
        let rate = self.carried.0 / self.carried.1;
        let fitting = ((rate * (round_trip + TARGET_QUEUE).as_secs_f64()) as usize)
            .clamp(SMALLEST_WINDOW, LARGEST_WINDOW);
        if queue > TARGET_QUEUE {
            self.window = self.window.min(fitting);
            // A path that has become longer looks like a queue that no smaller window shortens.
            if self.window < self.peak / 2 {
                self.drain();
            }
        } else if own.is_window_used {
            let growth = if own.in_flight < 4 * FIRST_WINDOW { FIRST_GROWTH } else { GROWTH };
            self.window = self.window.max(fitting.min(growth * own.in_flight));
        }
        self.peak = self.peak.max(own.in_flight.min(self.window));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two ends of a link with a rate, a delay and an unlimited queue. Their clocks differ.
    struct Link {
        ends: [Path; 2],
        is_sending: [bool; 2],
        bytes_per_second: f64,
        delay_micros: i64,
        now: i64,
        busy_until: [i64; 2],
        on_the_way: [VecDeque<(i64, usize, Option<Timing>)>; 2],
    }

    impl Link {
        fn new(bits_per_second: f64, delay_millis: i64) -> Self {
            Self {
                ends: [0, 1].map(|end| Path::new(Self::clock(end, 0))),
                is_sending: [true, false],
                bytes_per_second: bits_per_second / 8.0,
                delay_micros: delay_millis * 1000,
                now: 0,
                busy_until: [0; 2],
                on_the_way: Default::default(),
            }
        }

        fn clock(end: usize, now: i64) -> Moment {
            Moment(now - end as i64 * 7_000_000_000)
        }

        fn send(&mut self, end: usize, bytes: usize, timing: Option<Timing>) {
            let takes = (bytes as f64 / self.bytes_per_second * 1e6) as i64;
            self.busy_until[end] = self.busy_until[end].max(self.now) + takes;
            self.on_the_way[end].push_back((
                self.busy_until[end] + self.delay_micros,
                bytes,
                timing,
            ));
        }

        /// Returns the share of the link's rate that the first end's items got, and the longest queue.
        fn run(&mut self, seconds: i64) -> (f64, Duration) {
            let (mut carried, mut longest) = (0, 0);
            for _ in 0..seconds * 1000 {
                self.now += 1000;
                for end in 0..2 {
                    let (now, clock) = (self.now, Self::clock(end, self.now));
                    while let Some((_, bytes, timing)) =
                        self.on_the_way[1 - end].pop_front_if(|next| next.0 <= now)
                    {
                        timing.inspect(|timing| self.ends[end].receive(timing, clock));
                        carried += if end == 1 && timing.is_none() { bytes } else { 0 };
                    }
                    if now % 1_250_000 == 0 {
                        self.ends[end].beat(clock);
                    }
                    loop {
                        if let Some(timing) = self.ends[end].poll_timing(clock) {
                            self.send(end, TIMING_BYTES as usize, Some(timing));
                        } else if self.is_sending[end] && self.ends[end].is_open() {
                            let bytes = self.ends[end].frame_bytes().min(60_000);
                            self.ends[end].note_sent(bytes);
                            self.send(end, bytes, None);
                        } else {
                            break;
                        }
                    }
                    longest = longest.max(self.busy_until[end] - now);
                }
            }
            let share = carried as f64 / self.bytes_per_second / seconds as f64;
            (share, Duration::from_micros(longest as u64))
        }

        #[track_caller]
        fn expect_full_with_a_short_queue(&mut self) {
            let (share, queue) = self.run(20);
            // Where both ends send, each one's echoes wait behind its items, and so come in bursts.
            let (least_share, longest_millis) =
                if self.is_sending[1] { (0.75, 1300) } else { (0.9, 450) };
            assert!(
                share > least_share && queue.as_millis() < longest_millis,
                "{share}, {queue:?}"
            );
        }
    }

    #[test]
    fn a_sender_fills_any_link_and_keeps_its_queue_short() {
        for (rate, delay) in
            [(50e3, 1), (50e3, 300), (1e6, 20), (200e6, 0), (200e6, 50), (50e6, 300)]
        {
            for is_both_ways in [false, true] {
                let mut link = Link::new(rate, delay);
                link.is_sending[1] = is_both_ways;
                link.run(8);
                link.expect_full_with_a_short_queue();
            }
        }
    }

    #[test]
    fn a_thin_link_has_a_short_queue_from_the_start_and_a_long_one_fills_in_a_few_round_trips() {
        assert!(Link::new(50e3, 25).run(5).1 < Duration::from_secs(1));
        assert!(Link::new(200e6, 50).run(2).0 > 0.75);
    }

    #[test]
    fn the_window_follows_a_path_that_changes_under_load() {
        let mut link = Link::new(10e6, 5);
        for (rate, delay) in [(10e6, 5), (10e6, 400), (1e6, 400), (100e6, 10), (10e6, 160)] {
            (link.bytes_per_second, link.delay_micros) = (rate / 8.0, delay * 1000);
            link.run(25);
            link.expect_full_with_a_short_queue();
        }
    }

    #[test]
    fn the_round_trip_leaves_queues_out_and_follows_an_idle_path() {
        let mut link = Link::new(1e6, 50);
        let millis = |link: &Link| {
            link.ends.each_ref().map(|end| end.round_trip().unwrap().as_millis() / 10 * 10)
        };
        link.run(10);
        assert_eq!(millis(&link), [100, 100]);
        (link.is_sending[0], link.delay_micros) = (false, 150_000);
        link.run(5);
        assert_eq!(millis(&link), [300, 300]);
    }

    #[test]
    fn a_window_that_is_not_used_shrinks() {
        let mut link = Link::new(200e6, 50);
        link.run(3);
        link.is_sending[0] = false;
        link.run(12);
        assert_eq!(link.ends[0].window(), IDLE_WINDOW);
    }

    #[test]
    fn echoes_that_make_no_sense_leave_a_usable_window() {
        for (offset, time) in
            [(u64::MAX, i64::MAX), (TIMING_BYTES, i64::MIN), (TIMING_BYTES, i64::MAX), (0, 0)]
        {
            let mut path = Path::new(Moment(0));
            let own = path.poll_timing(Moment(5)).unwrap();
            path.receive(&Timing { echo: Some((offset, Moment(time))), ..own }, Moment(5));
            assert!(path.is_open());
        }
    }
}
