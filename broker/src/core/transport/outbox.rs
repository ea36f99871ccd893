//! The frames that wait for one connection, in five lanes, and the order in which they leave.

use std::collections::VecDeque;

use eddy_protocol::frame::{AnyFrame, Extension, Message, Peer, Request, StreamMessage, ToClient};
use eddy_protocol::{BrokerId, Frame, IdRun, Path, Window};

/// Frames keep their order within a lane only. All lanes but the first wait for the congestion window,
/// and share it by weight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Goes first, and needs no credit.
    Control,
    /// Live items, under the connection's credit, and whatever must not overtake them.
    Live,
    /// Responses to requests. Their askers have set room aside, so they need no credit here.
    Answers,
    /// Fetched items and journals' copies, likewise. Fetch streams take turns.
    Repairs,
    /// Pieces of files, and carried requests and answers.
    Bulk,
}

/// Repairs get so many times the share of another lane. Live items from beyond a hole are of no use until it
/// is filled, and catching up must outrun them.
const REPAIR_WEIGHT: u64 = 4;

/// The asker and the id of a fetch stream.
pub type StreamId = (BrokerId, u64);

#[derive(Default)]
struct Queue {
    frames: VecDeque<AnyFrame>,
    /// The cost of the items among them.
    bytes: usize,
    /// Where its next frame starts, in the count of bytes that [`Outbox::served`] keeps.
    served: u64,
}

#[derive(Default)]
pub struct Outbox {
    /// The other end's room for live items.
    pub window: Window,
    /// The sequence number for an `Accepted` that has been put off. It is queued ahead of the next frame.
    pub delayed_acknowledgement: Option<u64>,
    lanes: [Queue; 5],
    overhead_bytes: usize,
    /// Where the last frame started. The lane that is least far ahead of this goes next, which is start-time
    /// fair queueing.
    served: u64,
    /// How many answers have left.
    answers_sent: usize,
    /// Frames that join the live lane once so many answers have left.
    trailing: VecDeque<(usize, AnyFrame)>,
}

impl Outbox {
    /// A lane keeps this many slots when it runs dry, so that a burst leaves no memory behind.
    const IDLE_SLOTS: usize = 16;

    pub fn queue_acknowledgement(&mut self) {
        if let Some(sequence) = self.delayed_acknowledgement.take() {
            self.push(Lane::Control, ToClient::Accepted(sequence).into());
        }
    }

    pub fn push(&mut self, lane: Lane, frame: AnyFrame) {
        self.queue_acknowledgement();
        self.insert(lane, self.lanes[lane as usize].frames.len(), frame);
    }

    fn insert(&mut self, lane: Lane, place: usize, frame: AnyFrame) {
        let queue = &mut self.lanes[lane as usize];
        queue.bytes += frame.cost();
        self.overhead_bytes += overhead_bytes(&frame);
        queue.frames.insert(place, frame);
    }

    fn remove(&mut self, lane: Lane, place: usize) -> Option<AnyFrame> {
        let queue = &mut self.lanes[lane as usize];
        let frame = queue.frames.remove(place)?;
        if queue.frames.is_empty() {
            queue.frames.shrink_to(Self::IDLE_SLOTS);
        }
        queue.bytes -= frame.cost();
        self.overhead_bytes -= overhead_bytes(&frame);
        Some(frame)
    }

    /// Queues a frame that overtakes neither the answers nor the live items that are waiting.
    pub fn push_last(&mut self, frame: AnyFrame) {
        let answers_ahead = self.lanes[Lane::Answers as usize].frames.len();
        self.trailing.push_back((self.answers_sent + answers_ahead, frame));
        self.release_trailing();
    }

    fn release_trailing(&mut self) {
        let sent = self.answers_sent;
        while let Some((_, frame)) = self.trailing.pop_front_if(|(after, _)| *after <= sent) {
            self.push(Lane::Live, frame);
        }
    }

    /// Drops an origin's watermark if nothing but watermarks waits behind it, since a later one is coming.
    /// Otherwise many origins' watermarks could pile up faster than a thin link carries them.
    pub fn drop_watermark(&mut self, of: BrokerId) {
        let frames = self.lanes[Lane::Live as usize].frames.iter().enumerate().rev();
        let mut watermarks = frames.map_while(|(place, frame)| match frame.base() {
            Frame::Peer(Peer::Watermark { origin, .. }) => Some((place, *origin)),
            _ => None,
        });
        if let Some((place, _)) = watermarks.find(|(_, origin)| *origin == of) {
            self.remove(Lane::Live, place);
        }
    }

