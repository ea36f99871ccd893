//! The clients of a run about apps. Each reads what has arrived whenever it is woken, and acts on the run's ticks.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::task::Poll;
use std::time::Duration;

use eddy_client::machine::{Lease, Machine, Verdict};
use eddy_client::{Delivery, Event, Filter, Item, Reach};
use eddy_protocol::frame::groups::{GroupCommand, GroupStart, Join};
use eddy_protocol::frame::{Command, Paging, Query, Reply};
use eddy_protocol::{Now, RequestId, SubscriptionId, latest};
use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;

use super::disk::OutboxDisk;
use super::record::{Call, Kind, Published, Record, Stream};
use super::{CALM, FAULTS, LAST_ITEM, LAST_QUESTIONS};

pub const DEADLINE: Duration = Duration::from_millis(400);

/// A client's number is that of its role.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Publishes positions through an outbox.
    Vehicle,
    /// Publishes jobs, secrets and orders, and makes calls.
    Office,
    /// Has the plain subscriptions and the fence, and replies to calls.
    Watcher,
    /// Follows the last values, retracts, and asks the final questions.
    Operator,
    Worker,
}

/// Whether workers fail at a job every time.
pub fn is_poison(n: usize) -> bool {
    n.is_multiple_of(40)
}

fn filter(text: &str) -> Filter {
    Filter::parse(text).expect("it is a filter")
}

fn of_kind(kind: Kind) -> Filter {
    filter(&format!("kind = '{kind:?}'"))
}

fn fence(range: &RangeInclusive<i64>) -> Filter {
    of_kind(Kind::Job).and(filter(&format!("x BETWEEN {} AND {}", range.start(), range.end())))
}

pub fn last_positions() -> Filter {
    latest::filter(&of_kind(Kind::Position), "x").expect("it is a key")
}

fn number(item: &Delivery) -> usize {
    item.get("n").and_then(|n| n.as_i64()).expect("every item has one") as usize
}

/// What a client is lent for one step.
pub struct Turn<'a> {
    pub machine: &'a mut Machine,
    pub now: Now,
    pub time: Duration,
    pub record: &'a mut Record,
    pub random: &'a mut Xoshiro256PlusPlus,
    pub disk: &'a mut OutboxDisk,
}

/// What a client has in memory, and so loses when it is killed.
#[derive(Default)]
pub struct Actor {
    subscriptions: Vec<(Stream, SubscriptionId)>,
    requests: Vec<(Stream, RequestId)>,
    /// Its items that are not safe yet.
    unsafe_items: VecDeque<usize>,
    next_fence: Option<RangeInclusive<i64>>,
    /// The machine's number and the record's index of each open call.
    calls: Vec<(u64, usize)>,
    command: Option<u64>,
    member: Option<u64>,
    working: VecDeque<(usize, Lease)>,
    /// The jobs that it has acknowledged, each with the count of its verdicts then.
    unconfirmed: VecDeque<(usize, u64)>,
}

impl Turn<'_> {
    /// The value of a call that has finished. Its error is noted.
    fn ready<T>(
        &mut self,
        poll: impl FnOnce(&mut Machine) -> Poll<eddy_client::Result<T>>,
    ) -> Option<T> {
        let Poll::Ready(outcome) = poll(self.machine) else { return None };
        outcome.map_err(|error| self.record.errors.push(error.to_string())).ok()
    }

    fn note(&mut self, stream: Stream, item: &Delivery) {
        self.record.arrivals.entry(stream).or_default().push((number(item), self.time));
    }
}

