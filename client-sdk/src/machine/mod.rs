//! The client without I/O or clocks. The tokio handle drives it, and so does the simulator.
//!
//! A driver opens the connections that [`poll_dial`](Machine::poll_dial) asks for, tells the
//! [`Machine`] what happens on them (`handle_*`), and sends what
//! [`poll_transmit`](Machine::poll_transmit) gives. Calls that cannot finish yet return `Pending`,
//! and [`poll_wake`](Machine::poll_wake) says when to try them again.
//!
//! This module is plumbing between Eddy's own crates. It is not part of the SDK's API, and may
//! change in any release.

mod broker_clock;
mod buffered_batch;
mod calls;
mod checkpoint;
pub(crate) mod cursors;
mod dialer;
mod end_times;
mod files;
mod filter_changes;
mod history;
mod identity;
mod inbox;
mod latest_ids;
mod latest_keys;
mod link;
mod members;
mod outbox;
mod output;
mod pending_calls;
mod publisher;
mod queue;
mod relayed;
mod replies;
mod requests;
mod subscriptions;
#[cfg(test)]
mod tests;

use std::time::Duration;

use eddy_protocol::frame::{
    AnyFrame, Close, CloseCode, Deliveries, Extension, FromClient, Request, ToApp, ToClient,
    Welcome,
};
use eddy_protocol::{
    AccessToken, Cursor, Frame, Generation, Heartbeat, Moment, Path, RequestId, Secret, SessionId,
    SubscriptionId, Urgency,
};

use self::broker_clock::BrokerClock;
use self::cursors::Cursors;
use self::dialer::Dialer;
use self::end_times::EndTimes;
use self::files::FileCalls;
pub use self::files::{FileDigest, Found, UploadStep};
use self::filter_changes::FilterChanges;
use self::link::Move;
pub use self::link::State;
use self::members::Members;
pub use self::members::{Lease, Verdict};
use self::outbox::Outbox;
pub use self::outbox::{OutboxState, OutboxTask, StoredBatch};
use self::output::Output;
use self::pending_calls::PendingCalls;
use self::publisher::Publisher;
use self::replies::Replies;
pub(crate) use self::replies::{CALL, DEFAULT_DEADLINE, REPLY};
use self::requests::Requests;
use self::subscriptions::Subscriptions;
use crate::connection_event::EventLog;
use crate::dedup::Deduplicator;
use crate::{Error, Gap, Item};

/// Deliveries are acknowledged after this many bytes at the latest, so that the broker has little
/// to keep.
const ACKNOWLEDGE_BYTES: usize = 256 << 10;

/// A client's brokers and bounds. [`Builder`](crate::Builder) describes each.
#[derive(Clone, Debug)]
pub struct Options {
    /// `HOST:PORT`s, in the order in which to try them.
    pub brokers: Vec<String>,
    /// The token that authenticates the client to them.
    pub access_token: AccessToken,
    /// How long a connection and its handshake may take.
    pub connect_timeout: Duration,
    /// The idle timeout: how long the broker may be silent.
    pub timeout: Duration,
    /// How long to go on trying after the connection is lost.
    pub reconnect_for: Duration,
    /// How many bytes of live items may wait for the app.
    pub receive_bytes: usize,
    /// How many bytes of published items may wait for the broker's acknowledgement.
    pub publish_bytes: usize,
    /// How many bytes of one history are gathered before the app gets its subscription.
    pub history_bytes: usize,
    /// A lower limit on that, for brokers that can stream the rest.
    pub streamed_history_bytes: usize,
    /// What brokers' logs and lists call the client, if anything.
    pub name: String,
    /// What its broker publishes if it is lost.
    pub will: Option<Item>,
    /// Whether it is in use before it has reached a broker, and goes on trying if it reaches none at first.
    pub is_background: bool,
    /// Whether it asks brokers for the time, which deadlines go by.
    pub reads_clock: bool,
    /// Whether it and its broker measure their connection, and size frames and windows by that.
    pub measures_path: bool,
    /// Whether brokers may delay their acknowledgements, until something first waits for one.
    pub allows_delayed_acks: bool,
    /// The secret that stands for an idempotency key, under which it publishes.
    pub idempotent_as: Option<Secret>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            brokers: Vec::new(),
            access_token: AccessToken::default(),
            connect_timeout: Duration::from_secs(5),
            timeout: Duration::from_secs(30),
            reconnect_for: Duration::MAX,
            receive_bytes: 4 << 20,
            publish_bytes: 4 << 20,
            history_bytes: 256 << 20,
            streamed_history_bytes: usize::MAX,
            name: String::new(),
            will: None,
            is_background: false,
            reads_clock: false,
            measures_path: true,
            allows_delayed_acks: false,
            idempotent_as: None,
        }
    }
}

