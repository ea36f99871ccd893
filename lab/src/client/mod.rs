//! The client driver of seeded runs and of replays, simulated or live. It makes [`Call`]s in order
//! on the SDK's state machine, reads every stream, and writes what it did and saw into a [`Record`].
//! It does no I/O: its owner moves the machine's frames, and passes in the time and the randomness.

mod call;
mod calling;
mod files;
mod reading;
mod record;

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use eddy_client::Token;
use eddy_client::machine::{Machine, Options, State};
use eddy_protocol::{Moment, RequestId, Secret, SubscriptionId};
use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;

pub(crate) use self::call::{Call, Publication, RequestOptions};
use self::files::OpenTransfer;
pub(crate) use self::files::{Content, FileCall};
use self::reading::Throttle;
pub(crate) use self::record::{
    Arrival, Failure, FileOutcome, FileTransfer, GapEvent, Published, Record, Requested, Subscribed,
};
use crate::clock::Clock;

/// How often a client that cannot make its first connection tries again.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The brokers' names, by their numbers. A client dials a broker by its name.
pub(crate) type BrokerNames = Rc<indexmap::IndexSet<String>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    /// It has yet to attach, or has left.
    Absent,
    /// It has a connection, or is trying to make one.
    Online,
    Detached,
    Dropped,
}

pub(crate) struct Client {
    pub machine: Machine,
    pub clock: Clock,
    number: usize,
    names: BrokerNames,
    options: Options,
    /// Whether each new machine gets a new monotonic clock, as if on another computer.
    changes_clock: bool,
    presence: Presence,
    calls: VecDeque<Call>,
    /// False only if none of `calls` works without a broker. It saves searching a long queue.
    may_have_offline_call: bool,
    /// The session that a new machine resumes, after a detach.
    token: Option<Token>,
    retry_at: Option<Duration>,
    /// When it was told to attach to the broker that it is now trying to reach.
    hand_over_began: Option<Duration>,
    /// The open connection's index in the record, and the machine's count of connections when
    /// it opened.
    connection: Option<(usize, u64)>,
    /// Each with its index in the record, in the order in which they are read.
    subscriptions: VecDeque<(SubscriptionId, usize)>,
    requests: BTreeMap<RequestId, usize>,
    transfers: Vec<OpenTransfer>,
    /// Indices of items in the record.
    unacknowledged: VecDeque<usize>,
    /// How many calls to subscribe have not returned.
    unconfirmed: usize,
    throttle: Option<Throttle>,
    /// Whether a throttle may have left events unread, for which the machine gives no second wake.
    may_have_unread: bool,
}

/// What a client is lent for one step.
pub(crate) struct Context<'a> {
    pub time: Duration,
    pub record: &'a mut Record,
    pub random: &'a mut Xoshiro256PlusPlus,
}

impl Client {
    /// A client with the default options, which waits for [`Call::Attach`].
    pub fn new(number: usize, names: BrokerNames, clock: Clock) -> Self {
        Self {
            machine: Machine::new(Secret(Default::default()), Options::default(), clock.0.moment),
            clock,
            number,
            names,
            options: Options::default(),
            changes_clock: false,
            presence: Presence::Absent,
            calls: VecDeque::new(),
            may_have_offline_call: false,
            token: None,
            retry_at: None,
            hand_over_began: None,
            connection: None,
            subscriptions: VecDeque::new(),
            requests: BTreeMap::new(),
            transfers: Vec::new(),
            unacknowledged: VecDeque::new(),
            unconfirmed: 0,
            throttle: None,
            may_have_unread: false,
        }
    }

    /// A client that dials the brokers of `options` from time zero, and has a new monotonic clock each
    /// time that it starts or resumes.
    pub fn dialling(
        number: usize,
        names: BrokerNames,
        options: Options,
        clock: Clock,
        random: &mut Xoshiro256PlusPlus,
    ) -> Self {
        let absent = Self::new(number, names, clock);
        let mut client = Self { options, changes_clock: true, ..absent };
        client.start_machine(Duration::ZERO, random);
        client
    }

