//! What the journal lacks: the items that it has dropped, and those that a restored backup never had.
//!
//! Positions jump between the runs of a broker with a data folder, and the *skipped range* normally
//! has no items. But a folder from a backup ends early, so its skipped range hides whatever the broker
//! accepted after the backup. Only others can know that. So each broker that hears of a new run tells
//! the origin the last position that it had heard of, and any position inside a range marks it lost.
//! After `eddy restore` the range is lost from the start, since that backup was of a running broker.

use eddy_protocol::frame::{Fetch, Loss, Message, Missing, Notice};
use eddy_protocol::{Moment, Position, Ranges};
use tracing::warn;

use super::{Journal, JournalMut};
use crate::core::context::Context;
use crate::core::disk::{Skipped, Usage};
use crate::core::ids::PositionRange;

/// The id of the fetch by which a broker tells an origin what it last heard. Its range is empty. It is
/// a fetch so that brokers of every release pass it on, and answer it.
pub const LAST_HEARD: u64 = u64::MAX;

/// The values of `Missing::at_most` for skipped ranges. Nobody knows how many items those had.
const DOUBTFUL: u64 = u64::MAX;
const LOST: u64 = u64::MAX - 1;

const LACKS_ITEMS: &str = "the data folder is from a backup, or a copy of it has run, so it may lack items that this broker accepted";

#[derive(Default)]
pub struct SkippedRanges {
    /// In order, each with the time at which the next run started.
    all: Vec<(Skipped, Moment)>,
    is_changed: bool,
    /// The ranges that have turned out to be lost, and that the stores have yet to hear of.
    newly_lost: Vec<(PositionRange, Moment)>,
    /// Where this run started, if no earlier one accepted anything.
    pub(super) first_used: Position,
}

impl SkippedRanges {
    pub fn restore(context: &Context, saved: Vec<Skipped>) -> Self {
        let all = Vec::from_iter(saved.into_iter().map(|skipped| {
            let ended = context.moment_at(skipped.ended).min(context.now.moment);
            (skipped, ended)
        }));
        let mut newly_lost = Vec::new();
        match all.last() {
            Some((Skipped { usage: Usage::Doubtful, .. }, _)) => {
                warn!("the data folder is a copy, so it may lack items that this broker accepted");
            }
            Some((Skipped { usage: Usage::Lost, range, .. }, ended)) => {
                warn!("{LACKS_ITEMS}");
                newly_lost.push((range.clone(), *ended));
            }
            _ => {}
        }
        Self { all, is_changed: false, newly_lost, first_used: Position::START }
    }

    /// All the ranges, if they have changed since the last call.
    pub fn take_changed(&mut self) -> Option<Vec<Skipped>> {
        let all = self.all.iter().map(|(skipped, _)| skipped.clone());
        std::mem::take(&mut self.is_changed).then(|| all.collect())
    }

    pub fn note_used(&mut self, position: Position) {
        let next = self.all.partition_point(|(skipped, _)| skipped.range.end <= position);
        if let Some((skipped, ended)) = self.all.get_mut(next)
            && skipped.range.start < position
            && skipped.usage != Usage::Lost
        {
            warn!("{LACKS_ITEMS}");
            (skipped.usage, self.is_changed) = (Usage::Lost, true);
            self.newly_lost.push((skipped.range.clone(), *ended));
        }
    }

    /// Takes in what a peer remembers of this broker.
    pub fn note_own_notice(&mut self, notice: &Notice) {
        self.note_used(notice.run);
        let Some((end, _)) = notice.end else { return };
        self.note_used(end);
        for (skipped, _) in &mut self.all {
            if (skipped.run, skipped.range.start, skipped.usage)
                == (notice.run, end, Usage::Doubtful)
            {
                (skipped.usage, self.is_changed) = (Usage::Unused, true);
            }
        }
    }

    /// If the positions just after one were never used, where they end.
    fn unused_after(&self, after: Position) -> Option<Position> {
        let is_within =
            |skipped: &&Skipped| (skipped.range.start..skipped.range.end).contains(&after);
        match self.all.iter().map(|(skipped, _)| skipped).find(is_within) {
            Some(skipped) => (skipped.usage == Usage::Unused).then_some(skipped.range.end),
            None => (after < self.first_used && self.lacking().next().is_none())
                .then_some(self.first_used),
        }
    }

