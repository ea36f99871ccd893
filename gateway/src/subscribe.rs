//! `GET /subscribe`, as server-sent events. An event's id is a bookmark, with all that is needed to
//! resume after it. So the gateway keeps no state, and a reader may resume at any broker.

use std::convert::Infallible;
use std::fmt::Write;
use std::time::Duration;

use axum::body::Body;
use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use eddy_client::tail::{Bookmark, Tail};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use tokio::time::timeout;

use crate::caller::Caller;
use crate::failure::Failure;

/// An idle stream gets a new id this often. That keeps proxies from closing it, and keeps the
/// reader's bookmark within the range that journals still hold.
const HEARTBEAT: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Options {
    #[serde(default)]
    filter: String,
}

pub(crate) async fn subscribe(
    caller: Caller,
    headers: HeaderMap,
    options: Result<Query<Options>, QueryRejection>,
) -> Result<Response, Failure> {
    let (filter, from) = (caller.filter(&options?.filter)?, last_event(&headers)?);
    let tail = Tail::open(caller.stream(), caller.token, filter, from).await?;
    let opening = format!(": subscribed\n{}", bookmark_event(&tail));
    let events = stream::unfold(Some(tail), async |tail| {
        let mut tail = tail?;
        let mut text = String::new();
        match timeout(HEARTBEAT, tail.next()).await {
            Err(_) => text = format!(":\n{}", bookmark_event(&tail)),
            Ok(Err(reason)) => {
                return Some((format!(": ended: {reason}\n{}", bookmark_event(&tail)), None));
            }
            Ok(Ok(events)) => {
                for (event, id) in events {
                    // The id goes last, so that a reader who has seen it has the whole item.
                    let json = serde_json::to_string(&event).expect("an event is plain data");
                    let _ = write!(text, "data: {json}\nid: {id}\n\n");
                }
            }
        }
        Some((text, Some(tail)))
    });
    let body = Body::from_stream(stream::iter([opening]).chain(events).map(Ok::<_, Infallible>));
    Ok(([(header::CONTENT_TYPE, "text/event-stream")], body).into_response())
}

/// An event with an id and no data. It advances the reader's `Last-Event-ID`, and is not shown.
fn bookmark_event(tail: &Tail) -> String {
    tail.bookmark().map_or(String::new(), |id| format!("id: {id}\n\n"))
}

fn last_event(headers: &HeaderMap) -> Result<Option<Bookmark>, Failure> {
    let given = headers.get("last-event-id").filter(|id| !id.is_empty());
    given.map(|id| id.to_str().map_err(drop)?.parse()).transpose().map_err(|()| {
        Failure::bad(
            "Last-Event-ID must be what followed `id: ` in a stream, and not an item's own id",
        )
    })
}