/// Which waiting tasks should poll the machine again.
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
    /// Those who wait for the answer to a status, echo, demand or store call, or for news of a file.
    Answer,
    /// Whoever waits for the reply to this call.
    Call(u64),
    /// The reader of this group member's jobs.
    Member(u64),
    /// The driver of the outbox's disk.
    Outbox,
    /// Everybody: the state of the connection has changed.
    All,
}

/// The state machine of one client.
pub struct Machine {
    options: Options,
    session: SessionId,
    secret: Secret,
    generation: Generation,
    /// The generation and the time with which the machine began.
    first_generation: Generation,
    started: Moment,
    /// The last generation that began with a subscription still unconfirmed, or a history without its
    /// start. Buffers kept for earlier generations may lack its items, so a resume must not use them.
    trusts_from: Generation,
    /// Whether brokers are to keep the session if the connection drops.
    is_kept: bool,

    state: State,
    dialer: Dialer,
    heartbeat: Heartbeat,

    /// The latest broker's welcome, which has its name and limits.
    welcome: Option<Welcome>,
    has_connected: bool,
    /// Whether every broker has been tried in vain since one last took the client's items.
    is_offline: bool,
    /// Whether the broker on this connection has been told that it may delay acknowledgements.
    has_offered_delayed_acks: bool,
    /// Whether the broker on this connection has said which brokers are out of reach.
    has_heard_reach: bool,
    /// While the session needs resuming: when its connection ended, and the session time to live of
    /// that broker.
    away: Option<(Moment, Duration)>,
    reconnect_deadline: Moment,
    last_failure: Option<Close>,
    moving: Move,
    /// Once the app has closed or detached: the `Close` to send when all that was published is
    /// acknowledged.
    leaving: Option<Close>,
    closing_frames: Vec<Frame>,
    events: EventLog,
    /// When to tell the broker what has been received and read.
    report_at: Moment,

    output: Output,
    publisher: Publisher,
    subscriptions: Subscriptions,
    end_times: EndTimes,
    cursors: Cursors,
    dedup: Deduplicator,
    requests: Requests,
    pending_calls: PendingCalls,
    files: FileCalls,
    broker_clock: BrokerClock,
    outbox: Option<Box<Outbox>>,
    filter_changes: FilterChanges,
    replies: Replies,
    members: Members,
    /// Items and the parts of files take turns.
    last_sent: Urgency,
}

impl Machine {
    /// A client with a new session, which is yet to connect.
    pub fn new(secret: Secret, options: Options, now: Moment) -> Self {
        Self::of_session(secret.session(), secret, Generation::default(), options, now)
    }

    fn of_session(
        session: SessionId,
        secret: Secret,
        generation: Generation,
        options: Options,
        now: Moment,
    ) -> Self {
        let id = session.publisher(generation);
        let mut publisher = Publisher::new(id, options.publish_bytes);
        options
            .idempotent_as
            .into_iter()
            .for_each(|secret| publisher.start_idempotent(secret.publisher()));
        Self {
            session,
            secret,
            generation,
            first_generation: generation,
            started: now,
            trusts_from: Generation::default(),
            is_kept: false,
            state: State::Waiting(now),
            dialer: Dialer::new(options.brokers.clone(), id.0),
            heartbeat: Heartbeat::opening(now, options.connect_timeout),

            welcome: None,
            has_connected: false,
            is_offline: false,
            has_offered_delayed_acks: false,
            has_heard_reach: false,
            away: None,
            reconnect_deadline: if options.is_background {
                now + options.reconnect_for
            } else {
                Moment::NEVER
            },
            last_failure: None,
            moving: Move::none(),
            leaving: None,
            closing_frames: Vec::new(),
            events: EventLog::default(),
            report_at: Moment::NEVER,
            output: Output::new(options.receive_bytes, now),
            publisher,
            subscriptions: Subscriptions::default(),
            end_times: EndTimes::default(),
            cursors: Cursors::default(),
            dedup: Deduplicator::new(Vec::new(), Default::default()),
            requests: Requests::default(),
            pending_calls: PendingCalls::default(),
            files: FileCalls::default(),
            broker_clock: BrokerClock::default(),
            outbox: None,
            filter_changes: FilterChanges::default(),
            replies: Replies::default(),
            members: Members::default(),
            last_sent: Urgency::Other,
            options,
        }
    }

