//! Clients' wills: the items that a broker publishes for them if they go without a word, and do not come back in time.

use std::collections::BTreeMap;

use eddy_protocol::frame::CloseCode;
use eddy_protocol::{Batch, Generation, Moment, SessionId};

use super::context::Context;
use super::ids::ConnectionId;

/// The limit on a will's size.
pub const MOST_WILL_BYTES: usize = 64 << 10;

pub struct Will {
    pub session: SessionId,
    pub generation: Generation,
    pub item: Batch,
}

#[derive(Default)]
pub struct Wills {
    held: BTreeMap<ConnectionId, Will>,
    /// Those of the clients that have gone, and when each is due.
    pending: BTreeMap<SessionId, (Moment, Will)>,
}

impl Wills {
    pub fn len(&self) -> usize {
        self.held.len() + self.pending.len()
    }

    pub fn hold(&mut self, connection: ConnectionId, will: Will) {
        self.held.insert(connection, will);
    }

    pub fn connection_closed(
        &mut self,
        context: &Context,
        connection: ConnectionId,
        reason: CloseCode,
    ) {
        let Some(will) = self.held.remove(&connection) else { return };
        let delay = match reason {
            // The client has said goodbye, or has another connection, or has lost its rights.
            CloseCode::Goodbye
            | CloseCode::Detached
            | CloseCode::Superseded
            | CloseCode::WrongToken => return,
            CloseCode::Moved => {
                context.settings.session.will_delay.max(context.settings.session.timeout)
            }
            _ => context.settings.session.will_delay,
        };
        self.pending.insert(will.session, (context.now.moment + delay, will));
    }

    /// Makes a client's will due at once, whatever its connection is then closed with.
    pub fn make_due(&mut self, connection: ConnectionId, now: Moment) {
        self.pending.extend(self.held.remove(&connection).map(|will| (will.session, (now, will))));
    }

    /// A session has been resumed, here or elsewhere.
    pub fn cancel(&mut self, session: SessionId, resumed: Generation) {
        if self.pending.get(&session).is_some_and(|(_, will)| will.generation < resumed) {
            self.pending.remove(&session);
        }
    }

    /// The wills that are due. All are, if more wait than the broker may have connections.
    pub fn take_due(&mut self, context: &Context) -> Vec<Batch> {
        let are_too_many = self.pending.len() > context.settings.limits.connections;
        let due =
            self.pending.extract_if(.., |_, (due, _)| are_too_many || *due <= context.now.moment);
        due.map(|(_, (_, will))| will.item).collect()
    }
}
