//! The monitoring routes: status, overlay, metrics and health.

use axum::Extension;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use eddy_broker::Handle;

use crate::caller::Caller;
use crate::failure::{Failure, json};
use crate::mqtt;

pub(crate) async fn status(caller: Caller) -> Result<Response, Failure> {
    caller.check_may_read_status()?;
    Ok(json(&status_json(&caller.broker)))
}

fn status_json(broker: &Handle) -> Box<serde_json::value::RawValue> {
    let (status, details) = broker.status_with_details();
    details.merged_with(&status)
}

pub(crate) async fn overlay(caller: Caller) -> Result<Response, Failure> {
    caller.check_may_read_status()?;
    let reports = caller.broker.survey().await;
    Ok(json(&serde_json::json!({ "status": status_json(&caller.broker), "reports": reports })))
}

pub(crate) async fn metrics(
    caller: Caller,
    Extension(mqtt): Extension<Option<mqtt::Access>>,
) -> Result<Response, Failure> {
    caller.check_may_read_status()?;
    let kind = [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
    let (status, details) = caller.broker.status_with_details();
    Ok((kind, crate::metrics::render(&status, &details, mqtt.as_ref().map(|mqtt| &*mqtt.counters)))
        .into_response())
}

/// The health check needs no token, so it does not say what is wrong.
pub(crate) async fn health(State(broker): State<Handle>) -> (StatusCode, &'static str) {
    match broker.is_accepting() {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "not accepting items\n"),
    }
}
