//! A session's *holders*: its earlier records, here or at other brokers, that still buffer items for it.

use std::collections::BTreeMap;

use eddy_protocol::frame::Manifest;
use eddy_protocol::{BrokerId, Position, RecordId};

use super::backlog::Backlog;
use crate::core::ids::PositionRange;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    pub broker: BrokerId,
    pub record: RecordId,
}

/// Up to where a holder may drop each origin's items. With no list, it may drop the whole record.
pub type Release = Option<Vec<(BrokerId, Position)>>;

#[derive(Default)]
struct Holding {
    ranges: BTreeMap<BrokerId, PositionRange>,
    released: Release,
}

#[derive(Default)]
pub struct Holders(BTreeMap<Holder, Holding>);

impl Holders {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Holder> {
        self.0.keys().copied()
    }

    pub fn add(&mut self, broker: BrokerId, manifest: &Manifest) {
        let ranges = manifest.ranges.iter().map(|&(origin, after, upto)| (origin, after..upto));
        let holding = Holding { ranges: ranges.collect(), released: None };
        self.0.insert(Holder { broker, record: manifest.record }, holding);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn retain(&mut self, is_reachable: impl Fn(BrokerId) -> bool) {
        self.0.retain(|holder, _| is_reachable(holder.broker));
    }

    /// The holder that has an origin's items just after a position, and where its range ends. If none
    /// has them, the position at which the next holder's range starts.
    pub fn source(&self, origin: BrokerId, after: Position) -> (Option<Holder>, Position) {
        let mut next_buffer = Position::END;
        for (&holder, holding) in &self.0 {
            match holding.ranges.get(&origin) {
                Some(range) if range.contains(&after) => return (Some(holder), range.end),
                Some(range) if after < range.start && !range.is_empty() => {
                    next_buffer = next_buffer.min(range.start);
                }
                _ => {}
            }
        }
        (None, next_buffer)
    }

    /// Notes that a holder turns out not to have an origin's items up to a position.
    pub fn lacks(&mut self, holder: Holder, origin: BrokerId, upto: Position) {
        if let Some(range) = self.0.get_mut(&holder).and_then(|held| held.ranges.get_mut(&origin)) {
            range.start = range.start.max(upto);
        }
    }

    /// The releases that are due to each holder. A holder that is released whole is removed.
    pub fn take_releases(&mut self, backlog: &Backlog) -> Vec<(Holder, Release)> {
        let acknowledged_upto = |origin| {
            backlog.get(origin).map_or(Position::END, |backlog| backlog.acknowledged_upto())
        };
        let mut releases = Vec::new();
        self.0.retain(|&holder, holding| {
            let ranges = holding.ranges.iter();
            let is_needed = ranges
                .clone()
                .any(|(&id, range)| acknowledged_upto(id).max(range.start) < range.end);
            let release = is_needed.then(|| {
                ranges.map(|(&id, range)| (id, acknowledged_upto(id).min(range.end))).collect()
            });
            if release.is_none() || release != holding.released {
                holding.released.clone_from(&release);
                releases.push((holder, release));
            }
            is_needed
        });
        releases
    }
}
