//! A session that a gateway runs for a client of another protocol, on one connection and with no task of its own.
//!
//! An ordinary client has a stream for each subscription, and acknowledges items as they arrive. A relay has one stream, in
//! which an item comes once with all the subscriptions that it matches. An item is *settled* when the gateway says so, which
//! is when its own client has it. Only settled items are acknowledged, and a session resumes after the last of them.
//!
//! This module is plumbing between Eddy's own crates. It is not part of the SDK's API, and may change in any release.

mod progress;

use std::collections::VecDeque;
use std::time::Duration;

use eddy_filter::{Filter, varint};
use eddy_protocol::frame::{AnyFrame, Close, Deliveries, ToClient};
use eddy_protocol::transport::Stream;
use eddy_protocol::{
    Clock, Codec, CodecError, Cursor, Frame, Generation, ItemId, Moment, Now, Secret,
    SubscriptionId, Timestamp, Wire,
};

pub use self::progress::{Mark, Progress};
use self::progress::{Run, Settled};
use crate::dedup::Deduplicator;
use crate::delivery::CallContext;
use crate::machine::{Machine, Options, State};
use crate::token::{Saved, SavedSubscription};
use crate::{Delivery, Event, Gap, Token};

/// What a relay begins with, if it takes a session over from any earlier connections.
#[derive(Default)]
pub struct Resume {
    /// The time of the latest of those, by its broker's clock.
    pub after: Timestamp,
    /// When the progress was saved.
    pub saved: Timestamp,
    /// Each subscription, and when it was made.
    pub subscriptions: Vec<(SubscriptionId, Filter, Timestamp)>,
    /// Where the stream goes on.
    pub progress: Progress,
}

impl Resume {
    fn to_token(&self, secret: Secret) -> Token {
        let subscriptions = self.subscriptions.iter().cloned();
        let subscriptions = subscriptions
            .map(|(id, filter, made)| SavedSubscription::plain(id, filter, self.saved.since(made)));
        Token(Box::new(Saved {
            session_ttl: if self.subscriptions.is_empty() {
                Duration::MAX
            } else {
                self.progress.session_ttl
            },
            cursors: self.progress.cursors.clone(),
            origins: self.progress.origins.clone(),
            ..Saved::plain(secret, self.after, self.saved, subscriptions.collect())
        }))
    }
}

enum Arrival {
    /// A batch, and the index and offset of its next item.
    Items(Box<Deliveries>, usize, usize),
    Other(Option<Gap>, Option<Cursor>),
}

/// See the [module](self).
pub struct Relay {
    /// For publishing, subscribing, requests and groups. Its subscriptions yield nothing.
    pub machine: Machine,
    wire: Wire<Stream>,
    clock: Clock,
    session_ttl: Duration,
    dedup: Deduplicator,
    arrivals: VecDeque<Arrival>,
    /// How many arrivals have been wholly taken.
    taken: u64,
    settled: Settled,
}

impl Relay {
    /// Begins a session. With `resume`, this returns once the session's other connections within reach have been closed.
    ///
    /// # Errors
    ///
    /// If the broker ends the connection.
    pub async fn open(
        stream: Stream,
        options: Options,
        secret: Secret,
        resume: Option<Resume>,
    ) -> Result<Self, Close> {
        let (clock, options) = (
            Clock::start(),
            Options { reconnect_for: Duration::ZERO, measures_path: false, ..options },
        );
        let mut machine = match &resume {
            Some(resume) => {
                Machine::resume(resume.to_token(secret), rand::random(), options, clock.now()).0
            }
            None => Machine::new(secret, options, clock.now().moment),
        };
        machine.cancel_keep();
        machine.poll_dial(clock.now().moment);
        machine.handle_connected(clock.now().moment);

        // A broker ignores the cursors of a session that has no subscriptions.
        let progress =
            resume.filter(|resume| !resume.subscriptions.is_empty()).unwrap_or_default().progress;
        let mut dedup = Deduplicator::new(Vec::new(), Default::default());
        progress.runs.iter().for_each(|run| dedup.note_run(run.publisher, run.first, run.last));
        let (wire, settled) = (Wire::new(stream, Codec::WIDEST), Settled::restore(&progress));
        let mut relay = Self {
            machine,
            wire,
            clock,
            session_ttl: Duration::ZERO,
            dedup,
            arrivals: VecDeque::new(),
            taken: 0,
            settled,
        };
        while relay.machine.poll_started().is_pending() {
            relay.exchange(Moment::NEVER).await;
        }
        relay.ending().cloned().map_or(Ok(relay), Err)
    }