    /// The ranges that had items, or may have had.
    fn lacking(&self) -> impl Iterator<Item = &(Skipped, Moment)> {
        self.all.iter().filter(|(skipped, _)| skipped.usage != Usage::Unused)
    }
}

impl Journal {
    /// The positions of which the journal has every item.
    pub fn held(&self) -> Ranges {
        let mut held = Ranges::default();
        held.insert(self.ring.floor().0..self.ring.upto());
        self.skipped.lacking().for_each(|(skipped, _)| held.remove(&skipped.range));
        held
    }

    /// The skipped ranges that have turned out to be lost since the last call, each with the time at which it ended.
    pub fn take_newly_lost(&mut self) -> Vec<(PositionRange, Moment)> {
        std::mem::take(&mut self.skipped.newly_lost)
    }

    /// The positions that may have had items, though nobody is known to have heard of one.
    #[cfg(test)]
    pub fn doubtful(&self) -> Ranges {
        let doubtful = self.skipped.lacking().filter(|(one, _)| one.usage == Usage::Doubtful);
        Vec::from_iter(doubtful.map(|(skipped, _)| skipped.range.clone())).into()
    }

    /// What the journal lacks just after a position, and up to where it has every item beyond that.
    pub fn missing_after(&self, after: Position, now: Moment) -> (Option<Missing>, Position) {
        let (floor, accepted, dropped) = self.ring.floor();
        if after < floor
            && let Some(end) = self.skipped.unused_after(after)
        {
            return (None, end);
        }
        let lacking = self.skipped.lacking().filter(|(skipped, _)| after < skipped.range.end);
        let (mut lacking, mut missing) = (lacking.peekable(), None);
        if after < floor {
            let mut at_most = dropped;
            while lacking.next_if(|(skipped, _)| skipped.range.end <= floor).is_some() {
                at_most = LOST;
            }
            missing = Some(Missing { upto: floor, at_most, age: now.since(accepted) });
        } else if let Some((skipped, ended)) = lacking.next_if(|(one, _)| one.range.start <= after)
        {
            // Doubt alone gives no gap to a subscription that is newer than all that the folder has.
            let (at_most, age) = match skipped.usage {
                Usage::Lost => (LOST, now.since(*ended)),
                _ => (DOUBTFUL, now.since(self.ring.accepted_by(skipped.range.start))),
            };
            missing = Some(Missing { upto: skipped.range.end, at_most, age });
        }
        (missing, lacking.next().map_or(Position::END, |(next, _)| next.range.start))
    }

    /// Takes the ends of a fetch of this broker's items as evidence that those positions were used.
    pub fn note_fetch(&mut self, context: &Context, fetch: &Fetch) {
        if fetch.origin == context.id && fetch.record.is_none() {
            [fetch.after, fetch.upto].into_iter().for_each(|end| self.skipped.note_used(end));
        }
    }
}

impl JournalMut<'_> {
    /// Tells each origin that has restarted how far this broker had heard its earlier runs to go. This
    /// goes ahead of any fetch, and again at each tick until it is answered.
    pub(super) fn send_last_heard(&mut self) {
        let tree = self.overlay.tree();
        for (origin, upto) in self.journal.origins.take_last_heard(|id| tree.contains(id)) {
            let (record, not_before, filters) = (None, None, None);
            let fetch =
                Fetch { id: LAST_HEARD, origin, after: upto, upto, record, not_before, filters };
            self.overlay.unicast(self.transport, origin, Message::Fetch(fetch));
        }
    }
}

/// Whether a journal reports a range as missing only because its data folder is a copy.
pub fn is_doubtful(missing: &Missing) -> bool {
    missing.at_most == DOUBTFUL
}

/// Why a subscriber lacks a range that the journal of `broker` has reported as missing.
pub fn loss_of(missing: &Missing, range: &PositionRange, broker: String) -> Loss {
    match missing.at_most {
        LOST | DOUBTFUL => Loss::BrokerLost { broker },
        most => Loss::Overflow { broker, at_most: range.end.since(range.start).min(most) },
    }
}
