//! A second, smaller window for frames that are in no hurry, such as the pieces of files.
//!
//! Under the congestion window alone, a download would keep a quarter of a second queued in front of every live item.
//! So while live items use the path, and no other frames are waiting, bulk frames aim for a queue of a few milliseconds.
//! The window follows the measured queue as in FAST TCP.

use std::time::Duration;

use crate::Moment;

/// Bulk frames give way for this long after a live item.
const YIELDS_FOR: Duration = Duration::from_secs(30);

/// The queue to aim for is this, or a quarter of the round trip if that is longer.
const TARGET_QUEUE: Duration = Duration::from_millis(4);

/// So many bytes may always be queued. Otherwise other programs' queues, or jitter, would stop a download.
const LEAST_QUEUED_BYTES: f64 = 32_768.0;

/// A path that has become longer looks like a queue that keeps the window near `LEAST_QUEUED_BYTES`. Its delay is then measured
/// anew, but no more often than this, since a thin link looks the same.
const REMEASURES_AFTER: Duration = Duration::from_secs(10);

/// What a frame that waits for the congestion window carries. This is plumbing between Eddy's own crates.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Live,
    Bulk,
    Other,
}

#[derive(Clone, Debug)]
pub(super) struct BulkWindow {
    bytes: f64,
    applies: bool,
    last_live_item: Moment,
    remeasured: Moment,
}

impl BulkWindow {
    pub fn new() -> Self {
        Self {
            bytes: LEAST_QUEUED_BYTES,
            applies: false,
            last_live_item: Moment::LONG_AGO,
            remeasured: Moment::LONG_AGO,
        }
    }

    /// The most bytes in flight at which a bulk frame may be sent.
    #[inline]
    pub fn bytes(&self) -> usize {
        if self.applies { self.bytes as usize } else { usize::MAX }
    }

    /// This window stops applying when other frames are left waiting. The queue is then theirs, and would shut bulk
    /// frames out altogether.
    #[inline]
    pub fn note_sent(&mut self, urgency: Urgency, has_backlog: bool, now: Moment) {
        match urgency {
            Urgency::Live => self.last_live_item = now,
            Urgency::Bulk => self.applies = now < self.last_live_item + YIELDS_FOR,
            Urgency::Other => {}
        }
        self.applies &= !has_backlog;
    }

    /// So many more bytes have arrived. The last was sent behind `in_flight` others, and queued for a part of its
    /// round trip. Returns whether the path's delay is to be measured anew.
    pub fn resize(
        &mut self,
        (arrived, in_flight): (u64, usize),
        queue: Duration,
        round_trip: Duration,
        now: Moment,
    ) -> bool {
        if !self.applies || round_trip.is_zero() {
            return false;
        }
        let (in_flight, target) = (in_flight as f64, TARGET_QUEUE.max((round_trip - queue) / 4));
        let [queued, allowed] =
            [queue, target].map(|time| in_flight * time.div_duration_f64(round_trip));
        let room = allowed.max(LEAST_QUEUED_BYTES) - queued;
        // The window shrinks by what is queued in excess, doubles while the queue is far below its target, and otherwise
        // grows by the room that is left.
        let goal = match room {
            ..0.0 => self.bytes.min(in_flight + room),
            _ if queue < target / 2 => self.bytes.max(in_flight + room.max(in_flight)),
            _ => self.bytes.max(in_flight + room),
        };
        // It gets there in about a round trip.
        self.bytes += (goal - self.bytes) * (arrived as f64 / self.bytes).min(1.0);
        let is_in_doubt =
            queue > target && queued < 2.0 * LEAST_QUEUED_BYTES && allowed < LEAST_QUEUED_BYTES;
        let is_due = is_in_doubt && self.remeasured + REMEASURES_AFTER <= now;
        if is_due {
            self.remeasured = now;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::Path;

    /// Sends bulk frames after one live item, over a link with a rate in bytes a second and a delay each way.
    /// The first measurement meets no delay, as if the route had changed since. Returns the share of the
    /// rate that they get in the last of ten seconds, and the longest queue in it.
    fn share_and_queue(rate: f64, delay: Duration) -> (f64, Duration) {
        let (start, at) = (Moment(0), |seconds| Moment(0) + Duration::from_secs(seconds));
        let (mut sender, mut receiver, mut free_at) = (Path::new(start), Path::new(start), start);
        let (mut outbound, mut echoes, mut bytes, mut longest) =
            (VecDeque::new(), VecDeque::new(), 0, Duration::ZERO);
        sender.note_urgency(Urgency::Live, false);
        for now in (0..100_000).map(|step| start + Duration::from_micros(100 * step)) {
            let delay = if now == start { Duration::ZERO } else { delay };
            while let Some((arrival, timing)) =
                outbound.pop_front_if(|(arrival, _)| *arrival <= now)
            {
                receiver.receive(&timing, arrival);
                echoes.extend(receiver.poll_timing(arrival).map(|echo| (arrival + delay, echo)));
            }
            while let Some((_, echo)) = echoes.pop_front_if(|(arrival, _)| *arrival <= now) {
                sender.receive(&echo, now);
            }
            free_at = free_at.max(now);
            loop {
                outbound.extend(sender.poll_timing(now).map(|timing| (free_at + delay, timing)));
                let Some(size) =
                    (now >= at(1) && sender.is_open_for_bulk()).then(|| sender.frame_bytes())
                else {
                    break;
                };
                sender.note_urgency(Urgency::Bulk, false);
                sender.note_sent(size);
                free_at = free_at + Duration::from_secs_f64(size as f64 / rate);
                if now >= at(9) {
                    (bytes, longest) = (bytes + size, longest.max(free_at.since(now)));
                }
            }
        }
        (bytes as f64 / rate, longest)
    }

    #[test]
    fn bulk_frames_fill_a_link_with_only_a_short_queue() {
        for (rate, delay, longest) in
            [(125e6, 1, 10), (50e6, 10, 15), (2.5e6, 2, 20), (2.5e6, 150, 150)]
        {
            let (share, queue) = share_and_queue(rate, Duration::from_millis(delay));
            assert!(
                share > 0.9 && queue < Duration::from_millis(longest),
                "{rate} B/s, {delay} ms: {share}, {queue:?}"
            );
        }
    }
}
