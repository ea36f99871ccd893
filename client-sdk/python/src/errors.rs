//! The SDK's errors as the exceptions of `eddy_client.errors`.

use std::fmt::Display;

use eddy_client::Error;
use pyo3::prelude::*;

/// An error that becomes an exception once the interpreter is at hand.
pub struct Failure {
    class: &'static str,
    message: String,
}

pub type Outcome<T> = Result<T, Failure>;

impl Failure {
    pub fn new(class: &'static str, message: impl Display) -> Self {
        Self { class, message: message.to_string() }
    }

    pub fn invalid(message: impl Display) -> Self {
        Self::new("InvalidError", message)
    }

    pub fn item(message: impl Display) -> Self {
        Self::new("ItemError", message)
    }

    pub fn gap(gap: impl Display) -> Self {
        Self::new("GapError", gap)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let class = match error {
            Error::Connect { .. } => "ConnectError",
            Error::Closed(_) => "ClosedError",
            Error::Filter(_) => "FilterError",
            Error::Item(_) | Error::Convert(_) => "ItemError",
            Error::Refused(_) => "RefusedError",
            Error::Forbidden(_) => "ForbiddenError",
            Error::Invalid(_) => "InvalidError",
            Error::Unavailable(_) => "UnavailableError",
            Error::LocalFile(_) => "LocalFileError",
            Error::NoSubscriber => "NoSubscriberError",
            Error::TimedOut => "TimedOutError",
            _ => "EddyError",
        };
        Self::new(class, error)
    }
}

impl From<Failure> for PyErr {
    fn from(Failure { class, message }: Failure) -> Self {
        let make = |py: Python<'_>| {
            py.import("eddy_client.errors")?.getattr(class)?.call1((message,)).map(Self::from_value)
        };
        Python::attach(make).unwrap_or_else(|error| error)
    }
}
