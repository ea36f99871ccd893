//! How connections begin and end.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    AccessToken, BrokerId, Generation, Limits, Moment, OLDEST_VERSION, Secret, SessionId, VERSION,
};

/// Who is speaking, and in which versions of the protocol.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    /// [`Hello::MAGIC`].
    pub magic: [u8; 4],
    /// The oldest version that the sender speaks.
    pub oldest: u16,
    /// The newest.
    pub newest: u16,
    /// The sender gives up on the connection after hearing nothing for this long.
    pub patience: Duration,
    /// How many bytes of live items it takes ahead of its credit.
    pub window: usize,
    /// Client or broker.
    pub role: Role,
    /// What shows a client to be one of the broker's users.
    pub token: AccessToken,
}

impl Hello {
    /// What sets Eddy's first frame apart from another protocol's.
    pub const MAGIC: [u8; 4] = *b"EDDY";

    /// A hello in this build's versions.
    pub fn new(role: Role, patience: Duration, window: usize) -> Self {
        let (oldest, newest, token) = (OLDEST_VERSION, VERSION, AccessToken::default());
        Self { magic: Self::MAGIC, oldest, newest, patience, window, role, token }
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
        /// The proof of its session.
        secret: Secret,
    },
    /// Another broker.
    Peer {
        /// Its incarnation.
        id: BrokerId,
        /// Its name.
        name: String,
    },
    /// An app that carries on with a session. `Restore` and `Resume` follow the welcome.
    Returning {
        /// The session.
        session: SessionId,
        /// The proof that it is the app's own.
        secret: Secret,
        /// Later than that of the session's last connection.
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
    /// The broker's incarnation.
    pub broker: BrokerId,
    /// Its name.
    pub name: String,
    /// It gives up on the connection after hearing nothing for this long.
    pub patience: Duration,
    /// How many bytes of publications it takes ahead of its credit.
    pub window: usize,
    /// What it accepts.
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
    /// A reason.
    pub fn new(code: CloseCode, message: impl fmt::Display) -> Self {
        Self { code, message: message.to_string() }
    }
}

impl fmt::Display for Close {
    /// The message may come from the other end, so control characters are shown, not obeyed.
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
    /// Nothing was heard for too long.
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
    /// The session has gone on over another connection.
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
    /// The broker's settings have changed under the connection. A new one may well be taken.
    Reloaded,
    /// A reason from a later version.
    #[serde(other)]
    Unknown,
}