    pub fn drop_stream(&mut self, stream: StreamId) {
        for place in (0..self.lanes[Lane::Repairs as usize].frames.len()).rev() {
            if stream_of(&self.lanes[Lane::Repairs as usize].frames[place]) == Some(stream) {
                self.remove(Lane::Repairs, place);
            }
        }
    }

    /// The next control frame, with its size on the wire.
    pub fn pop_control(&mut self) -> Option<(AnyFrame, usize)> {
        let frame = self.remove(Lane::Control, 0)?;
        let bytes = frame.wire_bytes();
        Some((frame, bytes))
    }

    /// The next frame of another lane, cut to fit the path, with its size on the wire.
    pub fn pop_data(&mut self, path: Option<&Path>) -> Option<(Lane, AnyFrame, usize)> {
        let lane = self.next_lane(path)?;
        let mut frame = self.remove(lane, 0)?;
        if let Some(rest) = path.and_then(|path| frame.split_off(path.frame_bytes())) {
            self.insert(lane, 0, rest);
        }
        let (queue, bytes) = (&mut self.lanes[lane as usize], frame.wire_bytes());
        self.served = self.served.max(queue.served);
        queue.served =
            self.served + bytes as u64 * if lane == Lane::Repairs { 1 } else { REPAIR_WEIGHT };
        match lane {
            Lane::Control | Lane::Bulk => {}
            Lane::Live => self.window.spend(frame.cost()),
            Lane::Answers => {
                self.answers_sent += 1;
                self.release_trailing();
            }
            // The sort is stable, so each stream keeps its order.
            Lane::Repairs => queue
                .frames
                .make_contiguous()
                .sort_by_key(|next| stream_of(next) == stream_of(&frame)),
        }
        Some((lane, frame, bytes))
    }

    /// Whether frames wait in any lane between control and bulk.
    pub fn has_backlog(&self) -> bool {
        self.lanes[Lane::Live as usize..Lane::Bulk as usize]
            .iter()
            .any(|queue| !queue.frames.is_empty())
    }

    fn next_lane(&self, path: Option<&Path>) -> Option<Lane> {
        let may_go = |&lane: &Lane| {
            let first = self.lanes[lane as usize].frames.front();
            first.is_some_and(|frame| match lane {
                Lane::Live => self.window.is_open() || frame.cost() == 0,
                Lane::Bulk => path.is_none_or(Path::is_open_for_bulk),
                _ => true,
            })
        };
        let ready =
            [Lane::Live, Lane::Answers, Lane::Repairs, Lane::Bulk].into_iter().filter(may_go);
        ready
            .min_by_key(|&lane| self.lanes[lane as usize].served.max(self.served))
            .filter(|_| path.is_none_or(Path::is_open))
    }

    pub fn is_ready(&self, path: Option<&Path>) -> bool {
        !self.lanes[Lane::Control as usize].frames.is_empty()
            || path.is_some_and(Path::has_timing)
            || self.next_lane(path).is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.lanes.iter().all(|queue| queue.frames.is_empty())
    }

    pub fn is_free(&self, lane: Lane) -> bool {
        self.lanes[lane as usize].frames.is_empty() && self.trailing.is_empty()
    }

    pub fn queued_bytes(&self, lane: Lane) -> usize {
        self.lanes[lane as usize].bytes
    }

    /// The memory of the frames that no credit bounds.
    pub fn overhead_bytes(&self) -> usize {
        self.overhead_bytes
    }

    /// Takes the first few control frames. A hello or an acknowledgement is still worth sending on a
    /// connection that is closing, and a backlog is not. Extensions are dropped.
    pub fn final_frames(&mut self) -> Vec<Frame> {
        const MOST: usize = 64;
        self.queue_acknowledgement();
        std::mem::take(&mut self.lanes[Lane::Control as usize].frames)
            .into_iter()
            .filter(|frame| !matches!(frame, AnyFrame::Extension(_)))
            .take(MOST)
            .map(AnyFrame::into_base)
            .collect()
    }
}

