//! The frames that wait for one connection, in three lanes, and the order in which they leave.

use std::collections::VecDeque;

use eddy_protocol::frame::{AnyFrame, Message, Peer, Request, ToClient};
use eddy_protocol::{Frame, IdRun, Window};

/// Frames keep their order within a lane only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Goes first, and needs no credit.
    Control,
    /// Live items, under the connection's credit, and whatever must not overtake them.
    Live,
    /// Responses to requests, and repaired items. Their askers have set room aside, so they need no
    /// credit here. They take turns with live items.
    Answers,
}

#[derive(Default)]
struct Queue {
    frames: VecDeque<AnyFrame>,
    /// The cost of the items among them.
    bytes: usize,
}

#[derive(Default)]
pub struct Outbox {
    /// The other end's room for live items.
    pub window: Window,
    lanes: [Queue; 3],
    overhead_bytes: usize,
    answers_next: bool,
    /// How many answers have left.
    answers_sent: usize,
    /// Frames that join the live lane once so many answers have left.
    trailing: VecDeque<(usize, AnyFrame)>,
}

impl Outbox {
    /// A lane keeps this many slots when it runs dry, so that a burst leaves no memory behind.
    const IDLE_SLOTS: usize = 16;

    pub fn push(&mut self, lane: Lane, frame: AnyFrame) {
        let queue = &mut self.lanes[lane as usize];
        queue.bytes += frame.cost();
        self.overhead_bytes += overhead_bytes(&frame);
        queue.frames.push_back(frame);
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

    pub fn pop(&mut self) -> Option<(Lane, AnyFrame)> {
        let lane = self.next_lane()?;
        let queue = &mut self.lanes[lane as usize];
        let frame = queue.frames.pop_front()?;
        if queue.frames.is_empty() {
            queue.frames.shrink_to(Self::IDLE_SLOTS);
        }
        queue.bytes -= frame.cost();
        self.overhead_bytes -= overhead_bytes(&frame);
        match lane {
            Lane::Control => {}
            Lane::Live => {
                self.window.spend(frame.cost());
                self.answers_next = true;
            }
            Lane::Answers => {
                self.answers_next = false;
                self.answers_sent += 1;
                self.release_trailing();
            }
        }
        Some((lane, frame))
    }

    fn next_lane(&self) -> Option<Lane> {
        let order = match self.answers_next {
            true => [Lane::Control, Lane::Answers, Lane::Live],
            false => [Lane::Control, Lane::Live, Lane::Answers],
        };
        order.into_iter().find(|&lane| {
            let first = self.lanes[lane as usize].frames.front();
            first.is_some_and(|frame| {
                lane != Lane::Live || self.window.is_open() || frame.cost() == 0
            })
        })
    }

    pub fn is_ready(&self) -> bool {
        self.next_lane().is_some()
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
        std::mem::take(&mut self.lanes[Lane::Control as usize].frames)
            .into_iter()
            .filter(|frame| !matches!(frame, AnyFrame::Extension(_)))
            .take(MOST)
            .map(AnyFrame::into_base)
            .collect()
    }
}

fn overhead_bytes(frame: &AnyFrame) -> usize {
    if let AnyFrame::Extension(extension) = frame {
        return size_of::<Frame>() + extension.heap_bytes();
    }
    let heap = match frame.base() {
        _ if frame.items().is_some() => return 0,
        Frame::Peer(Peer::Letter(unicast)) => match &unicast.message {
            Message::Slice(slice) => slice.cost(),
            Message::Fetch(fetch) => fetch.filters.iter().flatten().map(String::len).sum(),
            Message::Report(json) => json.len(),
            Message::Manifest(manifest) => size_of_val(&manifest.subscriptions[..]),
            _ => 0,
        },
        Frame::Peer(Peer::Claims(claims)) => size_of_val(&claims.sessions[..]),
        Frame::Peer(Peer::AddFilter { filter: text, .. })
        | Frame::ToClient(
            ToClient::Status(text)
            | ToClient::NoStatus(text)
            | ToClient::Refused { reason: text, .. }
            | ToClient::Rejected { reason: text, .. },
        ) => text.len(),
        Frame::Request(
            Request::Forward { query, answered, .. } | Request::Seek { query, answered, .. },
        ) => query.filter.len() + answered.len() * size_of::<IdRun>(),
        _ => 0,
    };
    size_of::<Frame>() + heap
}
