//! The brokers' wall clock, as the client estimates it. Deadlines are set and checked by that, so a device whose own
//! clock is wrong neither loses items nor gets late ones.

use std::task::{Poll, ready};
use std::time::Duration;

use eddy_protocol::frame::FromApp;
use eddy_protocol::{Moment, Now, SubscriptionId, Timestamp};

use super::output::Output;
use super::{Machine, Wake};
use crate::{Delivery, Error, Event, Item, Result};

/// A clock that drifts by 100 ppm is 60 ms off after this long.
const READ_EVERY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct BrokerClock {
    /// The broker's time at one moment of the client's.
    reading: Option<(Moment, Timestamp)>,
    /// When a reading that has yet to come was asked for.
    asked: Option<Moment>,
}

impl BrokerClock {
    pub fn ask(&mut self, now: Moment, output: &mut Output) {
        self.asked = output.has_apps().then_some(now);
        output.send(FromApp::Clock);
    }

    pub fn ask_if_due(&mut self, now: Moment, output: &mut Output) {
        if self.asked.is_none() && self.reading.is_some_and(|(at, _)| at + READ_EVERY <= now) {
            self.ask(now, output);
        }
    }

    pub fn receive(&mut self, time: Timestamp, now: Moment, output: &mut Output) {
        if let Some(asked) = self.asked.take() {
            self.reading = Some((now, time + now.since(asked) / 2));
            output.wake(Wake::Publishers);
        }
    }

    /// Until there is a reading, this is the client's own time.
    fn time(&self, now: Now) -> Timestamp {
        self.reading.map_or(now.wall, |(at, time)| time + now.moment.since(at))
    }
}

impl Machine {
    /// The item, with its deadline counted from now.
    pub fn start_deadline(&mut self, item: &Item, now: Now) -> Poll<Result<Item>> {
        ready!(self.limits())?;
        self.output.check_apps("deadline").map_err(Error::Refused)?;
        let BrokerClock { reading, asked } = self.broker_clock;
        match self.output.is_welcomed && reading.is_none() && asked.is_some() {
            true => Poll::Pending,
            false => Poll::Ready(Ok(item.clone().with_deadline_from(self.broker_clock.time(now)))),
        }
    }

    /// Whether an item's deadline has passed. The clock is read only if it has one.
    #[inline]
    pub fn is_late(&self, item: &Delivery, now: impl FnOnce() -> Now) -> bool {
        item.deadline_time().is_some_and(|deadline| deadline <= self.broker_clock.time(now()))
    }

    /// As [`poll_event`](Self::poll_event), but it skips the items whose deadlines have passed.
    #[inline]
    pub fn poll_event_in_time(
        &mut self,
        id: SubscriptionId,
        now: impl Fn() -> Now,
    ) -> Poll<Option<Event>> {
        self.skip_late(now, |machine| machine.poll_event(id))
    }

    #[inline]
    pub(crate) fn skip_late(
        &mut self,
        now: impl Fn() -> Now,
        mut poll: impl FnMut(&mut Self) -> Poll<Option<Event>>,
    ) -> Poll<Option<Event>> {
        loop {
            match poll(self) {
                Poll::Ready(Some(Event::Item(item))) if self.is_late(&item, &now) => {}
                other => return other,
            }
        }
    }
}
