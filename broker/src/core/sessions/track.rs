//! What one session is owed of one origin's items, in order.
//!
//! Between `floor` and `reached`, a position that no piece covers has nothing that the session
//! wants. Every way of missing items comes down to a [`Content::Hole`]: a link that failed, a
//! buffer that overflowed, a client that was elsewhere.

use std::collections::VecDeque;

use eddy_protocol::frame::{Deliveries, Loss};
use eddy_protocol::{Moment, Position, SubscriptionId};

use crate::core::cache::ParcelId;

#[derive(Clone)]
pub(in crate::core) struct Piece {
    pub after: Position,
    pub upto: Position,
    /// When its items were accepted, or a little later. Pieces of different origins leave in this
    /// order. A hole has the time of what came before it.
    pub seen: Moment,
    pub content: Content,
}

#[derive(Clone)]
pub(in crate::core) enum Content {
    /// Items, cut to size.
    Ready(Box<Deliveries>),
    /// Items in the cache's buffer, among others.
    Buffered(ParcelId),
    /// Items that are yet to be fetched, if there are any.
    Hole,
    /// Items that these subscriptions will never get.
    Gap(Box<(Vec<SubscriptionId>, Loss)>),
}

impl Piece {
    pub fn hole(after: Position, upto: Position, seen: Moment) -> Self {
        Self { after, upto, seen, content: Content::Hole }
    }

    pub fn is_hole(&self) -> bool {
        matches!(self.content, Content::Hole)
    }

    /// The memory that it holds outside the cache.
    pub fn bytes(&self) -> usize {
        match &self.content {
            Content::Ready(deliveries) => deliveries.cost(),
            _ => 0,
        }
    }

