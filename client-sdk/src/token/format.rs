//! A token's state: its fields in the wire's encoding, after a checksum, in base64.
//!
//! Version 1 is a [`State`]. Version 2 adds an [`Additions`] for each subscription, and version 3 an
//! [`AppAdditions`] too. A token is written in the lowest version that has all it needs, so that earlier releases can
//! read it if possible. The files `tests/token_v*.json` pin them.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use eddy_filter::Filter;
use eddy_protocol::frame::{Identity, Incomplete, Source};
use eddy_protocol::{
    Batch, Cursor, Generation, IdRun, PublisherId, Secret, SessionId, SubscriptionId, Timestamp,
};
use serde::{Deserialize, Serialize};

use super::{Saved, SavedHistory, SavedKeys, SavedSubscription, SavedVersion};
use crate::dedup::{LatestTimes, PublisherRuns};
use crate::delivery::CallContext;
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

#[derive(Default, Serialize, Deserialize)]
struct Additions {
    history: Option<SavedHistory>,
    until: Option<Timestamp>,
}

#[derive(Default, Serialize, Deserialize)]
struct AppAdditions {
    keys: Option<SavedKeys>,
    versions: Vec<SavedVersion>,
}

fn needs_version_2(subscription: &SavedSubscription) -> bool {
    let is_new = |event: &Event| matches!(event, Event::Gap(Gap::History(Incomplete::Missing(_))));
    subscription.history.is_some()
        || subscription.until.is_some()
        || subscription.unread.iter().any(is_new)
}

/// Returns the version too.
pub(super) fn encode(saved: &Saved) -> (u32, String) {
    let unread = |event| match event {
        Event::Item(Delivery { encoded, source, hops, .. }) => {
            Unread::Item { source, hops, item: Batch::parse(encoded).unwrap_or_default() }
        }
        Event::Gap(gap) => Unread::Gap(gap),
    };
    let is_version_2 = saved.subscriptions.iter().any(needs_version_2);
    let mut saved = saved.clone();
    let additions = saved.subscriptions.iter_mut();
    let additions: Vec<_> =
        additions.map(|one| Additions { history: one.history.take(), until: one.until }).collect();
    let for_apps = saved.subscriptions.iter_mut();
    let for_apps = Vec::from_iter(for_apps.map(|one| AppAdditions {
        keys: one.keys.take(),
        versions: std::mem::take(&mut one.versions),
    }));
    let subscriptions = saved.subscriptions.into_iter().map(|subscription| Subscription {
        id: subscription.id,
        filter: subscription.filter.text().into(),
        age: subscription.age,
        history: subscription.history_ids,
        unread: subscription.unread.into_iter().map(unread).collect(),
    });
    let state = State {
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
    };
    match is_version_2 {
        _ if for_apps.iter().any(|one| one.keys.is_some() || !one.versions.is_empty()) => {
            (3, BASE64_STANDARD.encode(eddy_protocol::seal(&(state, additions, for_apps))))
        }
        true => (2, BASE64_STANDARD.encode(eddy_protocol::seal(&(state, additions)))),
        false => (1, BASE64_STANDARD.encode(eddy_protocol::seal(&state))),
    }
}

pub(super) fn decode(
    version: u32,
    session: SessionId,
    secret: Secret,
    text: &str,
) -> Option<Saved> {
    let event = |unread| match unread {
        Unread::Item { source, hops, item } => (item.len() == 1).then(|| {
            Event::Item(Delivery {
                encoded: item.bytes().clone(),
                source,
                hops,
                call: CallContext::new(item.may_expire()),
            })
        }),
        Unread::Gap(gap) => Some(Event::Gap(gap)),
    };
    let sealed = BASE64_STANDARD.decode(text).ok()?;
    // Each version begins as the one before does, so a token with too low a number would lose its additions unseen.
    let (state, additions, for_apps): (State, Vec<Additions>, Vec<AppAdditions>) =
        match (version, eddy_protocol::unseal(&sealed), eddy_protocol::unseal(&sealed)) {
            (1, None, None) => (eddy_protocol::unseal(&sealed)?, Vec::new(), Vec::new()),
            (2, Some((state, additions)), None) => (state, additions, Vec::new()),
            (3, _, all) => all?,
            _ => return None,
        };
    let (mut additions, mut for_apps) = (additions.into_iter(), for_apps.into_iter());
    let subscriptions = state.subscriptions.into_iter().map(|subscription| {
        let Additions { history, until } = additions.next().unwrap_or_default();
        let AppAdditions { keys, versions } = for_apps.next().unwrap_or_default();
        Some(SavedSubscription {
            keys,
            versions,
            id: subscription.id,
            filter: Filter::parse_with(&subscription.filter, eddy_filter::Limits::WIDEST).ok()?,
            age: subscription.age,
            history_ids: subscription.history,
            history,
            until,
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
