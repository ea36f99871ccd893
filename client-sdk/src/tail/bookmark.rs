//! A resume point in a subscription's stream, small enough to send with every event.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use eddy_filter::Filter;
use eddy_protocol::{Cursor, Secret, SubscriptionId, Timestamp};
use serde::{Deserialize, Serialize};

use crate::Token;
use crate::token::{Saved, SavedSubscription};

/// The version of the format. What follows it is the fields below, sealed, in base64.
const PREFIX: &str = "1.";

/// A resume point: a [`Token`] cut down to its secret, its times and its cursors.
#[derive(Clone, Serialize, Deserialize)]
pub struct Bookmark {
    pub(super) seed: [u8; 16],
    /// When its session was last resumed.
    pub(super) resumed: Timestamp,
    pub(super) subscribed: Timestamp,
    /// When it was written.
    pub(super) written: Timestamp,
    pub(super) cursors: Vec<Cursor>,
}

impl Bookmark {
    pub(super) fn secret(&self) -> Secret {
        Secret(std::array::from_fn(|at| self.seed[at % self.seed.len()]))
    }

    pub(super) fn to_token(&self, id: SubscriptionId, filter: Filter) -> Token {
        let age = self.written.since(self.subscribed);
        let (history_ids, history, until, keys, versions, unread) = Default::default();
        let subscription = SavedSubscription {
            id,
            filter,
            age,
            history_ids,
            history,
            until,
            keys,
            versions,
            unread,
        };
        let (origins, publishers, forgotten, trusts_from) = Default::default();
        Token(Box::new(Saved {
            session: self.secret().session(),
            secret: self.secret(),
            resumed: self.resumed,
            saved: self.written,
            away: Duration::ZERO,
            session_ttl: Duration::MAX,
            last_subscription: id.0,
            subscriptions: vec![subscription],
            cursors: self.cursors.clone(),
            origins,
            publishers,
            forgotten,
            trusts_from,
        }))
    }
}

impl fmt::Display for Bookmark {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(eddy_protocol::seal(self)))
    }
}

impl FromStr for Bookmark {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let sealed = BASE64_URL_SAFE_NO_PAD.decode(text.trim().strip_prefix(PREFIX).ok_or(())?);
        eddy_protocol::unseal(&sealed.map_err(drop)?).ok_or(())
    }
}
