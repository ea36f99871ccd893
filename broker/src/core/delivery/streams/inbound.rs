//! The asker's side of a fetch stream.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use eddy_protocol::frame::{Fetch, Message, Slice, StreamMessage, StreamPart};
use eddy_protocol::{BrokerId, Moment, Position, ReceiveWindow, RecordId};

use crate::core::delivery::DeliveryMut;
use crate::core::delivery::serve::SLICE_BYTES;

/// Beyond this many, a fetch is made without a stream.
const MOST_STREAMS: usize = 256;
/// A stream is pulled at least this often, so that its holder keeps it.
const KEEPALIVE: Duration = Duration::from_secs(10);
/// A store's stream is stopped if the store has not gone on with it for this long.
const CONSUMER_TIMEOUT: Duration = Duration::from_secs(5);

struct Stream {
    source: BrokerId,
    /// What is yet to arrive.
    fetch: Fetch,
    /// What has arrived and answered no fetch yet, each part with its time and its hops, and where that starts.
    parts: VecDeque<(Moment, u16, Slice)>,
    taken_upto: Position,
    has_ended: bool,
    /// The id of the fetch that waits for the next part.
    waiter: Option<u64>,
    /// The sessions that the last fetch was for, and when it was answered. The set is empty for a store's stream.
    sessions: BTreeSet<RecordId>,
    taken: Moment,
    window: ReceiveWindow,
    received: u64,
    limit: u64,
    opened: Moment,
    pulled: Moment,
    /// The time from opening it to its first part.
    round_trip: Option<Duration>,
}

impl Stream {
    fn is_idle_at(&self, source: BrokerId, next: &Fetch) -> bool {
        let Fetch { origin, record, .. } = self.fetch;
        self.waiter.is_none()
            && (self.source, origin, record, self.taken_upto)
                == (source, next.origin, next.record, next.after)
    }

    fn has_filters(&self, wanted: Option<&[String]>) -> bool {
        let Some(own) = &self.fetch.filters else { return true };
        wanted.is_some_and(|wanted| wanted.iter().all(|filter| own.contains(filter)))
    }

    /// Whether its parts have all that a fetch wants. Sessions match them again, and a store does not.
    fn can_answer(&self, next: &Fetch, is_for_store: bool) -> bool {
        let has_filters = match is_for_store {
            true => self.fetch.filters == next.filters && self.sessions.is_empty(),
            false => self.has_filters(next.filters.as_deref()),
        };
        let starts_in_time = match (self.fetch.not_before, next.not_before) {
            (Some(own), Some(wanted)) => own.run == wanted.run && own <= wanted,
            (own, _) => own.is_none(),
        };
        has_filters && starts_in_time && self.fetch.upto <= next.upto
    }

    /// Joins the first parts, up to about one slice.
    fn take(&mut self, now: Moment) -> Option<(u16, Slice)> {
        let (mut joined, mut bytes) = (None::<(u16, Slice)>, 0);
        while bytes < SLICE_BYTES
            && let Some((arrived, hops, mut part)) = self.parts.pop_front()
        {
            bytes += part.item_bytes();
            let ages = part
                .entries
                .iter_mut()
                .map(|entry| &mut entry.age)
                .chain(part.missing.as_mut().map(|it| &mut it.age));
            ages.for_each(|age| *age = age.saturating_add(now.since(arrived)));
            self.taken_upto = self.taken_upto.max(part.upto);
            match &mut joined {
                Some((_, slice)) => {
                    slice.upto = part.upto;
                    slice.entries.append(&mut part.entries);
                }
                None => joined = Some((hops, part)),
            }
        }
        self.taken = now;
        joined
    }
}

/// The streams that this broker receives, by their ids.
#[derive(Default)]
pub struct Inbound {
    streams: BTreeMap<u64, Stream>,
    /// Those that have both a part and a fetch that waits for it.
    ready: VecDeque<u64>,
}

impl Inbound {
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Whether a stream that has served a session can go on from a position with all the session's filters.
    pub fn has_read_ahead(
        &self,
        record: RecordId,
        place: (BrokerId, Position),
        filters: impl Fn() -> Option<Vec<String>>,
    ) -> bool {
        let mut there =
            self.streams.values().filter(|one| (one.fetch.origin, one.taken_upto) == place);
        there.any(|one| one.sessions.contains(&record) && one.has_filters(filters().as_deref()))
    }

