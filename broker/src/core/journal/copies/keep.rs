//! The neighbour's side: the copies that this broker keeps of other origins' journals, in memory.

use std::collections::{BTreeMap, VecDeque};

use eddy_protocol::frame::{CopyList, CopyPart, Entry, Extension, Holding, Missing};
use eddy_protocol::{Batch, BatchHeader, BrokerId, Moment, Position, Ranges, RecordId};

use crate::core::ids::ConnectionId;
use crate::core::journal::JournalMut;
use crate::core::transport::{Outcome, violation};

/// All the copies together take at most this many times `journal.size`.
const MOST_JOURNALS: usize = 4;

type CopiedBatch = (BatchHeader, Moment, Batch);

/// A copy of one origin's journal. It is empty at a neighbour that has only been listed.
#[derive(Default)]
pub struct JournalCopy {
    /// The id under which it is stated.
    id: RecordId,
    /// The link to its origin, while that is up.
    link: Option<ConnectionId>,
    /// The positions of which it has every item.
    held: Ranges,
    batches: VecDeque<CopiedBatch>,
    bytes: usize,
}

impl JournalCopy {
    /// What it lacks just after a position, and up to where it has every item beyond that.
    pub fn missing_after(&self, after: Position, now: Moment) -> (Option<Missing>, Position) {
        let held = self.held.next_after(after).unwrap_or(Position::END..Position::END);
        let missing = (after < held.start).then(|| {
            let next = self.read(held.start, Moment::LONG_AGO).next();
            let age = now.since(next.map_or(now, |&(_, accepted, _)| accepted));
            Missing { upto: held.start, at_most: u64::MAX, age }
        });
        (missing, held.end)
    }

    /// The batches that end after a position and were not accepted before a time, oldest first.
    pub fn read(&self, after: Position, not_before: Moment) -> impl Iterator<Item = &CopiedBatch> {
        let is_earlier =
            |(header, accepted, _): &CopiedBatch| header.upto <= after || *accepted < not_before;
        self.batches.range(self.batches.partition_point(is_earlier)..)
    }

    fn clear(&mut self) {
        *self = Self { id: self.id, link: self.link, ..Self::default() };
    }

    /// Drops the oldest batch, unless it is the only one. So the copy always shows where it ends.
    fn drop_oldest(&mut self) -> Option<usize> {
        let has_others = self.batches.len() > 1;
        let (header, _, items) = self.batches.pop_front_if(|_| has_others)?;
        self.held.remove(&(Position::START..header.upto));
        self.bytes -= bytes_of(&items);
        Some(bytes_of(&items))
    }
}

fn bytes_of(items: &Batch) -> usize {
    size_of::<CopiedBatch>() + items.cost()
}

#[derive(Default)]
pub struct Copies {
    all: BTreeMap<BrokerId, JournalCopy>,
    /// Whether the holdings may have changed.
    has_news: bool,
}

impl Copies {
    /// The copy of an origin's journal that has been stated under an id.
    pub fn get(&self, origin: BrokerId, id: RecordId) -> Option<&JournalCopy> {
        self.all.get(&origin).filter(|copy| copy.id == id)
    }

    /// The copies whose links have ended, and which therefore grow no more.
    pub fn holdings(&self) -> impl Iterator<Item = Holding> {
        self.all.iter().filter(|(_, copy)| copy.link.is_none()).map(|(&origin, copy)| {
            let held = copy.held.iter().map(|range| (origin, range)).collect();
            Holding { id: copy.id, held, copy_of: Some(origin), ..Holding::default() }
        })
    }

    /// The origins of which it has any items.
    pub fn origins(&self) -> impl Iterator<Item = BrokerId> {
        self.all.iter().filter(|(_, copy)| copy.bytes > 0).map(|(&origin, _)| origin)
    }

    pub fn bytes(&self) -> usize {
        self.all.values().map(|copy| copy.bytes).sum()
    }

    pub fn connection_closed(&mut self, connection: ConnectionId) {
        for copy in self.all.values_mut().filter(|copy| copy.link == Some(connection)) {
            (copy.link, self.has_news) = (None, true);
        }
    }

