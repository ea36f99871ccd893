//! The life of the machine's connections: dialling, the handshake, resuming, reconnecting, moving
//! and closing.

use std::task::Poll;
use std::time::Duration;

use eddy_protocol::frame::{
    AnyFrame, Capabilities, Close, CloseCode, Extension, FromClient, Hello, Resume, Role, Welcome,
};
use eddy_protocol::{Frame, Heartbeat, Moment};

use super::{Machine, Wake, goodbye};
use crate::{ConnectionEvent, Error, Result};

/// The state of the client's connection.
#[derive(Clone, Debug)]
pub enum State {
    /// It has no connection, and will try for one at this time.
    Waiting(Moment),
    /// The driver is opening a connection.
    Dialling,
    /// The hello is not answered yet.
    Greeting,
    /// The broker has sent its welcome, and the session is being handed over to it.
    Resuming,
    /// The session is active at a broker.
    Open,
    /// The client has ended, for this reason.
    Closed(Close),
}

/// The progress of the app's latest `move_to`.
pub(super) struct Move {
    number: u64,
    /// `None` while it is under way.
    outcome: Option<Result<()>>,
}

impl Machine {
    /// The state of the client's connection.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// Whether the driver should have a connection, or be opening one. When this turns false, the
    /// driver sends the [closing frames](Self::take_farewell) if it can, and closes the connection.
    pub fn wants_connection(&self) -> bool {
        !matches!(self.state, State::Waiting(_) | State::Closed(_))
    }

    pub(super) fn is_welcomed(&self) -> bool {
        matches!(self.state, State::Resuming | State::Open)
    }

    /// The frames to send before closing a connection that the machine no longer wants.
    pub fn take_farewell(&mut self) -> Vec<Frame> {
        std::mem::take(&mut self.closing_frames)
    }

    /// The `HOST:PORT` to resolve and connect to, when it is time. The driver then calls
    /// [`handle_connected`](Self::handle_connected) or [`handle_closed`](Self::handle_closed).
    pub fn poll_dial(&mut self, now: Moment) -> Option<String> {
        let State::Waiting(due) = self.state else { return None };
        (now >= due).then(|| {
            self.state = State::Dialling;
            self.heartbeat = Heartbeat::opening(now, self.options.connect_timeout);
            self.dialer.next()
        })
    }

    /// Counts the time to connect anew, with so much more: for looking a name up, or for trying several
    /// addresses.
    pub fn extend_dial(&mut self, now: Moment, extra: Duration) {
        if let State::Dialling = self.state {
            self.heartbeat =
                Heartbeat::opening(now, self.options.connect_timeout.saturating_add(extra));
            self.output.wake(Wake::Driver);
        }
    }

    /// The connection has opened.
    pub fn handle_connected(&mut self, now: Moment) {
        let State::Dialling = self.state else { return };
        self.state = State::Greeting;
        self.heartbeat = Heartbeat::opening(now, self.options.connect_timeout);
        self.generation.attempt += 1;
        let (session, secret, generation) = (self.session, self.secret, self.generation);
        let role = match self.away {
            Some(_) => Role::Returning { session, secret, generation },
            None => Role::Client { secret },
        };
        self.closing_frames.clear();
        let hello = Hello::new(role, self.options.timeout, self.options.receive_bytes);
        let token = self.options.access_token.clone();
        let mut capabilities = Capabilities::OWN;
        if !self.options.measures_path {
            capabilities = capabilities.without(Capabilities::PATHS);
        }
        self.has_offered_delayed_acks = self.options.allows_delayed_acks && self.outbox.is_none();
        if !self.has_offered_delayed_acks {
            capabilities = capabilities.without(Capabilities::DELAYED_ACKS);
        }
        self.output
            .send(AnyFrame::Greeting(Box::new(Hello { token, ..hello }.into()), capabilities));
    }