    pub fn queue(&mut self, call: Call) {
        self.may_have_offline_call |=
            matches!(call, Call::Attach(_) | Call::Resume(_) | Call::Leave);
        self.calls.push_back(call);
    }

    /// Whether it may dial.
    pub fn is_online(&self) -> bool {
        self.presence == Presence::Online
    }

    /// When it next needs a step, if nothing arrives before.
    pub fn next_wake(&self, time: Duration) -> Moment {
        let machine = if self.is_online() { self.machine.poll_timeout() } else { Moment::NEVER };
        let own = self.retry_at.or(self.throttle.map(|throttle| throttle.next_refill.max(time)));
        machine.min(own.map_or(Moment::NEVER, |at| self.clock.read(at).moment))
    }

    /// Reads what has arrived and tries the next call. If it returns true, it needs another step.
    pub fn step(&mut self, mut context: Context<'_>) -> bool {
        let context = &mut context;
        self.note_connection(context);
        let started = self.machine.poll_started();
        if matches!(started, Poll::Ready(Ok(()))) {
            self.read(context);
        }
        let has_acted = match started {
            _ if !self.is_online() => self.make_offline_call(context),
            Poll::Pending => false,
            Poll::Ready(Err(_)) => self.make_offline_call(context) || self.retry(context),
            // A call that waits for a broker which has gone must not hold up an attach to another.
            Poll::Ready(Ok(())) => {
                self.make_next_call(context)
                    || matches!(self.machine.state(), State::Waiting(_))
                        && self.make_offline_call(context)
            }
        };
        let own = &mut context.record.clients[self.number];
        own.has_calls_left = self.calls.len() + self.unacknowledged.len() > 0;
        let waits =
            own.has_calls_left || self.unconfirmed + self.requests.len() + self.transfers.len() > 0;
        own.is_busy = self.is_online() && (waits || self.connection.is_none());
        has_acted
    }

    fn make_next_call(&mut self, context: &mut Context<'_>) -> bool {
        let Some(call) = self.calls.pop_front() else { return false };
        let is_made = self.make(&call, context).is_ready();
        if !is_made {
            self.calls.push_front(call);
        }
        is_made
    }

    /// Makes the first call that works without a broker, ahead of those that are waiting for one.
    fn make_offline_call(&mut self, context: &mut Context<'_>) -> bool {
        let is_offline = |call: &Call| match call {
            Call::Resume(_) => self.presence == Presence::Detached,
            _ => matches!(call, Call::Attach(_) | Call::Leave),
        };
        if !self.may_have_offline_call {
            return false;
        }
        let Some(index) = self.calls.iter().position(is_offline) else {
            self.may_have_offline_call = self.calls.iter().any(|c| matches!(c, Call::Resume(_)));
            return false;
        };
        let mut earlier: Vec<_> = self.calls.drain(..=index).collect();
        let call = earlier.pop().expect("the range is not empty");
        match call {
            Call::Leave => {
                self.abandon_session(context);
                return true;
            }
            // The client is away already, so it has no need to go away first.
            Call::Attach(_) => earlier.retain(|call| !matches!(call, Call::Detach | Call::Drop)),
            _ => {}
        }
        let is_made = self.make(&call, context).is_ready();
        earlier.extend((!is_made).then_some(call));
        earlier.into_iter().rev().for_each(|call| self.calls.push_front(call));
        is_made
    }

    fn retry(&mut self, context: &mut Context<'_>) -> bool {
        let is_due = context.time >= *self.retry_at.get_or_insert(context.time + RETRY_PAUSE);
        if is_due {
            self.start_machine(context.time, context.random);
        }
        is_due
    }

    /// Goes online with a new machine, which resumes the saved session if there is one.
    fn start_machine(&mut self, time: Duration, random: &mut Xoshiro256PlusPlus) {
        if self.changes_clock {
            self.clock = self.clock.restarted(random);
        }
        let (options, now) = (self.options.clone(), self.clock.read(time));
        (self.presence, self.retry_at) = (Presence::Online, None);
        self.machine = match self.token.clone() {
            Some(token) => Machine::resume(token, random.random(), options, now).0,
            None => Machine::new(Secret(random.random()), options, now.moment),
        };
    }
}
