//! All that one session is owed: a track for each origin, and the memory that they hold.

use std::collections::{BTreeMap, BTreeSet};

use eddy_protocol::frame::Deliveries;
use eddy_protocol::{BrokerId, Moment, Position};

use super::track::{Content, Piece, Track};
use crate::core::cache::ParcelId;
use crate::core::origins::Stretch;

/// An origin has a track only once the session has needed one, so a session that keeps up costs
/// nothing for the items that it does not want.
#[derive(Default)]
pub(in crate::core) struct Backlog {
    tracks: BTreeMap<BrokerId, Track>,
    /// Those in which anything waits. A session may know a thousand origins that have gone.
    busy: BTreeSet<BrokerId>,
    waiting_bytes: usize,
    sent_bytes: usize,
}

impl Backlog {
    pub fn tracks(&self) -> impl Iterator<Item = (BrokerId, &Track)> {
        self.tracks.iter().map(|(&origin, track)| (origin, track))
    }

    /// The tracks in which anything waits.
    pub fn busy(&self) -> impl Iterator<Item = (BrokerId, &Track)> {
        self.busy.iter().filter_map(|&origin| Some((origin, self.get(origin)?)))
    }

    pub fn get(&self, origin: BrokerId) -> Option<&Track> {
        self.tracks.get(&origin)
    }