    pub(super) fn handle_welcome(&mut self, welcome: Welcome, now: Moment) {
        if let Err(message) = self.check_broker(&welcome) {
            return self.hang_up(Close::new(CloseCode::Limit, message), now);
        }
        self.heartbeat = Heartbeat::new(now, self.options.timeout, welcome.patience);
        self.dialer.note_connected(now);
        self.state = State::Resuming;
        self.output.open(now);
        self.output.path.take_if(|_| !self.options.measures_path);
        self.is_offline = false;
        self.introduce(now);
        if !self.options.allows_delayed_acks {
            self.require_prompt_acks();
        }
        // The broker read its clock a little before now, and 0.1% is allowed for drift, so each
        // converted time errs on the early side.
        let to_broker_clock =
            |created: Moment| welcome.clock - now.since(created) - now.since(created) / 1000;
        let changes = self.filter_changes.subscribe_frames(&mut self.output);
        let (restored, mut fresh) =
            self.subscriptions.resubscribe_frames(&self.filter_changes, to_broker_clock);
        fresh.extend(changes);
        if restored.is_empty() {
            // The broker then ignores the cursors, and may give a history a start that lies before them.
            self.subscriptions.discard_unconfirmed(&mut self.output);
            self.cursors = Default::default();
            self.dedup = super::Deduplicator::new(Vec::new(), Default::default());
        }
        restored.into_iter().for_each(|frame| self.output.send(frame));
        if !fresh.is_empty() || self.subscriptions.awaits_a_start() {
            self.trusts_from = self.generation;
        }
        if let Some((since, session_ttl)) = self.away {
            let (cursors, origins) = self.cursors.save();
            let (unread_bytes, away) = (self.output.unread_bytes(), now.since(since));
            self.output.send(FromClient::Resume(Box::new(Resume {
                cursors,
                origins,
                unread_bytes,
                is_from_token: !self.has_connected,
                away,
                session_ttl,
                trusts_from: self.trusts_from,
            })));
        }
        fresh.into_iter().for_each(|frame| self.output.send(frame));
        if self.is_kept {
            self.output.send(FromClient::Keep);
        }
        self.requests.ask_again(now, &mut self.output);
        self.pending_calls.ask_again(&mut self.output);
        self.files.begin_again(&mut self.output);
        self.resume_members(now);
        self.output.wake(Wake::Outbox);
        self.welcome = Some(welcome);
        self.has_heard_reach = false;
        if self.away.is_none() {
            self.handle_resumed();
        }
    }

    /// Something waits for an acknowledgement, and is likely to again. So brokers may delay none from now on.
    pub(crate) fn require_prompt_acks(&mut self) {
        self.options.allows_delayed_acks = false;
        if self.is_welcomed() && std::mem::take(&mut self.has_offered_delayed_acks) {
            self.output.send(Extension::AcknowledgeAtOnce);
        }
    }

    pub(super) fn handle_resumed(&mut self) {
        let Some(Welcome { name, .. }) = &self.welcome else { return };
        let (broker, address) = (name.clone(), self.dialer.current.clone());
        (self.state, self.away, self.reconnect_deadline) = (State::Open, None, Moment::NEVER);
        if self.moving.outcome.is_none() {
            self.moving.outcome = Some(Ok(()));
            self.dialer.choose_current();
        }
        self.has_connected = true;
        self.events.push(ConnectionEvent::Connected { broker, address });
        self.output.wake(Wake::All);
        // A broker that can reach all the others need not say so.
        if !self.has_heard_reach {
            self.handle_out_of_reach(Vec::new());
        }
        let ids = Vec::from_iter(self.subscriptions.in_order().iter().map(|inbox| inbox.id));
        ids.into_iter().for_each(|id| self.ask_history(id));
    }

    pub(super) fn handle_out_of_reach(&mut self, brokers: Vec<String>) {
        self.has_heard_reach = true;
        if brokers != self.requests.out_of_reach {
            self.requests.out_of_reach.clone_from(&brokers);
            self.events.push(ConnectionEvent::OutOfReach { brokers });
            self.output.wake(Wake::All);
        }
    }

    pub(super) fn handle_paused(&mut self, reason: Option<String>) {
        self.events.push(match reason {
            Some(reason) => ConnectionEvent::PublishingPaused { reason },
            None => ConnectionEvent::PublishingResumed,
        });
        self.output.wake(Wake::All);
    }