    pub fn parcel(&self) -> Option<ParcelId> {
        match self.content {
            Content::Buffered(parcel) => Some(parcel),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(in crate::core) struct Track {
    pub floor: Position,
    pub reached: Position,
    /// Sent and not acknowledged. If the connection drops, the next one is served from these.
    pub(super) sent: VecDeque<Piece>,
    pub(super) waiting: VecDeque<Piece>,
    pub(super) holes: usize,
    /// After a resume, live items count only from the answer to a probe with this serial or a later
    /// one, since earlier ones have not met the session's filters.
    pub awaits_mark: Option<u64>,
    /// Whether the client came knowing that the origin is lost.
    pub knows_loss: bool,
    /// When the session resumed, if a cursor or a buffer says exactly where it had got to. The
    /// subscriptions that it came with are then owed all that follows, whatever its clock has done.
    pub exact_until: Option<Moment>,
    pub is_fetching: bool,
    /// A detached session leaves holes up to here for later: the buffer has no room for their items,
    /// or another broker has them.
    pub deferred_upto: Position,
}

impl Track {
    pub fn pieces(&self) -> impl DoubleEndedIterator<Item = &Piece> {
        self.sent.iter().chain(&self.waiting)
    }

    /// The pieces that end after a position.
    pub fn pieces_after(&self, position: Position) -> impl Iterator<Item = &Piece> {
        [&self.sent, &self.waiting].into_iter().flat_map(move |pieces| {
            pieces.range(pieces.partition_point(|piece| piece.upto <= position)..)
        })
    }

    pub fn next(&self) -> Option<&Piece> {
        self.waiting.front()
    }

    pub fn has_holes(&self) -> bool {
        self.holes > 0
    }

    /// The client has all that it wants up to here.
    pub fn secured(&self) -> Position {
        let unknown = self.awaits_mark.map(|_| self.reached);
        self.pieces().next().map(|piece| piece.after).or(unknown).unwrap_or(Position::END)
    }

    /// The first hole, if the reader will come to it within so many bytes.
    pub fn hole_within(&self, bytes: usize) -> Option<&Piece> {
        /// What a piece counts as at the least, which keeps the search short.
        const LEAST_BYTES: usize = 4 << 10;
        let mut ahead = 0;
        let mut near = self.waiting.iter().take_while(|piece| {
            let is_near = ahead <= bytes;
            ahead += piece.bytes().max(LEAST_BYTES);
            is_near
        });
        near.find(|piece| piece.is_hole())
    }

    /// The first hole that has not been left for later.
    pub fn fresh_hole(&self) -> Option<&Piece> {
        self.pieces_after(self.deferred_upto)
            .find(|piece| piece.is_hole() && piece.after >= self.deferred_upto)
    }

    pub(super) fn push(&mut self, piece: Piece) {
        self.reached = self.reached.max(piece.upto);
        match self.waiting.back_mut() {
            Some(last) if last.is_hole() && piece.is_hole() && last.after >= self.deferred_upto => {
                last.upto = piece.upto;
            }
            _ => {
                self.holes += usize::from(piece.is_hole());
                self.waiting.push_back(piece);
            }
        }
    }

    /// The place of the hole that starts after a position.
    pub(super) fn find_hole(&self, after: Position) -> Option<usize> {
        let place = self.waiting.partition_point(|piece| piece.upto <= after);
        self.waiting.get(place).filter(|piece| piece.is_hole() && piece.after == after)?;
        Some(place)
    }

    /// Puts `pieces` in the place of a hole, up to a position.
    pub(super) fn fill(&mut self, place: usize, upto: Position, pieces: Vec<Piece>) {
        let hole = &mut self.waiting[place];
        hole.after = hole.after.max(upto);
        hole.seen = pieces.last().map_or(hole.seen, |last| last.seen);
        if hole.after >= hole.upto {
            self.waiting.remove(place);
            self.holes -= 1;
        }
        // Holes are mostly filled near the front, so this moves little.
        let before: Vec<_> = self.waiting.drain(..place).collect();
        before.into_iter().chain(pieces).rev().for_each(|piece| self.waiting.push_front(piece));
    }

    /// Turns what the buffer has pushed out, at the front of the track, into one hole.
    pub(super) fn absorb_evictions(&mut self, evicted_upto: impl Fn(ParcelId) -> Position) {
        let mut hole = self.waiting.pop_front_if(|piece| piece.is_hole());
        self.holes -= usize::from(hole.is_some());
        while let Some(piece) = self.waiting.front_mut() {
            let gone_upto = match piece.content {
                Content::Buffered(parcel) => evicted_upto(parcel),
                Content::Hole if piece.upto <= self.deferred_upto => Position::END,
                _ => break,
            };
            let upto = gone_upto.min(piece.upto);
            if upto > piece.after {
                hole.get_or_insert(Piece::hole(piece.after, upto, piece.seen)).upto = upto;
                self.deferred_upto = self.deferred_upto.max(upto);
                piece.after = upto;
            }
            // A parcel that is still there keeps its piece, so that it is released in its turn.
            if gone_upto < Position::END {
                break;
            }
            self.holes -= usize::from(piece.is_hole());
            self.waiting.pop_front();
        }
        self.holes += usize::from(hole.is_some());
        hole.into_iter().for_each(|hole| self.waiting.push_front(hole));
    }

    /// Likewise wherever it lies, which takes a search. Pieces that are gone take no memory then.
    pub(super) fn absorb_all_evictions(&mut self, evicted_upto: impl Fn(ParcelId) -> Position) {
        while let Some(place) = self.waiting.iter().position(|piece| piece.parcel().is_some())
            && self.waiting[place].parcel().map(&evicted_upto) == Some(Position::END)
        {
            let joins_hole = place > 0 && self.waiting[place - 1].is_hole();
            let before: Vec<_> = self.waiting.drain(..place - usize::from(joins_hole)).collect();
            self.absorb_evictions(&evicted_upto);
            before.into_iter().rev().for_each(|piece| self.waiting.push_front(piece));
        }
    }
}
