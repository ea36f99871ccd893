//! Whether a reader may hold back those who feed it.
//!
//! A full queue holds its senders back, so that a burst loses nothing. Two kinds of reader lose
//! that right: one that reads nothing, and one that keeps others at less than a quarter of their
//! pace. Their pace is unknown while they are held, so it is measured by letting them go.

use std::time::Duration;

use eddy_protocol::Moment;

use super::ConnectionId;

/// How many times faster than a reader others must be able to go, for it to be too slow.
const TOO_SLOW: usize = 4;

/// A trial ends early once the reader is this many queues further behind. That is well beyond what
/// the queues and windows of equally slow readers could take in.
pub(super) const TRIAL_QUEUES: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::core) enum Gait {
    /// It sets the pace when its queue is full.
    #[default]
    Pacing,
    /// It has read nothing for `session.stall`.
    Stalled,
    /// Others go on without it, for as long as they prove far faster.
    Outpaced,
}

/// What happened over about `session.stall`.
#[derive(Default)]
struct Period {
    began: Moment,
    arrived: usize,
    read: usize,
    looks: u32,
    looks_holding: u32,
}

impl Period {
    fn rate(&self, bytes: usize, now: Moment) -> f64 {
        bytes as f64 / now.since(self.began).as_secs_f64().max(1e-6)
    }
}

#[derive(Default)]
pub(super) struct Pace {
    pub gait: Gait,
    /// How much more has arrived than has left, since the reader was last level.
    pub behind: usize,
    /// Another reader that one of its senders feeds, and when that was last seen.
    pub company: Option<(ConnectionId, Moment)>,
    /// When it last read, or last had nothing to read.
    pub active: Moment,
    period: Period,
    /// The bytes a second that others reached in the trial which cleared this reader.
    others_rate: Option<f64>,
}

impl Pace {
    pub fn arrive(&mut self, cost: usize, queue_bytes: usize, now: Moment) {
        if self.behind == 0 && self.gait == Gait::Pacing {
            self.active = now;
        }
        self.behind += cost;
        self.period.arrived += cost;
        let trial_bytes = TRIAL_QUEUES * queue_bytes;
        if self.gait == Gait::Outpaced && self.period.arrived >= self.period.read + trial_bytes {
            self.judge(now);
        }
    }

    pub fn leave(&mut self, cost: usize) {
        self.behind = self.behind.saturating_sub(cost);
    }

    /// The reader has returned credit. Even none shows that it is reading.
    pub fn read(&mut self, bytes: usize, now: Moment) {
        self.active = now;
        self.period.read = self.period.read.saturating_add(bytes).min(usize::MAX / TOO_SLOW / 2);
        if self.gait == Gait::Stalled {
            self.change(Gait::Pacing, now);
        }
    }

    /// Called at each tick, with whether it holds anyone back, and whether its company could use
    /// a faster pace.
    pub fn review(&mut self, now: Moment, stall: Duration, is_holding: bool, has_company: bool) {
        self.period.looks += 1;
        self.period.looks_holding += u32::from(is_holding);
        let is_over = now.since(self.period.began) >= stall;
        match self.gait {
            Gait::Stalled => {}
            _ if self.behind > 0 && now.since(self.active) >= stall => {
                self.change(Gait::Stalled, now);
            }
            Gait::Outpaced if !has_company => self.change(Gait::Pacing, now),
            Gait::Outpaced if is_over => self.judge(now),
            Gait::Pacing if is_over => {
                let Period { looks, looks_holding, read, .. } = self.period;
                self.others_rate.take_if(|_| looks_holding == 0);
                let fair_rate = self.period.rate(read * TOO_SLOW, now);
                let is_suspect = 4 * looks_holding >= 3 * looks
                    && self.others_rate.is_none_or(|others| others > fair_rate);
                match is_suspect && has_company {
                    true => self.change(Gait::Outpaced, now),
                    false => self.begin_period(now),
                }
            }
            Gait::Pacing | Gait::Outpaced => {}
        }
    }

    fn judge(&mut self, now: Moment) {
        if self.period.arrived > self.period.read * TOO_SLOW {
            return self.begin_period(now);
        }
        self.others_rate = Some(self.period.rate(self.period.arrived, now));
        self.change(Gait::Pacing, now);
    }

    /// What a reader fell behind while it held nobody back is not held against it afterwards.
    fn change(&mut self, gait: Gait, now: Moment) {
        self.gait = gait;
        if gait == Gait::Pacing {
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
pub(super) struct Readers([Option<(ConnectionId, Moment)>; 2]);

impl Readers {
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
