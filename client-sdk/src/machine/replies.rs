//! Calls that wait for their replies.
//!
//! A call is an item with a deadline and the attribute [`CALL`], whose value is the client's address and a number. Its
//! reply is an item with that value in [`REPLY`]. One subscription, made at the first call, gets all the client's replies.

use std::collections::{BTreeMap, BTreeSet};
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use eddy_filter::attr;
use eddy_protocol::frame::{FromApp, SubscriberSearch};
use eddy_protocol::{Moment, Now, SubscriptionId};

use super::output::Output;
use super::{Machine, Wake};
use crate::{Delivery, Error, Event, Item, Result};

pub(crate) const CALL: &str = "eddy.call";
pub(crate) const REPLY: &str = "eddy.reply";

/// The deadline of a call that is given none.
pub(crate) const DEFAULT_DEADLINE: Duration = Duration::from_secs(10);

struct OpenCall {
    deadline: Moment,
    /// The sum of the [shares](SubscriberSearch::share) of its search that have found no subscriber. Once that is the whole
    /// share with which the search began, nobody subscribes.
    nobody: u64,
    outcome: Option<Result<Delivery>>,
}

#[derive(Default)]
pub(super) struct Replies {
    pub subscription: Option<SubscriptionId>,
    open: BTreeMap<u64, OpenCall>,
    deadlines: BTreeSet<(Moment, u64)>,
    last_number: u64,
}

impl Replies {
    fn end(&mut self, number: u64, outcome: Result<Delivery>, output: &mut Output) {
        if let Some(call) = self.open.get_mut(&number).filter(|call| call.outcome.is_none()) {
            call.outcome = Some(outcome);
            self.deadlines.remove(&(call.deadline, number));
            output.wake(Wake::Call(number));
        }
    }

    pub fn receive_nobody(&mut self, number: u64, share: u64, output: &mut Output) {
        let Some(call) = self.open.get_mut(&number) else { return };
        call.nobody = call.nobody.saturating_add(share);
        if call.nobody == SubscriberSearch::WHOLE {
            self.end(number, Err(Error::NoSubscriber), output);
        }
    }

    pub fn next_deadline(&self) -> Moment {
        self.deadlines.first().map_or(Moment::NEVER, |&(deadline, _)| deadline)
    }

    pub fn time_out(&mut self, now: Moment, output: &mut Output) {
        while let Some(&(_, number)) =
            self.deadlines.first().filter(|(deadline, _)| *deadline <= now)
        {
            self.end(number, Err(Error::TimedOut), output);
        }
    }
}

impl Machine {
    fn reply_address(&self) -> String {
        format!("{}:", self.session.publisher(self.first_generation))
    }

    /// Ready once every broker knows where the client's replies go.
    fn poll_reply_subscription(&mut self, now: Now) -> Poll<Result<()>> {
        let id = match self.replies.subscription {
            Some(id) => id,
            None => {
                let filter = attr(REPLY).starts_with(&self.reply_address());
                let id = ready!(self.subscribe(&filter, None, None, now))?;
                *self.replies.subscription.insert(id)
            }
        };
        let outcome = ready!(self.poll_subscribed(id));
        if outcome.is_err() {
            self.replies.subscription = None;
            self.unsubscribe(id);
        }
        Poll::Ready(outcome.map(drop))
    }

    /// The broker has answered for a subscription, which the first calls may be waiting for.
    pub(super) fn wake_callers_for(&mut self, id: SubscriptionId) {
        if self.replies.subscription == Some(id) {
            self.output.wake(Wake::Publishers);
        }
    }

    /// Publishes a call, which fails if it has no reply by `deadline`. Returns the number to collect the outcome by.
    /// [`Wake::Publishers`] says when to try again.
    pub fn call(&mut self, item: &Item, deadline: Moment, now: Now) -> Poll<Result<u64>> {
        self.output.check_apps("call").map_err(Error::Refused)?;
        ready!(self.poll_reply_subscription(now))?;
        let number = self.replies.last_number + 1;
        let call = item
            .clone()
            .with(CALL, format!("{}{number}", self.reply_address()))
            .deadline(deadline.since(now.moment));
        let call = ready!(self.start_deadline(&call, now))?;
        ready!(self.publish(&call, now.wall))?;
        self.output.send_if_welcomed(FromApp::Call(
            number,
            Bytes::copy_from_slice(call.attributes().view().as_bytes()),
        ));
        self.replies.last_number = number;
        self.replies.open.insert(number, OpenCall { deadline, nobody: 0, outcome: None });
        self.replies.deadlines.insert((deadline, number));
        Poll::Ready(Ok(number))
    }

    /// Gives the replies that have arrived to their calls. A reply that is lost in a gap lets its call time out.
    pub(super) fn take_replies(&mut self) {
        while let Some(event) = self.replies.subscription.and_then(|id| self.next_event(id)) {
            let Event::Item(reply) = event else { continue };
            let number =
                reply.get(REPLY).and_then(|value| value.as_str()?.rsplit_once(':')?.1.parse().ok());
            number
                .into_iter()
                .for_each(|number| self.replies.end(number, Ok(reply.clone()), &mut self.output));
        }
    }

    /// A call's first reply, or why it has none.
    pub fn poll_call(&self, number: u64) -> Poll<Result<Delivery>> {
        self.replies
            .open
            .get(&number)
            .and_then(|call| call.outcome.clone())
            .map_or_else(|| self.wait(), Poll::Ready)
    }

    /// Forgets a call, whether it has ended or not.
    pub fn forget_call(&mut self, number: u64) {
        if let Some(call) = self.replies.open.remove(&number) {
            self.replies.deadlines.remove(&(call.deadline, number));
        }
    }
}
