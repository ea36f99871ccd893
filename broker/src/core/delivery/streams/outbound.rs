//! The holder's side of a fetch stream.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use eddy_protocol::frame::{Fetch, Message, Slice, StreamMessage, StreamPart};
use eddy_protocol::{BrokerId, Moment};

use crate::core::delivery::{Delivery, DeliveryMut};
use crate::core::ids::Fetcher;
use crate::core::overlay::Overlay;
use crate::core::transport::{Lane, Transport};

/// With so many streams open, a pull for a new one is ignored. Its sender repeats it.
const MOST_STREAMS: usize = 4096;
/// A stream is forgotten when its asker, which pulls far more often, has been silent for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// A store may ignore a read, or be removed in the middle of one. It is then asked again.
const READ_TIMEOUT: Duration = Duration::from_secs(4);

struct Stream {
    /// What is yet to be sent.
    fetch: Fetch,
    has_begun: bool,
    has_ended: bool,
    /// When the read for the next part began, while one is under way.
    reading: Option<Moment>,
    sent: u64,
    limit: u64,
    pulled: Moment,
}

/// The streams that this broker sends, by their askers and ids. One that has ended stays until it is
/// stopped, so that a repeated pull does not start it again while its parts are on their way.
#[derive(Default)]
pub struct Outbound {
    streams: BTreeMap<(BrokerId, u64), Stream>,
    last_served: Option<(BrokerId, u64)>,
}

impl Outbound {
    pub(super) fn stop(&mut self, asker: BrokerId, id: u64) {
        self.streams.remove(&(asker, id));
    }

    pub fn forget_idle(&mut self, overlay: &Overlay, now: Moment) {
        self.streams.retain(|&(asker, _), stream| {
            overlay.tree().contains(asker) && now < stream.pulled + IDLE_TIMEOUT
        });
    }

    /// The next stream in turn that has credit, and room on its link.
    fn next_ready(&self, overlay: &Overlay, transport: &Transport) -> Option<(BrokerId, u64)> {
        if self.streams.is_empty() {
            return None;
        }
        let later = self.streams.range((self.last_served.map_or(Unbounded, Excluded), Unbounded));
        let is_ready = |&(&(asker, _), stream): &(&(BrokerId, u64), &Stream)| {
            !stream.has_ended
                && stream.reading.is_none()
                && stream.sent < stream.limit
                && overlay
                    .link_toward(asker)
                    .is_some_and(|link| transport.has_room(link, Lane::Repairs))
        };
        later.chain(&self.streams).find(is_ready).map(|(&key, _)| key)
    }
}

impl Delivery {
    pub fn has_stream_to_serve(&self, overlay: &Overlay, transport: &Transport) -> bool {
        self.outbound.next_ready(overlay, transport).is_some()
    }
}

impl DeliveryMut<'_> {
    pub(super) fn receive_pull(
        &mut self,
        asker: BrokerId,
        fetch: Fetch,
        received: u64,
        limit: u64,
    ) {
        self.journal.note_fetch(self.context, &fetch);
        let (streams, now) = (&mut self.delivery.outbound.streams, self.context.now.moment);
        let Some(stream) = streams.get_mut(&(asker, fetch.id)) else {
            if streams.len() < MOST_STREAMS {
                let (key, has_begun) = ((asker, fetch.id), received > 0);
                streams.insert(
                    key,
                    Stream {
                        fetch,
                        has_begun,
                        has_ended: false,
                        reading: None,
                        sent: received,
                        limit,
                        pulled: now,
                    },
                );
            }
            return;
        };
        stream.pulled = now;
        stream.reading.take_if(|began| *began + READ_TIMEOUT <= now);
        if limit > stream.limit {
            stream.limit = limit;
        } else if stream.has_begun {
            let part = empty_part(&stream.fetch, stream.has_ended);
            self.overlay.send_stream(self.transport, asker, StreamMessage::Part(part));
        }
    }

    /// The fetch for the next part of any stream. [`answer_fetch`](Self::answer_fetch) must follow.
    pub fn next_stream_read(&mut self) -> Option<(Fetcher, Fetch)> {
        let outbound = &mut self.delivery.outbound;
        let key = outbound.next_ready(self.overlay, self.transport)?;
        outbound.last_served = Some(key);
        let stream = outbound.streams.get_mut(&key)?;
        stream.reading = Some(self.context.now.moment);
        Some((Fetcher { broker: key.0, is_streamed: true }, stream.fetch.clone()))
    }

    /// Sends what a holder has read for a fetch.
    pub fn answer_fetch(
        &mut self,
        Fetcher { broker, is_streamed }: Fetcher,
        fetch: &Fetch,
        slice: Slice,
    ) {
        if !is_streamed {
            return self.unicast(broker, Message::Slice(slice));
        }
        let stream = self.delivery.outbound.streams.get_mut(&(broker, fetch.id));
        let Some(stream) = stream.filter(|one| !one.has_ended && one.fetch.after == fetch.after)
        else {
            return;
        };
        let (after, is_first) = (fetch.after, !std::mem::replace(&mut stream.has_begun, true));
        let is_last = slice.missing.is_some() || slice.upto <= after || slice.upto >= fetch.upto;
        // The asker may not come to this part for a while, and the holder may have the items by then.
        let part = match slice.missing {
            Some(_) if !is_first => empty_part(fetch, true),
            _ => StreamPart { after, is_first, is_last, slice },
        };
        stream.sent += part.slice.item_bytes() as u64;
        (stream.fetch.after, stream.has_ended, stream.reading) =
            (after.max(part.slice.upto), is_last, None);
        if !self.overlay.streams_toward(self.transport, broker) {
            self.delivery.outbound.stop(broker, fetch.id);
        }
        self.overlay.send_stream(self.transport, broker, StreamMessage::Part(part));
    }
}

/// A part that says only where a stream stands.
fn empty_part(rest: &Fetch, is_last: bool) -> StreamPart {
    let slice = Slice { id: rest.id, missing: None, upto: rest.after, entries: Vec::new() };
    StreamPart { after: rest.after, is_first: false, is_last, slice }
}
