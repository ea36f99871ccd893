//! The earlier records of a session that still hold items for it, here or at other brokers.

use std::collections::BTreeMap;

use eddy_protocol::frame::Manifest;
use eddy_protocol::{BrokerId, Position, RecordId};

use super::Backlog;
use crate::core::origins::Stretch;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::core) struct Holder {
    pub broker: BrokerId,
    pub record: RecordId,
}

/// How far each origin's items may be let go of. With no list, the whole record may.
pub(in crate::core) type Release = Option<Vec<(BrokerId, Position)>>;

#[derive(Default)]
struct Holding {
    ranges: BTreeMap<BrokerId, Stretch>,
    released: Release,
}

#[derive(Default)]
pub(in crate::core) struct Holders(BTreeMap<Holder, Holding>);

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

    pub fn retain(&mut self, is_reachable: impl Fn(BrokerId) -> bool) {
        self.0.retain(|holder, _| is_reachable(holder.broker));
    }

    /// Who has an origin's items just after a position, if a buffer does, and how far that holds.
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

    /// What each holder has not yet been told that it may let go of.
    pub fn take_releases(&mut self, backlog: &Backlog) -> Vec<(Holder, Release)> {
        let secured = |origin| backlog.get(origin).map_or(Position::END, |track| track.secured());
        let mut releases = Vec::new();
        self.0.retain(|&holder, holding| {
            let ranges = holding.ranges.iter();
            let is_needed =
                ranges.clone().any(|(&id, range)| secured(id).max(range.start) < range.end);
            let release = is_needed
                .then(|| ranges.map(|(&id, range)| (id, secured(id).min(range.end))).collect());
            if release.is_none() || release != holding.released {
                holding.released.clone_from(&release);
                releases.push((holder, release));
            }
            is_needed
        });
        releases
    }
}
