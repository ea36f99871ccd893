//! One subscription on one connection. Each event comes with a [`Bookmark`], from which any broker
//! can resume the stream exactly. The HTTP gateway builds server-sent events on this.
//!
//! This module is plumbing between Eddy's own crates. It is not part of the SDK's API, and may
//! change in any release.

mod bookmark;

use std::task::Poll;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Close, ToClient};
use eddy_protocol::transport::Stream;
use eddy_protocol::{
    AccessToken, BatchHeader, Clock, Codec, CodecError, Frame, SubscriptionId, Wire,
};

pub use self::bookmark::Bookmark;
use crate::machine::{Machine, Options, State};
use crate::{Event, Gap, Result};

/// The number that a machine gives its first subscription.
const SUBSCRIPTION: SubscriptionId = SubscriptionId(1);

/// Events are passed on as they come, so few need to wait.
const WINDOW_BYTES: usize = 256 << 10;

/// A bookmark keeps the cursors of this many origins that have gone.
const MOST_ENDED: usize = 16;

/// A subscription with no task of its own. It reads its connection only while it is polled.
pub struct Tail {
    machine: Machine,
    wire: Wire<Stream>,
    clock: Clock,
    start: Bookmark,
    /// The filter, until the machine can be told of it.
    pending_filter: Option<Filter>,
    events: Vec<(Event, Bookmark)>,
}

impl Tail {
    /// Subscribes, or resumes from a bookmark.
    pub async fn open(
        stream: Stream,
        access_token: AccessToken,
        filter: Filter,
        from: Option<Bookmark>,
    ) -> Result<Self> {
        let (clock, reconnect_for, receive_bytes) = (Clock::start(), Duration::ZERO, WINDOW_BYTES);
        let options = Options { access_token, reconnect_for, receive_bytes, ..Options::default() };
        let (now, pending_filter) = (clock.now(), from.is_none().then(|| filter.clone()));
        let (mut machine, start) = match from {
            Some(from) => {
                let token = from.to_token(SUBSCRIPTION, filter);
                let (mut machine, _) = Machine::resume(token, rand::random(), options, now);
                machine.cancel_keep();
                let resumed = machine.generation().resumed;
                (machine, Bookmark { resumed, ..from })
            }
            None => {
                let (seed, subscribed, written) = (rand::random(), now.wall, now.wall);
                let (resumed, cursors) = Default::default();
                let start = Bookmark { seed, resumed, subscribed, written, cursors };
                (Machine::new(start.secret(), options, now.moment), start)
            }
        };
        machine.poll_dial(now.moment);
        machine.handle_connected(now.moment);
        let wire = Wire::new(stream, Codec::WIDEST);
        let mut tail = Self { machine, wire, clock, start, pending_filter, events: Vec::new() };
        while tail.poll_live()?.is_pending() {
            tail.exchange().await;
        }
        Ok(tail)
    }

    fn poll_live(&mut self) -> Poll<Result<()>> {
        std::task::ready!(self.machine.poll_started())?;
        if let Some(filter) = self.pending_filter.take() {
            let _ = self.machine.subscribe(&filter, None, None, self.clock.now())?;
        }
        self.machine.poll_subscribed(SUBSCRIPTION).map_ok(drop)
    }

    /// The next events, each with the bookmark just after it. It can be cancelled without loss.
    pub async fn next(&mut self) -> Result<Vec<(Event, Bookmark)>, Close> {
        while self.events.is_empty() {
            if let State::Closed(reason) = self.machine.state() {
                return Err(reason.clone());
            }
            self.exchange().await;
        }
        Ok(std::mem::take(&mut self.events))
    }

    /// The bookmark after the last event that was returned. `None` while more events are waiting.
    pub fn bookmark(&self) -> Option<Bookmark> {
        self.events.is_empty().then(|| self.current_bookmark())
    }

    fn current_bookmark(&self) -> Bookmark {
        let mut cursors = self.machine.cursors();
        let ended = cursors.iter().filter(|cursor| cursor.ended).count();
        cursors.drain(..ended.saturating_sub(MOST_ENDED));
        Bookmark { written: self.clock.now().wall, cursors, ..self.start }
    }

    async fn exchange(&mut self) {
        if let Err(error) = self.try_exchange().await {
            self.machine.handle_closed(self.clock.now().moment, self.wire.explain(&error));
        }
        while self.machine.poll_wake().is_some() {}
    }

    async fn try_exchange(&mut self) -> Result<(), CodecError> {
        self.wire.fill_any(|| self.machine.poll_any_transmit(self.clock.now().moment))?;
        tokio::select! {
            biased;
            progress = self.wire.progress() => progress.map(drop)?,
            () = self.clock.sleep_until(self.machine.poll_timeout()) => {}
        }
        while let Some(frame) = self.wire.next_any_frame()? {
            let header = match frame.base() {
                Frame::ToClient(ToClient::Deliver(batch)) => {
                    Some(batch.lot.cut_at(batch.lot.start_of(&batch.items)))
                }
                _ => None,
            };
            self.machine.handle_frame(self.clock.now().moment, frame);
            self.take_events(header);
        }
        self.machine.handle_timeout(self.clock.now().moment);
        Ok(())
    }

    /// Queues the events that one frame has yielded. The machine's cursor is at the end of the
    /// frame's batch, so the bookmark of each event but the last is moved back to that event.
    /// `before` is the batch's header, cut just before its first item.
    fn take_events(&mut self, before: Option<BatchHeader>) {
        let mut events = Vec::new();
        while let Poll::Ready(Some(event)) = self.machine.poll_event(SUBSCRIPTION) {
            // A closed connection is not a gap here, since the reader can resume from its bookmark.
            events.extend(Some(event).filter(|event| !matches!(event, Event::Gap(Gap::Closed(_)))));
        }
        let last = events.pop();
        for event in events {
            let mut bookmark = self.current_bookmark();
            if let Some(header) = before
                && let Some(cursor) =
                    bookmark.cursors.iter_mut().find(|c| c.origin == header.origin)
            {
                let sequence = if let Event::Item(item) = &event { item.id().sequence } else { 0 };
                cursor.position = header.upto.plus(sequence.saturating_sub(header.last));
            }
            self.events.push((event, bookmark));
        }
        self.events.extend(last.map(|event| (event, self.current_bookmark())));
    }
}
