//! The client's cursors: the position that it has reached in the items of each origin (a broker
//! that has accepted items), and which of those it has yet to acknowledge.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use eddy_protocol::frame::Identity;
use eddy_protocol::{BrokerId, Cursor, Position};

/// How many ended origins are remembered, which is as many as a broker remembers. Forgetting one
/// can only repeat its gap.
const MOST_ENDED: usize = 1024;

#[derive(Default)]
pub(crate) struct Cursors {
    cursors: BTreeMap<BrokerId, Cursor>,
    /// The origins' names and start times, which a resume passes to the new broker.
    identities: BTreeMap<BrokerId, Identity>,
    ended: VecDeque<BrokerId>,
    /// The origins with deliveries or gaps that are not yet acknowledged. The broker keeps those
    /// until they are.
    unacknowledged: BTreeSet<BrokerId>,
    unacknowledged_bytes: usize,
}

impl Cursors {
    pub fn introduce(&mut self, identity: Identity) {
        // An origin that never gets a cursor is never seen to end, so identities need a limit of
        // their own.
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

    /// Moves a cursor on to the start of a history. An origin that the broker has not named is known
    /// only to stores. It counts as ended, so that the next broker does not wait for it.
    pub fn skip_to(&mut self, origin: BrokerId, position: Position) {
        let is_unnamed = !self.identities.contains_key(&origin);
        let ended = self.cursors.get(&origin).map_or(is_unnamed, |cursor| cursor.ended);
        self.advance(Cursor { origin, position, ended });
    }

    pub fn position(&self, origin: BrokerId) -> Position {
        self.cursors.get(&origin).map_or(Position::START, |cursor| cursor.position)
    }

    /// Whether all of an origin's items up to a position have arrived, or no more of them will.
    pub fn has_passed(&self, origin: BrokerId, position: Position) -> bool {
        self.position(origin) >= position
            || self.cursors.get(&origin).is_some_and(|cursor| cursor.ended)
    }

    /// Advances a cursor for a delivery or a gap, which must then be acknowledged.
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

    /// Every cursor, and the identities of the origins that have not ended.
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

/// Shortens a [list](Cursors::list) for a resume point that must stay small. It keeps only the latest of the origins that have ended.
pub(crate) fn drop_oldest_ended(cursors: &mut Vec<Cursor>) {
    const KEPT: usize = 16;
    let ended = cursors.iter().filter(|cursor| cursor.ended).count();
    cursors.drain(..ended.saturating_sub(KEPT));
}
