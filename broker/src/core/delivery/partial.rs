//! Repairing a range from several stores, none of which has all that a session wants. The
//! subscriptions that no store covers get a gap, followed by whatever the stores do have for them.

use std::collections::{BTreeMap, BTreeSet};

use eddy_protocol::frame::{Entry, Source};
use eddy_protocol::{BatchBuilder, BatchHeader, BrokerId, Position, RecordId};

use super::DeliveryMut;
use super::fetches::Purpose;
use crate::core::holders::Holder;
use crate::core::ids::PositionRange;

/// The stores to ask for one range, and what those so far have answered.
pub struct Gathering {
    holders: Vec<Holder>,
    answered: usize,
    entries: Vec<Entry>,
}

impl Gathering {
    pub fn new(holders: Vec<Holder>) -> Self {
        Self { holders, answered: 0, entries: Vec::new() }
    }
}

impl DeliveryMut<'_> {
    /// Takes in one store's items. `range` is as far as its slice went, and the others are asked for
    /// no more than that.
    pub(super) fn gather(
        &mut self,
        sessions: BTreeSet<RecordId>,
        (origin, range): (BrokerId, PositionRange),
        mut gathering: Gathering,
        (entries, hops): (Vec<Entry>, u16),
    ) {
        gathering.entries.extend(entries);
        gathering.answered += 1;
        if let Some(&next) = gathering.holders.get(gathering.answered) {
            return self.fetch_hole(sessions, next, (origin, range), Purpose::Partial(gathering));
        }
        let entries = merge(&gathering.entries, &range);
        let mut segments = BTreeMap::new();
        for record in sessions {
            let mut gap = self.gap(record, origin, &range, &gathering.holders);
            if let Some((gap, session)) = gap.as_mut().zip(self.delivery.sessions.get_mut(record))
                && !entries.is_empty()
            {
                // Items of the range follow the gap, so it must not move the client's cursor past them.
                // And the session's buffer must not pass for having the whole range.
                gap.upto = gap.after;
                let backlog = session.backlog.origin_mut(origin);
                backlog.floor = backlog.floor.max(range.end);
            }
            segments.insert(record, Vec::from_iter(gap));
        }
        self.fill_with(segments, (origin, range), &entries, (Source::Store, hops));
    }
}

/// The items of a range that any of some entries has, each once and in the order of their positions.
fn merge(entries: &[Entry], range: &PositionRange) -> Vec<Entry> {
    let mut by_position = BTreeMap::<Position, _>::new();
    for entry in entries {
        for (item, encoded) in entry.items.iter() {
            by_position.insert(entry.lot.position(item.id.sequence), (entry, encoded));
        }
    }
    let mut merged: Vec<(&Entry, BatchHeader, BatchBuilder)> = Vec::new();
    for (&position, &(entry, encoded)) in by_position.range(..=range.end) {
        if merged.last().is_none_or(|(last, ..)| !std::ptr::eq(*last, entry)) {
            merged.push((entry, entry.lot, BatchBuilder::default()));
        }
        if let Some((_, header, items)) = merged.last_mut() {
            *header = entry.lot.cut_at(position);
            items.push_encoded(encoded);
        }
    }
    let finish = |(entry, lot, items): (&Entry, _, BatchBuilder)| Entry {
        lot,
        age: entry.age,
        items: items.finish(),
    };
    merged.into_iter().map(finish).collect()
}
