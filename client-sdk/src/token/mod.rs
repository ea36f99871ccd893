//! A session in a form that can be stored, and resumed at any broker.

mod format;

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use eddy_filter::Filter;
use eddy_protocol::frame::{Identity, Incomplete, Reach, SortKey, Source};
use eddy_protocol::{
    Batch, BrokerId, Cursor, Generation, IdRun, Position, PublisherId, Secret, SessionId,
    SubscriptionId, Timestamp,
};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Event;
use crate::dedup::{LatestTimes, PublisherRuns};

/// The latest format. Every later release must read it, and all before it.
const LATEST_VERSION: u32 = 3;

/// What [`resume`](crate::resume) needs to carry on with a session: its secret, its subscriptions,
/// how far each has got, and the items that had arrived and were not read.
///
/// Store it with `serde`, where nobody else can read it: whoever has it can take the session over.
///
/// ```
/// # async fn example(client: eddy_client::Client) -> Result<(), Box<dyn std::error::Error>> {
/// let json = serde_json::to_string(&client.detach().await?)?;
/// let token: eddy_client::Token = serde_json::from_str(&json)?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Token(pub(crate) Box<Saved>);

#[derive(Clone)]
pub(crate) struct Saved {
    pub session: SessionId,
    pub secret: Secret,
    pub resumed: Timestamp,
    pub saved: Timestamp,
    /// How long the client had been without a broker when the token was made.
    pub away: Duration,
    pub session_ttl: Duration,
    pub last_subscription: u64,
    pub subscriptions: Vec<SavedSubscription>,
    pub cursors: Vec<Cursor>,
    pub origins: Vec<Identity>,
    pub publishers: Vec<(PublisherId, PublisherRuns)>,
    pub forgotten: LatestTimes,
    pub trusts_from: Generation,
}

#[derive(Clone)]
pub(crate) struct SavedSubscription {
    pub id: SubscriptionId,
    pub filter: Filter,
    pub age: Duration,
    /// The ids of its history's items, which must not come again live.
    pub history_ids: Vec<IdRun>,
    pub history: Option<SavedHistory>,
    pub until: Option<Timestamp>,
    pub keys: Option<SavedKeys>,
    /// There are none unless its filter has been changed.
    pub versions: Vec<SavedVersion>,
    /// The events that follow `history`.
    pub unread: Vec<Event>,
}

impl Saved {
    /// A session that has had no items, and does not expire.
    pub fn plain(
        secret: Secret,
        resumed: Timestamp,
        saved: Timestamp,
        subscriptions: Vec<SavedSubscription>,
    ) -> Self {
        let last_subscription = subscriptions.iter().map(|one| one.id.0).max().unwrap_or(0);
        let (away, cursors, origins, publishers, forgotten, trusts_from) = Default::default();
        let (session, session_ttl) = (secret.session(), Duration::MAX);
        Self {
            session,
            secret,
            resumed,
            saved,
            away,
            session_ttl,
            last_subscription,
            subscriptions,
            cursors,
            origins,
            publishers,
            forgotten,
            trusts_from,
        }
    }
}

impl SavedSubscription {
    /// A subscription to live items, with none unread.
    pub fn plain(id: SubscriptionId, filter: Filter, age: Duration) -> Self {
        let (history_ids, history, until, keys, versions, unread) = Default::default();
        Self { id, filter, age, history_ids, history, until, keys, versions, unread }
    }
}

/// The key attribute of a last-value subscription, and the latest item of each key's digest. This is part of format 3.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedKeys {
    pub name: String,
    pub latest: Vec<(u128, SortKey)>,
}

/// One of the filters that a subscription has had, which judges the items from its cut to the next. This is part of format 3.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedVersion {
    pub id: SubscriptionId,
    pub filter: String,
    pub cut: BTreeMap<BrokerId, Position>,
}

/// A history that has more to come, or whose start is ahead of the session's cursors. This is part
/// of format 2.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedHistory {
    pub reach: Option<Reach>,
    pub since: Option<Timestamp>,
    pub start: Vec<(BrokerId, Position)>,
    /// The key of the last item that has arrived.
    pub last: Option<SortKey>,
    /// Why items before that one may be missing.
    pub lacking: Option<Incomplete>,
    pub has_ended: bool,
    pub unread: Vec<SavedBatch>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedBatch {
    pub source: Source,
    pub hops: u16,
    pub items: Batch,
}

impl Token {
    /// The filters of its subscriptions, in the order in which `resume` returns those.
    ///
    /// ```
    /// # fn example(token: eddy_client::Token) {
    /// token.filters().for_each(|filter| println!("listening for {filter}"));
    /// # }
    /// ```
    pub fn filters(&self) -> impl Iterator<Item = &Filter> {
        self.0.subscriptions.iter().map(|subscription| &subscription.filter)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Token").field("session", &self.0.session).finish_non_exhaustive()
    }
}

/// A token as it is stored. All but the version is text, so that it survives any `serde` format, and
/// tools that round large numbers.
#[derive(Serialize, Deserialize)]
#[serde(rename = "Token")]
struct Stored {
    version: u32,
    #[serde(default)]
    session: String,
    #[serde(default)]
    secret: String,
    #[serde(default)]
    state: String,
}

impl Serialize for Token {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let secret = self.0.secret.0.iter().map(|byte| format!("{byte:02x}")).collect();
        let (session, (version, state)) = (self.0.session.to_string(), format::encode(&self.0));
        Stored { version, session, secret, state }.serialize(to)
    }
}

impl<'de> Deserialize<'de> for Token {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let Stored { version, session, secret, state } = Stored::deserialize(from)?;
        if !(1..=LATEST_VERSION).contains(&version) {
            return Err(D::Error::custom(format_args!(
                "the token has format version {version}, and this release reads only 1 to {LATEST_VERSION}"
            )));
        }
        let damaged = |part| D::Error::custom(format_args!("the token's {part} is damaged"));
        let session = from_hex(&session).ok_or_else(|| damaged("session"))?;
        let secret = from_hex(&secret).ok_or_else(|| damaged("secret"))?;
        let (session, secret) = (SessionId(u128::from_be_bytes(session)), Secret(secret));
        let saved = format::decode(version, session, secret, &state).ok_or_else(|| {
            D::Error::custom(format_args!(
                "the token's state is damaged, or is not of format version {version}"
            ))
        })?;
        Ok(Self(Box::new(saved)))
    }
}

fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let pairs = text.as_bytes().chunks(2).filter(|pair| pair.len() == 2);
    let bytes = pairs.map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok());
    bytes.collect::<Option<Vec<_>>>()?.try_into().ok().filter(|_| text.len() == 2 * N)
}
