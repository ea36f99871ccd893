//! `GET /backup`

use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};

use crate::caller::Caller;
use crate::failure::Failure;

pub(crate) async fn backup(caller: Caller) -> Result<Response, Failure> {
    caller.check_may_back_up()?;
    let mut backup = caller.client().await?.backup();
    // The first bytes are awaited here, so that a refusal gets a status that says so. A later failure breaks the
    // connection before the body's last chunk.
    let first = backup.next().await.map_err(|error| Failure::new(StatusCode::CONFLICT, error))?;
    let rest = stream::try_unfold(backup, async |mut backup| {
        backup.next().await.map(|bytes| bytes.map(|bytes| (bytes, backup)))
    });
    let body = Body::from_stream(stream::iter(first.map(Ok)).chain(rest));
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], body).into_response())
}
