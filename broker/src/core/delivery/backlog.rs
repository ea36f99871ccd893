//! All that one session is owed: an [`OriginBacklog`] for each origin, and the memory that they hold.

use std::collections::{BTreeMap, BTreeSet};

use eddy_protocol::frame::{Deliveries, Target};
use eddy_protocol::{BrokerId, Moment, Position};

use super::SharedBatch;
use super::coalesce::LONGEST_SPAN;
use super::origin_backlog::{Content, OriginBacklog, Segment};
use crate::core::cache::BufferedId;
use crate::core::ids::PositionRange;

/// An origin has an entry only once the session has needed one, so a session that keeps up costs
/// nothing for the items that it does not want.
#[derive(Default)]
pub struct Backlog {
    origins: BTreeMap<BrokerId, OriginBacklog>,
    /// The origins with unsent segments. A session may know a thousand origins that have gone.
    busy: BTreeSet<BrokerId>,
    waiting_bytes: usize,
    sent_bytes: usize,
}

impl Backlog {
    pub fn origins(&self) -> impl Iterator<Item = (BrokerId, &OriginBacklog)> {
        self.origins.iter().map(|(&origin, backlog)| (origin, backlog))
    }

    /// The origins with unsent segments.
    pub fn busy(&self) -> impl Iterator<Item = (BrokerId, &OriginBacklog)> {
        self.busy.iter().filter_map(|&origin| Some((origin, self.get(origin)?)))
    }

    pub fn get(&self, origin: BrokerId) -> Option<&OriginBacklog> {
        self.origins.get(&origin)
    }

