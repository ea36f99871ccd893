//! Who gets in, and what each may do once in.

use std::collections::BTreeMap;
use std::sync::Arc;

use eddy_filter::Filter;
use eddy_protocol::frame::{Close, CloseCode};
use eddy_protocol::{AccessToken, Moment, Refusal};

use super::{ConnectionRole, Outcome, Quota, Transport, violation};
use crate::Settings;
use crate::core::context::Context;
use crate::core::ids::ConnectionId;
use crate::settings::{User, Users};

/// The user whose token this is. A broker without users lets anybody in, and gives `None`.
pub fn identify(settings: &Settings, token: &AccessToken) -> Result<Option<Arc<User>>, Close> {
    let Some(users) = &settings.users else { return Ok(None) };
    if token.is_empty() {
        return Err(Close::new(CloseCode::NoToken, "this broker needs an access token"));
    }
    users.holder_of(token).cloned().map(Some).ok_or_else(wrong_token)
}

/// Parses a filter under the limits that this broker sets for its clients.
pub fn parse_client_filter(settings: &Settings, text: &str) -> Result<Filter, String> {
    Filter::parse_with(text, settings.limits.client.filter()).map_err(|error| error.to_string())
}

fn wrong_token() -> Close {
    Close::new(CloseCode::WrongToken, "no user of this broker has that access token")
}

impl Transport {
    /// Lets a client in, under the rights of its token's user.
    pub fn admit_client(
        &mut self,
        settings: &Settings,
        id: ConnectionId,
        token: &AccessToken,
    ) -> Outcome {
        if self.is_dialled(id) {
            return Err(violation("only a broker answers a broker"));
        }
        let user = if self.is_internal(id) { None } else { identify(settings, token)? };
        let has_room = self.usage.check(&settings.limits, user.as_deref(), Quota::Connections, 1);
        has_room.map_err(|reason| Close::new(CloseCode::Limit, reason))?;
        self.usage.add(user.as_deref(), Quota::Connections, 1);
        self.open.entry(id).and_modify(|connection| connection.user = user);
        Ok(())
    }

    /// No rights restrict a peer. So a broker that has users or TLS takes only peers that have
    /// shown a certificate.
    pub fn admit_peer(&self, settings: &Settings, id: ConnectionId) -> Outcome {
        let is_secured = settings.users.is_some() || settings.tls.is_on();
        if is_secured && !self.is_certified(id) {
            let message = "a peer must show a certificate from this overlay's authority";
            return Err(Close::new(CloseCode::BadCertificate, message));
        }
        Ok(())
    }

    pub fn user(&self, id: ConnectionId) -> Option<&User> {
        self.open.get(&id)?.user.as_deref()
    }

    /// A connection's user, for whatever counts toward its quotas and may outlast the connection.
    pub fn shared_user(&self, id: ConnectionId) -> Option<Arc<User>> {
        self.open.get(&id)?.user.clone()
    }

    pub fn certify(&mut self, id: ConnectionId) {
        self.open.entry(id).and_modify(|connection| connection.is_certified = true);
    }

    pub fn mark_internal(&mut self, id: ConnectionId) {
        self.open.entry(id).and_modify(|connection| connection.is_internal = true);
    }

    pub fn is_internal(&self, id: ConnectionId) -> bool {
        self.open.get(&id).is_some_and(|connection| connection.is_internal)
    }

    pub fn is_certified(&self, id: ConnectionId) -> bool {
        self.open.get(&id).is_some_and(|connection| connection.is_certified)
    }

    /// Checks a yes-or-no right. `action` completes the sentence "the user may not ...".
    pub fn check_right(
        &mut self,
        now: Moment,
        id: ConnectionId,
        has_right: impl Fn(&User) -> bool,
        action: &str,
    ) -> Result<(), String> {
        let user = self.user(id).filter(|user| !has_right(user));
        let Some(reason) = user.map(|user| user.may_not(action)) else { return Ok(()) };
        Err(self.refuse(now, id, Refusal::Rights, reason))
    }

    /// Parses a client's subscription or request, and narrows it to what its user may receive.
    /// No later step has to know of rights.
    pub fn permitted_filter(
        &mut self,
        context: &Context,
        id: ConnectionId,
        text: &str,
    ) -> Result<Filter, String> {
        let filter = parse_client_filter(&context.settings, text)?;
        let Some(user) = self.user(id) else { return Ok(filter) };
        user.narrow(filter)
            .map_err(|reason| self.refuse(context.now.moment, id, Refusal::Rights, reason))
    }

    /// Parses a filter, and checks that the client's user may receive every match of it.
    pub fn wholly_permitted_filter(
        &mut self,
        context: &Context,
        id: ConnectionId,
        text: &str,
    ) -> Result<Filter, String> {
        let filter = parse_client_filter(&context.settings, text)?;
        let is_permitted =
            |user: &User| user.receive.as_ref().is_some_and(|all| all.covers(&filter));
        self.check_right(
            context.now.moment,
            id,
            is_permitted,
            &format!("receive every item of a group with the filter {text:?}"),
        )?;
        Ok(filter)
    }

    /// Parses the filter of a client's retraction, and narrows it to what its user may retract.
    pub fn retractable_filter(
        &mut self,
        context: &Context,
        id: ConnectionId,
        text: &str,
    ) -> Result<Filter, String> {
        let filter = parse_client_filter(&context.settings, text)?;
        let Some((user, users)) = self.user(id).zip(context.settings.users.as_ref()) else {
            return Ok(filter);
        };
        let narrowed = user.narrow_to(users.more_rights(user).retract.as_ref(), "retract", filter);
        narrowed.map_err(|reason| self.refuse(context.now.moment, id, Refusal::Rights, reason))
    }

    /// Counts and logs the refusal of one call on a connection, and returns `reason`.
    pub fn refuse(
        &mut self,
        now: Moment,
        id: ConnectionId,
        kind: Refusal,
        reason: String,
    ) -> String {
        let (remote, names) =
            self.open.get(&id).map(|open| (open.remote.as_str(), open.names())).unwrap_or_default();
        self.refusals.note(now, kind, (remote, names), &reason);
        reason
    }

    pub fn note_refusal(&mut self, now: Moment, kind: Refusal, remote: &str, reason: &str) {
        self.refusals.note(now, kind, (remote, (None, None)), reason);
    }

    pub fn refusal_counts(&self) -> BTreeMap<String, u64> {
        self.refusals.by_name()
    }

    /// The reason to close a connection that was let in before the users became `users`, if any.
    pub fn recheck(&self, id: ConnectionId, users: &Users) -> Option<Close> {
        let reloaded = |message| Some(Close::new(CloseCode::Reloaded, message));
        match (self.role(id)?, self.user(id)) {
            (ConnectionRole::Unidentified | ConnectionRole::Consumer(_), _) => None,
            _ if self.is_internal(id) => None,
            (ConnectionRole::Client(_), Some(old)) => match users.with_hash(old.token_hash) {
                Some(user) if **user == *old => None,
                Some(_) => reloaded("the user's rights have changed"),
                None => Some(wrong_token()),
            },
            (ConnectionRole::Peer | ConnectionRole::PendingPeer { .. }, _)
                if self.is_certified(id) =>
            {
                None
            }
            _ => reloaded("the broker has users now"),
        }
    }
}
