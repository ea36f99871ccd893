//! Decides whether a reader may hold back the senders that feed it.
//!
//! A full queue holds its senders back, so that a burst loses nothing. Two kinds of reader lose
//! that right: one that reads nothing, and one that limits other readers to less than a quarter of
//! the rate that they could reach. That rate is unknown while the senders are held, so a *trial*
//! measures it: the senders are released for a period, and what arrives is compared with what is read.

use std::time::Duration;

use eddy_protocol::Moment;

use crate::core::ids::ConnectionId;

/// How many times faster than a reader others must be able to go, for it to be too slow.
const TOO_SLOW: usize = 4;

/// A trial ends early once the reader is this many queues further behind. That is well beyond what
/// the queues and windows of equally slow readers could take in.
pub(super) const TRIAL_QUEUES: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReaderState {
    /// It sets the pace when its queue is full.
    #[default]
    Pacing,
    /// It has read nothing for `session.stall`.
    Stalled,
    /// It is on trial, or has been found too slow. Senders are not held back for it while other readers prove far faster.
    Outpaced,
}

/// The bytes that were queued and read in one measuring period, of about `session.stall`.
#[derive(Default)]
struct Period {
    began: Moment,
    arrived: usize,
    read: usize,
    ticks: u32,
    /// The ticks at which the reader was holding a sender back.
    ticks_holding: u32,
}

impl Period {
    fn rate(&self, bytes: usize, now: Moment) -> f64 {
        bytes as f64 / now.since(self.began).as_secs_f64().max(1e-6)
    }
}

#[derive(Default)]
pub struct Pace {
    pub state: ReaderState,
    /// The bytes that wait for the reader, counted since it last caught up.
    pub behind: usize,
    /// What may wait beyond `flow.queue`, because a sender is far away. That much keeps the reader busy
    /// until the sender has heard that it may go on.
    pub slack: usize,
    /// Whether the last live items for it were dropped. Only a link's are.
    pub is_shedding: bool,
    /// Another reader that one of its senders feeds, and when that was last seen.
    pub other_reader: Option<(ConnectionId, Moment)>,
    /// When it last read, or last had nothing to read.
    pub active: Moment,
    period: Period,
    /// The bytes a second that arrived in the last trial, if that showed the reader to be fast enough.
    others_rate: Option<f64>,
}

impl Pace {
    pub fn enqueue(&mut self, cost: usize, queue_bytes: usize, now: Moment) {
        if self.behind == 0 && self.state == ReaderState::Pacing {
            self.active = now;
        }
        self.behind += cost;
        self.period.arrived += cost;
        let trial_bytes = TRIAL_QUEUES * queue_bytes;
        if self.state == ReaderState::Outpaced
            && self.period.arrived >= self.period.read + trial_bytes
        {
            self.end_trial_period(now);
        }
    }

    pub fn dequeue(&mut self, cost: usize) {
        self.behind = self.behind.saturating_sub(cost);
    }

    /// Notes credit from the reader. Even zero bytes show that it has not stalled.
    pub fn read(&mut self, bytes: usize, now: Moment) {
        self.active = now;
        self.period.read = self.period.read.saturating_add(bytes).min(usize::MAX / TOO_SLOW / 2);
        if self.state == ReaderState::Stalled {
            self.change(ReaderState::Pacing, now);
        }
    }

    /// Runs at each tick. `is_holding` says that the reader holds a sender back, and
    /// `has_other_reader` that such a sender also feeds a reader which might go faster.
    pub fn review(
        &mut self,
        now: Moment,
        stall: Duration,
        is_holding: bool,
        has_other_reader: bool,
    ) {
        self.period.ticks += 1;
        self.period.ticks_holding += u32::from(is_holding);
        let is_over = now.since(self.period.began) >= stall;
        match self.state {
            ReaderState::Stalled => {}
            _ if self.behind > 0 && now.since(self.active) >= stall => {
                self.change(ReaderState::Stalled, now);
            }
            ReaderState::Outpaced if !has_other_reader => self.change(ReaderState::Pacing, now),
            ReaderState::Outpaced if is_over => self.end_trial_period(now),
            ReaderState::Pacing if is_over => {
                let Period { ticks, ticks_holding, read, .. } = self.period;
                self.others_rate.take_if(|_| ticks_holding == 0);
                let fair_rate = self.period.rate(read * TOO_SLOW, now);
                let is_suspect = 4 * ticks_holding >= 3 * ticks
                    && self.others_rate.is_none_or(|others| others > fair_rate);
                match is_suspect && has_other_reader {
                    true => self.change(ReaderState::Outpaced, now),
                    false => self.begin_period(now),
                }
            }
            ReaderState::Pacing | ReaderState::Outpaced => {}
        }
    }

    fn end_trial_period(&mut self, now: Moment) {
        if self.period.arrived > self.period.read * TOO_SLOW {
            return self.begin_period(now);
        }
        self.others_rate = Some(self.period.rate(self.period.arrived, now));
        self.change(ReaderState::Pacing, now);
    }

    /// A reader that paces again starts from an empty count, or its old backlog would hold its
    /// senders back at once.
    fn change(&mut self, state: ReaderState, now: Moment) {
        self.state = state;
        if state == ReaderState::Pacing {
            self.behind = 0;
        }
        self.begin_period(now);
    }

    fn begin_period(&mut self, now: Moment) {
        self.period = Period { began: now, ..Period::default() };
    }
}

/// The last two pacing readers that a sender has fed.
#[derive(Default)]
pub struct RecentReaders([Option<(ConnectionId, Moment)>; 2]);

impl RecentReaders {
    pub fn note(&mut self, reader: ConnectionId, now: Moment) {
        if self.0[0].is_some_and(|(latest, _)| latest != reader) {
            self.0[1] = self.0[0];
        }
        self.0[0] = Some((reader, now));
    }

    pub fn other_than(&self, reader: ConnectionId, since: Moment) -> Option<ConnectionId> {
        let recent = self.0.iter().flatten().filter(|(_, fed)| *fed >= since);
        recent.map(|(other, _)| *other).find(|other| *other != reader)
    }
}
