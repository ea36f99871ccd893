//! One member of a group: the client's side of the conversation in `eddy_protocol::frame::groups`.

use std::collections::VecDeque;
use std::time::Duration;

use eddy_protocol::Moment;
use eddy_protocol::frame::Source;
use eddy_protocol::frame::groups::{Join, Report, Stamp, ToHome, ToMember, Update};

use super::{Lease, Verdict};

use crate::{ConnectionEvent, Delivery, Gap};

/// How often a join is repeated until it is taken.
const JOIN_INTERVAL: Duration = Duration::from_millis(250);

#[derive(PartialEq)]
pub enum Stage {
    Joining,
    Joined,
    Refused(String),
}

/// The app's verdict on a job, until the home has confirmed it.
pub struct Finished {
    pub lease: Lease,
    pub verdict: Verdict,
    /// Counts the client's verdicts.
    pub index: u64,
    /// It is held back until the broker has acknowledged the client's items up to this one, which may be the job's results.
    pub after: u64,
}

pub struct Member {
    join: Join,
    pub stage: Stage,
    pub first_joined: Option<Moment>,
    /// Its serial is that of the last report.
    stamp: Stamp,
    /// The serial of the home's last update.
    updates: u64,
    pub jobs: VecDeque<Result<(Delivery, Lease), Gap>>,
    pub finished: VecDeque<Finished>,
    /// For each of the first of `finished`, the serial of the report that had it.
    reported: VecDeque<u64>,
    extended: Vec<u64>,
    /// Whether a lease has been revoked since the app last asked for a job, and whether to report that it has asked.
    is_stalled: bool,
    is_ready: bool,
    /// When a join or a report is due, even if there is no news.
    pub send_at: Moment,
    /// Why the group waits, if it does.
    pub wait_reason: Option<String>,
    /// Whether the app has dropped it.
    pub is_leaving: bool,
    /// Whether the app has been told why it has ended.
    pub has_ended: bool,
}

impl Member {
    pub fn new(join: Join) -> Self {
        let (first_joined, stamp, updates, jobs, finished, reported) = Default::default();
        let (extended, is_stalled, is_ready, wait_reason, is_leaving, has_ended) =
            Default::default();
        let (stage, send_at) = (Stage::Joining, Moment::LONG_AGO);
        Self {
            join,
            stage,
            first_joined,
            stamp,
            updates,
            jobs,
            finished,
            reported,
            extended,
            is_stalled,
            is_ready,
            send_at,
            wait_reason,
            is_leaving,
            has_ended,
        }
    }

    /// Starts a new join. The home takes back the jobs that it had, and its unconfirmed verdicts are sent again.
    pub fn join_again(&mut self) {
        if !matches!(self.stage, Stage::Refused(_)) {
            self.join.join += 1;
            (self.stage, self.send_at) = (Stage::Joining, Moment::LONG_AGO);
            self.jobs.retain(Result::is_err);
            self.reported.clear();
            self.extended.clear();
        }
    }

    /// Takes a frame from the home, and returns any news for the app.
    pub fn receive(&mut self, frame: ToMember, now: Moment) -> Option<ConnectionEvent> {
        let group = || self.join.name.clone();
        match (frame, &self.stage) {
            (ToMember::Joined(stamp), Stage::Joining) if stamp.join == self.join.join => {
                self.finished.retain(|one| one.lease.epoch == stamp.epoch);
                (self.stage, self.stamp, self.updates, self.send_at) =
                    (Stage::Joined, stamp, 0, now);
                self.first_joined.get_or_insert(now);
                return self
                    .wait_reason
                    .take()
                    .map(|_| ConnectionEvent::GroupResumed { group: group() });
            }
            (ToMember::Waiting(reason), Stage::Joining) => {
                let is_news = self.wait_reason.replace(reason.clone()).as_ref() != Some(&reason);
                return is_news.then(|| ConnectionEvent::GroupWaiting { group: group(), reason });
            }
            (ToMember::Refused(reason), _) => {
                self.join_again();
                self.finished.clear();
                (self.stage, self.send_at) = (Stage::Refused(reason), Moment::NEVER);
            }
            (ToMember::Reset(join), Stage::Joined) if join == self.join.join => self.join_again(),
            (ToMember::Update(stamp, update), Stage::Joined)
                if (stamp.join, stamp.epoch) == (self.stamp.join, self.stamp.epoch) =>
            {
                self.updates += 1;
                if stamp.serial == self.updates { self.update(update) } else { self.join_again() }
            }
            _ => {}
        }
        None
    }

    fn update(&mut self, update: Update) {
        match update {
            Update::Jobs(numbers, items) => {
                let epoch = self.stamp.epoch;
                let leases =
                    numbers.into_iter().map(|(number, attempt)| Lease { epoch, number, attempt });
                self.jobs.extend(Delivery::all_of(&items, Source::Store).zip(leases).map(Ok));
            }
            Update::Confirmed(serial) => {
                while self.reported.pop_front_if(|reported| *reported <= serial).is_some() {
                    self.finished.pop_front();
                }
            }
            Update::Revoked(mut numbers) => {
                numbers.sort_unstable();
                self.jobs.retain(|job| {
                    !job.as_ref()
                        .is_ok_and(|(_, lease)| numbers.binary_search(&lease.number).is_ok())
                });
                self.is_stalled = true;
            }
            Update::Gap(reason) => self.jobs.push_back(Err(Gap::Group(reason))),
        }
    }

    /// Notes that the app has asked for a job, and returns whether the home has to hear of that.
    pub fn note_asked(&mut self) -> bool {
        self.is_ready |= std::mem::take(&mut self.is_stalled);
        self.is_ready
    }

    /// A verdict under another epoch is dropped, since the job's number means nothing to this home.
    pub fn finish(&mut self, finished: Finished) -> bool {
        let is_usable =
            finished.lease.epoch == self.stamp.epoch && !matches!(self.stage, Stage::Refused(_));
        self.finished.extend(is_usable.then_some(finished));
        is_usable
    }

    pub fn extend(&mut self, lease: Lease) {
        let is_news = lease.epoch == self.stamp.epoch
            && self.stage == Stage::Joined
            && !self.extended.contains(&lease.number);
        self.extended.extend(is_news.then_some(lease.number));
    }

    /// The frame that is due. The broker has acknowledged the client's items up to `acknowledged`.
    pub fn poll_transmit(&mut self, acknowledged: u64, now: Moment) -> Option<ToHome> {
        if self.stage == Stage::Joining && self.send_at <= now {
            self.send_at = now + JOIN_INTERVAL;
            self.join.start.age = self.first_joined.map(|first| now.since(first));
            return Some(ToHome::Join(self.join.clone()));
        }
        let due =
            self.finished.range(self.reported.len()..).take_while(|one| one.after <= acknowledged);
        let has_news = due.clone().next().is_some() || !self.extended.is_empty() || self.is_ready;
        if self.stage != Stage::Joined || !has_news && now < self.send_at {
            return None;
        }
        let (extended, is_ready) =
            (std::mem::take(&mut self.extended), std::mem::take(&mut self.is_ready));
        let mut report = Report { extended, is_ready, ..Report::default() };
        (self.stamp.serial, self.send_at) = (self.stamp.serial + 1, now + Report::INTERVAL);
        for Finished { lease, verdict, .. } in due {
            match *verdict {
                Verdict::Done => report.done.push(lease.number),
                Verdict::Retry(pause) => report.retried.push((lease.number, lease.attempt, pause)),
            }
            self.reported.push_back(self.stamp.serial);
        }
        Some(ToHome::Report(self.stamp, report))
    }
}