    pub fn origin_mut(&mut self, origin: BrokerId) -> &mut OriginBacklog {
        self.origins.entry(origin).or_default()
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    pub fn bytes(&self) -> usize {
        self.waiting_bytes + self.sent_bytes
    }

    pub fn segment_count(&self) -> usize {
        self.origins.values().map(|backlog| backlog.sent.len() + backlog.waiting.len()).sum()
    }

    pub fn has_holes(&self) -> bool {
        self.busy().any(|(_, backlog)| backlog.has_holes())
    }

    /// Whether live items in a range can be appended. They cannot while a probe is awaited. If the range
    /// overlaps what the backlog has, its remainder is recorded as a hole instead.
    pub fn admits(&mut self, origin: BrokerId, range: &PositionRange, now: Moment) -> bool {
        let Some(backlog) = self.origins.get(&origin) else { return true };
        let follows_on = backlog.awaits_probe.is_none() && backlog.reached <= range.start;
        if !follows_on {
            self.miss(origin, range, now);
        }
        follows_on
    }

    /// Notes that the broker has missed a range of live items.
    pub fn miss(&mut self, origin: BrokerId, range: &PositionRange, now: Moment) {
        let backlog = self.origin_mut(origin);
        let after = range.start.max(backlog.reached);
        if backlog.awaits_probe.is_none() && after < range.end {
            self.push(origin, Segment::hole(after, range.end, now));
        }
    }

    /// Leaves a range that follows on as a hole, which is not fetched while the session is detached.
    pub fn defer(&mut self, origin: BrokerId, range: &PositionRange, now: Moment) {
        // This lets it join a hole before it.
        self.origin_mut(origin).deferred_upto = Position::START;
        self.push(origin, Segment::hole(range.start, range.end, now));
        self.origin_mut(origin).deferred_upto = range.end;
    }

    /// Notes that a returning session has missed all from where it stands up to a position.
    pub fn catch_up(&mut self, origin: BrokerId, upto: Position) {
        let reached = self.origin_mut(origin).reached;
        if reached < upto {
            self.push(origin, Segment::hole(reached, upto, Moment::LONG_AGO));
            self.origin_mut(origin).deferred_upto = upto;
        }
    }

    pub fn push(&mut self, origin: BrokerId, segment: Segment) {
        self.waiting_bytes += segment.bytes();
        self.origin_mut(origin).push(segment);
        self.busy.insert(origin);
    }

    /// [Merges](Segment::absorb) live items into the last segment that waits, if it can, and returns their cost. It does not while
    /// other origins' items wait, which would then overtake that segment.
    pub fn extend_last(
        &mut self,
        batch: &mut SharedBatch<'_>,
        targets: &[Target],
    ) -> Option<usize> {
        let backlog =
            self.origins.get_mut(&batch.header.origin).filter(|_| self.busy.len() == 1)?;
        let is_recent = backlog.last_pushed + LONGEST_SPAN >= batch.seen;
        let cost = backlog.waiting.back_mut().filter(|_| is_recent)?.absorb(batch, targets)?;
        backlog.reached = backlog.reached.max(batch.header.upto);
        self.waiting_bytes += cost;
        Some(cost)
    }

    /// Whether an origin still has a hole that starts just after a position.
    pub fn has_hole(&self, origin: BrokerId, after: Position) -> bool {
        self.get(origin).is_some_and(|backlog| backlog.find_hole(after).is_some())
    }

    /// Puts `segments` in the place of the start of a hole, which must be there.
    pub fn fill(&mut self, origin: BrokerId, range: &PositionRange, segments: Vec<Segment>) {
        self.waiting_bytes += segments.iter().map(Segment::bytes).sum::<usize>();
        let backlog = self.origin_mut(origin);
        let place = backlog.find_hole(range.start).expect("the caller has checked");
        backlog.fill(place, range.end, segments);
        self.note_if_idle(origin);
    }

    pub fn absorb_evictions(&mut self, evicted_upto: impl Fn(BufferedId) -> Position) {
        self.for_each_busy(|backlog| backlog.absorb_evictions(&evicted_upto));
    }

    pub fn absorb_all_evictions(&mut self, evicted_upto: impl Fn(BufferedId) -> Position) {
        self.for_each_busy(|backlog| backlog.absorb_all_evictions(&evicted_upto));
    }

    fn for_each_busy(&mut self, mut change: impl FnMut(&mut OriginBacklog)) {
        self.busy
            .iter()
            .for_each(|origin| self.origins.get_mut(origin).into_iter().for_each(&mut change));
    }

    fn note_if_idle(&mut self, origin: BrokerId) {
        if self.get(origin).is_none_or(|backlog| backlog.next().is_none()) {
            self.busy.remove(&origin);
        }
    }

    pub fn take_next(&mut self, origin: BrokerId) -> Option<Segment> {
        let segment =
            self.origins.get_mut(&origin)?.waiting.pop_front_if(|segment| !segment.is_hole())?;
        self.waiting_bytes -= segment.bytes();
        self.note_if_idle(origin);
        Some(segment)
    }

    /// The reverse of [`take_next`](Self::take_next).
    pub fn put_back(&mut self, origin: BrokerId, segment: Segment) {
        self.waiting_bytes += segment.bytes();
        self.origin_mut(origin).waiting.push_front(segment);
        self.busy.insert(origin);
    }

    /// Drops the first segments of a detached session, and returns their buffered batches.
    pub fn drop_front(&mut self, origin: BrokerId, count: usize) -> Vec<BufferedId> {
        let backlog = self.origin_mut(origin);
        backlog.holes -= backlog.waiting.range(..count).filter(|segment| segment.is_hole()).count();
        let batches =
            backlog.waiting.drain(..count).filter_map(|segment| segment.buffered()).collect();
        self.note_if_idle(origin);
        batches
    }

    pub fn note_sent(&mut self, origin: BrokerId, segment: Segment) {
        self.sent_bytes += segment.bytes();
        self.origin_mut(origin).sent.push_back(segment);
    }

    /// Drops the oldest segments that were sent, down to so many bytes. If a client that never
    /// acknowledges resumes, journals repair what it lacks.
    pub fn limit_sent(&mut self, origin: BrokerId, bytes: usize, release: impl FnMut(BufferedId)) {
        let mut excess = self.sent_bytes.saturating_sub(bytes);
        let sent = self.get(origin).into_iter().flat_map(|backlog| &backlog.sent);
        let surplus = sent.take_while(|segment| {
            let is_surplus = excess > 0;
            excess = excess.saturating_sub(segment.bytes());
            is_surplus
        });
        if let Some(upto) = surplus.last().map(|segment| segment.upto) {
            self.acknowledge(origin, upto, release);
        }
    }

    /// Drops the segments that were sent up to a position.
    pub fn acknowledge(
        &mut self,
        origin: BrokerId,
        upto: Position,
        mut release: impl FnMut(BufferedId),
    ) {
        let Some(backlog) = self.origins.get_mut(&origin) else { return };
        while let Some(segment) = backlog.sent.pop_front_if(|segment| segment.upto <= upto) {
            self.sent_bytes -= segment.bytes();
            backlog.floor = backlog.floor.max(segment.upto);
            segment.buffered().into_iter().for_each(&mut release);
        }
    }

    /// Counts everything as sent: another broker is to deliver it, and will acknowledge it.
    pub fn hand_over(&mut self) {
        self.sent_bytes += std::mem::take(&mut self.waiting_bytes);
        self.busy.clear();
        for backlog in self.origins.values_mut() {
            backlog.sent.append(&mut backlog.waiting);
            backlog.holes = 0;
        }
    }

    /// Moves the items that it holds to the cache's buffer, oldest first.
    pub fn move_to_buffer(&mut self, mut keep: impl FnMut(&Deliveries, Moment) -> BufferedId) {
        let all = self.origins.values_mut().flat_map(|t| t.sent.iter_mut().chain(&mut t.waiting));
        let mut ready: Vec<_> = all.filter(|segment| segment.bytes() > 0).collect();
        ready.sort_by_key(|segment| segment.seen);
        for segment in ready {
            if let Some(deliveries) = segment.held() {
                segment.content = Content::Buffered(keep(deliveries, segment.seen));
            }
        }
        (self.waiting_bytes, self.sent_bytes) = (0, 0);
    }

    /// Forgets an origin that has gone, unless the client is still owed something of it.
    pub fn forget(&mut self, origin: BrokerId) {
        if self.get(origin).is_some_and(|backlog| backlog.segments().next().is_none()) {
            self.origins.remove(&origin);
        }
    }

    pub fn buffered(&self) -> impl Iterator<Item = BufferedId> {
        self.origins.values().flat_map(OriginBacklog::segments).filter_map(Segment::buffered)
    }
}
