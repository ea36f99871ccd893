//! How connections begin and end.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    AccessToken, BrokerId, Generation, Limits, Moment, OLDEST_VERSION, Secret, SessionId, VERSION,
};

/// Opens a connection: who the sender is, and which protocol versions it speaks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    /// [`Hello::MAGIC`].
    pub magic: [u8; 4],
    /// The oldest version that the sender speaks.
    pub oldest: u16,
    /// The newest version that the sender speaks.
    pub newest: u16,
    /// The sender's idle timeout: it closes the connection after receiving nothing for this long.
    pub patience: Duration,
    /// The sender's receive window: how many bytes of live items may be in flight to it.
    pub window: usize,
    /// Client or broker.
    pub role: Role,
    /// The token that authenticates a client as one of the broker's users. It may be empty.
    pub token: AccessToken,
}

impl Hello {
    /// What sets Eddy's first frame apart from another protocol's.
    pub const MAGIC: [u8; 4] = *b"EDDY";

    /// A hello in this build's versions.
    pub fn new(role: Role, idle_timeout: Duration, window: usize) -> Self {
        let (oldest, newest, token) = (OLDEST_VERSION, VERSION, AccessToken::default());
        Self { magic: Self::MAGIC, oldest, newest, patience: idle_timeout, window, role, token }
    }

    /// The newest version that both ends speak, or the refusal to send.
    pub fn agree(&self) -> Result<u16, Close> {
        if self.magic != Self::MAGIC {
            return Err(Close::new(CloseCode::Protocol, "this port speaks Eddy's protocol only"));
        }
        let version = self.newest.min(VERSION);
        if version < self.oldest.max(OLDEST_VERSION) {
            let Self { oldest, newest, .. } = self;
            let message = format!(
                "no protocol version in common: one end speaks {oldest} to {newest} and the other \
                 {OLDEST_VERSION} to {VERSION}; upgrade the older"
            );
            return Err(Close::new(CloseCode::Version, message));
        }
        Ok(version)
    }
}

/// The kinds of caller that one port serves.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Role {
    /// An app that begins a session.
    Client {
        /// The secret from which the session's id is derived.
        secret: Secret,
    },
    /// Another broker.
    Peer {
        /// Its id.
        id: BrokerId,
        /// Its name.
        name: String,
    },
    /// An app that resumes a session. `Restore` and `Resume` follow the welcome.
    Returning {
        /// The session.
        session: SessionId,
        /// The secret that proves that the session is the app's own.
        secret: Secret,
        /// This connection's generation, which is later than that of the session's last connection.
        generation: Generation,
    },
    /// A role from a later version.
    #[serde(other)]
    Unknown,
}

/// A broker's answer to a client's [`Hello`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Welcome {
    /// The version that the connection uses.
    pub version: u16,
    /// The broker's id.
    pub broker: BrokerId,
    /// Its name.
    pub name: String,
    /// The broker's idle timeout: it closes the connection after receiving nothing for this long.
    pub patience: Duration,
    /// The broker's receive window: how many bytes of publications may be in flight to it.
    pub window: usize,
    /// Its limits on items, filters, subscriptions and requests.
    pub limits: Limits,
    /// A reading of its monotonic clock.
    pub clock: Moment,
    /// How long it keeps a detached session.
    pub session_ttl: Duration,
    /// A client that reads nothing for this long is treated as detached.
    pub stall: Duration,
    /// The filter of the items that this client may publish, if it may any.
    pub may_publish: Option<String>,
}

/// Why a connection ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Close {
    /// For programs.
    pub code: CloseCode,
    /// For people.
    pub message: String,
}

impl Close {
    /// A reason for closing, from its code and message.
    pub fn new(code: CloseCode, message: impl fmt::Display) -> Self {
        Self { code, message: message.to_string() }
    }
}

impl fmt::Display for Close {
    /// The message may come from the other end, so control characters are escaped.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.message.chars().try_for_each(|character| match character.is_control() {
            true => write!(formatter, "{}", character.escape_default()),
            false => write!(formatter, "{character}"),
        })
    }
}

/// The kinds of reason for ending a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CloseCode {
    /// The client is done.
    Goodbye,
    /// The broker is stopping.
    Stopping,
    /// The connection broke, or could not be made. This one is never sent.
    Broken,
    /// The idle timeout ran out.
    Silent,
    /// The other end broke the protocol.
    Protocol,
    /// The two ends have no version in common.
    Version,
    /// A limit was reached.
    Limit,
    /// Another broker in the overlay has the name.
    NameInUse,
    /// The two brokers are linked already.
    AlreadyLinked,
    /// The session has been resumed on another connection.
    Superseded,
    /// The client wants its session kept until it resumes.
    Detached,
    /// The client is about to resume at another broker.
    Moved,
    /// The secret is not that of the session.
    WrongSecret,
    /// The broker has users, and the client showed no access token.
    NoToken,
    /// None of its users has the client's access token.
    WrongToken,
    /// One end does not trust the other's certificate, or a peer showed none.
    BadCertificate,
    /// The connection would have to be encrypted.
    NeedsTls,
    /// The broker has reloaded settings that affect this connection. Reconnecting may well succeed.
    Reloaded,
    /// A reason from a later version.
    #[serde(other)]
    Unknown,
}