    /// The connection has failed, or could not be opened, or the broker has ended it.
    pub fn handle_closed(&mut self, now: Moment, reason: Close) {
        if !self.wants_connection() {
            return;
        }
        if matches!(reason.code, CloseCode::Superseded | CloseCode::WrongSecret) {
            return self.end(reason);
        }
        let was_open = matches!(self.state, State::Open);
        let retry_at = match was_open {
            true => self.dialer.note_lost(now),
            false => self.dialer.note_failed(reason.clone(), now),
        };
        if self.moving.outcome.is_none() {
            let attempts = self.dialer.attempts.clone();
            self.moving.outcome = Some(Err(Error::Connect { attempts }));
        }
        self.requests.end_all_but_waiting(&mut self.output);
        self.drop_connection(reason.clone(), now, retry_at);
        self.last_failure = Some(reason.clone());
        let goes_offline =
            self.dialer.has_tried_all() && !std::mem::replace(&mut self.is_offline, true);
        if goes_offline && self.options.is_background {
            self.events
                .push(ConnectionEvent::Unreachable { attempts: self.dialer.attempts.clone() });
        }
        if !self.has_connected && !self.options.is_background && self.dialer.has_tried_all() {
            self.end(Close::new(CloseCode::Broken, "no broker could be reached"));
        } else if self.dialer.is_refused_by_all() {
            self.end(reason);
        }
        self.give_up_if_due(now);
    }

    /// Ends the connection from this side, as a failure.
    pub(super) fn hang_up(&mut self, reason: Close, now: Moment) {
        self.closing_frames = vec![reason.clone().into()];
        self.handle_closed(now, reason);
    }

    fn drop_connection(&mut self, reason: Close, now: Moment, retry_at: Moment) {
        if let (State::Open, Some(welcome)) = (&self.state, &self.welcome) {
            self.away = Some((now, welcome.session_ttl));
            self.reconnect_deadline = now + self.options.reconnect_for;
            self.events.push(ConnectionEvent::Disconnected { reason: reason.clone() });
        }
        self.pending_calls.fail_unrepeatable(&reason);
        self.subscriptions.suspend_histories();
        self.members.join_again();
        self.rewind_outbox();
        self.state = State::Waiting(retry_at);
        self.output.close();
        self.output.wake(Wake::All);
    }

    pub(super) fn give_up_if_due(&mut self, now: Moment) {
        self.leave_if_done();
        if now >= self.give_up_at() {
            let last = self.last_failure.clone().unwrap_or_else(goodbye);
            self.end(Close::new(last.code, format!("{last}; gave up reconnecting")));
        }
    }

    /// When to stop reconnecting. A client that the app has closed waits for a broker no longer
    /// than its idle timeout.
    pub(super) fn give_up_at(&self) -> Moment {
        match (
            &self.state,
            self.away
                .map(|(since, _)| since)
                .or(self.options.is_background.then_some(self.started)),
        ) {
            (State::Open | State::Closed(_), _) => Moment::NEVER,
            _ if self.moving.outcome.is_none() => Moment::NEVER,
            // With an outbox it waits only for the disk, and for one attempt at each broker.
            (_, Some(since)) if self.leaving.is_some() && self.outbox.is_none() => {
                self.reconnect_deadline.min(since + self.options.timeout)
            }
            _ => self.reconnect_deadline,
        }
    }

    /// Ends the client for good.
    pub fn end(&mut self, reason: Close) {
        if matches!(self.state, State::Closed(_)) {
            return;
        }
        self.requests.end_all(&mut self.output);
        self.moving.outcome.get_or_insert(Err(Error::Closed(reason.clone())));
        self.events.push(ConnectionEvent::Closed { reason: reason.clone() });
        self.state = State::Closed(reason);
        self.output.close();
        self.output.wake(Wake::All);
    }

    /// Ends the session, once all that was published is acknowledged.
    pub fn leave(&mut self) {
        match self.has_connected || self.away.is_none() {
            true => self.leave_with(goodbye()),
            // Giving up on a resume must leave the session as it was.
            false => self.detach(),
        }
    }

