//! The names by which brokers, sessions, items, subscriptions and requests are known.

use std::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::Timestamp;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ty), $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(formatter, $format, self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, formatter)
            }
        }
    };
}

id! {
    /// A broker's id, drawn at random when it starts without saved state. Routing goes by id and
    /// not by name, so stale messages about an earlier broker of the same name cannot be mistaken
    /// for this one's.
    BrokerId(u64), "{:016x}"
}
id! {
    /// A client's session: the first 128 bits of the SHA-256 of its [`Secret`].
    SessionId(u128), "{:032x}"
}
id! {
    /// A publisher: a client, from when it starts or resumes from a token.
    PublisherId(u64), "{:016x}"
}
id! {
    /// A subscription, numbered by its client and never reused within a session.
    SubscriptionId(u64), "{}"
}
id! {
    /// A filter on one link, numbered by the broker that sent it.
    FilterId(u64), "{}"
}
id! {
    /// One broker's record of a session, numbered by that broker. Each connection makes a new one.
    RecordId(u64), "{}"
}
id! {
    /// A request. Clients number their own; between brokers it is drawn at random.
    RequestId(u64), "{}"
}
id! {
    /// Stands for a filter's text in reports: the first 64 bits of its SHA-256.
    FilterDigest(u64), "{:016x}"
}

impl FilterDigest {
    /// The digest of a filter's exact text.
    pub fn of(text: &str) -> Self {
        Self(first_64_bits(Sha256::new().chain_update(text)))
    }
}

/// What identifies an item everywhere. It prints as `publisher:sequence`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ItemId {
    /// Who published it.
    pub publisher: PublisherId,
    /// Its place among that publisher's items, from 1.
    pub sequence: u64,
}

impl ItemId {
    /// Items that are published under an idempotency key are numbered from beyond this. Each repeat of one has the
    /// same id and a later time, so sorting by time does not bring the two together. This is plumbing between Eddy's own
    /// crates.
    #[doc(hidden)]
    pub const IDEMPOTENT_AFTER: u64 = 1_000_000_000_000_000;
}

impl fmt::Display for ItemId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.publisher, self.sequence)
    }
}

/// The random bytes that prove a session to be a client's own. They are never printed.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(pub [u8; 32]);

impl Secret {
    /// The session that this secret opens. Any broker can work it out, so none stores secrets.
    pub fn session(&self) -> SessionId {
        let hash = Sha256::digest(self.0);
        SessionId(u128::from_be_bytes(std::array::from_fn(|position| hash[position])))
    }
}

impl Secret {
    /// The id under which whoever shows this secret may publish. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn publisher(&self) -> PublisherId {
        self.session().publisher(Generation::default())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

/// Orders the connections of one session. The latest wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation {
    /// When the client resumed from a token, or zero if it began the session.
    pub resumed: Timestamp,
    /// Drawn at random at that resume, to tell apart two clients that resume at the same time.
    pub nonce: u64,
    /// Counts the client's connections. Reconnecting raises only this, so it never wins a session
    /// back from a later resume.
    pub attempt: u64,
}

impl SessionId {
    /// The id under which a generation of this session publishes. Each resume from a token gets a
    /// new one, since an old token cannot know which sequence numbers have been used.
    pub fn publisher(self, generation: Generation) -> PublisherId {
        let hash = Sha256::new()
            .chain_update(self.0.to_le_bytes())
            .chain_update(generation.resumed.0.to_le_bytes())
            .chain_update(generation.nonce.to_le_bytes());
        PublisherId(first_64_bits(hash))
    }
}

impl SubscriptionId {
    /// A digest of this id and the subscription's filter, by which brokers compare a session's
    /// subscriptions.
    pub fn digest(self, filter: &str) -> u64 {
        first_64_bits(Sha256::new().chain_update(self.0.to_le_bytes()).chain_update(filter))
    }
}

fn first_64_bits(hash: Sha256) -> u64 {
    let hash = hash.finalize();
    u64::from_be_bytes(std::array::from_fn(|position| hash[position]))
}
