//! Why the gateway refuses a connection, or ends one.

use eddy_protocol::Refusal;
use eddy_protocol::frame::{Close, CloseCode};
use rmqtt_codec::error::DecodeError;
pub(super) use rmqtt_codec::v5::DisconnectReasonCode as Code;

pub(super) type Outcome<T = ()> = Result<T, Fault>;

/// A reason code of version 5, and the words for the log and for a client that takes them.
#[derive(Clone, Debug)]
pub(super) struct Fault {
    pub code: Code,
    pub reason: String,
}

impl Fault {
    pub fn new(code: Code, reason: impl ToString) -> Self {
        Self { code, reason: reason.to_string() }
    }

    pub fn malformed(reason: impl ToString) -> Self {
        Self::new(Code::MalformedPacket, reason)
    }

    pub fn protocol(reason: impl ToString) -> Self {
        Self::new(Code::ProtocolError, reason)
    }

    /// The broker cannot do its part at present.
    pub fn unavailable(reason: impl ToString) -> Self {
        Self::new(Code::ServerBusy, reason)
    }

    /// How the broker counts it, if the client is to blame.
    pub fn refusal(&self) -> Option<Refusal> {
        match self.code {
            Code::NotAuthorized => Some(Refusal::Rights),
            Code::PacketTooLarge | Code::QuotaExceeded | Code::ReceiveMaximumExceeded => {
                Some(Refusal::Limit)
            }
            Code::MalformedPacket
            | Code::ProtocolError
            | Code::TopicAliasInvalid
            | Code::TopicNameInvalid => Some(Refusal::Protocol),
            _ => None,
        }
    }
}

impl From<DecodeError> for Fault {
    fn from(error: DecodeError) -> Self {
        match error {
            DecodeError::InvalidTopicFilter | DecodeError::InvalidTopicName => {
                Self::protocol("a packet lacks its topic")
            }
            other => Self::malformed(format_args!("an MQTT packet is malformed: {other}")),
        }
    }
}

/// The broker has ended the session's connection.
impl From<Close> for Fault {
    fn from(close: Close) -> Self {
        let code = match close.code {
            CloseCode::Superseded => Code::SessionTakenOver,
            CloseCode::Stopping => Code::ServerShuttingDown,
            CloseCode::Limit => Code::QuotaExceeded,
            CloseCode::NoToken | CloseCode::WrongToken => Code::NotAuthorized,
            CloseCode::Reloaded => Code::AdministrativeAction,
            _ => Code::UnspecifiedError,
        };
        Self::new(code, close)
    }
}