    /// Ends the client as [`leave`](Self::leave) does, but the broker keeps the session.
    pub fn detach(&mut self) {
        self.leave_with(Close::new(CloseCode::Detached, "the client detached"));
    }

    fn leave_with(&mut self, reason: Close) {
        self.leaving.get_or_insert(reason);
        if !self.publisher.is_settled() {
            self.require_prompt_acks();
        }
        self.output.wake(Wake::All);
        self.leave_if_done();
    }

    pub(super) fn leave_if_done(&mut self) {
        let Some(mut reason) = self.leaving.clone() else { return };
        let (acknowledged, is_sent) =
            (self.publisher.acknowledged(), self.publisher.acknowledged() >= self.published());
        let is_safe = self.outbox.as_ref().map_or(is_sent, |outbox| {
            outbox.is_saved(acknowledged) && (is_sent || self.is_offline)
        });
        if is_safe && (self.is_offline || !self.members.await_homes()) {
            if !self.members.are_confirmed(u64::MAX) {
                reason.message +=
                    " while a group's home was out of reach, so its last jobs may be repeated";
            }
            self.queue_closing_frames(reason.clone());
            self.end(reason);
        }
    }

    /// Queued control frames go before the `Close`, so that the broker's record of the session has
    /// the same subscriptions as the client.
    fn queue_closing_frames(&mut self, reason: Close) {
        if self.is_welcomed() {
            self.acknowledge();
            // No extension changes the session, and none could be answered any more.
            self.closing_frames = std::iter::from_fn(|| self.output.pop())
                .filter(|frame| !matches!(frame, AnyFrame::Extension(_)))
                .map(AnyFrame::into_base)
                .chain([reason.into()])
                .collect();
        }
    }

    /// Replaces the brokers that it tries when it has lost its connection.
    pub fn set_brokers(&mut self, addresses: Vec<String>) {
        self.dialer.set_listed(addresses);
    }

    /// Leaves the present broker for another, and returns the number to collect the outcome by.
    pub fn move_to(&mut self, address: String, now: Moment) -> Poll<Result<u64>> {
        std::task::ready!(self.welcome())?;
        if self.moving.outcome.is_none() {
            return Poll::Pending;
        }
        let reason = Close::new(CloseCode::Moved, "the client is moving to another broker");
        self.queue_closing_frames(reason.clone());
        self.drop_connection(reason, now, now);
        self.dialer.prefer(address);
        self.moving = Move { number: self.moving.number + 1, outcome: None };
        Poll::Ready(Ok(self.moving.number))
    }

    /// Ready once a move has worked, or has failed and the client is going back.
    pub fn poll_moved(&self, number: u64) -> Poll<Result<()>> {
        match &self.moving.outcome {
            _ if number != self.moving.number => Poll::Ready(Ok(())),
            Some(outcome) => Poll::Ready(outcome.clone()),
            None => Poll::Pending,
        }
    }

    /// Ready once the first connection is made, or cannot be.
    pub fn poll_started(&self) -> Poll<Result<()>> {
        match &self.state {
            _ if self.has_connected => Poll::Ready(Ok(())),
            State::Closed(reason) if reason.code == CloseCode::Broken => {
                Poll::Ready(Err(Error::Connect { attempts: self.dialer.attempts.clone() }))
            }
            State::Closed(reason) => Poll::Ready(Err(Error::Refused(reason.to_string()))),
            _ => Poll::Pending,
        }
    }

    /// The longest that the client delays acknowledgements and credit. They also show that a slow
    /// reader is still reading, so this is well inside the broker's stall time.
    pub(super) fn report_interval(&self) -> Duration {
        const RANGE: (Duration, Duration) = (Duration::from_millis(5), Duration::from_millis(250));
        self.welcome.as_ref().map_or(RANGE.1, |welcome| (welcome.stall / 4).clamp(RANGE.0, RANGE.1))
    }
}

impl Move {
    pub fn none() -> Self {
        Self { number: 0, outcome: Some(Ok(())) }
    }
}