impl Actor {
    /// Takes in all that has arrived.
    pub fn read(&mut self, turn: &mut Turn<'_>) {
        let now = turn.now;
        while turn.machine.poll_wake().is_some() {}
        for &(stream, id) in &self.subscriptions {
            while let Poll::Ready(Some(event)) = turn.machine.poll_event_in_time(id, || now) {
                match event {
                    Event::Gap(gap) => turn.record.gaps.push((stream, gap.to_string())),
                    Event::Item(item) => {
                        turn.note(stream, &item);
                        let reply = item.as_reply(Item::new().with("n", number(&item) as i64));
                        reply.into_iter().for_each(|reply| {
                            _ = turn.ready(|machine| machine.publish(&reply, now.wall))
                        });
                    }
                }
            }
            if stream == Stream::Fence
                && self.next_fence.is_some()
                && turn.ready(|machine| machine.poll_filter_set(id)).is_some()
            {
                turn.record.fences.extend(self.next_fence.take().map(|range| (range, turn.time)));
            }
        }
        for &(stream, id) in &self.requests {
            while let Poll::Ready(response) = turn.machine.poll_response(id) {
                match response {
                    Ok(item) => turn.note(stream, &item),
                    Err(ending) => {
                        turn.record.complete.extend(ending.incomplete.is_none().then_some(stream));
                        break;
                    }
                }
            }
        }
        self.calls.retain(|&(call, index)| {
            let outcome = turn.machine.poll_call(call).map_ok(|reply| number(&reply) as i64);
            outcome.map(|outcome| turn.record.calls[index].outcome = Some(outcome)).is_pending()
        });
        self.read_jobs(turn);
        self.read_command(turn);
        while let Some(&n) = self.unsafe_items.front() {
            let (item, machine) = (&mut turn.record.items[n], &mut *turn.machine);
            let is_safe = if item.kind == Kind::Position {
                machine.poll_saved(item.id.sequence)
            } else {
                machine.poll_flush(item.id.sequence)
            };
            if !matches!(is_safe, Poll::Ready(Ok(()))) {
                break;
            }
            (item.safe_at, item.exists) = (Some(turn.time), true);
            self.unsafe_items.pop_front();
        }
    }

    fn read_jobs(&mut self, turn: &mut Turn<'_>) {
        let (Some(member), now) = (self.member, turn.now) else { return };
        while let Poll::Ready(Some(job)) = turn.machine.poll_job(member, || now) {
            match job {
                Ok((item, lease)) => {
                    turn.note(Stream::Jobs, &item);
                    self.working.push_back((number(&item), lease));
                }
                Err(gap) => turn.record.gaps.push((Stream::Jobs, gap.to_string())),
            }
        }
        // A verdict that a restarted home cannot use is dropped, which is no confirmation.
        if !turn.machine.is_joined(member) {
            self.unconfirmed.clear();
        }
        while let Some((n, _)) = self.unconfirmed.pop_front_if(|(_, verdicts)| {
            matches!(turn.machine.poll_confirmed(*verdicts), Poll::Ready(Ok(())))
        }) {
            turn.record.confirmed.entry(n).or_insert(turn.time);
        }
    }

    /// A command that fails with its connection is made again.
    fn read_command(&mut self, turn: &mut Turn<'_>) {
        let Some(Poll::Ready(reply)) = self.command.map(|command| turn.machine.poll_reply(command))
        else {
            return;
        };
        self.command = None;
        match reply {
            Ok(Reply::Failed(items, _)) => {
                let numbers =
                    items.iter().filter_map(|(item, _)| item.attributes.get("n")?.as_i64());
                turn.record.failed = Some(numbers.map(|n| n as usize).collect());
            }
            Ok(_) => turn.record.retraction_answered = Some(turn.time),
            Err(_) => {}
        }
    }

    pub fn act(&mut self, role: Role, turn: &mut Turn<'_>) {
        let is_publishing = (FAULTS.start..LAST_ITEM).contains(&turn.time);
        match role {
            Role::Vehicle => self.drive(is_publishing, turn),
            Role::Office if is_publishing => self.run_office(turn),
            Role::Office => {}
            Role::Watcher => self.watch(turn),
            Role::Operator => self.operate(turn),
            Role::Worker => self.work(turn),
        }
    }

    fn publish(&mut self, kind: Kind, turn: &mut Turn<'_>) {
        let (n, x, now) = (turn.record.items.len(), turn.random.random_range(0..10), turn.now);
        let item = Item::new().with("kind", format!("{kind:?}")).with("n", n as i64).with("x", x);
        let item = if kind == Kind::Order {
            turn.ready(|machine| machine.start_deadline(&item.deadline(DEADLINE), now))
        } else {
            Some(item)
        };
        if let Some(id) =
            item.and_then(|item| turn.ready(|machine| machine.publish(&item, now.wall)))
        {
            turn.record.items.push(Published {
                kind,
                id,
                x,
                at: turn.time,
                safe_at: None,
                exists: false,
            });
            self.unsafe_items.push_back(n);
        }
    }

    fn drive(&mut self, is_publishing: bool, turn: &mut Turn<'_>) {
        if let Some((_, read)) = turn.disk.finish() {
            turn.machine.handle_outbox_done(Ok((read, 0)));
        }
        for _ in 0..turn.random.random_range(0..3) * usize::from(is_publishing) {
            self.publish(Kind::Position, turn);
        }
        if let Poll::Ready(task) = turn.machine.poll_outbox_task() {
            turn.disk.running = task;
        }
    }

