//! An app on the client's state machine. It makes the plan's calls in order, reads its streams, and
//! logs what it sees.

use std::collections::VecDeque;
use std::task::Poll;
use std::time::Duration;

use eddy_client::machine::{Machine, Options, State};
use eddy_client::{Event, Filter, Item, Reach, Token};
use eddy_protocol::frame::Query;
use eddy_protocol::{Moment, RequestId, Secret, SubscriptionId};
use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;

use super::log::{Ended, Log, Published, Requested, Seen, Subscribed};
use super::plan::{Call, Interest, Topic};
use crate::world::{self, Clock, Node};

/// A throttled app reads in turns this far apart, and one that cannot connect tries as often.
const PAUSE: Duration = Duration::from_millis(100);

pub(super) struct App {
    number: usize,
    options: Options,
    machine: Machine,
    clock: Clock,
    pub calls: VecDeque<Call>,
    /// What a detached app, or one that is still trying to resume, would start from.
    token: Option<Token>,
    is_detached: bool,
    retry_at: Option<Duration>,
    absent_since: Option<Duration>,
    /// Each with its place in the log.
    pub subscriptions: VecDeque<(SubscriptionId, usize)>,
    requests: Vec<(RequestId, usize)>,
    /// How many events it reads in a turn, how many are left of this one, and when the next is.
    throttle: Option<(usize, usize, Duration)>,
}

impl App {
    pub fn new(number: usize, options: &Options, random: &mut Xoshiro256PlusPlus) -> Self {
        let clock = Clock::random(random);
        Self {
            number,
            options: options.clone(),
            machine: Machine::new(Secret(random.random()), options.clone(), clock.0.moment),
            clock,
            calls: VecDeque::new(),
            token: None,
            is_detached: false,
            retry_at: None,
            absent_since: None,
            subscriptions: VecDeque::new(),
            requests: Vec::new(),
            throttle: None,
        }
    }

    /// Reads at most so many events a turn, or with `None` all that come.
    pub fn throttle(&mut self, events: Option<usize>, time: Duration) {
        self.throttle = events.map(|events| (events, 0, time));
    }

    /// Reads what has come and tries the next call. Returns whether that call was made.
    pub fn step(&mut self, time: Duration, log: &mut Log, random: &mut Xoshiro256PlusPlus) -> bool {
        // It looks at every stream at every step, and so needs no waking.
        while self.machine.poll_wake().is_some() {}
        match self.machine.poll_started() {
            Poll::Ready(Ok(())) => {}
            Poll::Pending => return false,
            Poll::Ready(Err(_)) => {
                if time >= *self.retry_at.get_or_insert(time + PAUSE) {
                    self.retry_at = None;
                    self.start_again(time, random);
                }
                return false;
            }
        }
        self.note_absence(time, log);
        self.read_subscriptions(time, log);
        self.read_requests(time, log);
        // While it is detached, only the call to resume can be made.
        let is_next = |call: &Call| !self.is_detached || matches!(call, Call::Resume(_));
        let Some(mut call) = self.calls.iter().position(is_next).and_then(|n| self.calls.remove(n))
        else {
            return false;
        };
        let is_made = self.call(&mut call, time, log, random).is_ready();
        if !is_made {
            self.calls.push_front(call);
        }
        is_made
    }

    fn start_again(&mut self, time: Duration, random: &mut Xoshiro256PlusPlus) {
        self.clock = Clock::random(random);
        let (options, now) = (self.options.clone(), self.clock.read(time));
        self.machine = match self.token.clone() {
            Some(token) => Machine::resume(token, random.random(), options, now).0,
            None => Machine::new(Secret(random.random()), options, now.moment),
        };
    }

    fn call(
        &mut self,
        call: &mut Call,
        time: Duration,
        log: &mut Log,
        random: &mut Xoshiro256PlusPlus,
    ) -> Poll<()> {
        let now = self.clock.read(time);
        match *call {
            Call::Subscribe { interest, with_history } => {
                self.subscribe(interest, with_history, time, log)
            }
            Call::Unsubscribe => {
                if let Some((id, entry)) = self.subscriptions.pop_front() {
                    self.machine.unsubscribe(id);
                    log.subscriptions[entry].was_dropped = true;
                }
            }
            Call::Publish(ref mut topics) => {
                while let Some(&topic) = topics.last() {
                    std::task::ready!(self.publish(topic, time, log));
                    topics.pop();
                }
            }
            Call::Request(interest, reach) => self.request(interest, reach, false, time, log),
            Call::First(interest) => self.request(interest, Reach::Subscribed, true, time, log),
            Call::Move(broker) => {
                let address = Node::Broker(broker).to_string();
                return self.machine.move_to(address, now.moment).map(drop);
            }
            Call::Detach => {
                let is_waiting =
                    |&(_, entry): &(_, usize)| log.subscriptions[entry].returned.is_none();
                let is_flushed = self.machine.poll_flush(self.machine.published()).is_ready();
                if self.subscriptions.iter().any(is_waiting) || !is_flushed {
                    return Poll::Pending;
                }
                self.machine.detach();
                (self.token, self.is_detached) = (Some(self.machine.token(now)), true);
            }
            Call::Resume(broker) if self.is_detached => {
                self.options.brokers.insert(0, Node::Broker(broker).to_string());
                self.is_detached = false;
                self.start_again(time, random);
            }
            Call::Resume(_) => {}
            Call::Leave => self.machine.leave(),
        }
        Poll::Ready(())
    }

