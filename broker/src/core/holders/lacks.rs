//! What holders have turned out to lack, so that the next fetch asks somebody else.

use std::collections::BTreeMap;

use eddy_protocol::{BrokerId, Coverage, Position, Ranges};

use super::Holder;
use crate::core::ids::PositionRange;

#[derive(Default)]
pub struct Lacks(BTreeMap<Holder, Coverage>);

impl Lacks {
    pub fn note(&mut self, holder: Holder, origin: BrokerId, range: PositionRange) {
        self.0.entry(holder).or_default().insert(origin, range);
    }

    /// If a holder lacks the item just after a position, where that lack ends.
    pub fn end(&self, holder: Holder, origin: BrokerId, after: Position) -> Option<Position> {
        let range = self.0.get(&holder)?.of(origin).next_after(after)?;
        (range.start <= after).then_some(range.end)
    }

    /// The part of an origin's ranges that a holder is not known to lack.
    pub fn worth_asking(&self, holder: Holder, origin: BrokerId, mut ranges: Ranges) -> Ranges {
        let lacking = self.0.get(&holder).into_iter().flat_map(|all| all.of(origin).iter());
        lacking.for_each(|range| ranges.remove(&range));
        ranges
    }

    /// Forgets what all but journals lack. Others may have got it since, and a journal never does.
    pub fn keep_journals(&mut self) {
        self.0.retain(|holder, _| holder.id.is_none());
    }

    /// Forgets the journals of the origins that fail a test.
    pub fn retain_origins(&mut self, is_known: impl Fn(BrokerId) -> bool) {
        self.0.retain(|holder, _| holder.id.is_some() || is_known(holder.broker));
    }
}