    /// The time, by the clock that its machine goes by.
    pub fn now(&self) -> Now {
        self.clock.now()
    }

    /// Of two connections of one session, the one with the later generation wins.
    pub fn generation(&self) -> Generation {
        self.machine.generation()
    }

    /// Why the connection has ended, if it has.
    pub fn ending(&self) -> Option<&Close> {
        if let State::Closed(reason) = self.machine.state() { Some(reason) } else { None }
    }

    /// Sends what is queued, and waits until frames come or the deadline does. It can be cancelled without loss.
    pub async fn exchange(&mut self, deadline: Moment) {
        while self.machine.poll_wake().is_some() {}
        if let Err(error) = self.try_exchange(deadline).await {
            self.machine.end(self.wire.explain(&error));
        }
    }

    async fn try_exchange(&mut self, deadline: Moment) -> Result<(), CodecError> {
        let now = self.clock.now().moment;
        self.wire.fill_any(|| self.machine.poll_any_transmit(now))?;
        tokio::select! {
            biased;
            progress = self.wire.progress() => progress.map(drop)?,
            () = self.clock.sleep_until(deadline.min(self.machine.poll_timeout())) => {}
        }
        let now = self.clock.now().moment;
        while let Some(frame) = self.wire.next_any_frame()? {
            self.receive(frame, now);
        }
        self.machine.handle_timeout(now);
        Ok(())
    }

    fn receive(&mut self, frame: AnyFrame, now: Moment) {
        self.machine.handle_activity(now);
        match frame.base() {
            Frame::Close(reason) => return self.machine.end(reason.clone()),
            Frame::ToClient(ToClient::Welcome(welcome)) => self.session_ttl = welcome.session_ttl,
            Frame::ToClient(ToClient::Origins(origins)) => {
                return origins
                    .iter()
                    .for_each(|origin| self.settled.cursors().introduce(origin.clone()));
            }
            Frame::ToClient(ToClient::Gap { loss, cursor, .. }) => {
                return self
                    .arrivals
                    .push_back(Arrival::Other(Some(Gap::Lost(loss.clone())), *cursor));
            }
            Frame::ToClient(ToClient::Watermarks(cursors)) => {
                return cursors.iter().for_each(|&cursor| self.receive_watermark(cursor));
            }
            Frame::ToClient(ToClient::Deliver(deliveries)) => {
                return self.receive_items(deliveries.clone(), now);
            }
            _ => {}
        }
        self.machine.handle_frame(now, frame);
    }

    /// Flow control does not limit watermarks. So that they cannot pile up, a new one overwrites its origin's last, if only
    /// other watermarks have come since.
    fn receive_watermark(&mut self, new: Cursor) {
        let mut latest = self.arrivals.iter_mut().rev().map_while(|arrival| match arrival {
            Arrival::Other(None, cursor) => cursor.as_mut(),
            _ => None,
        });
        match latest.find(|cursor| cursor.origin == new.origin) {
            Some(cursor) => *cursor = new,
            None => self.arrivals.push_back(Arrival::Other(None, Some(new))),
        }
    }

    fn receive_items(&mut self, mut deliveries: Deliveries, now: Moment) {
        if let Some(classified) = self.dedup.note(&deliveries) {
            if !classified.uncertain.is_empty() {
                self.arrivals.push_back(Arrival::Other(Some(Gap::Resent), None));
            }
            deliveries
                .targets
                .iter_mut()
                .for_each(|target| target.items = target.items & classified.fresh);
        }
        self.machine.note_unread(deliveries.cost(), now);
        self.arrivals.push_back(Arrival::Items(Box::new(deliveries), 0, 0));
    }

