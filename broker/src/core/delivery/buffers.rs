//! A session's earlier records, here or at other brokers, that still buffer items for it.

use std::collections::BTreeMap;

use eddy_protocol::frame::Manifest;
use eddy_protocol::{BrokerId, Position, RecordId};

use super::backlog::Backlog;
use crate::core::ids::PositionRange;

/// A broker, and its number for a record.
pub type Buffer = (BrokerId, RecordId);

/// Up to where a buffer may drop each origin's items. With no list, it may drop the whole record.
pub type Release = Option<Vec<(BrokerId, Position)>>;

#[derive(Default)]
struct Contents {
    ranges: BTreeMap<BrokerId, PositionRange>,
    released: Release,
}

#[derive(Default)]
pub struct Buffers(BTreeMap<Buffer, Contents>);

impl Buffers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Buffer> {
        self.0.keys().copied()
    }

    pub fn add(&mut self, broker: BrokerId, manifest: &Manifest) {
        let ranges = manifest.ranges.iter().map(|&(origin, after, upto)| (origin, after..upto));
        let contents = Contents { ranges: ranges.collect(), released: None };
        self.0.insert((broker, manifest.record), contents);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn retain(&mut self, is_reachable: impl Fn(BrokerId) -> bool) {
        self.0.retain(|&(broker, _), _| is_reachable(broker));
    }

    /// The buffer that has an origin's items just after a position, and where its range ends. If none
    /// has them, the position at which the next buffer's range starts.
    pub fn source(&self, origin: BrokerId, after: Position) -> (Option<Buffer>, Position) {
        let mut next_buffer = Position::END;
        for (&buffer, contents) in &self.0 {
            match contents.ranges.get(&origin) {
                Some(range) if range.contains(&after) => return (Some(buffer), range.end),
                Some(range) if after < range.start && !range.is_empty() => {
                    next_buffer = next_buffer.min(range.start);
                }
                _ => {}
            }
        }
        (None, next_buffer)
    }

    /// Notes that a buffer turns out not to have an origin's items up to a position.
    pub fn lacks(&mut self, buffer: Buffer, origin: BrokerId, upto: Position) {
        if let Some(range) = self.0.get_mut(&buffer).and_then(|held| held.ranges.get_mut(&origin)) {
            range.start = range.start.max(upto);
        }
    }

    /// The releases that are due to each buffer. A buffer that is released whole is removed.
    pub fn take_releases(&mut self, backlog: &Backlog) -> Vec<(Buffer, Release)> {
        let acknowledged_upto = |origin| {
            backlog.get(origin).map_or(Position::END, |backlog| backlog.acknowledged_upto())
        };
        let mut releases = Vec::new();
        self.0.retain(|&buffer, contents| {
            let ranges = contents.ranges.iter();
            let is_needed = ranges
                .clone()
                .any(|(&id, range)| acknowledged_upto(id).max(range.start) < range.end);
            let release = is_needed.then(|| {
                ranges.map(|(&id, range)| (id, acknowledged_upto(id).min(range.end))).collect()
            });
            if release.is_none() || release != contents.released {
                contents.released.clone_from(&release);
                releases.push((buffer, release));
            }
            is_needed
        });
        releases
    }
}
