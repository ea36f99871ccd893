//! `POST /publish`

use std::time::SystemTime;

use axum::Extension;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use eddy_client::Client;
use eddy_client::time::parse_time;
use futures_util::StreamExt;
use tokio::time::timeout;

use crate::caller::Caller;
use crate::failure::{Failure, json};
use crate::idempotency::{Key, Published};
use crate::item_lines::ItemLines;

/// Answers once the broker has acknowledged every item, or all those before a bad one.
pub(crate) async fn publish(
    caller: Caller,
    Extension(known): Extension<Published>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    let time = headers
        .get("eddy-published")
        .map(|time| parse_time(time.to_str().unwrap_or_default()))
        .transpose();
    let time = time.map_err(|cause| Failure::bad(format_args!("Eddy-Published: {cause}")))?;
    let published = match Key::of(&caller, &headers)? {
        None => publish_through(caller.client().await?, &caller, body, time).await?,
        Some(key) => {
            let body = read_whole(&caller, body).await?;
            let secret = key.secret(&body);
            let published = match known.count_of(key, secret)? {
                Some(earlier) => earlier,
                None => {
                    publish_through(
                        caller.builder().idempotent_as(secret).connect().await?,
                        &caller,
                        body.into(),
                        time,
                    )
                    .await?
                }
            };
            known.note(key, secret, published);
            published
        }
    };
    Ok(json(&serde_json::json!({ "published": published })))
}

/// The items' ids depend on the whole body, so none can be published before all has come.
async fn read_whole(caller: &Caller, body: Body) -> Result<Vec<u8>, Failure> {
    const MOST_BYTES: usize = 8 << 20;
    caller.check_may_publish()?;
    let (mut chunks, mut whole) = (body.into_data_stream(), Vec::new());
    let stalled =
        |_| Failure::new(StatusCode::REQUEST_TIMEOUT, "the rest of the body did not come in time");
    while let Some(chunk) =
        timeout(caller.broker.settings().session.timeout, chunks.next()).await.map_err(stalled)?
    {
        whole.extend_from_slice(&chunk.map_err(Failure::bad)?);
        if whole.len() > MOST_BYTES {
            return Err(caller.count(Failure::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "a body with an Idempotency-Key may have up to 8 MiB",
            )));
        }
    }
    Ok(whole)
}

async fn publish_through(
    client: Client,
    caller: &Caller,
    body: Body,
    time: Option<SystemTime>,
) -> Result<u64, Failure> {
    let mut lines = ItemLines::new(&caller.broker.settings().limits);
    let sent = send(caller, &client, &mut lines, body, time).await.map_err(|failure| {
        let failure = caller.count(failure);
        Failure { error: format!("item {}: {}", lines.number, failure.error), ..failure }
    });
    let closed = client.close().await.map_err(Failure::from);
    let published = client.acknowledged();
    closed.and(sent).map_err(|failure| Failure { published: Some(published), ..failure })?;
    if published == 0 {
        return Err(Failure::bad(r#"there is no item; send one such as {"attributes": {"n": 1}}"#));
    }
    Ok(published)
}

async fn send(
    caller: &Caller,
    client: &Client,
    lines: &mut ItemLines,
    body: Body,
    time: Option<SystemTime>,
) -> Result<(), Failure> {
    let (mut chunks, idle_timeout) =
        (body.into_data_stream(), caller.broker.settings().session.timeout);
    loop {
        // An upload may pause between items for any length of time, since no partial item is
        // buffered then.
        let chunk = match lines.is_within_item() {
            true => timeout(idle_timeout, chunks.next()).await.map_err(|_| {
                Failure::new(StatusCode::REQUEST_TIMEOUT, "the rest of it did not come in time")
            })?,
            false => chunks.next().await,
        };
        match chunk {
            Some(chunk) => lines.push(&chunk.map_err(Failure::bad)?),
            None if lines.is_within_item() => return Err(Failure::bad("it is cut short")),
            None if lines.is_within_array => {
                lines.number += 1;
                return Err(Failure::bad("the array is cut short"));
            }
            None => return Ok(()),
        }
        while let Some(item) = lines.next()? {
            match time {
                Some(time) => client.publish_at(item, time).await?,
                None => client.publish(item).await?,
            };
        }
    }
}
