//! The kinds of refusal that a broker counts.

use crate::frame::CloseCode;

/// Why a caller, or one of its calls, was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// A client showed no token.
    NoToken,
    /// A client showed a token that no user has.
    WrongToken,
    /// One end of a connection did not trust the other's certificate, or a peer showed none.
    Certificate,
    /// A caller did not use TLS.
    PlainText,
    /// A user went beyond its rights.
    Rights,
    /// A web page from an origin that is not allowed called the HTTP gateway.
    Origin,
    /// Something was over a limit.
    Limit,
    /// A caller broke the protocol.
    Protocol,
    /// A caller did not finish its handshake in time.
    Handshake,
}

impl Refusal {
    /// Every kind, with its name in a status and in metrics.
    pub const NAMES: [(Self, &str); 9] = [
        (Self::NoToken, "no_token"),
        (Self::WrongToken, "wrong_token"),
        (Self::Certificate, "certificate"),
        (Self::PlainText, "plain_text"),
        (Self::Rights, "rights"),
        (Self::Origin, "origin"),
        (Self::Limit, "limit"),
        (Self::Protocol, "protocol"),
        (Self::Handshake, "handshake"),
    ];

    /// The kind of refusal, if any, that closing a connection with this code counts as.
    pub fn of(code: CloseCode) -> Option<Self> {
        Some(match code {
            CloseCode::NoToken => Self::NoToken,
            CloseCode::WrongToken | CloseCode::WrongSecret => Self::WrongToken,
            CloseCode::BadCertificate => Self::Certificate,
            CloseCode::NeedsTls => Self::PlainText,
            CloseCode::Limit => Self::Limit,
            CloseCode::Protocol | CloseCode::Version => Self::Protocol,
            _ => return None,
        })
    }
}
