//! The client without I/O or clocks. The tokio handle drives it, and so does the simulator.
//!
//! A driver opens the connections that [`poll_dial`](Machine::poll_dial) asks for, tells the
//! [`Machine`] what happens on them (`handle_*`), and sends what
//! [`poll_transmit`](Machine::poll_transmit) gives. Calls that cannot finish yet return `Pending`,
//! and [`poll_wake`](Machine::poll_wake) says when to try them again.
//!
//! This module is plumbing between Eddy's own crates. It is not part of the SDK's API, and may
//! change in any release.

mod buffered_batch;
mod calls;
mod checkpoint;
mod cursors;
mod dialer;
mod end_times;
mod files;
mod history;
mod inbox;
mod latest_ids;
mod link;
mod outbox;
mod pending_calls;
mod publisher;
mod queue;
mod requests;
mod subscriptions;
#[cfg(test)]
mod tests;

use std::time::Duration;

use eddy_protocol::frame::{
    AnyFrame, Close, CloseCode, Deliveries, Extension, FromClient, Request, ToClient, Welcome,
};
use eddy_protocol::{
    AccessToken, Cursor, Frame, Generation, Heartbeat, Moment, Path, RequestId, Secret, SessionId,
    SubscriptionId, Urgency,
};

use self::cursors::Cursors;
use self::dialer::Dialer;
use self::end_times::EndTimes;
use self::files::FileCalls;
pub use self::files::{FileDigest, Found, UploadStep};
use self::link::Move;
pub use self::link::State;
use self::outbox::Outbox;
use self::pending_calls::PendingCalls;
use self::publisher::Publisher;
use self::requests::Requests;
use self::subscriptions::Subscriptions;
use crate::connection_event::EventLog;
use crate::dedup::Deduplicator;
use crate::{Error, Gap};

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
    /// Everybody: the state of the connection has changed.
    All,
}

/// The state machine of one client.
pub struct Machine {
    options: Options,
    session: SessionId,
    secret: Secret,
    generation: Generation,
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

