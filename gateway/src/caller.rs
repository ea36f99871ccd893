//! Authenticating HTTP callers. A route that takes a [`Caller`] refuses anyone whom the broker does
//! not accept.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use eddy_broker::Handle;
use eddy_broker::settings::User;
use eddy_client::{Builder, Client, Filter};
use eddy_protocol::transport::Stream;
use eddy_protocol::{AccessToken, Refusal};

use crate::connections::Remote;
use crate::failure::Failure;
use crate::ticket;

#[derive(Clone)]
pub(crate) struct Caller {
    pub broker: Handle,
    pub token: AccessToken,
    remote: Arc<str>,
    user: Option<Arc<User>>,
    has_ticket: bool,
}

impl FromRequestParts<Handle> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, broker: &Handle) -> Result<Self, Failure> {
        let remote = parts.extensions.get().map_or("".into(), |Remote(remote)| remote.clone());
        let given = parts.headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        let bearer = given.and_then(|given| given.split_once(' '));
        let bearer = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let given = bearer.map_or("", |(_, token)| token.trim());
        let has_ticket =
            ticket::is_ticket(given) && broker.identify(&AccessToken::default()).is_err();
        let token =
            if has_ticket { ticket::redeem(broker, given) } else { Ok(AccessToken::new(given)) };
        let token = token.map_err(|reason| {
            broker.note_refusal(Refusal::WrongToken, &remote, reason);
            Failure::new(
                StatusCode::UNAUTHORIZED,
                format_args!("{reason}; get another from POST /ticket"),
            )
        })?;
        match broker.identify(&token) {
            Ok(None) => Ok(Self {
                broker: broker.clone(),
                token: <_>::default(),
                remote,
                user: None,
                has_ticket,
            }),
            Ok(user) => Ok(Self { broker: broker.clone(), token, remote, user, has_ticket }),
            Err(reason) => {
                let kind = Refusal::of(reason.code).unwrap_or(Refusal::WrongToken);
                broker.note_refusal(kind, &remote, &reason.message);
                let how = "give it in the header `Authorization: Bearer TOKEN`";
                Err(Failure::new(StatusCode::UNAUTHORIZED, format_args!("{reason}; {how}")))
            }
        }
    }
}

impl Caller {
    pub fn stream(&self) -> Stream {
        self.broker.connect(&self.remote)
    }

    pub async fn client(&self) -> Result<Client, Failure> {
        Ok(self.builder().connect().await?)
    }

    pub fn builder(&self) -> Builder {
        /// An upload waits for the broker, so little of it needs to be held.
        const PUBLISH_BYTES: usize = 512 << 10;
        let caller = self.clone();
        let builder = Client::builder().within_process(move || caller.stream());
        let builder = builder.access_token(self.token.reveal()).reconnect_for(Duration::ZERO);
        builder.publish_buffer(PUBLISH_BYTES)
    }

    /// A filter that the broker will take from this caller. The broker checks it again; this is for
    /// answering with the right status before a stream has begun.
    pub fn filter(&self, text: &str) -> Result<Filter, Failure> {
        let limits = self.broker.settings().limits.client.filter();
        let filter = Filter::parse_with(text, limits).map_err(Failure::bad)?;
        let narrowed = self.user.as_ref().map(|user| user.narrow(filter.clone())).transpose();
        narrowed.map(|_| filter).map_err(|reason| self.forbid(reason))
    }

    /// Fails if the caller has only a ticket, which could otherwise be renewed for ever.
    pub fn check_has_token(&self) -> Result<(), Failure> {
        if self.has_ticket {
            Err(self.forbid("only a token gets a ticket, and not another ticket".into()))
        } else {
            Ok(())
        }
    }

    pub fn check_may_read_status(&self) -> Result<(), Failure> {
        let barred = self.user.as_ref().filter(|user| !user.status);
        barred.map_or(Ok(()), |user| Err(self.forbid(user.may_not("read the status"))))
    }

    pub fn check_may_back_up(&self) -> Result<(), Failure> {
        let barred = self.user.as_ref().filter(|user| !user.may_back_up());
        barred.map_or(Ok(()), |user| Err(self.forbid(user.may_not(User::BACKING_UP))))
    }

    /// Fails if the caller may publish nothing at all.
    pub fn check_may_publish(&self) -> Result<(), Failure> {
        let barred = self.user.as_ref().filter(|user| user.publish.is_none());
        barred.map_or(Ok(()), |user| Err(self.forbid(user.may_not("publish"))))
    }

    fn forbid(&self, reason: String) -> Failure {
        self.count(Failure::new(StatusCode::FORBIDDEN, reason))
    }

    /// Adds a failure to the broker's refusal counts, if it is a refusal, and returns it.
    pub fn count(&self, failure: Failure) -> Failure {
        let kind = match failure.status {
            StatusCode::FORBIDDEN => Refusal::Rights,
            StatusCode::PAYLOAD_TOO_LARGE => Refusal::Limit,
            _ => return failure,
        };
        self.broker.note_refusal(kind, &self.remote, &failure.error);
        failure
    }
}