    /// The next step of the stream, which may have no event. For an item, `subscriptions` is set to those that it is for.
    /// A duplicate is for none.
    #[inline]
    pub fn take(
        &mut self,
        subscriptions: &mut Vec<SubscriptionId>,
    ) -> Option<(Option<Event>, Mark)> {
        let (batch, index, offset) = match self.arrivals.front_mut()? {
            Arrival::Items(batch, index, offset) => (batch, index, offset),
            Arrival::Other(gap, cursor) => {
                let step = (gap.take().map(Event::Gap), Mark { cursor: *cursor, run: None });
                self.taken += 1;
                return self.arrivals.pop_front().map(|_| step);
            }
        };
        let Deliveries { lot: header, source, hops, ref targets, ref items } = **batch;
        subscriptions.clear();
        subscriptions.extend(
            targets.iter().filter(|one| one.items.contains(*index)).map(|one| one.subscription),
        );

        let (start, mut rest) = (*offset, &items.bytes()[*offset..]);
        let has_item = varint::take_slice(&mut rest).is_some();
        (*index, *offset) = (*index + 1, items.bytes().len() - rest.len());
        let call = CallContext::new(items.may_expire());
        let item = has_item.then(|| Delivery {
            encoded: items.bytes().slice(start..*offset),
            source,
            hops,
            call,
        });

        // The batch's header may go beyond its last item, over items that did not match. That item's mark goes as far.
        let (id, is_last) = (item.as_ref().map(Delivery::id), rest.is_empty());
        let last = id.filter(|_| !is_last).map_or(header.last, |id| id.sequence);
        let mark = Mark {
            cursor: Some(Cursor {
                origin: header.origin,
                position: header.position(last),
                ended: false,
            }),
            run: id.map(|id| Run { publisher: id.publisher, first: header.stint, last }),
        };
        self.machine.note_read(if is_last { batch.cost() } else { 0 });
        self.taken += self.arrivals.pop_front_if(|_| is_last).iter().len() as u64;
        Some((item.map(Event::Item), mark))
    }

    /// How many of the stream's frames have been taken, and how many have arrived.
    pub fn counts(&self) -> (u64, u64) {
        (self.taken, self.taken + self.arrivals.len() as u64)
    }

    /// The ids of the items that have arrived for a subscription, and are in batches that are not yet wholly taken.
    pub fn waiting_for(&self, subscription: SubscriptionId) -> Vec<ItemId> {
        let mut ids = Vec::new();
        for arrival in &self.arrivals {
            let Arrival::Items(batch, ..) = arrival else { continue };
            for target in batch.targets.iter().filter(|target| target.subscription == subscription)
            {
                let wanted = batch
                    .items
                    .iter()
                    .enumerate()
                    .filter(|(index, _)| target.items.contains(*index));
                ids.extend(wanted.map(|(_, (item, _))| item.id));
            }
        }
        ids
    }

    /// Settles the stream up to a mark. Marks must be given in the order in which they were taken.
    #[inline]
    pub fn settle(&mut self, mark: Mark) {
        self.settled.advance(mark);
    }

    /// Whether the stream is settled up to a cursor.
    pub fn has_settled(&mut self, cursor: Cursor) -> bool {
        self.settled.cursors().has_passed(cursor.origin, cursor.position)
    }

    /// The point up to which the stream is settled. With `drops_repeats` it also has the ids of the latest publishers' items, so
    /// that a resumed session can recognise one that is published again.
    pub fn progress(&mut self, drops_repeats: bool) -> Progress {
        self.settled.save(self.session_ttl, drops_repeats)
    }

    /// The cursors that have been settled since this was last called.
    pub fn take_settled(&mut self) -> Vec<Cursor> {
        self.settled.cursors().take_unacknowledged().unwrap_or_default()
    }

    /// Lets the broker release the items up to some of those cursors.
    pub fn acknowledge(&mut self, cursors: Vec<Cursor>) {
        if !cursors.is_empty() {
            self.machine.send_received(cursors);
        }
    }

    /// Ends the connection, once the broker has acknowledged all that was published. If `is_kept`, the broker goes on
    /// buffering for the session.
    pub async fn close(mut self, is_kept: bool) {
        if is_kept {
            self.machine.detach()
        } else {
            self.machine.leave()
        }
        while self.ending().is_none() {
            self.exchange(Moment::NEVER).await;
        }
        self.wire.close(&self.machine.take_farewell()).await;
    }
}
