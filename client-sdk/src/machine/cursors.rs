//! How far the client has got with each origin, and what it has yet to tell its broker of that.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use eddy_protocol::frame::Identity;
use eddy_protocol::{BrokerId, Cursor};

/// As many origins that have gone as a broker remembers. Forgetting one can only repeat its gap.
const MOST_ENDED: usize = 1024;

#[derive(Default)]
pub(super) struct Cursors {
    cursors: BTreeMap<BrokerId, Cursor>,
    /// Who the origins are, for as long as they last.
    identities: BTreeMap<BrokerId, Identity>,
    ended: VecDeque<BrokerId>,
    /// The origins from which something has come that the broker keeps until it hears so.
    unacknowledged: BTreeSet<BrokerId>,
    unacknowledged_bytes: usize,
}

impl Cursors {
    pub fn introduce(&mut self, identity: Identity) {
        // One that never gets a cursor is never seen to end, so these have a bound of their own.
        if self.identities.len() >= self.cursors.len() + MOST_ENDED {
            self.identities.retain(|origin, _| self.cursors.contains_key(origin));
        }
        self.identities.insert(identity.origin, identity);
    }

    /// Moves a cursor on. A broker that is behind the client's last one does not move it back.
    pub fn advance(&mut self, new: Cursor) {
        let cursor = self.cursors.entry(new.origin).or_insert(Cursor { ended: false, ..new });
        cursor.position = cursor.position.max(new.position);
        match (std::mem::replace(&mut cursor.ended, new.ended), new.ended) {
            (false, true) => self.ended.push_back(new.origin),
            (true, false) => self.ended.retain(|origin| *origin != new.origin),
            _ => {}
        }
        if self.ended.len() > MOST_ENDED
            && let Some(oldest) = self.ended.pop_front()
        {
            self.cursors.remove(&oldest);
            self.identities.remove(&oldest);
        }
    }

    /// Likewise for a delivery or a gap, which must be acknowledged.
    pub fn receive(&mut self, cursor: Cursor, bytes: usize) {
        self.advance(cursor);
        self.unacknowledged.insert(cursor.origin);
        self.unacknowledged_bytes += bytes;
    }

    pub fn unacknowledged_bytes(&self) -> usize {
        self.unacknowledged_bytes
    }

    pub fn take_unacknowledged(&mut self) -> Option<Vec<Cursor>> {
        self.unacknowledged_bytes = 0;
        let origins = std::mem::take(&mut self.unacknowledged);
        let cursors = origins.iter().filter_map(|origin| self.cursors.get(origin)).copied();
        (!origins.is_empty()).then(|| cursors.collect())
    }

    /// Every cursor, and who the origins are that have not ended.
    pub fn save(&self) -> (Vec<Cursor>, Vec<Identity>) {
        let has_ended = |origin| self.cursors.get(&origin).is_some_and(|cursor| cursor.ended);
        let identities = self.identities.values().filter(|identity| !has_ended(identity.origin));
        (self.list(), identities.cloned().collect())
    }

    pub fn list(&self) -> Vec<Cursor> {
        let ended = self.ended.iter().filter_map(|origin| self.cursors.get(origin));
        ended.chain(self.cursors.values().filter(|cursor| !cursor.ended)).copied().collect()
    }
}
