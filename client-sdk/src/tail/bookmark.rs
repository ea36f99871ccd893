//! A resume point in a subscription's stream, small enough to send with every event.

use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use eddy_filter::Filter;
use eddy_protocol::frame::{Incomplete, SortKey};
use eddy_protocol::{
    BrokerId, Cursor, IdRun, Position, Secret, SubscriptionId, Timestamp, seal, unseal,
};
use serde::{Deserialize, Serialize};

use crate::Token;
use crate::token::{Saved, SavedHistory, SavedSubscription};

/// A resume point: a [`Token`] cut down to its secret, its times and its cursors.
///
/// As text it is the version of its format, a dot, and its fields, sealed and in base64. Version 1 is a `Place`. Version 2,
/// which is used only in a history, has an `InHistory` after that.
#[derive(Clone)]
pub struct Bookmark {
    pub(super) place: Place,
    pub(super) history: Option<InHistory>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Place {
    pub seed: [u8; 16],
    /// When its session was last resumed.
    pub resumed: Timestamp,
    pub subscribed: Timestamp,
    /// When it was written.
    pub written: Timestamp,
    pub cursors: Vec<Cursor>,
}

/// How far a history has been read. Until it has all been, the cursors stay at its start.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct InHistory {
    pub since: Option<Timestamp>,
    pub start: Vec<(BrokerId, Position)>,
    pub last: Option<SortKey>,
    /// Why items before that one may be missing.
    pub lacking: Option<Incomplete>,
}

impl Bookmark {
    pub(super) fn secret(&self) -> Secret {
        Secret(std::array::from_fn(|at| self.place.seed[at % self.place.seed.len()]))
    }

    /// `history_ids` are those of the items that are not to come again.
    pub(super) fn to_token(
        &self,
        id: SubscriptionId,
        filter: Filter,
        history_ids: Vec<IdRun>,
    ) -> Token {
        let Place { resumed, subscribed, written, cursors, .. } = self.place.clone();
        let history =
            self.history.clone().map(|InHistory { since, start, last, lacking }| SavedHistory {
                reach: None,
                since,
                start,
                last,
                lacking,
                has_ended: false,
                unread: Vec::new(),
            });
        let plain = SavedSubscription::plain(id, filter, written.since(subscribed));
        let subscription = SavedSubscription { history_ids, history, ..plain };
        Token(Box::new(Saved {
            cursors,
            ..Saved::plain(self.secret(), resumed, written, vec![subscription])
        }))
    }
}

impl fmt::Display for Bookmark {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (version, sealed) = match &self.history {
            None => (1, seal(&self.place)),
            Some(history) => (2, seal(&(&self.place, history))),
        };
        write!(formatter, "{version}.{}", BASE64_URL_SAFE_NO_PAD.encode(sealed))
    }
}

impl FromStr for Bookmark {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (version, encoded) = text.trim().split_once('.').ok_or(())?;
        let sealed = BASE64_URL_SAFE_NO_PAD.decode(encoded).map_err(drop)?;
        let bookmark = match version {
            "1" => unseal(&sealed).map(|place| Self { place, history: None }),
            "2" => unseal(&sealed).map(|(place, history)| Self { place, history: Some(history) }),
            _ => None,
        };
        bookmark.ok_or(())
    }
}
