//! The client's memberships of groups, and the app's calls on them.

mod member;

use std::collections::BTreeMap;
use std::task::{Poll, ready};
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::groups::{Join, ToHome, ToMember};
use eddy_protocol::frame::{CloseCode, FromApp};
use eddy_protocol::{Moment, Now};

use self::member::{Finished, Member, Stage};
use super::{Machine, State, Wake};
use crate::{Delivery, Error, Gap, Result};

/// One delivery of a job.
#[derive(Clone, Copy, Debug)]
pub struct Lease {
    epoch: u64,
    number: u64,
    /// How many times the job has been given out.
    pub attempt: u32,
}

/// What the app has made of a job.
#[derive(Clone, Copy, Debug)]
pub enum Verdict {
    /// It is done.
    Done,
    /// It has failed, and is to be given out again after this pause, or one of the home's choice.
    Retry(Option<Duration>),
}

#[derive(Default)]
pub(super) struct Members {
    members: BTreeMap<u64, Member>,
    last_number: u64,
    /// How many verdicts the app has given.
    pub verdicts: u64,
}

impl Members {
    /// Whether the homes have confirmed the app's first so many verdicts.
    pub fn are_confirmed(&self, verdicts: u64) -> bool {
        self.members
            .values()
            .all(|member| member.finished.front().is_none_or(|oldest| oldest.index > verdicts))
    }

    /// Whether a verdict waits for a home that is within reach.
    pub fn await_homes(&self) -> bool {
        self.members
            .values()
            .any(|member| !member.finished.is_empty() && member.wait_reason.is_none())
    }

    /// The connection has ended, and with it every membership.
    pub fn join_again(&mut self) {
        self.members.values_mut().for_each(Member::join_again);
    }

    pub fn next_deadline(&self) -> Moment {
        self.members.values().map(|member| member.send_at).min().unwrap_or(Moment::NEVER)
    }
}

impl Machine {
    /// Starts to join a group, and returns the member's number.
    pub fn join_group(&mut self, filter: &Filter, join: Join) -> Poll<Result<u64>> {
        let filter = ready!(self.checked_text(filter))?;
        self.output.check_apps("group").map_err(Error::Refused)?;
        // A job is reported as done only once the items that were published before that are acknowledged.
        self.require_prompt_acks();
        self.members.last_number += 1;
        self.members.members.insert(self.members.last_number, Member::new(Join { filter, ..join }));
        self.output.wake(Wake::Driver);
        Poll::Ready(Ok(self.members.last_number))
    }

    /// Ready once the group's home has taken the member.
    pub fn poll_joined(&self, number: u64) -> Poll<Result<()>> {
        match self.members.members.get(&number) {
            Some(Member { first_joined: Some(_), .. }) => Poll::Ready(Ok(())),
            Some(Member { stage: Stage::Refused(reason), .. }) => {
                Poll::Ready(Err(Error::Refused(reason.clone())))
            }
            _ => self.wait(),
        }
    }

    /// Whether a member is in touch with its group's home.
    pub fn is_joined(&self, number: u64) -> bool {
        self.members.members.get(&number).is_some_and(|member| member.stage == Stage::Joined)
    }

    /// A member's next job, or `None` at its end. A job whose deadline has passed is acknowledged in place of the app.
    pub fn poll_job(
        &mut self,
        number: u64,
        now: impl Fn() -> Now,
    ) -> Poll<Option<Result<(Delivery, Lease), Gap>>> {
        while let Some(member) =
            self.members.members.get_mut(&number).filter(|_| self.leaving.is_none())
        {
            if member.note_asked() {
                self.output.wake(Wake::Driver);
            }
            let end = match (member.jobs.pop_front(), &member.stage, &self.state) {
                (_, _, State::Closed(reason)) if reason.code == CloseCode::Goodbye => break,
                (_, _, State::Closed(reason)) => Gap::Closed(reason.clone()),
                (Some(job), ..) => match job {
                    Ok((item, lease)) if self.is_late(&item, &now) => {
                        self.finish_job(number, lease, Verdict::Done);
                        continue;
                    }
                    job => return Poll::Ready(Some(job)),
                },
                (None, Stage::Refused(reason), _) => Gap::Refused(reason.clone()),
                (None, ..) => return Poll::Pending,
            };
            return Poll::Ready(
                (!std::mem::replace(&mut member.has_ended, true)).then_some(Err(end)),
            );
        }
        Poll::Ready(None)
    }

    /// Acknowledges a job, or gives it back. Returns whether the group's home will hear of that.
    pub fn finish_job(&mut self, number: u64, lease: Lease, verdict: Verdict) -> bool {
        let Some(member) = self.members.members.get_mut(&number).filter(|_| self.leaving.is_none())
        else {
            return false;
        };
        self.members.verdicts += 1;
        self.output.wake(Wake::Driver);
        member.finish(Finished {
            lease,
            verdict,
            index: self.members.verdicts,
            after: self.publisher.last_in_memory_only(),
        })
    }

    /// Starts a job's lease anew.
    pub fn extend_lease(&mut self, number: u64, lease: Lease) {
        self.members.members.entry(number).and_modify(|member| member.extend(lease));
        self.output.wake(Wake::Driver);
    }

    /// Leaves a group, once its home has confirmed the member's verdicts.
    pub fn leave_group(&mut self, number: u64) {
        self.members.members.entry(number).and_modify(|member| member.is_leaving = true);
        self.output.wake(Wake::Driver);
    }

    pub(super) fn handle_to_member(&mut self, number: u64, frame: ToMember, now: Moment) {
        let Some(member) = self.members.members.get_mut(&number) else { return };
        let unconfirmed = member.finished.len();
        let news = member.receive(frame, now);
        if member.finished.len() < unconfirmed {
            self.output.wake(Wake::Publishers);
        }
        if let Some(event) = news {
            self.events.push(event);
            self.output.wake(Wake::All);
        }
        self.output.wake(Wake::Member(number));
        self.leave_if_done();
    }

    /// Makes the members join at a new broker, or ends them if it has no groups.
    pub(super) fn resume_members(&mut self, now: Moment) {
        if let Err(reason) = self.output.check_apps("group") {
            for member in self.members.members.values_mut() {
                member.receive(ToMember::Refused(reason.clone()), now);
            }
        }
    }

    /// Queues the frames that are due, even if the connection takes none at the moment.
    pub(super) fn queue_member_frames(&mut self, now: Moment) {
        while let Some(frame) = self.poll_member_transmit(now) {
            self.output.send(frame);
        }
    }

    /// The next frame of any member. Reports are made only now, so that one has all the verdicts that have piled up.
    pub(super) fn poll_member_transmit(&mut self, now: Moment) -> Option<FromApp> {
        let members = matches!(self.state, State::Open).then_some(&mut self.members.members)?;
        if let Some((number, _)) = members
            .extract_if(.., |_, member| member.is_leaving && member.finished.is_empty())
            .next()
        {
            return Some(FromApp::Member(number, ToHome::Leave(false)))
                .filter(|_| self.output.has_apps());
        }
        let acknowledged = self.publisher.acknowledged();
        members.iter_mut().find_map(|(&number, member)| {
            Some(FromApp::Member(number, member.poll_transmit(acknowledged, now)?))
        })
    }
}
