//! How a command ends, and the exit status for each way.

use std::fmt::Display;
use std::io;
use std::process::ExitCode;

use eddy_client::{Close, CloseCode};

use crate::terminal::note;

pub type Outcome<T = ()> = Result<T, Stop>;

/// Why a command ended early, or without success.
#[derive(Debug)]
pub enum Stop {
    /// Nobody reads the output any more, which is no fault.
    PipeClosed,
    Failed(String),
    BadInput(String),
    /// Items may be missing, and the command has said so already.
    Incomplete,
}

impl Stop {
    pub fn failed(message: impl Display) -> Self {
        Self::Failed(message.to_string())
    }

    pub fn bad_input(message: impl Display) -> Self {
        Self::BadInput(message.to_string())
    }

    /// Rewrites the message, if there is one.
    pub fn reword(self, reword: impl FnOnce(String) -> String) -> Self {
        match self {
            Self::Failed(message) => Self::Failed(reword(message)),
            Self::BadInput(message) => Self::BadInput(reword(message)),
            other => other,
        }
    }
}

/// Converts an error in writing the output. Errors in reading are converted where they happen, so
/// that they name their file.
impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::PipeClosed,
            _ => Self::failed(format_args!("cannot write the output: {error}")),
        }
    }
}

impl From<eddy_client::Error> for Stop {
    fn from(error: eddy_client::Error) -> Self {
        use eddy_client::Error::{Connect, Convert, Filter, Invalid, Item};
        match &error {
            Filter(_) | Item(_) | Convert(_) | Invalid(_) => Self::bad_input(error),
            Connect { attempts } => Self::failed(format_args!("{error}{}", advice(attempts))),
            _ => Self::failed(error),
        }
    }
}

fn advice(attempts: &[(String, Close)]) -> &'static str {
    let mut codes = attempts.iter().map(|(_, reason)| reason.code);
    match codes.find(|code| *code != CloseCode::Broken) {
        None => "\nStart one with `eddy broker`, or give its address with --broker.",
        Some(CloseCode::NeedsTls) => "\nGive the certificate of the overlay's authority with --ca.",
        Some(CloseCode::NoToken) => "\nGive one with --token-file, or in EDDY_TOKEN.",
        Some(_) => "",
    }
}

impl From<eddy_client::ParseError> for Stop {
    fn from(error: eddy_client::ParseError) -> Self {
        Self::bad_input(error)
    }
}

pub fn exit_code(outcome: Outcome) -> ExitCode {
    if let Err(Stop::Failed(message) | Stop::BadInput(message)) = &outcome {
        note(format_args!("error: {message}"));
    }
    ExitCode::from(match outcome {
        Ok(()) | Err(Stop::PipeClosed) => 0,
        Err(Stop::Failed(_)) => 1,
        Err(Stop::BadInput(_)) => 2,
        Err(Stop::Incomplete) => 3,
    })
}
