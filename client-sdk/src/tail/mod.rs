//! One subscription on one connection. Each event comes with a [`Bookmark`], from which any broker
//! can resume the stream exactly. The HTTP gateway builds server-sent events on this.
//!
//! A history is read first, while live items are left unread. The stream then resumes from the history's start on a new
//! connection, so that each live item gets a bookmark of its own.
//!
//! This module is plumbing between Eddy's own crates. It is not part of the SDK's API, and may
//! change in any release.

mod bookmark;

use std::task::Poll;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{AnyFrame, Close, CloseCode, Extension, Query, SortKey, ToClient};
use eddy_protocol::transport::Stream;
use eddy_protocol::{
    AccessToken, BatchHeader, BrokerId, Clock, Codec, CodecError, Cursor, Frame, IdRun, Position,
    SubscriptionId, Timestamp, Wire,
};

pub use self::bookmark::Bookmark;
use self::bookmark::{InHistory, Place};
use crate::machine::cursors::drop_oldest_ended;
use crate::machine::{Machine, Options, State};
use crate::{Event, Gap, Result};

/// The number that a machine gives its first subscription.
const SUBSCRIPTION: SubscriptionId = SubscriptionId(1);

/// Events are passed on as they come, so few need to wait.
const WINDOW_BYTES: usize = 256 << 10;

/// Where a stream begins.
pub enum Begin {
    /// With the next item.
    Live,
    /// With a history, of the items published from this time on if one is given.
    History(Option<Timestamp>),
    /// Where an earlier one has stopped.
    After(Bookmark),
}

