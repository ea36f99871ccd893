//! What one session is owed of one origin's items, in order.
//!
//! Between `floor` and `reached`, a position that no segment covers has nothing that the session
//! wants. Every way of missing items comes down to a [`Content::Hole`]: a link that failed, a
//! buffer that overflowed, a client that was elsewhere.

use std::collections::VecDeque;

use eddy_protocol::frame::{Deliveries, Loss, Missing};
use eddy_protocol::{Moment, Position, SubscriptionId};

use crate::core::cache::{BufferedId, Cache};
use crate::core::ids::PositionRange;
use crate::core::subscriptions::Progress;

/// A range of one origin's positions, after `after` and up to `upto`, and what the session gets for it.
#[derive(Clone)]
pub struct Segment {
    pub after: Position,
    pub upto: Position,
    /// When its items were accepted, or a little later. Segments of different origins leave in this
    /// order. A hole has the time of what came before it.
    pub seen: Moment,
    pub content: Content,
}

#[derive(Clone)]
pub enum Content {
    /// Exactly the items that the session wants.
    Ready(Box<Deliveries>),
    /// Items that an isolated session may want, and that are matched when they come to the front.
    Unmatched(Box<Unmatched>),
    /// A batch in the cache's buffer, which may also have items that only other sessions want.
    Buffered(BufferedId),
    /// Items that are yet to be fetched, if there are any.
    Hole,
    /// Items that these subscriptions will never get.
    Gap(Box<Gap>),
}

#[derive(Clone)]
pub struct Unmatched {
    /// It has no targets yet.
    pub deliveries: Deliveries,
    pub progress: Progress,
}

#[derive(Clone)]
pub struct Gap {
    pub subscriptions: Vec<SubscriptionId>,
    pub loss: Loss,
    /// Whether it stands for a lost origin's unknown last items, and not for a range.
    pub ends_origin: bool,
}

impl Segment {
    pub fn hole(after: Position, upto: Position, seen: Moment) -> Self {
        Self { after, upto, seen, content: Content::Hole }
    }

    pub fn gap(range: PositionRange, subscriptions: Vec<SubscriptionId>, loss: Loss) -> Self {
        let content =
            Content::Gap(Box::new(Gap { subscriptions, loss, ends_origin: range.is_empty() }));
        Self { after: range.start, upto: range.end, seen: Moment::LONG_AGO, content }
    }

    pub fn is_hole(&self) -> bool {
        matches!(self.content, Content::Hole)
    }

    /// The items that it holds outside the cache.
    pub fn held(&self) -> Option<&Deliveries> {
        match &self.content {
            Content::Ready(deliveries) => Some(deliveries),
            Content::Unmatched(unmatched) => Some(&unmatched.deliveries),
            _ => None,
        }
    }

    /// The memory that those take.
    pub fn bytes(&self) -> usize {
        self.held().map_or(0, Deliveries::cost)
    }

    /// The cache's buffer has its items only after this position. It is `upto` if the segment is not buffered.
    pub fn unbuffered_upto(&self, cache: &Cache) -> Position {
        self.buffered().map_or(self.upto, |batch| cache.evicted_upto(batch).min(self.upto))
    }

    pub fn buffered(&self) -> Option<BufferedId> {
        match self.content {
            Content::Buffered(batch) => Some(batch),
            _ => None,
        }
    }
}

#[derive(Default)]
pub struct OriginBacklog {
    /// The client has acknowledged, or came with, all up to here.
    pub floor: Position,
    /// The segments account for every position up to here.
    pub reached: Position,
    /// Sent and not acknowledged. If the connection drops, the next one is served from these.
    pub(super) sent: VecDeque<Segment>,
    pub(super) waiting: VecDeque<Segment>,
    pub(super) holes: usize,
    /// The time that the last segment had when it was pushed.
    pub(super) last_pushed: Moment,
    /// After a resume, live items count only from the answer to a probe with this serial or a later
    /// one, since earlier ones have not met the session's filters.
    pub awaits_probe: Option<u64>,
    /// Whether the client came knowing that the origin is lost.
    pub knows_loss: bool,
    /// When the session resumed, if it came with a cursor for this origin. The
    /// subscriptions that it came with are then owed all that follows, whatever its clock has done.
    pub resumed_exactly: Option<Moment>,
    pub is_fetching: bool,
    /// What the origin's journal last turned out to lack, and by when that was accepted.
    pub overflow: Option<(Missing, Moment)>,
    /// A detached session leaves holes up to here for later: the buffer has no room for their items,
    /// or another broker has them.
    pub deferred_upto: Position,
}

impl OriginBacklog {
    pub fn segments(&self) -> impl DoubleEndedIterator<Item = &Segment> {
        self.sent.iter().chain(&self.waiting)
    }

    /// The segments that end after a position.
    pub fn segments_after(&self, position: Position) -> impl Iterator<Item = &Segment> {
        [&self.sent, &self.waiting].into_iter().flat_map(move |segments| {
            segments.range(segments.partition_point(|segment| segment.upto <= position)..)
        })
    }