    fn waited_for_by(&self, fetch: u64) -> Option<u64> {
        self.streams.iter().find(|(_, stream)| stream.waiter == Some(fetch)).map(|(&id, _)| id)
    }
}

impl DeliveryMut<'_> {
    /// Has a fetch answered by the stream that stands at its start, or else by a new one.
    pub(in crate::core::delivery) fn fetch_by_stream(
        &mut self,
        source: BrokerId,
        fetch: Fetch,
        sessions: BTreeSet<RecordId>,
    ) {
        let Inbound { streams, ready } = &mut self.delivery.inbound;
        let is_for_store = sessions.is_empty();
        let mut idle = streams.iter_mut().filter(|(_, one)| one.is_idle_at(source, &fetch));
        if let Some((&id, stream)) = idle.find(|(_, one)| one.can_answer(&fetch, is_for_store)) {
            (stream.waiter, stream.sessions) = (Some(fetch.id), sessions);
            ready.extend((!stream.parts.is_empty()).then_some(id));
        } else if streams.len() < MOST_STREAMS {
            self.open_stream(source, fetch.id, fetch, sessions);
        } else {
            self.unicast(source, Message::Fetch(fetch));
        }
    }

    fn open_stream(
        &mut self,
        source: BrokerId,
        waiter: u64,
        fetch: Fetch,
        sessions: BTreeSet<RecordId>,
    ) {
        // A wide window from the start saves a long path the round trips that growing it would take.
        let (mut window, now, id) =
            (ReceiveWindow::new(SLICE_BYTES), self.context.now.moment, fetch.id);
        let first_size = self.context.settings.flow.queue_bytes.saturating_mul(4);
        window.grow_to(first_size.saturating_sub(SLICE_BYTES), self.transport.window_memory());
        let stream = Stream {
            source,
            parts: VecDeque::new(),
            taken_upto: fetch.after,
            fetch,
            has_ended: false,
            waiter: Some(waiter),
            sessions,
            taken: now,
            received: 0,
            limit: (SLICE_BYTES + window.take_credit().unwrap_or(0)) as u64,
            window,
            opened: now,
            pulled: now,
            round_trip: None,
        };
        self.delivery.inbound.streams.insert(id, stream);
        self.pull(id);
    }

    fn pull(&mut self, id: u64) {
        if let Some(stream) =
            self.delivery.inbound.streams.get_mut(&id).filter(|one| !one.has_ended)
        {
            stream.pulled = self.context.now.moment;
            let (fetch, received, limit) = (stream.fetch.clone(), stream.received, stream.limit);
            self.overlay.send_stream(
                self.transport,
                stream.source,
                StreamMessage::Pull { fetch, received, limit },
            );
        }
    }

    /// Repeats a fetch that may have been lost.
    pub(in crate::core::delivery) fn repeat_fetch(&mut self, source: BrokerId, fetch: Fetch) {
        match self.delivery.inbound.waited_for_by(fetch.id) {
            Some(id) => self.pull(id),
            None => self.unicast(source, Message::Fetch(fetch)),
        }
    }

    pub(super) fn receive_part(&mut self, from: BrokerId, hops: u16, part: StreamPart) {
        let StreamPart { after, is_first, is_last, slice } = part;
        let (Inbound { streams, ready }, id, now) =
            (&mut self.delivery.inbound, slice.id, self.context.now.moment);
        let Some(stream) = streams.get_mut(&id).filter(|one| one.source == from && !one.has_ended)
        else {
            return;
        };
        let (has_begun, has_lost_parts) = (stream.round_trip.is_some(), after > stream.fetch.after);
        let is_news = is_first && !has_begun || slice.missing.is_none() && slice.upto > after;
        if after == stream.fetch.after && is_news {
            let round_trip = *stream.round_trip.get_or_insert(now.since(stream.opened));
            stream.window.receive(slice.item_bytes(), Some(round_trip), now);
            stream.received += slice.item_bytes() as u64;
            stream.fetch.after = after.max(slice.upto);
            ready.extend((stream.waiter.is_some() && stream.parts.is_empty()).then_some(id));
            stream.parts.push_back((now, hops, slice));
        }
        if is_last || has_lost_parts {
            self.end_stream(id);
        }
    }

    /// Takes in a plain slice, which is what a stream comes to across a broker of the first release.
    /// Returns it if it is for no stream.
    pub(in crate::core::delivery) fn receive_as_part(
        &mut self,
        from: BrokerId,
        hops: u16,
        slice: Slice,
    ) -> Option<Slice> {
        let Some(stream) = self.delivery.inbound.streams.get(&slice.id) else { return Some(slice) };
        match stream.round_trip {
            None => self.receive_part(
                from,
                hops,
                StreamPart { after: stream.fetch.after, is_first: true, is_last: true, slice },
            ),
            // It does not say where it starts, which is known only before the first part.
            Some(_) => self.end_stream(slice.id),
        }
        None
    }

    /// Takes no more parts. Those that have arrived still answer fetches, and a fetch that is left waiting
    /// gets a new stream.
    fn end_stream(&mut self, id: u64) {
        let Some(stream) = self.delivery.inbound.streams.get_mut(&id) else { return };
        if !std::mem::replace(&mut stream.has_ended, true) {
            self.overlay.send_stream(self.transport, stream.source, StreamMessage::Stop(id));
        }
        if stream.parts.is_empty()
            && let Some(Stream { source, waiter: Some(waiter), sessions, .. }) =
                self.delivery.inbound.streams.remove(&id)
            && let Some(fetch) = self.delivery.fetches.renumbered(waiter)
        {
            self.open_stream(source, waiter, fetch, sessions);
        }
    }

    /// Answers one fetch whose stream has parts, and says whether there was any.
    pub fn answer_from_stream(&mut self) -> bool {
        let Some(id) = self.delivery.inbound.ready.pop_front() else { return false };
        let Some(stream) = self.delivery.inbound.streams.get_mut(&id) else { return true };
        let Some(((hops, slice), waiter)) = stream.take(self.context.now.moment).zip(stream.waiter)
        else {
            return true;
        };
        stream.waiter = None;
        stream.window.pass_on(slice.item_bytes(), self.transport.window_memory());
        let (source, credit) = (stream.source, stream.window.take_credit());
        stream.limit += credit.unwrap_or(0) as u64;
        if stream.has_ended {
            self.end_stream(id);
        } else if credit.is_some() {
            self.pull(id);
        }
        self.take_slice(source, hops, Slice { id: waiter, ..slice });
        true
    }

    /// Runs at each tick. It stops the streams that nobody will go on with, and keeps the others alive.
    pub(in crate::core::delivery) fn review_streams(&mut self) {
        let now = self.context.now.moment;
        self.delivery.outbound.forget_idle(self.overlay, now);
        for id in Vec::from_iter(self.delivery.inbound.streams.keys().copied()) {
            let stream = &self.delivery.inbound.streams[&id];
            let is_wanted = match stream.waiter {
                Some(fetch) => self.delivery.fetches.is_open(fetch),
                None if stream.sessions.is_empty() => now < stream.taken + CONSUMER_TIMEOUT,
                // No fetch waits for it. Keep it if one of its sessions has a hole where it goes on, and has not
                // begun to fetch that: the client is still reading the items before the hole.
                None => stream
                    .sessions
                    .iter()
                    .any(|&record| self.is_nearing(record, stream.fetch.origin, stream.taken_upto)),
            };
            if is_wanted && self.overlay.tree().contains(stream.source) {
                if now >= stream.pulled + KEEPALIVE {
                    self.pull(id);
                }
            } else if let Some(stream) =
                self.delivery.inbound.streams.remove(&id).filter(|one| !one.has_ended)
            {
                self.overlay.send_stream(self.transport, stream.source, StreamMessage::Stop(id));
            }
        }
    }

    /// Whether a session is yet to fetch a hole that starts after a position.
    fn is_nearing(&self, record: RecordId, origin: BrokerId, after: Position) -> bool {
        let session = self.delivery.sessions.get(record).filter(|session| session.is_running());
        session.is_some_and(|one| {
            one.backlog.has_hole(origin, after)
                && one.backlog.get(origin).is_some_and(|it| !it.is_fetching)
        })
    }
}