    fn run_office(&mut self, turn: &mut Turn<'_>) {
        for (kind, chance) in [(Kind::Job, 0.7), (Kind::Secret, 0.2), (Kind::Order, 0.2)] {
            if turn.random.random_bool(chance) {
                self.publish(kind, turn);
            }
        }
        let (index, has_subscriber, now) =
            (turn.record.calls.len(), turn.random.random(), turn.now);
        let item = Item::new()
            .with("kind", if has_subscriber { "Call" } else { "Unheard" })
            .with("n", index as i64);
        if turn.random.random_bool(0.1)
            && let Some(call) =
                turn.ready(|machine| machine.call(&item, now.moment + DEADLINE * 2, now))
        {
            turn.record.calls.push(Call { at: turn.time, has_subscriber, outcome: None });
            self.calls.push((call, index));
        }
    }

    fn watch(&mut self, turn: &mut Turn<'_>) {
        let now = turn.now;
        if self.subscriptions.is_empty() && turn.time >= FAULTS.start / 2 {
            let plain = [
                (Stream::Positions, of_kind(Kind::Position)),
                (Stream::Orders, of_kind(Kind::Order)),
                (Stream::Wills, filter("kind = 'Will'")),
                (Stream::Calls, filter("kind = 'Call'")),
            ];
            for (stream, filter) in [(Stream::Fence, fence(&(0..=5)))].into_iter().chain(plain) {
                self.subscriptions.extend(
                    turn.ready(|machine| machine.subscribe(&filter, None, None, now))
                        .map(|id| (stream, id)),
                );
            }
            turn.record.fences = vec![(0..=5, turn.time)];
        } else if (FAULTS.start..CALM).contains(&turn.time)
            && self.next_fence.is_none()
            && turn.random.random_bool(0.1)
        {
            let (lowest, id) = (turn.random.random_range(0..5), self.subscriptions[0].1);
            self.next_fence = turn
                .ready(|machine| machine.set_filter(id, &fence(&(lowest..=lowest + 5))))
                .map(|()| lowest..=lowest + 5);
        }
    }

    fn operate(&mut self, turn: &mut Turn<'_>) {
        let (now, time) = (turn.now, turn.time);
        let mut is_time =
            || time >= FAULTS.end || time >= FAULTS.start && turn.random.random_bool(0.01);
        let (joins, retracts) = (is_time(), is_time());
        if self.subscriptions.is_empty() && joins {
            let id = turn.ready(|machine| {
                machine.subscribe_latest(&of_kind(Kind::Position), "x", Query::default(), now)
            });
            self.subscriptions.extend(id.map(|id| (Stream::State, id)));
        }
        if self.command.is_none() && turn.record.retraction_answered.is_none() && retracts {
            self.command = turn.ready(|machine| {
                machine.command("retract", &Command::Retract(of_kind(Kind::Secret).text().into()))
            });
            turn.record.retraction_tried = time;
        }
        if self.requests.is_empty() && time >= LAST_QUESTIONS {
            for (stream, filter) in [
                (Stream::FinalState, last_positions()),
                (Stream::FinalSecrets, of_kind(Kind::Secret)),
            ] {
                let query = Query { reach: Some(Reach::All), ..Query::default() };
                self.requests.extend(
                    turn.ready(|machine| {
                        machine.request(&filter, query, Paging::default(), None, None)
                    })
                    .map(|id| (stream, id)),
                );
            }
            self.command = turn.ready(|machine| {
                machine.command("groups", &Command::Group("work".into(), GroupCommand::Failed(0)))
            });
        }
    }

    fn work(&mut self, turn: &mut Turn<'_>) {
        let Some(member) = self.member else {
            let (name, start, lease) =
                ("work".into(), GroupStart::default(), Duration::from_secs(1));
            let join = Join {
                join: 1,
                name,
                filter: String::new(),
                start,
                attempts: Some(12),
                lease,
                in_flight: 8,
                may_add_store: false,
            };
            self.member = turn.ready(|machine| machine.join_group(&of_kind(Kind::Job), join));
            return;
        };
        for (n, lease) in
            self.working.drain(..self.working.len().min(turn.random.random_range(0..8)))
        {
            let fails = is_poison(n) || lease.attempt == 1 && turn.random.random_bool(0.1);
            let is_taken = turn.machine.finish_job(
                member,
                lease,
                if fails { Verdict::Retry(Some(Duration::ZERO)) } else { Verdict::Done },
            );
            self.unconfirmed.extend((!fails && is_taken).then_some((n, turn.machine.verdicts())));
            turn.record.done.extend((!fails).then_some(n));
        }
    }
}