    /// As `Ring::shrink_next`, for the copy of an origin's journal.
    pub fn shrink_next(
        &mut self,
        origin: BrokerId,
        after: Position,
        shrink: impl FnOnce(BatchHeader, Moment, &Batch) -> Option<Batch>,
    ) -> Option<Position> {
        let JournalCopy { batches, bytes, .. } = self.all.get_mut(&origin)?;
        let (header, accepted, items) =
            batches.get_mut(batches.partition_point(|(header, ..)| header.upto <= after))?;
        if let Some(kept) = shrink(*header, *accepted, items) {
            *bytes -= bytes_of(items) - bytes_of(&kept);
            *items = kept;
        }
        Some(header.upto)
    }

    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    pub fn remove(&mut self, origin: BrokerId) {
        self.has_news |= self.all.remove(&origin).is_some();
    }

    /// Gives a copy the id that a list has for it, and returns it, if the list names this broker.
    pub(super) fn open(
        &mut self,
        own: BrokerId,
        list: &CopyList,
        link: Option<ConnectionId>,
    ) -> Option<&JournalCopy> {
        let &(_, id) = list.neighbours.iter().find(|(broker, _)| *broker == own)?;
        let copy = self.all.entry(list.origin).or_default();
        (copy.id, copy.link, self.has_news) = (id, link, true);
        Some(copy)
    }

    /// Drops a copy that another neighbour's has replaced.
    pub(super) fn apply(&mut self, own: BrokerId, list: &CopyList) {
        if list.whole_at.is_some_and(|holder| holder != own) {
            self.has_news = true;
            match list.neighbours.iter().any(|&(broker, _)| broker == own) {
                true => self.all.get_mut(&list.origin).into_iter().for_each(JournalCopy::clear),
                false => self.remove(list.origin),
            }
        }
    }

    /// Drops the oldest batches of the largest copies, until all fit.
    fn limit(&mut self, most_bytes: usize) {
        let mut bytes = self.bytes();
        while bytes > most_bytes
            && let copies = self.all.values_mut().filter(|copy| copy.batches.len() > 1)
            && let Some(freed) =
                copies.max_by_key(|copy| copy.bytes).and_then(JournalCopy::drop_oldest)
        {
            bytes -= freed;
            self.has_news = true;
        }
    }
}

impl JournalMut<'_> {
    /// Answers a list that has come from its origin itself, and so offers to keep the copy.
    pub(super) fn offer_copy(&mut self, link: ConnectionId, list: &CopyList) {
        if let Some(copy) = self.journal.copies.open(self.context.id, list, Some(link))
            && self.context.settings.journal.size_bytes > 0
        {
            self.transport.send(link, Extension::Copied(copy.held.end()));
        }
    }

    pub fn receive_copy_part(&mut self, from: ConnectionId, part: CopyPart) -> Outcome {
        let (copies, most_bytes) =
            (&mut self.journal.copies, self.context.settings.journal.size_bytes);
        let copy = self.overlay.peer_of(from).and_then(|origin| copies.all.get_mut(&origin));
        let copy = copy.filter(|copy| copy.link == Some(from));
        let copy =
            copy.ok_or_else(|| violation("a copy must follow a list that names its holder"))?;
        if part.range.start < copy.held.end() {
            copy.clear();
        }
        for Entry { lot: header, age, items } in part.entries {
            let items = self
                .journal
                .retractions
                .set()
                .without(&items, header, self.context.now.moment - age)
                .unwrap_or(items);
            copy.bytes += bytes_of(&items);
            // Parts take unequal times to arrive, and the times here must never fall.
            let earliest = copy.batches.back().map_or(Moment::LONG_AGO, |&(_, last, _)| last);
            copy.batches.push_back((header, earliest.max(self.context.now.moment - age), items));
        }
        self.transport.send(from, Extension::Copied(part.range.end));
        copy.held.insert(part.range);
        while copy.bytes > most_bytes && copy.drop_oldest().is_some() {}
        copies.limit(most_bytes.saturating_mul(MOST_JOURNALS));
        Ok(())
    }
}
