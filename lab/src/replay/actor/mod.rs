//! A script's client, on the SDK's state machine and without I/O. It makes its calls in order, and
//! those that need a broker wait while it has none.

mod calls;
mod reading;

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use eddy_client::Token;
use eddy_client::machine::{Machine, Options, State};
use eddy_protocol::{Moment, RequestId, Secret, SubscriptionId};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::record::Record;
use crate::script::Script;
use crate::step::Call;
use crate::world::{App, Clock};

/// How often a client that cannot make its first connection tries again.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The brokers' names, which are also their addresses.
pub(super) type Names = Rc<indexmap::IndexSet<String>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    /// It has yet to attach, or has left.
    Absent,
    Present,
    Detached,
    Dropped,
}

pub(super) struct Actor {
    number: usize,
    names: Names,
    clock: Clock,
    random: Xoshiro256PlusPlus,
    machine: Machine,
    presence: Presence,
    calls: VecDeque<Call>,
    /// Whether one of those may be to attach or leave. This spares searching a long queue.
    may_go: bool,
    /// Where it was last sent, and what it resumes from if that is after a detach.
    brokers: Vec<usize>,
    token: Option<Token>,
    retry_at: Option<Duration>,
    /// When it was sent to another broker that it is yet to reach.
    sent: Option<Duration>,
    /// Its stay in the record, and how many connection events the machine had had at its start.
    stay: Option<(usize, u64)>,
    /// Each with its place in the record.
    subscriptions: BTreeMap<SubscriptionId, usize>,
    requests: BTreeMap<RequestId, usize>,
    unacknowledged: VecDeque<usize>,
    unconfirmed: usize,
}

pub(super) fn names_of(script: &Script) -> Names {
    Rc::new(script.topology().nodes().iter().map(|node| node.name.clone()).collect())
}

impl Actor {
    pub fn new(number: usize, names: Names, clock: Clock, seed: u64) -> Self {
        Self {
            number,
            names,
            clock,
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            machine: Machine::new(Secret(Default::default()), Options::default(), clock.0.moment),
            presence: Presence::Absent,
            calls: VecDeque::new(),
            may_go: false,
            brokers: Vec::new(),
            token: None,
            retry_at: None,
            sent: None,
            stay: None,
            subscriptions: BTreeMap::new(),
            requests: BTreeMap::new(),
            unacknowledged: VecDeque::new(),
            unconfirmed: 0,
        }
    }

    pub fn queue(&mut self, call: Call) {
        self.may_go |= is_going(&call);
        self.calls.push_back(call);
    }

    /// Reads what has come and tries the next call. Returns whether that was made.
    pub fn step(&mut self, time: Duration, record: &mut Record) -> bool {
        self.note_stay(time, record);
        let is_made = match self.machine.poll_started() {
            _ if self.presence != Presence::Present => self.skip_to_next_broker(time, record),
            Poll::Pending => false,
            Poll::Ready(Err(_)) => self.skip_to_next_broker(time, record) || self.retry(time),
            Poll::Ready(Ok(())) => {
                self.read(time, record);
                // A script does not leave a client waiting at a broker that has gone.
                self.make_next_call(time, record)
                    || matches!(self.machine.state(), State::Waiting(_))
                        && self.skip_to_next_broker(time, record)
            }
        };
        let own = &mut record.clients[self.number];
        own.has_calls_left = self.calls.len() + self.unacknowledged.len() > 0;
        let waits = own.has_calls_left || self.unconfirmed + self.requests.len() > 0;
        own.is_busy = self.is_online() && (waits || self.stay.is_none());
        is_made
    }

    fn make_next_call(&mut self, time: Duration, record: &mut Record) -> bool {
        let Some(call) = self.calls.pop_front() else { return false };
        let is_made = self.make(&call, time, record).is_ready();
        if !is_made {
            self.calls.push_front(call);
        }
        is_made
    }

    /// Without a broker, a client can only attach or leave. It has no need to depart first.
    fn skip_to_next_broker(&mut self, time: Duration, record: &mut Record) -> bool {
        let place = self.may_go.then(|| self.calls.iter().position(is_going)).flatten();
        self.may_go = place.is_some();
        let Some(place) = place else { return false };
        let mut earlier: Vec<_> = self.calls.drain(..=place).collect();
        let Some(Call::Attach(brokers)) = earlier.pop() else {
            self.abandon(time, record);
            return true;
        };
        let is_made = self.attach(&brokers, time).is_ready();
        earlier.retain(|call| !matches!(call, Call::Detach | Call::Drop));
        earlier.extend((!is_made).then_some(Call::Attach(brokers)));
        earlier.into_iter().rev().for_each(|call| self.calls.push_front(call));
        is_made
    }

    fn retry(&mut self, time: Duration) -> bool {
        let is_due = time >= *self.retry_at.get_or_insert(time + RETRY_PAUSE);
        if is_due {
            self.start_machine(time);
        }
        is_due
    }

    fn addresses(&self) -> Vec<String> {
        self.brokers.iter().map(|&broker| self.names[broker].clone()).collect()
    }

    fn start_machine(&mut self, time: Duration) {
        let options = Options { brokers: self.addresses(), ..Options::default() };
        let now = self.clock.read(time);
        self.retry_at = None;
        self.machine = match self.token.clone() {
            Some(token) => Machine::resume(token, self.random.random(), options, now).0,
            None => Machine::new(Secret(self.random.random()), options, now.moment),
        };
    }
}

fn is_going(call: &Call) -> bool {
    matches!(call, Call::Attach(_) | Call::Leave)
}

impl App for Actor {
    fn machine(&mut self) -> &mut Machine {
        &mut self.machine
    }

    fn clock(&self) -> Clock {
        self.clock
    }

    fn next_wake(&self, _: Duration) -> Moment {
        match self.retry_at {
            _ if !self.is_online() => Moment::NEVER,
            Some(time) => self.clock.read(time).moment,
            None => self.machine.poll_timeout(),
        }
    }

    fn is_online(&self) -> bool {
        self.presence == Presence::Present
    }
}