    pub fn track(&mut self, origin: BrokerId) -> &mut Track {
        self.tracks.entry(origin).or_default()
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    pub fn bytes(&self) -> usize {
        self.waiting_bytes + self.sent_bytes
    }

    pub fn piece_count(&self) -> usize {
        self.tracks.values().map(|track| track.sent.len() + track.waiting.len()).sum()
    }

    pub fn has_holes(&self) -> bool {
        self.busy().any(|(_, track)| track.has_holes())
    }

    /// Whether live items in a stretch can follow on. If only some of them could, it is a hole.
    pub fn admits(&mut self, origin: BrokerId, stretch: &Stretch, now: Moment) -> bool {
        let Some(track) = self.tracks.get(&origin) else { return true };
        let follows_on = track.awaits_mark.is_none() && track.reached <= stretch.start;
        if !follows_on {
            self.miss(origin, stretch, now);
        }
        follows_on
    }

    /// Notes that the broker has missed a stretch of live items.
    pub fn miss(&mut self, origin: BrokerId, stretch: &Stretch, now: Moment) {
        let track = self.track(origin);
        let after = stretch.start.max(track.reached);
        if track.awaits_mark.is_none() && after < stretch.end {
            self.push(origin, Piece::hole(after, stretch.end, now));
        }
    }

    /// Notes that a returning session has missed all from where it stands up to a position.
    pub fn catch_up(&mut self, origin: BrokerId, upto: Position) {
        let reached = self.track(origin).reached;
        if reached < upto {
            self.push(origin, Piece::hole(reached, upto, Moment::LONG_AGO));
            self.track(origin).deferred_upto = upto;
        }
    }

    pub fn push(&mut self, origin: BrokerId, piece: Piece) {
        self.waiting_bytes += piece.bytes();
        self.track(origin).push(piece);
        self.busy.insert(origin);
    }

    /// Whether a track still has the hole that starts after a position.
    pub fn has_hole(&self, origin: BrokerId, after: Position) -> bool {
        self.get(origin).is_some_and(|track| track.find_hole(after).is_some())
    }

    /// Puts `pieces` in the place of the start of a hole, which must be there.
    pub fn fill(&mut self, origin: BrokerId, stretch: &Stretch, pieces: Vec<Piece>) {
        self.waiting_bytes += pieces.iter().map(Piece::bytes).sum::<usize>();
        let track = self.track(origin);
        let place = track.find_hole(stretch.start).expect("the caller has checked");
        track.fill(place, stretch.end, pieces);
        self.note_if_idle(origin);
    }

    pub fn absorb_evictions(&mut self, evicted_upto: impl Fn(ParcelId) -> Position) {
        self.for_each_busy(|track| track.absorb_evictions(&evicted_upto));
    }

    pub fn absorb_all_evictions(&mut self, evicted_upto: impl Fn(ParcelId) -> Position) {
        self.for_each_busy(|track| track.absorb_all_evictions(&evicted_upto));
    }

    fn for_each_busy(&mut self, mut change: impl FnMut(&mut Track)) {
        self.busy
            .iter()
            .for_each(|origin| self.tracks.get_mut(origin).into_iter().for_each(&mut change));
    }

    fn note_if_idle(&mut self, origin: BrokerId) {
        if self.get(origin).is_none_or(|track| track.next().is_none()) {
            self.busy.remove(&origin);
        }
    }

    pub fn take_next(&mut self, origin: BrokerId) -> Option<Piece> {
        let piece = self.tracks.get_mut(&origin)?.waiting.pop_front_if(|piece| !piece.is_hole())?;
        self.waiting_bytes -= piece.bytes();
        self.note_if_idle(origin);
        Some(piece)
    }

    pub fn note_sent(&mut self, origin: BrokerId, piece: Piece) {
        self.sent_bytes += piece.bytes();
        self.track(origin).sent.push_back(piece);
    }

    /// Lets go of the oldest pieces that were sent, beyond so many bytes. A client that never
    /// acknowledges is then left to the journals.
    pub fn limit_sent(&mut self, origin: BrokerId, bytes: usize, release: impl FnMut(ParcelId)) {
        let mut excess = self.sent_bytes.saturating_sub(bytes);
        let sent = self.get(origin).into_iter().flat_map(|track| &track.sent);
        let surplus = sent.take_while(|piece| {
            let is_surplus = excess > 0;
            excess = excess.saturating_sub(piece.bytes());
            is_surplus
        });
        if let Some(upto) = surplus.last().map(|piece| piece.upto) {
            self.acknowledge(origin, upto, release);
        }
    }

    /// Lets go of the pieces that were sent up to a position.
    pub fn acknowledge(
        &mut self,
        origin: BrokerId,
        upto: Position,
        mut release: impl FnMut(ParcelId),
    ) {
        let Some(track) = self.tracks.get_mut(&origin) else { return };
        while let Some(piece) = track.sent.pop_front_if(|piece| piece.upto <= upto) {
            self.sent_bytes -= piece.bytes();
            track.floor = track.floor.max(piece.upto);
            piece.parcel().into_iter().for_each(&mut release);
        }
    }

    /// Counts everything as sent: another broker is to deliver it, and will acknowledge it.
    pub fn hand_over(&mut self) {
        self.sent_bytes += std::mem::take(&mut self.waiting_bytes);
        self.busy.clear();
        for track in self.tracks.values_mut() {
            track.sent.append(&mut track.waiting);
            track.holes = 0;
        }
    }

    /// Moves the items that it holds to the cache's buffer, oldest first.
    pub fn move_to_buffer(&mut self, mut keep: impl FnMut(&Deliveries, Moment) -> ParcelId) {
        let all = self.tracks.values_mut().flat_map(|t| t.sent.iter_mut().chain(&mut t.waiting));
        let mut ready: Vec<_> = all.filter(|piece| piece.bytes() > 0).collect();
        ready.sort_by_key(|piece| piece.seen);
        for piece in ready {
            if let Content::Ready(deliveries) = &piece.content {
                piece.content = Content::Buffered(keep(deliveries, piece.seen));
            }
        }
        (self.waiting_bytes, self.sent_bytes) = (0, 0);
    }

    /// Forgets an origin that has gone, unless the client is still owed something of it.
    pub fn forget(&mut self, origin: BrokerId) {
        if self.get(origin).is_some_and(|track| track.pieces().next().is_none()) {
            self.tracks.remove(&origin);
        }
    }

    pub fn parcels(&self) -> impl Iterator<Item = ParcelId> {
        self.tracks.values().flat_map(Track::pieces).filter_map(Piece::parcel)
    }
}
