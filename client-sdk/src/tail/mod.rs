//! One subscription on one connection, with a [`Bookmark`] after each event from which any broker
//! carries on exactly. Server-sent events are made of this.
//!
//! This module is for Eddy's own tools, and may change in any release.

mod bookmark;

use std::task::Poll;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Close, ToClient};
use eddy_protocol::transport::Stream;
use eddy_protocol::{AccessToken, Clock, Codec, CodecError, Frame, Lot, SubscriptionId, Wire};

pub use self::bookmark::Bookmark;
use crate::machine::{Machine, Options, State};
use crate::{Event, Gap, Result};

/// The number that a machine gives its first subscription.
const ONLY: SubscriptionId = SubscriptionId(1);

/// Events are passed on as they come, so few need to wait.
const WINDOW_BYTES: usize = 256 << 10;

/// A bookmark keeps the cursors of this many origins that have gone.
const MOST_ENDED: usize = 16;

/// A subscription that reads only while it is asked to.
pub struct Tail {
    machine: Machine,
    wire: Wire<Stream>,
    clock: Clock,
    start: Bookmark,
    /// The filter, until the machine can be told of it.
    unasked: Option<Filter>,
    events: Vec<(Event, Bookmark)>,
}

impl Tail {
    /// Subscribes, or carries on from a bookmark.
    pub async fn open(
        stream: Stream,
        access_token: AccessToken,
        filter: Filter,
        from: Option<Bookmark>,
    ) -> Result<Self> {
        let (clock, reconnect_for, receive_bytes) = (Clock::start(), Duration::ZERO, WINDOW_BYTES);
        let options = Options { access_token, reconnect_for, receive_bytes, ..Options::default() };
        let (now, unasked) = (clock.now(), from.is_none().then(|| filter.clone()));
        let (mut machine, start) = match from {
            Some(from) => {
                let token = from.to_token(ONLY, filter);
                let (mut machine, _) = Machine::resume(token, rand::random(), options, now);
                machine.let_linger();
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
        let mut tail = Self { machine, wire, clock, start, unasked, events: Vec::new() };
        while tail.poll_live()?.is_pending() {
            tail.exchange().await;
        }
        Ok(tail)
    }

    fn poll_live(&mut self) -> Poll<Result<()>> {
        std::task::ready!(self.machine.poll_started())?;
        if let Some(filter) = self.unasked.take() {
            let _ = self.machine.subscribe(&filter, None, self.clock.now().moment)?;
        }
        self.machine.poll_subscribed(ONLY).map_ok(drop)
    }

    /// The next events, each with the place just after it. It can be cancelled without loss.
    pub async fn next(&mut self) -> Result<Vec<(Event, Bookmark)>, Close> {
        while self.events.is_empty() {
            if let State::Closed(reason) = self.machine.state() {
                return Err(reason.clone());
            }
            self.exchange().await;
        }
        Ok(std::mem::take(&mut self.events))
    }

    /// The place after the last event that has been given out, unless there are more to give.
    pub fn bookmark(&self) -> Option<Bookmark> {
        self.events.is_empty().then(|| self.place())
    }

    fn place(&self) -> Bookmark {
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
        self.wire.fill(|| self.machine.poll_transmit(self.clock.now().moment))?;
        tokio::select! {
            biased;
            progress = self.wire.progress() => progress.map(drop)?,
            () = self.clock.sleep_until(self.machine.poll_timeout()) => {}
        }
        while let Some(frame) = self.wire.next_frame()? {
            let lot = match &frame {
                Frame::ToClient(ToClient::Deliver(batch)) => {
                    Some(batch.lot.cut_at(batch.lot.start_of(&batch.items)))
                }
                _ => None,
            };
            self.machine.handle_frame(self.clock.now().moment, frame);
            self.take_events(lot);
        }
        self.machine.handle_timeout(self.clock.now().moment);
        Ok(())
    }

    /// Takes what one frame has yielded. The machine's cursor is at the end of the frame's batch, so
    /// each event but the last has it wound back. `before` is the batch's lot, cut at its start.
    fn take_events(&mut self, before: Option<Lot>) {
        let mut events = Vec::new();
        while let Poll::Ready(Some(event)) = self.machine.poll_event(ONLY) {
            // The reader can carry on from its bookmark, so the connection's end loses it nothing.
            events.extend(Some(event).filter(|event| !matches!(event, Event::Gap(Gap::Closed(_)))));
        }
        let last = events.pop();
        for event in events {
            let mut bookmark = self.place();
            if let Some(lot) = before
                && let Some(cursor) = bookmark.cursors.iter_mut().find(|c| c.origin == lot.origin)
            {
                let sequence = if let Event::Item(item) = &event { item.id().sequence } else { 0 };
                cursor.position = lot.upto.plus(sequence.saturating_sub(lot.last));
            }
            self.events.push((event, bookmark));
        }
        self.events.extend(last.map(|event| (event, self.place())));
    }
}