    /// Bytes have arrived, if not yet a whole frame.
    pub fn handle_activity(&mut self, now: Moment) {
        if self.is_welcomed() {
            self.heartbeat.heard(now);
            self.output.heard_at = now;
        }
    }

    /// A frame has arrived.
    pub fn handle_frame(&mut self, now: Moment, frame: impl Into<AnyFrame>) {
        self.handle_activity(now);
        let frame = match frame.into() {
            AnyFrame::Extension(frame) if self.is_welcomed() => {
                return self.handle_extension(frame, now);
            }
            AnyFrame::Greeting(frame, capabilities) => {
                self.output.broker_capabilities = capabilities;
                *frame
            }
            other => other.into_base(),
        };
        match frame {
            _ if !self.wants_connection() => {}
            Frame::Ping | Frame::Unknown => {}
            Frame::Close(reason) => self.handle_closed(now, reason),
            Frame::ToClient(ToClient::Welcome(welcome)) if !self.is_welcomed() => {
                self.handle_welcome(*welcome, now);
            }
            Frame::Credit(bytes) if self.is_welcomed() => {
                self.publisher.receive_credit(bytes);
                self.output.wake(Wake::Driver);
            }
            Frame::ToClient(frame) if self.is_welcomed() => self.handle_from_broker(frame, now),
            Frame::Request(frame) if self.is_welcomed() => self.handle_response(frame),
            _ => {
                self.hang_up(Close::new(CloseCode::Protocol, "the broker sent a stray frame"), now)
            }
        }
    }

    fn handle_extension(&mut self, frame: Extension, now: Moment) {
        match frame {
            Extension::Timing(timing) => {
                self.output.path.iter_mut().for_each(|path| path.receive(&timing, now));
                self.output.wake(Wake::Driver);
            }
            Extension::OutOfReach(brokers) => self.handle_out_of_reach(brokers),
            Extension::Lacking(request, reason) => match self.subscriptions.asker_of(request) {
                Some(inbox) => inbox.history.iter_mut().for_each(|one| one.note_lack(&reason)),
                None => self.requests.note_lack(request, reason),
            },
            Extension::Paused(reason) => self.handle_paused(reason),
            Extension::ToApp(frame) => self.handle_for_app(*frame, now),
            Extension::File(number, frame) => self.files.receive(number, *frame, &mut self.output),
            Extension::HistoryStart(request, start) => {
                let is_alone = self.subscriptions.len() == 1;
                let Some(inbox) = self.subscriptions.asker_of(request) else { return };
                inbox.set_start(&start, &mut self.output);
                // Another subscription may still be owed items from before the start.
                if is_alone {
                    start.into_iter().for_each(|(origin, at)| self.cursors.skip_to(origin, at));
                }
            }
            _ => {}
        }
    }

    fn handle_for_app(&mut self, frame: ToApp, now: Moment) {
        let output = &mut self.output;
        match frame {
            ToApp::Clock(time) => self.broker_clock.receive(time, now, output),
            ToApp::Switched(id, cut) => self.handle_switched(id, &cut),
            ToApp::Nobody(number, share) => self.replies.receive_nobody(number, share, output),
            ToApp::Reply(number, reply) => {
                self.pending_calls.reply(number, reply.map_err(Error::Refused), output)
            }
            ToApp::Member(number, frame) => self.handle_to_member(number, frame, now),
        }
    }

