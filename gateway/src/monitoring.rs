//! The monitoring routes: status, overlay, metrics and health.

use axum::Extension;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use eddy_broker::Handle;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::caller::Caller;
use crate::failure::{Failure, json};
use crate::mqtt;

pub(crate) async fn status(caller: Caller) -> Result<Response, Failure> {
    caller.check_may_read_status()?;
    Ok(json(&status_json(&caller.broker)))
}

fn status_json(broker: &Handle) -> Box<RawValue> {
    let (status, details) = broker.status_with_details();
    details.merged_with(&status)
}

pub(crate) async fn overlay(caller: Caller) -> Result<Response, Failure> {
    caller.check_may_read_status()?;
    #[derive(Serialize)]
    struct Overlay {
        status: Box<RawValue>,
        reports: Vec<Box<RawValue>>,
    }
    let reports = caller.broker.survey_as_json().await;
    // The reports are passed on as text, so that the fields of other releases are kept.
    let reports = reports.iter().filter_map(|(age, json)| {
        let fields = json.strip_prefix('{')?;
        RawValue::from_string(format!("{{\"age_millis\":{},{fields}", age.as_millis())).ok()
    });
    Ok(json(&Overlay { status: status_json(&caller.broker), reports: reports.collect() }))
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