    outbox: Outbox,
    publisher: Publisher,
    subscriptions: Subscriptions,
    end_times: EndTimes,
    cursors: Cursors,
    dedup: Deduplicator,
    requests: Requests,
    pending_calls: PendingCalls,
    files: FileCalls,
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
        let publisher = session.publisher(generation);
        Self {
            session,
            secret,
            generation,
            trusts_from: Generation::default(),
            is_kept: false,
            state: State::Waiting(now),
            dialer: Dialer::new(options.brokers.clone(), publisher.0),
            heartbeat: Heartbeat::opening(now, options.connect_timeout),

            welcome: None,
            has_connected: false,
            has_heard_reach: false,
            away: None,
            reconnect_deadline: Moment::NEVER,
            last_failure: None,
            moving: Move::none(),
            leaving: None,
            closing_frames: Vec::new(),
            events: EventLog::default(),
            report_at: Moment::NEVER,
            outbox: Outbox::new(options.receive_bytes, now),
            publisher: Publisher::new(publisher, options.publish_bytes),
            subscriptions: Subscriptions::default(),
            end_times: EndTimes::default(),
            cursors: Cursors::default(),
            dedup: Deduplicator::new(Vec::new(), Default::default()),
            requests: Requests::default(),
            pending_calls: PendingCalls::default(),
            files: FileCalls::default(),
            last_sent: Urgency::Other,
            options,
        }
    }

    /// Bytes have arrived, if not yet a whole frame.
    pub fn handle_activity(&mut self, now: Moment) {
        if self.is_welcomed() {
            self.heartbeat.heard(now);
            self.outbox.heard_at = now;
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
                self.outbox.broker_capabilities = capabilities;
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
                self.outbox.wake(Wake::Driver);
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
                self.outbox.path.iter_mut().for_each(|path| path.receive(&timing, now));
                self.outbox.wake(Wake::Driver);
            }
            Extension::OutOfReach(brokers) => self.handle_out_of_reach(brokers),
            Extension::Lacking(request, reason) => match self.subscriptions.asker_of(request) {
                Some(inbox) => inbox.history.iter_mut().for_each(|one| one.note_lack(&reason)),
                None => self.requests.note_lack(request, reason),
            },
            Extension::Paused(reason) => self.handle_paused(reason),
            Extension::File(number, frame) => self.files.receive(number, *frame, &mut self.outbox),
            Extension::HistoryStart(request, start) => {
                let is_alone = self.subscriptions.len() == 1;
                let Some(inbox) = self.subscriptions.asker_of(request) else { return };
                inbox.set_start(&start, &mut self.outbox);
                // Another subscription may still be owed items from before the start.
                if is_alone {
                    start.into_iter().for_each(|(origin, at)| self.cursors.skip_to(origin, at));
                }
            }
            _ => {}
        }
    }

    fn handle_from_broker(&mut self, frame: ToClient, now: Moment) {
        match frame {
            ToClient::Deliver(deliveries) => self.handle_deliveries(deliveries, now),
            ToClient::Watermarks(cursors) => {
                cursors.into_iter().for_each(|c| self.cursors.advance(c))
            }
            ToClient::Origins(origins) => {
                origins.into_iter().for_each(|o| self.cursors.introduce(o))
            }
            ToClient::Gap { subscriptions, loss, cursor } => {
                for id in subscriptions {
                    let gap = Gap::Lost(loss.clone());
                    self.subscriptions.report_gap(id, gap, cursor, &mut self.outbox);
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
                self.outbox.wake(Wake::Publishers);
                self.leave_if_done();
            }
            ToClient::Refused { sequence, reason } => self.publisher.refuse(sequence, reason),
            ToClient::Subscribed(id) => {
                self.subscriptions.confirm(id, &mut self.outbox);
                self.ask_history(id);
            }
            ToClient::Rejected { id, reason } => {
                self.subscriptions.reject(id, reason, &mut self.outbox);
            }
            ToClient::Status(json) => self.pending_calls.receive_status(Ok(json), &mut self.outbox),
            ToClient::NoStatus(reason) => {
                self.pending_calls.receive_status(Err(Error::Refused(reason)), &mut self.outbox);
            }
            ToClient::Demand(number, json) => {
                self.pending_calls.answer(number, json.map_err(Error::Refused), &mut self.outbox);
            }
            ToClient::Echo(number) => {
                self.pending_calls.answer(number, Ok(String::new()), &mut self.outbox);
                self.end_times.handle_echo(number, &mut self.outbox);
            }
            ToClient::StoresChanged(number, refusal) => {
                let answer = refusal.map(Error::Refused).map_or(Ok(String::new()), Err);
                self.pending_calls.answer(number, answer, &mut self.outbox);
            }
            ToClient::RefusedAll { upto, reason } => {
                self.publisher.refuse_up_to(upto, reason);
                self.outbox.wake(Wake::Publishers);
                self.leave_if_done();
            }
            ToClient::Welcome(_) | ToClient::Unknown => {}
        }
    }

    fn handle_deliveries(&mut self, mut deliveries: Deliveries, now: Moment) {
        let (header, cost) = (deliveries.lot, deliveries.cost());
        if let Some(classified) = self.dedup.note(&deliveries) {
            for target in &mut deliveries.targets {
                if !(target.items & classified.uncertain).is_empty() {
                    self.subscriptions.report_gap(
                        target.subscription,
                        Gap::Resent,
                        None,
                        &mut self.outbox,
                    );
                }
                target.items = target.items & classified.fresh;
            }
        }
        self.subscriptions.deliver(deliveries, &mut self.outbox);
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
            self.outbox.send_if_welcomed(FromClient::Received(cursors));
        }
    }

    fn plan_report(&mut self, now: Moment) {
        if self.report_at == Moment::NEVER {
            self.report_at = now + self.report_interval();
        }
    }

    fn report(&mut self, now: Moment) {
        self.report_at = Moment::NEVER;
        if self.outbox.is_full() {
            self.subscriptions.drop_unread(now, self.options.timeout, &mut self.outbox);
        }
        self.acknowledge();
        self.outbox.return_credit();
        if self.outbox.unread_bytes() > 0 {
            self.plan_report(now);
        }
    }

    fn handle_response(&mut self, frame: Request) {
        let outbox = &mut self.outbox;
        match frame {
            Request::Respond(id, responses) => match self.subscriptions.asker_of(id) {
                Some(inbox) => inbox.receive_history(responses, outbox),
                None => self.requests.receive(id, responses, outbox),
            },
            Request::End(id, ending) => match self.subscriptions.asker_of(id) {
                Some(inbox) => inbox.receive_end(ending, outbox),
                None => _ = self.requests.end(id, ending, outbox),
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
            match &mut self.outbox.path {
                Some(path) => path.beat(now),
                None => self.outbox.send(Frame::Ping),
            }
            self.outbox.wake(Wake::Driver);
        }
        if now >= self.report_at {
            self.report(now);
        }
        self.requests.time_out(now, &mut self.outbox);
        self.end_times.handle_timeout(now, &mut self.outbox);
        self.give_up_if_due(now);
    }

    /// When to call [`handle_timeout`](Self::handle_timeout), and [`poll_dial`](Self::poll_dial).
    pub fn poll_timeout(&self) -> Moment {
        let link = match self.state {
            State::Closed(_) => return Moment::NEVER,
            State::Waiting(retry_at) => retry_at,
            _ => self.heartbeat.deadline(),
        };
        let calls = self.requests.next_deadline().min(self.end_times.next_deadline());
        link.min(self.report_at).min(self.give_up_at()).min(calls)
    }

    /// The next frame to send. Control frames go before items.
    pub fn poll_transmit(&mut self, now: Moment) -> Option<Frame> {
        self.poll_any_transmit(now).map(AnyFrame::into_base)
    }

    /// As [`poll_transmit`](Self::poll_transmit), for a driver that can send extensions.
    pub fn poll_any_transmit(&mut self, now: Moment) -> Option<AnyFrame> {
        let frame = match self.outbox.pop() {
            None if self.is_welcomed() => self.poll_paced(now)?,
            control => control?,
        };
        match &mut self.outbox.path {
            // Heartbeats then keep their own pace, since they also measure the path.
            Some(path) => path.note_sent(frame.wire_bytes()),
            None => self.heartbeat.spoke(now),
        }
        Some(frame)
    }

    /// A measurement that is due, or else as many items, or as much of a file, as the path takes now.
    fn poll_paced(&mut self, now: Moment) -> Option<AnyFrame> {
        let mut most_bytes = usize::MAX;
        if let Some(path) = &mut self.outbox.path {
            if let Some(timing) = path.poll_timing(now) {
                return Some(Extension::Timing(timing).into());
            }
            most_bytes = path.is_open().then(|| path.frame_bytes())?;
        }
        let Self { files, publisher, outbox, .. } = self;
        let mut items = || Some((publisher.poll_transmit(most_bytes)?.into(), Urgency::Live));
        let mut part = || {
            outbox.path.as_ref().is_none_or(Path::is_open_for_bulk).then_some(())?;
            Some((files.poll_transmit(most_bytes, outbox)?.into(), Urgency::Bulk))
        };
        let (frame, urgency): (AnyFrame, _) = match self.last_sent {
            Urgency::Bulk => items().or_else(part),
            _ => part().or_else(items),
        }?;
        self.last_sent = urgency;
        self.outbox
            .path
            .iter_mut()
            .for_each(|path| path.note_urgency(urgency, !self.publisher.is_idle()));
        Some(frame)
    }

    /// The next waiter to wake. After any other call, call this until it returns `None`.
    #[inline]
    pub fn poll_wake(&mut self) -> Option<Wake> {
        self.outbox.pop_wake()
    }

    /// Whether [`poll_wake`](Self::poll_wake) has anything to give.
    #[inline]
    pub(crate) fn has_wakes(&self) -> bool {
        self.outbox.has_wakes()
    }
}

fn goodbye() -> Close {
    Close::new(CloseCode::Goodbye, "the client was closed")
}
