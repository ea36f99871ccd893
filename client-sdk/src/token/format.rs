//! Version 1 of a token's state: the fields below in the wire's encoding, after a checksum, in
//! base64. `tests/token_v1.json` pins it.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use eddy_filter::Filter;
use eddy_protocol::frame::{Identity, Source};
use eddy_protocol::{
    Batch, Cursor, Generation, IdRun, PublisherId, Secret, SessionId, SubscriptionId, Timestamp,
};
use serde::{Deserialize, Serialize};

use super::{Saved, SavedSubscription};
use crate::dedup::{LatestTimes, PublisherRuns};
use crate::{Delivery, Event, Gap};

#[derive(Serialize, Deserialize)]
struct State {
    resumed: Timestamp,
    saved: Timestamp,
    away: Duration,
    session_ttl: Duration,
    last_subscription: u64,
    subscriptions: Vec<Subscription>,
    cursors: Vec<Cursor>,
    origins: Vec<Identity>,
    publishers: Vec<(PublisherId, PublisherRuns)>,
    forgotten: LatestTimes,
    trusts_from: Generation,
}

#[derive(Serialize, Deserialize)]
struct Subscription {
    id: SubscriptionId,
    filter: String,
    age: Duration,
    history: Vec<IdRun>,
    unread: Vec<Unread>,
}

#[derive(Serialize, Deserialize)]
enum Unread {
    Item { source: Source, hops: u16, item: Batch },
    Gap(Gap),
}

pub(super) fn encode(saved: &Saved) -> String {
    let unread = |event| match event {
        Event::Item(Delivery { encoded, source, hops }) => {
            Unread::Item { source, hops, item: Batch::parse(encoded).unwrap_or_default() }
        }
        Event::Gap(gap) => Unread::Gap(gap),
    };
    let saved = saved.clone();
    let subscriptions = saved.subscriptions.into_iter().map(|subscription| Subscription {
        id: subscription.id,
        filter: subscription.filter.text().into(),
        age: subscription.age,
        history: subscription.history,
        unread: subscription.unread.into_iter().map(unread).collect(),
    });
    BASE64_STANDARD.encode(eddy_protocol::seal(&State {
        resumed: saved.resumed,
        saved: saved.saved,
        away: saved.away,
        session_ttl: saved.session_ttl,
        last_subscription: saved.last_subscription,
        subscriptions: subscriptions.collect(),
        cursors: saved.cursors,
        origins: saved.origins,
        publishers: saved.publishers,
        forgotten: saved.forgotten,
        trusts_from: saved.trusts_from,
    }))
}

pub(super) fn decode(session: SessionId, secret: Secret, text: &str) -> Option<Saved> {
    let event = |unread| match unread {
        Unread::Item { source, hops, item } => (item.len() == 1)
            .then(|| Event::Item(Delivery { encoded: item.bytes().clone(), source, hops })),
        Unread::Gap(gap) => Some(Event::Gap(gap)),
    };
    let state: State = eddy_protocol::unseal(&BASE64_STANDARD.decode(text).ok()?)?;
    let subscriptions = state.subscriptions.into_iter().map(|subscription| {
        Some(SavedSubscription {
            id: subscription.id,
            filter: Filter::parse_with(&subscription.filter, eddy_filter::Limits::WIDEST).ok()?,
            age: subscription.age,
            history: subscription.history,
            unread: subscription.unread.into_iter().map(event).collect::<Option<_>>()?,
        })
    });
    Some(Saved {
        session,
        secret,
        resumed: state.resumed,
        saved: state.saved,
        away: state.away,
        session_ttl: state.session_ttl,
        last_subscription: state.last_subscription,
        subscriptions: subscriptions.collect::<Option<_>>()?,
        cursors: state.cursors,
        origins: state.origins,
        publishers: state.publishers,
        forgotten: state.forgotten,
        trusts_from: state.trusts_from,
    })
}
