//! Who gets in, what each may do once in, and what a reload changes of that.

use std::sync::Arc;

use eddy_filter::Filter;
use eddy_protocol::frame::{Close, CloseCode};
use eddy_protocol::{AccessToken, Now, Refusal};
use tracing::warn;

use super::Outcome;
use crate::Settings;
use crate::core::connections::Party;
use crate::core::{ConnectionId, Core};
use crate::settings::User;

impl Core {
    /// The user whose token this is. A broker without users takes anybody, as nobody in particular.
    pub fn identify(&self, token: &AccessToken) -> Result<Option<Arc<User>>, Close> {
        let Some(users) = &self.settings.users else { return Ok(None) };
        if token.is_empty() {
            return Err(Close::new(CloseCode::NoToken, "this broker needs an access token"));
        }
        users.holder_of(token).cloned().map(Some).ok_or_else(wrong_token)
    }

    /// The other end of a connection has shown a certificate from the overlay's authority.
    pub fn certify(&mut self, connection: ConnectionId) {
        self.connections.certify(connection);
    }

    /// A peer is held to no rights, so where clients are, or links are encrypted, it must prove itself.
    pub(super) fn check_peer(&self, from: ConnectionId) -> Outcome {
        let is_guarded = self.settings.users.is_some() || self.settings.tls.is_on();
        if is_guarded && !self.connections.is_certified(from) {
            let message = "a peer must show a certificate from this overlay's authority";
            return Err(Close::new(CloseCode::BadCertificate, message));
        }
        Ok(())
    }

    /// Checks a right that a user either has or has not.
    pub(super) fn check_right(
        &mut self,
        from: ConnectionId,
        has: fn(&User) -> bool,
        deed: &str,
    ) -> Result<(), String> {
        let user = self.connections.user(from).filter(|user| !has(user));
        let Some(reason) = user.map(|user| user.may_not(deed)) else { return Ok(()) };
        Err(self.refuse(from, Refusal::Rights, reason))
    }

    /// The filter that stands for a client's subscription or request.
    pub(super) fn permitted_filter(
        &mut self,
        from: ConnectionId,
        text: &str,
    ) -> Result<Filter, String> {
        let filter = self.client_filter(text)?;
        let Some(user) = self.connections.user(from) else { return Ok(filter) };
        user.narrow(filter).map_err(|reason| self.refuse(from, Refusal::Rights, reason))
    }

    /// Counts and logs the refusal of one call, and gives its reason back.
    pub(super) fn refuse(&mut self, from: ConnectionId, kind: Refusal, reason: String) -> String {
        let remote = self.connections.remote(from).unwrap_or_default().to_owned();
        self.note_refusal(self.now, kind, &remote, &reason);
        reason
    }

    /// Counts and logs a refusal. This is for those that a driver makes itself, too.
    pub fn note_refusal(&mut self, now: Now, kind: Refusal, remote: &str, reason: &str) {
        self.refusals.count(kind);
        if self.refusals.is_news(remote, reason, now.moment) {
            warn!(remote, "refused: {}", Close::new(CloseCode::Unknown, reason));
        }
    }

    /// Takes on new peers and users. A client whose rights have changed loses its connection, and
    /// so resumes under the new ones.
    pub fn reload(&mut self, now: Now, new: &Settings) {
        self.begin(now);
        self.settings.peers.clone_from(&new.peers);
        for dropped in self.dialer.dropped_by(&new.peers) {
            self.close(dropped, Close::new(CloseCode::Reloaded, "the peer is no longer listed"));
        }
        self.dialer.relist(&new.peers);

        // Taking the last user out of a file must not let everybody in.
        let Some(users) =
            new.users.clone().or(self.settings.users.as_ref().map(|_| <_>::default()))
        else {
            return;
        };
        for id in self.connections.ids() {
            let reason = match (self.connections.party(id), self.connections.user(id)) {
                _ if self.connections.is_internal(id) => continue,
                (Some(Party::Client(_)), Some(old)) => match users.with_hash(old.token_hash) {
                    Some(user) if user == old => continue,
                    Some(_) => Close::new(CloseCode::Reloaded, "the user's rights have changed"),
                    None => wrong_token(),
                },
                (Some(Party::Stranger), _) => continue,
                _ if self.connections.record(id).is_none() && self.connections.is_certified(id) => {
                    continue;
                }
                _ => Close::new(CloseCode::Reloaded, "the broker has users now"),
            };
            self.close(id, reason);
        }
        self.settings.users = Some(users);
    }

    /// Ends every connection that an earlier authority vouched for. Links are then made anew.
    pub fn distrust_certificates(&mut self, now: Now) {
        self.begin(now);
        for id in self.connections.ids() {
            if self.connections.is_certified(id) {
                self.close(id, Close::new(CloseCode::Reloaded, "the authority has changed"));
            }
        }
    }
}

fn wrong_token() -> Close {
    Close::new(CloseCode::WrongToken, "no user of this broker has that access token")
}
