//! `GET /hints`

use std::time::Duration;

use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use axum::response::Response;
use serde::Deserialize;

use crate::caller::Caller;
use crate::failure::{Failure, json};

/// How long live items are sampled for, where there are no past ones.
const SAMPLE_WAIT: Duration = Duration::from_secs(2);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Options {
    filter: String,
}

pub(crate) async fn hints(
    caller: Caller,
    options: Result<Query<Options>, QueryRejection>,
) -> Result<Response, Failure> {
    let filter = caller.filter(&options?.filter)?;
    let hints = caller.client().await?.hints(filter, SAMPLE_WAIT).await?;
    Ok(json(&serde_json::json!({ "hints": hints })))
}
