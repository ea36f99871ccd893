//! Choosing who is asked for a session's hole, and finding the items that holders have carried away
//! from an origin which is out of reach.

use eddy_filter::Filter;
use eddy_protocol::{BrokerId, Moment, Position, RecordId};

use super::DeliveryMut;
use super::buffers::Buffer;
use super::origin_backlog::Segment;
use super::sessions::Session;
use crate::core::holders::{Holder, Stated};
use crate::core::ids::PositionRange;

/// Who is asked for a range.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sources {
    /// An earlier record of the session.
    Buffer(Buffer),
    /// A holder whose filter covers all the session's.
    Whole(Holder),
    /// Stores that each have only some of what the session wants. They are asked in turn, and their
    /// items are put together. If there are none, the range is a gap.
    Partial(Vec<Holder>),
}

impl DeliveryMut<'_> {
    fn filters(&self, record: RecordId) -> impl Iterator<Item = &Filter> {
        self.subscriptions.local().of(record).map(|(_, filter, _)| filter)
    }

    /// Whether each of a session's filters is covered by one of some holders.
    pub(super) fn is_covered(&self, record: RecordId, holders: &[Stated<'_>]) -> bool {
        self.filters(record).all(|own| holders.iter().any(|holder| holder.filter.covers(own)))
    }

    /// Whether a store that may have all that a session wants just after a position has only just gone
    /// out of reach. Live items wait behind the hole, so the wait is short while their origin is there.
    fn awaits_store(&self, record: RecordId, origin: BrokerId, after: Position) -> bool {
        let Some(session) = self.delivery.sessions.get(record) else { return false };
        let settings = &self.context.settings.overlay;
        let wait = match self.overlay.tree().contains(origin) {
            true => settings.link_timeout.min(settings.forget_after),
            false => settings.forget_after,
        };
        self.holders.lately_absent(self.context.now.moment - wait).any(|store| {
            session.lacks.end(store.holder, origin, after).is_none()
                && self.is_covered(record, &[store])
        })
    }

    /// Who is to fill the start of a hole, and up to where. `None` if the hole must wait for its origin
    /// or a store to come back.
    pub(super) fn sources_of(
        &self,
        record: RecordId,
        origin: BrokerId,
        hole: PositionRange,
    ) -> Option<(Sources, Position)> {
        let (session, tree) = (self.delivery.sessions.get(record)?, self.overlay.tree());
        let (buffer, mut upto) = session.buffers.source(origin, hole.start);
        upto = upto.min(hole.end);
        if let Some(buffer) = buffer {
            return tree.contains(buffer.0).then_some((Sources::Buffer(buffer), upto));
        }
        // A holder that lacks the start of the hole gets another turn where its lack ends.
        let mut may_have = |holder| {
            let lack = session.lacks.end(holder, origin, hole.start);
            lack.inspect(|&end| upto = upto.min(end)).is_none()
        };
        let journal = Some(Holder::journal(origin)).filter(|&one| may_have(one));
        let mut stated = self.holders.within_reach(tree);
        stated.retain(|one| one.may_have_any(origin));
        stated.retain(|one| self.filters(record).any(|own| one.filter.overlaps(own)));
        stated.retain(|one| may_have(one.holder));

        let says_it_has = |one: &Stated<'_>| {
            one.holding.held.of(origin).contains(&(hole.start..hole.start.plus(1)))
        };
        let whole = stated.iter().filter(|&&one| self.is_covered(record, &[one]));
        let whole = whole.map(|one| (!says_it_has(one), one.holder));
        let journal_in_reach = journal.filter(|_| tree.contains(origin)).map(|one| (false, one));
        let rank = |&(is_unsure, one): &(bool, Holder)| (is_unsure, tree.distance_to(one.broker));
        if let Some((_, holder)) = journal_in_reach.into_iter().chain(whole).min_by_key(rank) {
            return Some((Sources::Whole(holder), upto));
        }
        let is_awaited = journal.is_some()
            && self.journal.origins().get(origin).is_some_and(|one| one.gone_since().is_none());
        let is_awaited = is_awaited || self.awaits_store(record, origin, hole.start);
        if is_awaited && (stated.is_empty() || !self.is_covered(record, &stated)) {
            return None;
        }
        Some((Sources::Partial(stated.iter().map(|one| one.holder).collect()), upto))
    }

    /// Gives every running session a hole for what holders have of absent origins.
    pub(super) fn find_carried_items(&mut self) {
        let (tree, sessions) = (self.overlay.tree(), &self.delivery.sessions);
        let mut carried = Vec::new();
        for (id, origin) in self.journal.origins().iter().filter(|(id, _)| !tree.contains(*id)) {
            let furthest = self
                .holders
                .all()
                .map(|one| one.holding.held.of(id).end())
                .max()
                .unwrap_or_default();
            // Only a session that has resumed since the origin went can be behind this broker.
            let resumed =
                sessions.awaiting_probe.range((id, RecordId(0))..=(id, RecordId(u64::MAX)));
            match furthest > origin.upto() {
                true => carried.extend(sessions.iter().map(|(record, _)| (id, record))),
                false => carried.extend(resumed.filter(|_| furthest > Position::START)),
            }
        }
        for (origin, record) in carried {
            if self.delivery.sessions.get(record).is_some_and(Session::is_running) {
                self.find_carried(record, origin);
            }
        }
    }

    /// If holders within reach have all that a session wants of an absent origin, up to a position
    /// beyond the session's, the session gets a hole up to there. Once the origin is given up, all that
    /// one subscription wants is enough, and the others get a gap.
    pub(super) fn find_carried(&mut self, record: RecordId, id: BrokerId) {
        let Some(origin) = self.journal.origins().get(id).filter(|_| !self.is_consumer(record))
        else {
            return;
        };
        let backlog =
            self.delivery.sessions.get(record).and_then(|session| session.backlog.get(id));
        let reached = match backlog {
            Some(backlog) if backlog.awaits_probe.is_some() => backlog.reached,
            _ => backlog.map_or(origin.upto(), |backlog| backlog.reached.max(origin.upto())),
        };
        let since = self.subscriptions.local().earliest(record);
        let gone =
            self.delivery.effective_time(record, id, origin.gone_since().unwrap_or(Moment::NEVER));
        if since.is_none_or(|since| since > gone) {
            return;
        }
        let end_of = |one: &Stated<'_>| one.holding.held.of(id).end();
        let mut ahead = self.holders.within_reach(self.overlay.tree());
        ahead.retain(|one| end_of(one) > reached);
        if ahead.is_empty() {
            return;
        }
        let end_for = |own| ahead.iter().filter(|one| one.filter.covers(own)).map(end_of).max();
        let ends = self.filters(record).map(end_for);
        let upto = if origin.gone_since().is_some() { ends.max() } else { ends.min() };
        let Some(upto) = upto.flatten() else { return };
        let Some(session) = self.delivery.sessions.get_mut(record) else { return };
        session.backlog.push(id, Segment::hole(reached, upto, self.context.now.moment));
        self.delivery.sessions.repair_queue.insert(record);
    }
}
