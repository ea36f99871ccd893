//! A connection, from being accepted to being a client's session or a link, and what can revoke that.

use std::sync::Arc;

use eddy_protocol::frame::{Close, CloseCode, Hello, Role};
use eddy_protocol::{AccessToken, BrokerId, Now, Refusal};

use crate::Settings;
use crate::core::ids::ConnectionId;
use crate::core::transport::{self, Outcome, violation};
use crate::core::{Core, stopping};
use crate::settings::User;

impl Core {
    /// Takes in a connection that somebody opened. `remote` names its other end in the logs.
    pub fn accept(&mut self, now: Now, remote: String) -> ConnectionId {
        self.begin(now);
        let connection = self.transport.accept(now.moment, remote);
        let limit = self.context.settings.limits.connections;
        if self.context.is_stopping() {
            self.close(connection, stopping());
        } else if self.transport.socket_count() > limit {
            let message = format!("the broker has its limits.connections of {limit} already");
            self.close(connection, Close::new(CloseCode::Limit, message));
        }
        connection
    }

    /// Counts the time for a dialled connection's handshake anew, with so much more: for looking a name up,
    /// or for trying several addresses. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn extend_dial(&mut self, now: Now, connection: ConnectionId, extra: std::time::Duration) {
        self.transport.extend_handshake(connection, extra, now.moment);
    }

    /// The other end of a connection has shown a certificate from the overlay's authority.
    pub fn certify(&mut self, connection: ConnectionId) {
        self.transport.certify(connection);
    }

    /// A connection is a gateway's own, and needs no token.
    pub(crate) fn mark_internal(&mut self, connection: ConnectionId) {
        self.transport.mark_internal(connection);
    }

    pub(crate) fn own_run(&self) -> (BrokerId, u64) {
        (self.context.id, self.context.run_start.0)
    }

    pub(crate) fn is_in_run(&self, (broker, start): (BrokerId, u64)) -> Option<bool> {
        self.overlay.is_in_run(broker, start)
    }

    pub(in crate::core) fn receive_hello(&mut self, from: ConnectionId, hello: &Hello) -> Outcome {
        let version = hello.agree()?;
        if let Role::Peer { id, name } = &hello.role {
            return self.receive_peer_hello(from, hello, (*id, name));
        }
        self.transport.admit_client(&self.context.settings, from, &hello.token)?;
        let record = match &hello.role {
            Role::Client { secret } => self.delivery.open_session(from, secret),
            Role::Returning { session, secret, generation } => {
                self.reopen(from, (*session, secret, *generation))?
            }
            _ => return Err(violation("this broker does not serve that role")),
        };
        self.transport.welcome(&self.context, from, hello, version, record);
        Ok(())
    }

    fn receive_peer_hello(
        &mut self,
        from: ConnectionId,
        hello: &Hello,
        peer: (BrokerId, &str),
    ) -> Outcome {
        self.overlay.answer_peer(&self.context, &mut self.transport, from, peer)?;
        self.refresh_tree();
        self.overlay.choose_link(&mut self.context, &mut self.transport, from, hello, peer)
    }

    /// The broker with the lower id has chosen this connection as the link.
    pub(in crate::core) fn receive_linked(
        &mut self,
        from: ConnectionId,
        peer: BrokerId,
        name: String,
    ) -> Outcome {
        self.refresh_tree();
        self.overlay.check_name_is_free(peer, &name)?;
        // The peer has already dropped any earlier link to this broker, so close this end of it too.
        if let Some(earlier) = self.overlay.link_to(peer) {
            self.close(earlier, Close::new(CloseCode::AlreadyLinked, "the link was made anew"));
        }
        self.overlay.add_link(&mut self.context, &mut self.transport, from, peer, name);
        Ok(())
    }

    /// The user whose token this is. A broker without users lets anybody in, and gives `None`.
    pub fn identify(&self, token: &AccessToken) -> Result<Option<Arc<User>>, Close> {
        transport::identify(&self.context.settings, token)
    }

    pub(crate) fn users(&self) -> Option<&crate::settings::Users> {
        self.context.settings.users.as_ref()
    }

    /// Counts and logs a refusal that the driver has made itself.
    pub fn note_refusal(&mut self, now: Now, kind: Refusal, remote: &str, reason: &str) {
        self.transport.note_refusal(now.moment, kind, remote, reason);
    }

    /// Takes on new peers and users. A client whose rights have changed loses its connection, and
    /// so resumes under the new ones.
    pub fn reload(&mut self, now: Now, new: &Settings) {
        self.begin(now);
        self.context.settings.peers.clone_from(&new.peers);
        for dropped in self.overlay.connections_not_in(&new.peers) {
            self.close(dropped, Close::new(CloseCode::Reloaded, "the peer is no longer listed"));
        }
        self.overlay.set_peers(&new.peers);

        // Taking the last user out of a file must not let everybody in.
        let nobody = self.context.settings.users.as_ref().map(|_| <_>::default());
        let Some(users) = new.users.clone().or(nobody) else { return };
        for id in self.transport.ids() {
            if let Some(reason) = self.transport.recheck(id, &users) {
                self.close(id, reason);
            }
        }
        self.context.settings.users = Some(users);
    }

    /// Ends every connection that showed a certificate of an earlier authority. Links are then made anew.
    pub fn distrust_certificates(&mut self, now: Now) {
        self.begin(now);
        for id in self.transport.ids() {
            if self.transport.is_certified(id) {
                self.close(id, Close::new(CloseCode::Reloaded, "the authority has changed"));
            }
        }
    }
}
