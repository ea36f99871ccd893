//! `GET /request`

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use eddy_broker::settings::parse_duration;
use eddy_client::{Event, Gap, Reach, Request, Responses};
use futures_util::{FutureExt, StreamExt, stream};
use serde::Deserialize;

use crate::caller::Caller;
use crate::failure::Failure;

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
    limit: Option<u64>,
    timeout: Option<String>,
}

impl Options {
    fn apply(&self, mut request: Request) -> Result<Request, String> {
        let duration = |name, text: &Option<String>| {
            text.as_deref()
                .map(parse_duration)
                .transpose()
                .map_err(|cause| format!("{name}: {cause}"))
        };
        request = match self.reach.as_deref().map(str::to_lowercase).as_deref() {
            None => request,
            Some("sub") => request.reach(Reach::Subscribed),
            Some("fld") => request.reach(Reach::Flood),
            Some("all") => request.reach(Reach::All),
            Some(_) => return Err("reach: expected sub, fld or all".into()),
        };
        request = duration("since", &self.since)?.into_iter().fold(request, Request::since);
        request = duration("timeout", &self.timeout)?.into_iter().fold(request, Request::timeout);
        request = self.limit.into_iter().fold(request, Request::limit);
        match self.first.as_deref() {
            None | Some("false" | "0") => Ok(request),
            Some("" | "true" | "1") => Ok(request.first()),
            Some(_) => Err("first: expected true or false".into()),
        }
    }
}

/// The HTTP status is sent before it is known whether the answer is complete, so an incomplete
/// answer ends with a gap line.
pub(crate) async fn request(
    caller: Caller,
    options: Result<Query<Options>, QueryRejection>,
) -> Result<Response, Failure> {
    let options = options?;
    let filter = caller.filter(&options.filter)?;
    let request = options.apply(caller.client().await?.request(filter)).map_err(Failure::bad)?;
    let chunks =
        stream::unfold(Some(request.await?), async |responses| Some(next_chunk(responses?).await));
    let body = Body::from_stream(chunks.map(Ok::<_, Infallible>));
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], body).into_response())
}

async fn next_chunk(mut responses: Responses) -> (Vec<u8>, Option<Responses>) {
    let (mut chunk, mut next) = (Vec::new(), Some(responses.next().await));
    while let Some(item) = next {
        let Some(item) = item else {
            let gap = responses.incomplete().cloned().map(Gap::History);
            gap.into_iter().for_each(|gap| add_line(&mut chunk, &Event::Gap(gap)));
            return (chunk, None);
        };
        add_line(&mut chunk, &Event::Item(item));
        next = (chunk.len() < CHUNK_BYTES).then(|| responses.next().now_or_never()).flatten();
    }
    (chunk, Some(responses))
}

fn add_line(chunk: &mut Vec<u8>, event: &Event) {
    serde_json::to_writer(&mut *chunk, event).expect("an event is plain data");
    chunk.push(b'\n');
}
