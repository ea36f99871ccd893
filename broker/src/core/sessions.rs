//! The sessions of this broker's clients.

use std::collections::BTreeMap;

use eddy_protocol::SessionId;

use super::ConnectionId;

/// A session, as the other tables know it. Numbers are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct SessionKey(pub u64);

pub(super) struct Session {
    pub id: SessionId,
    pub connection: ConnectionId,
}

#[derive(Default)]
pub(super) struct Sessions {
    sessions: BTreeMap<SessionKey, Session>,
    next_key: u64,
}

impl Sessions {
    pub fn len(&self) -> usize {
        self.sessions.len()
    }

    pub fn get(&self, key: SessionKey) -> Option<&Session> {
        self.sessions.get(&key)
    }

    pub fn open(&mut self, id: SessionId, connection: ConnectionId) -> SessionKey {
        self.next_key += 1;
        let key = SessionKey(self.next_key);
        self.sessions.insert(key, Session { id, connection });
        key
    }

    pub fn remove(&mut self, key: SessionKey) {
        self.sessions.remove(&key);
    }
}