fn stream_of(frame: &AnyFrame) -> Option<StreamId> {
    let AnyFrame::Extension(Extension::Stream(frame)) = frame else { return None };
    let StreamMessage::Part(part) = &frame.message else { return None };
    Some((frame.to, part.slice.id))
}

fn overhead_bytes(frame: &AnyFrame) -> usize {
    if let AnyFrame::Extension(extension) = frame {
        return size_of::<Frame>() + extension.heap_bytes();
    }
    let heap = match frame.base() {
        _ if frame.items().is_some() => return 0,
        Frame::Peer(Peer::Letter(unicast)) if let Message::Slice(slice) = &unicast.message => {
            slice.cost()
        }
        Frame::Request(
            Request::Forward { query, answered, .. } | Request::Seek { query, answered, .. },
        ) => query.filter.len() + answered.len() * size_of::<IdRun>(),
        Frame::Credit(_)
        | Frame::ToClient(ToClient::Accepted(_))
        | Frame::Peer(Peer::Watermark { .. }) => 0,
        // Whatever else a frame holds takes about as much memory as it does on the wire.
        _ => frame.wire_bytes(),
    };
    size_of::<Frame>() + heap
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use eddy_protocol::frame::{Entry, Publications, Slice, StreamFrame, StreamPart};
    use eddy_protocol::{Moment, Position};

    use super::*;

    #[test]
    fn every_reply_counts_toward_the_backlog_until_it_leaves() {
        let (mut outbox, text) = (Outbox::default(), "x".repeat(10_000));
        for reply in [
            ToClient::Demand(1, Ok(text.clone())),
            ToClient::Status(text.clone()),
            ToClient::NoStatus(text),
        ] {
            outbox.push(Lane::Control, reply.into());
            assert!(outbox.overhead_bytes() > 10_000);
            outbox.pop_control();
            assert_eq!(outbox.overhead_bytes(), 0);
        }
    }
    use crate::core::testing::{OWN, batch};

    fn part(id: u64) -> AnyFrame {
        let (lot, items) = batch(1..=500);
        let slice = Slice {
            id,
            missing: None,
            upto: lot.upto,
            entries: vec![Entry { lot, age: Duration::ZERO, items }],
        };
        let message = StreamMessage::Part(StreamPart {
            after: Position::START,
            is_first: true,
            is_last: true,
            slice,
        });
        Extension::Stream(Box::new(StreamFrame { from: OWN, to: OWN, hops: 0, message })).into()
    }

    #[test]
    fn lanes_share_a_link_by_weight_and_streams_take_turns() {
        let (mut outbox, path) =
            (Outbox { window: Window::new(usize::MAX), ..Outbox::default() }, Path::new(Moment(0)));
        [1, 1, 2].into_iter().for_each(|id| outbox.push(Lane::Repairs, part(id)));
        for number in 1..=500 {
            let (lot, items) = batch(number..=number);
            outbox.push(
                Lane::Live,
                Peer::Publications(Publications { lot, trail: Default::default(), hops: 1, items })
                    .into(),
            );
        }
        let mut sent = [0usize; 3];
        while sent[0] < 4000 {
            let (_, frame, bytes) = outbox.pop_data(Some(&path)).unwrap();
            sent[stream_of(&frame).map_or(0, |(_, id)| id as usize)] += bytes;
        }
        assert!(
            (4 * sent[0]).abs_diff(sent[1] + sent[2]) < 1500 && sent[1].abs_diff(sent[2]) < 1200,
            "{sent:?}"
        );
        outbox.drop_stream((OWN, 1));
        outbox.drop_stream((OWN, 2));
        assert_eq!(outbox.queued_bytes(Lane::Repairs), 0);
    }

    #[test]
    fn every_kind_of_reply_counts_toward_the_backlog() {
        let text = || "x".repeat(10_000);
        for reply in [
            ToClient::Demand(1, Ok(text())),
            ToClient::StoresChanged(1, Some(text())),
            ToClient::Status(text()),
        ] {
            let mut outbox = Outbox::default();
            outbox.push(Lane::Control, reply.into());
            assert!(outbox.overhead_bytes() > 10_000);
            outbox.pop_control();
            assert_eq!(outbox.overhead_bytes(), 0);
        }
    }
}
