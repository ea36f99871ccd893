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
use eddy_client::tail::{Begin, Tail};
use eddy_client::time::parse_time;
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use tokio::time::timeout;

use crate::caller::Caller;
use crate::failure::Failure;
use crate::parameters::{parse_flag, read};

/// An idle stream gets a new id this often. That keeps proxies from closing it, and keeps the
/// reader's bookmark within the range that journals still hold.
const HEARTBEAT: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Options {
    #[serde(default)]
    filter: String,
    history: Option<String>,
    since: Option<String>,
    last_event_id: Option<String>,
    linger: Option<String>,
}

/// A stream's subscription. It is dropped when the reader goes.
struct Reader {
    tail: Option<Tail>,
    /// Whether the broker is then to keep its session for `session.linger`, in case the reader resumes.
    lingers: bool,
}

impl Drop for Reader {
    fn drop(&mut self) {
        let tail = self.tail.take().filter(|_| !self.lingers);
        if let Some((tail, runtime)) = tail.zip(tokio::runtime::Handle::try_current().ok()) {
            runtime.spawn(tail.say_goodbye());
        }
    }
}

impl Options {
    /// An `EventSource` that reconnects sends its first URL again, so the header overrules that.
    fn begin(&self, headers: &HeaderMap) -> Result<Begin, String> {
        let since = read("since", &self.since, parse_time)?.next().map(Into::into);
        let has_history =
            read("history", &self.history, parse_flag)?.next().unwrap_or(since.is_some());
        let header = headers.get("last-event-id").map(|id| id.to_str().unwrap_or("?"));
        match [header, self.last_event_id.as_deref()].into_iter().flatten().find(|id| !id.is_empty()) {
            _ if since.is_some() && !has_history => Err("since is the start of a history, so it cannot go with history=false".into()),
            Some(id) => id.parse().map(Begin::After).map_err(|()| "Last-Event-ID must be what followed `id: ` in a stream, and not an item's own id".into()),
            None => Ok(if has_history { Begin::History(since) } else { Begin::Live }),
        }
    }
}

pub(crate) async fn subscribe(
    caller: Caller,
    headers: HeaderMap,
    options: Result<Query<Options>, QueryRejection>,
) -> Result<Response, Failure> {
    let options = options?;
    let (filter, begin) =
        (caller.filter(&options.filter)?, options.begin(&headers).map_err(Failure::bad)?);
    let lingers =
        read("linger", &options.linger, parse_flag).map_err(Failure::bad)?.next().unwrap_or(true);
    let tail = Tail::begin(caller.stream(), caller.token.clone(), filter, begin).await?;
    let opening = format!(
        ": subscribed\n{}{}",
        if tail.is_in_history() { ": history\n" } else { "" },
        bookmark_event(&tail)
    );
    let reader = Reader { tail: Some(tail), lingers };
    let events = stream::unfold(Some((reader, caller)), async |state| {
        let (mut reader, caller) = state?;
        let tail = reader.tail.as_mut()?;
        let mut text = String::new();
        match timeout(HEARTBEAT, tail.next()).await {
            Err(_) => text = format!(":\n{}", bookmark_event(tail)),
            Ok(Err(reason)) => {
                return Some((format!(": ended: {reason}\n{}", bookmark_event(tail)), None));
            }
            Ok(Ok(events)) if events.is_empty() => {
                tail.go_live(caller.stream());
                text = format!(": live\n{}", bookmark_event(tail));
            }
            Ok(Ok(events)) => {
                for (event, id) in events {
                    // The id goes last, so that a reader who has seen it has the whole item.
                    let json = serde_json::to_string(&event).expect("an event is plain data");
                    let _ = write!(text, "data: {json}\nid: {id}\n\n");
                }
            }
        }
        Some((text, Some((reader, caller))))
    });
    let body = Body::from_stream(stream::iter([opening]).chain(events).map(Ok::<_, Infallible>));
    Ok(([(header::CONTENT_TYPE, "text/event-stream")], body).into_response())
}

/// An event with an id and no data. It advances the reader's `Last-Event-ID`, and is not shown.
fn bookmark_event(tail: &Tail) -> String {
    tail.bookmark().map_or(String::new(), |id| format!("id: {id}\n\n"))
}
