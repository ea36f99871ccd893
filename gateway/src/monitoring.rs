//! The routes for watching a broker.

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use eddy_broker::Handle;

use crate::caller::Caller;
use crate::failure::{Failure, json};

pub(crate) async fn status(caller: Caller) -> Result<Response, Failure> {
    caller.check_may_watch()?;
    Ok(json(&caller.broker.status()))
}

pub(crate) async fn overlay(caller: Caller) -> Result<Response, Failure> {
    caller.check_may_watch()?;
    let reports = caller.broker.survey().await;
    Ok(json(&serde_json::json!({ "status": caller.broker.status(), "reports": reports })))
}

pub(crate) async fn metrics(caller: Caller) -> Result<Response, Failure> {
    caller.check_may_watch()?;
    let kind = [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
    Ok((kind, crate::metrics::render(&caller.broker.status())).into_response())
}

/// It needs no token, so it gives no cause.
pub(crate) async fn health(State(broker): State<Handle>) -> (StatusCode, &'static str) {
    match broker.is_accepting() {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "not accepting items\n"),
    }
}
