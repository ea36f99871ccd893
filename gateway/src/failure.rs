//! How a request fails: a status, and a line of JSON that says why.

use std::fmt::Display;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use eddy_client::{Error, ItemError};
use serde::Serialize;

#[derive(Debug, Serialize)]
pub(crate) struct Failure {
    #[serde(skip)]
    pub status: StatusCode,
    pub error: String,
    /// How many items of a publication were accepted all the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub published: Option<u64>,
}

impl Failure {
    pub fn new(status: StatusCode, error: impl Display) -> Self {
        Self { status, error: error.to_string(), published: None }
    }

    pub fn bad(error: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match &error {
            Error::Item(ItemError::TooLarge { .. }) => StatusCode::PAYLOAD_TOO_LARGE,
            Error::Item(_) | Error::Filter(_) | Error::Invalid(_) => StatusCode::BAD_REQUEST,
            Error::Forbidden(_) => StatusCode::FORBIDDEN,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        match error {
            Error::Connect { mut attempts } if !attempts.is_empty() => {
                Self::new(status, attempts.remove(0).1)
            }
            other => Self::new(status, other),
        }
    }
}

impl From<QueryRejection> for Failure {
    fn from(rejection: QueryRejection) -> Self {
        let text = rejection.body_text();
        Self::bad(text.split_once(": ").map_or(text.as_str(), |(_, cause)| cause))
    }
}

impl From<PathRejection> for Failure {
    fn from(rejection: PathRejection) -> Self {
        Self::bad(rejection.body_text())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.status, json(&self)).into_response()
    }
}

/// One line of JSON, as a whole answer.
pub(crate) fn json(value: &impl Serialize) -> Response {
    let line = serde_json::to_string(value).expect("an answer is plain data") + "\n";
    ([(header::CONTENT_TYPE, "application/json")], line).into_response()
}