    pub fn next(&self) -> Option<&Segment> {
        self.waiting.front()
    }

    pub fn has_holes(&self) -> bool {
        self.holes > 0
    }

    /// Whether it has a hole, or may get one when a probe is answered.
    pub fn is_incomplete(&self) -> bool {
        self.has_holes() || self.awaits_probe.is_some()
    }

    /// The client has all that it wants up to here.
    pub fn acknowledged_upto(&self) -> Position {
        let unknown = self.awaits_probe.map(|_| self.reached);
        self.segments().next().map(|segment| segment.after).or(unknown).unwrap_or(Position::END)
    }

    /// The first hole, if the reader will come to it within so many bytes.
    pub fn hole_within(&self, bytes: usize) -> Option<&Segment> {
        /// What a segment counts as at the least, which keeps the search short.
        const LEAST_BYTES: usize = 4 << 10;
        let mut ahead = 0;
        let mut near = self.waiting.iter().take_while(|segment| {
            let is_near = ahead <= bytes;
            ahead += segment.bytes().max(LEAST_BYTES);
            is_near
        });
        near.find(|segment| segment.is_hole())
    }

    /// The first hole that has not been left for later.
    pub fn first_undeferred_hole(&self) -> Option<&Segment> {
        self.segments_after(self.deferred_upto)
            .find(|segment| segment.is_hole() && segment.after >= self.deferred_upto)
    }

    pub(super) fn push(&mut self, segment: Segment) {
        (self.reached, self.last_pushed) = (self.reached.max(segment.upto), segment.seen);
        match self.waiting.back_mut() {
            Some(last)
                if last.is_hole() && segment.is_hole() && last.after >= self.deferred_upto =>
            {
                last.upto = segment.upto;
            }
            _ => {
                self.holes += usize::from(segment.is_hole());
                self.waiting.push_back(segment);
            }
        }
    }

    /// The place of the hole that starts after a position.
    pub(super) fn find_hole(&self, after: Position) -> Option<usize> {
        let place = self.waiting.partition_point(|segment| segment.upto <= after);
        self.waiting.get(place).filter(|segment| segment.is_hole() && segment.after == after)?;
        Some(place)
    }

    /// Puts `segments` in the place of a hole, up to a position.
    pub(super) fn fill(&mut self, place: usize, upto: Position, segments: Vec<Segment>) {
        let hole = &mut self.waiting[place];
        hole.after = hole.after.max(upto);
        hole.seen = segments.last().map_or(hole.seen, |last| last.seen);
        if hole.after >= hole.upto {
            self.waiting.remove(place);
            self.holes -= 1;
        }
        // Holes are mostly filled near the front, so this moves little.
        let before: Vec<_> = self.waiting.drain(..place).collect();
        before
            .into_iter()
            .chain(segments)
            .rev()
            .for_each(|segment| self.waiting.push_front(segment));
    }

    /// Turns what the buffer has pushed out, at the front of the backlog, into one hole.
    pub(super) fn absorb_evictions(&mut self, evicted_upto: impl Fn(BufferedId) -> Position) {
        let mut hole = self.waiting.pop_front_if(|segment| segment.is_hole());
        self.holes -= usize::from(hole.is_some());
        while let Some(segment) = self.waiting.front_mut() {
            let gone_upto = match segment.content {
                Content::Buffered(batch) => evicted_upto(batch),
                Content::Hole if segment.upto <= self.deferred_upto => Position::END,
                _ => break,
            };
            let upto = gone_upto.min(segment.upto);
            if upto > segment.after {
                hole.get_or_insert(Segment::hole(segment.after, upto, segment.seen)).upto = upto;
                self.deferred_upto = self.deferred_upto.max(upto);
                segment.after = upto;
            }
            // A batch that is still partly there keeps its segment, so that it is released in its turn.
            if gone_upto < Position::END {
                break;
            }
            self.holes -= usize::from(segment.is_hole());
            self.waiting.pop_front();
        }
        self.holes += usize::from(hole.is_some());
        hole.into_iter().for_each(|hole| self.waiting.push_front(hole));
    }

    /// Does the same anywhere in the backlog, which takes a search. This frees the segments of
    /// batches that are gone.
    pub(super) fn absorb_all_evictions(&mut self, evicted_upto: impl Fn(BufferedId) -> Position) {
        while let Some(place) = self.waiting.iter().position(|segment| segment.buffered().is_some())
            && self.waiting[place].buffered().map(&evicted_upto) == Some(Position::END)
        {
            let joins_hole = place > 0 && self.waiting[place - 1].is_hole();
            let before: Vec<_> = self.waiting.drain(..place - usize::from(joins_hole)).collect();
            self.absorb_evictions(&evicted_upto);
            before.into_iter().rev().for_each(|segment| self.waiting.push_front(segment));
        }
    }
}