    fn handle_from_broker(&mut self, frame: ToClient, now: Moment) {
        match frame {
            ToClient::Deliver(deliveries) => self.handle_deliveries(deliveries, now),
            ToClient::Watermarks(cursors) => {
                cursors.into_iter().for_each(|c| self.cursors.advance(c));
                self.filter_changes.retire(&self.cursors, &mut self.output);
            }
            ToClient::Origins(origins) => {
                origins.into_iter().for_each(|o| self.cursors.introduce(o))
            }
            ToClient::Gap { subscriptions, loss, cursor } => {
                for id in
                    subscriptions.into_iter().filter_map(|id| self.filter_changes.owner_of(id))
                {
                    let gap = Gap::Lost(loss.clone());
                    self.subscriptions.report_gap(id, gap, cursor, &mut self.output);
                }
                cursor.into_iter().for_each(|cursor| self.cursors.receive(cursor, 0));
                self.plan_report(now);
            }
            ToClient::Resumed => {
                self.handle_resumed();
                self.end_times.handle_resumed(now, &mut self.pending_calls);
                self.plan_report(now);
            }
            ToClient::Accepted(sequence) => {
                self.publisher.acknowledge(sequence);
                self.feed_publisher();
                self.output.wake(Wake::Publishers);
                self.leave_if_done();
            }
            ToClient::Refused { sequence, reason } => {
                self.set_refused_item_aside(sequence, &reason);
                self.publisher.refuse(sequence, reason);
            }
            ToClient::Subscribed(id) => {
                self.filter_changes.confirm(id, &mut self.output);
                self.wake_callers_for(id);
                self.subscriptions.confirm(id, &mut self.output);
                self.ask_history(id);
            }
            ToClient::Rejected { id, reason } => {
                self.wake_callers_for(id);
                match self.filter_changes.owner_of(id) {
                    Some(owner) => self.subscriptions.reject(owner, reason, &mut self.output),
                    None => self.filter_changes.reject(id, reason, &mut self.output),
                }
            }
            ToClient::Status(json) => self.pending_calls.receive_status(Ok(json), &mut self.output),
            ToClient::NoStatus(reason) => {
                self.pending_calls.receive_status(Err(Error::Refused(reason)), &mut self.output);
            }
            ToClient::Demand(number, json) => {
                self.pending_calls.answer(number, json.map_err(Error::Refused), &mut self.output);
            }
            ToClient::Echo(number) => {
                self.pending_calls.answer(number, Ok(String::new()), &mut self.output);
                self.end_times.handle_echo(number, &mut self.output);
            }
            ToClient::StoresChanged(number, refusal) => {
                let answer = refusal.map(Error::Refused).map_or(Ok(String::new()), Err);
                self.pending_calls.answer(number, answer, &mut self.output);
            }
            // The items stay in the outbox, for a later connection.
            ToClient::RefusedAll { reason, .. } if self.outbox.is_some() => {
                self.is_offline = true;
                self.hang_up(Close::new(CloseCode::Limit, reason), now);
            }
            ToClient::RefusedAll { upto, reason } => {
                self.publisher.refuse_up_to(upto, reason);
                self.output.wake(Wake::Publishers);
                self.leave_if_done();
            }
            ToClient::Welcome(_) | ToClient::Unknown => {}
        }
    }

    fn handle_deliveries(&mut self, mut deliveries: Deliveries, now: Moment) {
        let (header, cost) = (deliveries.lot, deliveries.cost());
        let classified = self.dedup.note(&deliveries);
        self.filter_changes.merge_targets(&mut deliveries);
        if let Some(classified) = classified {
            for target in &mut deliveries.targets {
                if !(target.items & classified.uncertain).is_empty() {
                    self.subscriptions.report_gap(
                        target.subscription,
                        Gap::Resent,
                        None,
                        &mut self.output,
                    );
                }
                target.items = target.items & classified.fresh;
            }
        }
        self.subscriptions.deliver(deliveries, &mut self.output);
        self.take_replies();
        self.cursors
            .receive(Cursor { origin: header.origin, position: header.upto, ended: false }, cost);
        if self.cursors.unacknowledged_bytes() >= ACKNOWLEDGE_BYTES.min(self.options.receive_bytes)
        {
            self.acknowledge();
        }
        self.plan_report(now);
    }

    fn acknowledge(&mut self) {
        if let Some(cursors) = self.cursors.take_unacknowledged() {
            self.output.send_if_welcomed(FromClient::Received(cursors));
        }
    }

    fn plan_report(&mut self, now: Moment) {
        if self.report_at == Moment::NEVER {
            self.report_at = now + self.report_interval();
        }
    }

    fn report(&mut self, now: Moment) {
        self.report_at = Moment::NEVER;
        if self.output.is_full() {
            self.subscriptions.drop_unread(now, self.options.timeout, &mut self.output);
        }
        self.filter_changes.retire(&self.cursors, &mut self.output);
        self.acknowledge();
        self.output.return_credit();
        if self.output.unread_bytes() > 0 {
            self.plan_report(now);
        }
    }

    fn handle_response(&mut self, frame: Request) {
        let output = &mut self.output;
        match frame {
            Request::Respond(id, responses) => match self.subscriptions.asker_of(id) {
                Some(inbox) => inbox.receive_history(responses, output),
                None => self.requests.receive(id, responses, output),
            },
            Request::End(id, ending) => match self.subscriptions.asker_of(id) {
                Some(inbox) => inbox.receive_end(ending, output),
                None => _ = self.requests.end(id, ending, output),
            },
            _ => {}
        }
    }