    fn subscribe(&mut self, interest: Interest, with_history: bool, time: Duration, log: &mut Log) {
        let (history, now) = (with_history.then(Query::default), self.clock.read(time).moment);
        let id = made(self.machine.subscribe(&filter(interest), history, now));
        self.subscriptions.push_back((id, log.subscriptions.len()));
        log.subscriptions.push(Subscribed {
            client: self.number,
            interest,
            with_history,
            called: time,
            returned: None,
            was_dropped: false,
            calm_at: None,
            longest_absence: Duration::ZERO,
            events: Vec::new(),
        });
    }

    fn request(
        &mut self,
        interest: Interest,
        reach: Reach,
        is_first: bool,
        began: Duration,
        log: &mut Log,
    ) {
        let query = Query {
            reach: Some(reach),
            first: is_first,
            limit: is_first.then_some(1),
            ..Query::default()
        };
        self.requests
            .push((made(self.machine.request(&filter(interest), query, None)), log.requests.len()));
        log.requests.push(Requested {
            interest,
            reach,
            is_first,
            began,
            items: Vec::new(),
            ended: None,
        });
    }

    fn publish(&mut self, topic: Topic, time: Duration, log: &mut Log) -> Poll<()> {
        // The tap notes refusals, so the app need only clear the way for the next item.
        let _ = self.machine.poll_flush(0);
        let item = Item::new().with("level", topic.level).with("colour", topic.colour);
        let id = std::task::ready!(self.machine.publish(&item, self.clock.read(time).wall));
        let (handed_to, delivered_by, crossings) = Default::default();
        let published = Published {
            topic,
            at: time,
            handed_to,
            acknowledged: None,
            was_refused: false,
            delivered_by,
            crossings,
        };
        log.items.insert(id.expect("the client is open"), published);
        Poll::Ready(())
    }

    fn note_absence(&mut self, time: Duration, log: &mut Log) {
        if !matches!(self.machine.state(), State::Open) {
            self.absent_since.get_or_insert(time);
        } else if let Some(since) = self.absent_since.take() {
            log.resumes += 1;
            for &(_, entry) in &self.subscriptions {
                let longest = &mut log.subscriptions[entry].longest_absence;
                *longest = (time - since).max(*longest);
            }
        }
    }

    fn read_subscriptions(&mut self, time: Duration, log: &mut Log) {
        let mut unlimited = usize::MAX;
        let left = self.throttle.as_mut().map_or(&mut unlimited, |(events, left, next_turn)| {
            if time >= *next_turn {
                (*left, *next_turn) = (*events, time + PAUSE);
                // Each subscription in turn is read first, so that none is left unread.
                self.subscriptions.rotate_left(self.subscriptions.len().min(1));
            }
            left
        });
        for &(id, entry) in &self.subscriptions {
            let entry = &mut log.subscriptions[entry];
            if entry.returned.is_none() && self.machine.poll_subscribed(id).is_ready() {
                entry.returned = Some(time);
            }
            while entry.returned.is_some()
                && *left > 0
                && let Poll::Ready(Some(event)) = self.machine.poll_event(id)
            {
                *left -= 1;
                entry.events.push(match event {
                    Event::Item(item) => Seen::Item(item.id(), item.source()),
                    Event::Gap(gap) => Seen::Gap(gap, time),
                });
            }
        }
    }

    fn read_requests(&mut self, time: Duration, log: &mut Log) {
        self.requests.retain(|&(id, entry)| {
            let entry = &mut log.requests[entry];
            while let Poll::Ready(next) = self.machine.poll_response(id) {
                match next {
                    Ok(item) => entry.items.push(item.id()),
                    Err(ending) => {
                        let (is_complete, brokers) =
                            (ending.incomplete.is_none(), ending.brokers as usize);
                        entry.ended = Some(Ended { at: time, is_complete, brokers });
                        self.machine.cancel(id);
                        return false;
                    }
                }
            }
            true
        });
    }
}

impl world::App for App {
    fn machine(&mut self) -> &mut Machine {
        &mut self.machine
    }

    fn clock(&self) -> Clock {
        self.clock
    }

    fn next_wake(&self, time: Duration) -> Moment {
        let own = self.retry_at.or(self.throttle.map(|(.., next_turn)| next_turn.max(time)));
        self.machine.poll_timeout().min(own.map_or(Moment::NEVER, |at| self.clock.read(at).moment))
    }
}

fn filter(interest: Interest) -> Filter {
    Filter::parse(&interest.to_string()).expect("an interest is a filter")
}

/// The result of a call that neither waits nor fails on a client that has started.
fn made<T>(call: Poll<eddy_client::Result<T>>) -> T {
    match call {
        Poll::Ready(Ok(result)) => result,
        Poll::Ready(Err(error)) => panic!("a call failed: {error}"),
        Poll::Pending => panic!("a call had to wait"),
    }
}
