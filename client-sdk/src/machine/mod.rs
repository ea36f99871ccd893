//! The client without I/O or clocks. The tokio handle drives it, and so can a simulator.
//!
//! A driver opens a connection, tells the [`Machine`] what happens on it (`handle_*`), and sends
//! what [`poll_transmit`](Machine::poll_transmit) gives. Calls that cannot finish yet return
//! `Pending`, and [`poll_wake`](Machine::poll_wake) says when to try them again.
//!
//! This module is for Eddy's own tools, and may change in any release.

mod calls;
mod history;
mod outbox;
mod parcel;
mod publisher;
mod requests;
mod subscriptions;

use std::collections::BTreeMap;
use std::time::Duration;

use eddy_protocol::frame::{Close, CloseCode, Hello, Request, Role, ToClient, Welcome};
use eddy_protocol::{Frame, Heartbeat, Moment, RequestId, Secret, SubscriptionId};

use self::outbox::Outbox;
use self::publisher::Publisher;
use self::requests::Requests;
use self::subscriptions::Subscriptions;

/// A client's bounds. [`Builder`](crate::Builder) describes each.
#[derive(Clone, Debug)]
pub struct Options {
    /// How long a connection and its handshake may take.
    pub connect_timeout: Duration,
    /// How long the broker may be silent.
    pub timeout: Duration,
    /// Live items that may wait for the app.
    pub receive_bytes: usize,
    /// Published items that may wait for the broker's acknowledgement.
    pub publish_bytes: usize,
    /// Items that may be held to sort one history.
    pub history_bytes: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            connect_timeout: Duration::from_secs(5),
            timeout: Duration::from_secs(30),
            receive_bytes: 4 << 20,
            publish_bytes: 4 << 20,
            history_bytes: 256 << 20,
        }
    }
}

/// Who should look at the machine again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Wake {
    /// The driver: there are frames to send, or the next time-out has moved.
    Driver,
    /// Those who wait for room to publish, or for acknowledgements.
    Publishers,
    /// The reader of a subscription.
    Subscription(SubscriptionId),
    /// The reader of a request.
    Request(RequestId),
    /// Those who wait for a status.
    Status,
    /// Everybody: the state of the connection has changed.
    All,
}

/// Where the connection stands.
#[derive(Clone, Debug)]
pub enum State {
    /// The hello is not answered yet.
    Greeting,
    /// The broker has answered, with these terms.
    Open(Welcome),
    /// It is over, for this reason.
    Closed(Close),
}

/// One client.
pub struct Machine {
    options: Options,
    state: State,
    heartbeat: Heartbeat,
    /// Whether to say goodbye as soon as all that was published is acknowledged.
    leaving: bool,
    outbox: Outbox,
    publisher: Publisher,
    subscriptions: Subscriptions,
    requests: Requests,
    /// The statuses that are still wanted, by their place in the order of asking.
    statuses: BTreeMap<u64, Option<String>>,
    statuses_asked: u64,
    statuses_answered: u64,
}

impl Machine {
    /// A client whose connection has just opened.
    pub fn new(secret: Secret, options: Options, now: Moment) -> Self {
        let mut outbox = Outbox::new(options.receive_bytes);
        outbox.send(Hello::new(Role::Client { secret }, options.timeout, options.receive_bytes));
        Self {
            state: State::Greeting,
            heartbeat: Heartbeat::opening(now, options.connect_timeout),
            leaving: false,
            outbox,
            publisher: Publisher::new(secret.session().publisher(), options.publish_bytes),
            subscriptions: Subscriptions::default(),
            requests: Requests::default(),
            statuses: BTreeMap::new(),
            statuses_asked: 0,
            statuses_answered: 0,
            options,
        }
    }

    /// Where the connection stands. Once it is closed, the driver sends what is left and hangs up.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// Bytes have arrived, if not yet a whole frame.
    pub fn handle_activity(&mut self, now: Moment) {
        if let State::Open(_) = self.state {
            self.heartbeat.heard(now);
        }
    }