/// A subscription with no task of its own. It reads its connection only while it is polled.
pub struct Tail {
    machine: Machine,
    wire: Wire<Stream>,
    clock: Clock,
    access_token: AccessToken,
    filter: Filter,
    /// Its cursors count only in a history.
    start: Bookmark,
    /// Whether the machine has been told of the filter.
    has_subscribed: bool,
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
        Self::begin(stream, access_token, filter, from.map_or(Begin::Live, Begin::After)).await
    }

    /// As [`open`](Self::open), and perhaps with a history.
    pub async fn begin(
        stream: Stream,
        access_token: AccessToken,
        filter: Filter,
        begin: Begin,
    ) -> Result<Self> {
        let mut tail = Self::new(stream, access_token, filter, begin, Vec::new());
        while tail.poll_subscribed()?.is_pending() {
            tail.exchange().await;
        }
        Ok(tail)
    }

    fn new(
        stream: Stream,
        access_token: AccessToken,
        filter: Filter,
        begin: Begin,
        history_ids: Vec<IdRun>,
    ) -> Self {
        let (clock, reconnect_for, receive_bytes) = (Clock::start(), Duration::ZERO, WINDOW_BYTES);
        let options = Options {
            access_token: access_token.clone(),
            reconnect_for,
            receive_bytes,
            streamed_history_bytes: 1,
            ..Options::default()
        };
        let (now, has_subscribed) = (clock.now(), matches!(begin, Begin::After(_)));
        let fresh = |subscribed, history| {
            let (resumed, cursors) = Default::default();
            let start = Bookmark {
                place: Place {
                    seed: rand::random(),
                    resumed,
                    subscribed,
                    written: now.wall,
                    cursors,
                },
                history,
            };
            (Machine::new(start.secret(), options.clone(), now.moment), start)
        };
        let (mut machine, start) = match begin {
            Begin::Live => fresh(now.wall, None),
            Begin::History(since) => fresh(
                since.unwrap_or_default().min(now.wall),
                Some(InHistory { since, ..InHistory::default() }),
            ),
            Begin::After(mut from) => {
                let token = from.to_token(SUBSCRIPTION, filter.clone(), history_ids);
                let (mut machine, _) = Machine::resume(token, rand::random(), options, now);
                machine.cancel_keep();
                from.place.resumed = machine.generation().resumed;
                (machine, from)
            }
        };
        machine.poll_dial(now.moment);
        machine.handle_connected(now.moment);
        Self {
            machine,
            wire: Wire::new(stream, Codec::WIDEST),
            clock,
            access_token,
            filter,
            start,
            has_subscribed,
            events: Vec::new(),
        }
    }

    fn poll_subscribed(&mut self) -> Poll<Result<()>> {
        std::task::ready!(self.machine.poll_started())?;
        if !std::mem::replace(&mut self.has_subscribed, true) {
            let query = self
                .start
                .history
                .as_ref()
                .map(|history| Query { since: history.since, ..Query::default() });
            let _ = self.machine.subscribe(&self.filter, query, None, self.clock.now())?;
        }
        self.machine.poll_subscribed(SUBSCRIPTION).map_ok(drop)
    }

    /// Whether the stream began with a history, and [`go_live`](Self::go_live) has yet to be called.
    pub fn is_in_history(&self) -> bool {
        self.start.history.is_some()
    }

    /// Goes on with the live items, once all of a history has been returned.
    pub fn go_live(&mut self, stream: Stream) {
        let mut saved = self.machine.token(self.clock.now()).0.subscriptions;
        let ids = saved.pop().map(|subscription| subscription.history_ids).unwrap_or_default();
        let from = Bookmark { history: None, ..self.current_bookmark() };
        *self = Self::new(
            stream,
            self.access_token.clone(),
            self.filter.clone(),
            Begin::After(from),
            ids,
        );
    }

    /// The next events, each with the bookmark just after it. There are none at the end of a history. It can be cancelled
    /// without loss.
    pub async fn next(&mut self) -> Result<Vec<(Event, Bookmark)>, Close> {
        loop {
            if let State::Closed(reason) = self.machine.state().clone()
                && self.events.is_empty()
            {
                return Err(reason);
            }
            let has_history_ended = self.is_in_history() && self.take_history();
            if has_history_ended || !self.events.is_empty() {
                return Ok(std::mem::take(&mut self.events));
            }
            self.exchange().await;
        }
    }

    /// Ends the session, so that the broker buffers nothing for a resume.
    pub async fn say_goodbye(self) {
        self.wire.close(&[Close::new(CloseCode::Goodbye, "the reader has left").into()]).await;
    }

    /// The bookmark after the last event that was returned. `None` while more events are waiting.
    pub fn bookmark(&self) -> Option<Bookmark> {
        self.events.is_empty().then(|| self.current_bookmark())
    }

    fn current_bookmark(&self) -> Bookmark {
        let mut bookmark = self.start.clone();
        bookmark.place.written = self.clock.now().wall;
        if !self.is_in_history() {
            bookmark.place.cursors = self.cursors();
        }
        bookmark
    }

    fn cursors(&self) -> Vec<Cursor> {
        let mut cursors = self.machine.cursors();
        drop_oldest_ended(&mut cursors);
        cursors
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
            match (&frame, &mut self.start.history) {
                (AnyFrame::Extension(Extension::HistoryStart(_, start)), Some(history))
                    if history.start.is_empty() =>
                {
                    history.start.clone_from(start);
                    self.start.place.cursors = cursors_at(start, self.cursors());
                }
                (AnyFrame::Extension(Extension::Lacking(_, reason)), Some(history)) => {
                    _ = history.lacking.get_or_insert(reason.clone())
                }
                _ => {}
            }
            self.machine.handle_frame(self.clock.now().moment, frame);
            if !self.is_in_history() {
                self.take_events(header);
            }
        }
        self.machine.handle_timeout(self.clock.now().moment);
        Ok(())
    }

    /// Queues what has come of the history, and returns whether that is all of it.
    fn take_history(&mut self) -> bool {
        while let Poll::Ready(event) = self.machine.poll_past_event(SUBSCRIPTION) {
            let Some((event, history)) = event.zip(self.start.history.as_mut()) else {
                return true;
            };
            match &event {
                Event::Item(item) => history.last = Some(SortKey::of(&item.item())),
                Event::Gap(_) => history.lacking = None,
            }
            self.events.push((event, self.current_bookmark()));
        }
        false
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
                    bookmark.place.cursors.iter_mut().find(|c| c.origin == header.origin)
            {
                let sequence = if let Event::Item(item) = &event { item.id().sequence } else { 0 };
                cursor.position = header.upto.plus(sequence.saturating_sub(header.last));
            }
            self.events.push((event, bookmark));
        }
        self.events.extend(last.map(|event| (event, self.current_bookmark())));
    }
}

/// Moves cursors to a history's start. An origin that has ended beyond there has items yet to be read.
fn cursors_at(start: &[(BrokerId, Position)], mut cursors: Vec<Cursor>) -> Vec<Cursor> {
    for (origin, position) in std::collections::BTreeMap::from_iter(start.iter().copied()) {
        match cursors.iter_mut().find(|cursor| cursor.origin == origin) {
            Some(cursor) => {
                *cursor =
                    Cursor { origin, position, ended: cursor.ended && cursor.position <= position }
            }
            None => cursors.push(Cursor { origin, position, ended: false }),
        }
    }
    cursors
}