    /// The time given by [`poll_timeout`](Self::poll_timeout) has come.
    pub fn handle_timeout(&mut self, now: Moment) {
        if self.wants_connection() && self.heartbeat.is_silent(now) {
            let message = match self.state {
                State::Dialling => "the connection timed out".into(),
                _ => format!("the broker said nothing for {:?}", self.heartbeat.patience()),
            };
            self.hang_up(Close::new(CloseCode::Silent, message), now);
        } else if self.is_welcomed() && self.heartbeat.take_ping(now) {
            match &mut self.output.path {
                Some(path) => path.beat(now),
                None => self.output.send(Frame::Ping),
            }
            self.output.wake(Wake::Driver);
        }
        if now >= self.report_at {
            self.report(now);
        }
        self.requests.time_out(now, &mut self.output);
        self.replies.time_out(now, &mut self.output);
        self.queue_member_frames(now);
        self.broker_clock.ask_if_due(now, &mut self.output);
        self.end_times.handle_timeout(now, &mut self.output);
        self.give_up_if_due(now);
    }

    /// When to call [`handle_timeout`](Self::handle_timeout), and [`poll_dial`](Self::poll_dial).
    pub fn poll_timeout(&self) -> Moment {
        let link = match self.state {
            State::Closed(_) => return Moment::NEVER,
            State::Waiting(retry_at) => retry_at,
            State::Open => self.heartbeat.deadline().min(self.members.next_deadline()),
            _ => self.heartbeat.deadline(),
        };
        let calls = self
            .requests
            .next_deadline()
            .min(self.end_times.next_deadline())
            .min(self.replies.next_deadline());
        link.min(self.report_at).min(self.give_up_at()).min(calls)
    }

    /// The next frame to send. Control frames go before items.
    pub fn poll_transmit(&mut self, now: Moment) -> Option<Frame> {
        self.poll_any_transmit(now).map(AnyFrame::into_base)
    }

    /// As [`poll_transmit`](Self::poll_transmit), for a driver that can send extensions.
    pub fn poll_any_transmit(&mut self, now: Moment) -> Option<AnyFrame> {
        let control =
            self.output.pop().or_else(|| self.poll_member_transmit(now).map(AnyFrame::from));
        let frame = match control {
            None if self.is_welcomed() => self.poll_paced(now)?,
            control => control?,
        };
        match &mut self.output.path {
            // Heartbeats then keep their own pace, since they also measure the path.
            Some(path) => path.note_sent(frame.wire_bytes()),
            None => self.heartbeat.spoke(now),
        }
        Some(frame)
    }

    /// A measurement that is due, or else as many items, or as much of a file, as the path takes now.
    fn poll_paced(&mut self, now: Moment) -> Option<AnyFrame> {
        let mut most_bytes = usize::MAX;
        if let Some(path) = &mut self.output.path {
            if let Some(timing) = path.poll_timing(now) {
                return Some(Extension::Timing(timing).into());
            }
            most_bytes = path.is_open().then(|| path.frame_bytes())?;
        }
        let Self { files, publisher, output, .. } = self;
        let mut items = || Some((publisher.poll_transmit(most_bytes)?.into(), Urgency::Live));
        let mut part = || {
            output.path.as_ref().is_none_or(Path::is_open_for_bulk).then_some(())?;
            Some((files.poll_transmit(most_bytes, output)?.into(), Urgency::Bulk))
        };
        let (frame, urgency): (AnyFrame, _) = match self.last_sent {
            Urgency::Bulk => items().or_else(part),
            _ => part().or_else(items),
        }?;
        self.last_sent = urgency;
        self.output
            .path
            .iter_mut()
            .for_each(|path| path.note_urgency(urgency, !self.publisher.is_idle()));
        Some(frame)
    }

    /// The next waiter to wake. After any other call, call this until it returns `None`.
    #[inline]
    pub fn poll_wake(&mut self) -> Option<Wake> {
        self.output.pop_wake()
    }

    /// Whether [`poll_wake`](Self::poll_wake) has anything to give.
    #[inline]
    pub(crate) fn has_wakes(&self) -> bool {
        self.output.has_wakes()
    }
}

fn goodbye() -> Close {
    Close::new(CloseCode::Goodbye, "the client was closed")
}
