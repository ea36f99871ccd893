//! The names by which brokers, sessions, items, subscriptions and requests are known.

use std::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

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
    /// One incarnation of a broker, drawn at random when it starts. Routing goes by this and not
    /// by name, so what is still said of a broker's last run cannot be taken for its next.
    BrokerId(u64), "{:016x}"
}
id! {
    /// A client's session: the first 128 bits of the SHA-256 of its [`Secret`].
    SessionId(u128), "{:032x}"
}
id! {
    /// A publisher: the first 64 bits of its [`SessionId`].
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
    /// A request. Clients number their own; between brokers it is drawn at random.
    RequestId(u64), "{}"
}

/// What identifies an item everywhere. It prints as `publisher:sequence`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ItemId {
    /// Who published it.
    pub publisher: PublisherId,
    /// Its place among that publisher's items, from 1.
    pub sequence: u64,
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

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

impl SessionId {
    /// The id under which this session publishes.
    pub fn publisher(self) -> PublisherId {
        PublisherId((self.0 >> 64) as u64)
    }
}