    /// A frame has arrived.
    pub fn handle_frame(&mut self, now: Moment, frame: Frame) {
        self.handle_activity(now);
        match (&self.state, frame) {
            (State::Closed(_), _) | (_, Frame::Ping | Frame::Unknown) => {}
            (_, Frame::Close(reason)) => self.handle_closed(reason),
            (State::Greeting, Frame::ToClient(ToClient::Welcome(welcome))) => {
                self.heartbeat = Heartbeat::new(now, self.options.timeout, welcome.patience);
                self.publisher.open(welcome.window);
                self.state = State::Open(welcome);
                self.outbox.wake(Wake::All);
            }
            (State::Open(_), Frame::Credit(bytes)) => {
                self.publisher.receive_credit(bytes);
                self.outbox.wake(Wake::Driver);
            }
            (State::Open(_), Frame::ToClient(frame)) => self.handle_from_broker(frame),
            (State::Open(_), Frame::Request(frame)) => self.handle_response(frame),
            _ => self.hang_up(Close::new(CloseCode::Protocol, "the broker sent a stray frame")),
        }
    }

    fn handle_from_broker(&mut self, frame: ToClient) {
        match frame {
            ToClient::Deliver(deliveries) => {
                for overgrown in self.subscriptions.deliver(deliveries, &mut self.outbox) {
                    self.abandon_history(overgrown);
                }
            }
            ToClient::Accepted(sequence) => {
                self.publisher.acknowledge(sequence);
                self.outbox.wake(Wake::Publishers);
                self.leave_if_done();
            }
            ToClient::Refused { reason, .. } => self.publisher.refuse(reason),
            ToClient::Subscribed(id) => self.confirm_subscription(id),
            ToClient::Rejected { id, reason } => {
                self.subscriptions.reject(id, reason, &mut self.outbox);
            }
            ToClient::Status(json) => {
                self.statuses_answered += 1;
                self.statuses.entry(self.statuses_answered).and_modify(|slot| *slot = Some(json));
                self.outbox.wake(Wake::Status);
            }
            ToClient::Welcome(_) | ToClient::Unknown => {}
        }
    }

    fn handle_response(&mut self, frame: Request) {
        let id = match frame {
            Request::Respond(id, responses) => {
                self.requests.receive(id, responses, &mut self.outbox);
                id
            }
            Request::End(id, ending) => {
                self.requests.end(id, ending, &mut self.outbox);
                id
            }
            _ => return,
        };
        self.collect_history(id);
    }

    /// The connection has failed, or the broker has ended it.
    pub fn handle_closed(&mut self, reason: Close) {
        if matches!(self.state, State::Closed(_)) {
            return;
        }
        for id in self.requests.end_all(&mut self.outbox) {
            self.collect_history(id);
        }
        self.subscriptions.end_all(&reason);
        self.outbox.clear();
        self.state = State::Closed(reason);
        self.outbox.wake(Wake::All);
    }

    /// The time given by [`poll_timeout`](Self::poll_timeout) has come.
    pub fn handle_timeout(&mut self, now: Moment) {
        if matches!(self.state, State::Closed(_)) {
            return;
        }
        if self.heartbeat.is_silent(now) {
            let message = format!("the broker said nothing for {:?}", self.heartbeat.patience());
            return self.hang_up(Close::new(CloseCode::Silent, message));
        }
        if self.heartbeat.take_ping(now) {
            self.outbox.send(Frame::Ping);
        }
        while let Some(id) = self.requests.time_out_one(now, &mut self.outbox) {
            self.collect_history(id);
        }
    }

    /// When to call [`handle_timeout`](Self::handle_timeout).
    pub fn poll_timeout(&self) -> Moment {
        self.heartbeat.deadline().min(self.requests.next_deadline())
    }

    /// The next frame to send. Control frames go before items.
    pub fn poll_transmit(&mut self, now: Moment) -> Option<Frame> {
        let frame = match self.outbox.pop() {
            None if matches!(self.state, State::Open(_)) => self.publisher.poll_transmit()?,
            control => control?,
        };
        self.heartbeat.spoke(now);
        Some(frame)
    }

    /// The next party to wake. Call it until it gives `None` after anything else.
    #[inline]
    pub fn poll_wake(&mut self) -> Option<Wake> {
        self.outbox.pop_wake()
    }

    /// Says goodbye, once all that was published is acknowledged.
    pub fn leave(&mut self) {
        self.leaving = true;
        self.leave_if_done();
    }

    fn leave_if_done(&mut self) {
        if self.leaving && self.publisher.is_settled() {
            self.hang_up(goodbye());
        }
    }

    fn hang_up(&mut self, reason: Close) {
        if !matches!(self.state, State::Closed(_)) {
            self.handle_closed(reason.clone());
            self.outbox.send(reason);
        }
    }
}

fn goodbye() -> Close {
    Close::new(CloseCode::Goodbye, "the client was closed")
}
