//! `GET /request`

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use eddy_broker::settings::parse_duration;
use eddy_client::time::parse_time;
use eddy_client::{Event, Gap, Order, PageCursor, Reach, Request, Responses};
use futures_util::{FutureExt, StreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::caller::Caller;
use crate::failure::Failure;
use crate::parameters::{parse_flag, read};

/// Items that have already arrived are sent in one chunk, of up to about this size.
const CHUNK_BYTES: usize = 64 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Options {
    #[serde(default)]
    filter: String,
    reach: Option<String>,
    first: Option<String>,
    since: Option<String>,
    until: Option<String>,
    order: Option<String>,
    after: Option<String>,
    limit: Option<u64>,
    timeout: Option<String>,
    wait: Option<String>,
    latest_by: Option<String>,
    /// Whether a complete answer may end with a line that is no item. Callers of the first release expect
    /// none.
    #[serde(default)]
    out_of_reach: bool,
}

impl Options {
    fn apply(&self, mut request: Request) -> Result<Request, String> {
        request = match self.reach.as_deref().map(str::to_lowercase).as_deref() {
            None => request,
            Some("sub") => request.reach(Reach::Subscribed),
            Some("fld") => request.reach(Reach::Flood),
            Some("all") => request.reach(Reach::All),
            Some("summary") => request.reach(Reach::Summary),
            Some(_) => return Err("reach: expected sub, fld, all or summary".into()),
        };
        request = match self.order.as_deref().map(str::to_lowercase).as_deref() {
            None => request,
            Some("oldest") => request.order(Order::Oldest),
            Some("newest") => request.order(Order::Newest),
            Some(_) => return Err("order: expected oldest or newest".into()),
        };
        request = read("since", &self.since, parse_time)?.fold(request, Request::since_time);
        request = read("until", &self.until, parse_time)?.fold(request, Request::until);
        request =
            read("after", &self.after, str::parse::<PageCursor>)?.fold(request, Request::after);
        request = read("timeout", &self.timeout, parse_duration)?.fold(request, Request::timeout);
        request = read("wait", &self.wait, parse_duration)?.fold(request, Request::wait);
        request = self.latest_by.as_deref().into_iter().fold(request, Request::latest_by);
        request = self.limit.into_iter().fold(request, Request::limit);
        Ok(if read("first", &self.first, parse_flag)?.any(|first| first) {
            request.first()
        } else {
            request
        })
    }
}

/// The last line of an answer that is incomplete, or that brokers were out of reach for. The HTTP
/// status is sent before either is known.
#[derive(Serialize)]
struct Ending<'a> {
    #[serde(flatten)]
    gap: Option<Event>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    out_of_reach: &'a [String],
}

pub(crate) async fn request(
    caller: Caller,
    options: Result<Query<Options>, QueryRejection>,
) -> Result<Response, Failure> {
    let options = options?;
    let filter = caller.filter(&options.filter)?;
    for wait in read("wait", &options.wait, parse_duration).map_err(Failure::bad)? {
        caller.broker.settings().routing.check_wait(wait).map_err(Failure::bad)?;
    }
    let request = options.apply(caller.client().await?.request(filter)).map_err(Failure::bad)?;
    let names_absent = options.out_of_reach;
    let chunks = stream::unfold(Some(request.await?), move |responses| async move {
        Some(next_chunk(responses?, names_absent).await)
    });
    let body = Body::from_stream(chunks.map(Ok::<_, Infallible>));
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], body).into_response())
}

async fn next_chunk(mut responses: Responses, names_absent: bool) -> (Vec<u8>, Option<Responses>) {
    let (mut chunk, mut next) = (Vec::new(), Some(responses.next().await));
    while let Some(item) = next {
        let Some(item) = item else {
            let gap = responses.incomplete().cloned().map(Gap::History).map(Event::Gap);
            let out_of_reach = responses.out_of_reach();
            if gap.is_some() || names_absent && !out_of_reach.is_empty() {
                add_line(&mut chunk, &Ending { gap, out_of_reach });
            }
            return (chunk, None);
        };
        add_line(&mut chunk, &item.with_cursor(responses.cursor()));
        next = (chunk.len() < CHUNK_BYTES).then(|| responses.next().now_or_never()).flatten();
    }
    (chunk, Some(responses))
}

fn add_line(chunk: &mut Vec<u8>, line: &impl Serialize) {
    serde_json::to_writer(&mut *chunk, line).expect("a line is plain data");
    chunk.push(b'\n');
}
