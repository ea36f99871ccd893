//! From a new connection to a client's session or a link.

use eddy_protocol::frame::{Close, CloseCode, Hello, Peer, Role, ToClient, Welcome};
use eddy_protocol::{BrokerId, Generation, RecordId, Secret, SessionId};

use super::handover::superseded;
use super::{Outcome, violation};
use crate::core::connections::Party;
use crate::core::sessions::Phase;
use crate::core::{ConnectionId, Core};
use crate::settings::check_name;

impl Core {
    pub(super) fn dial_peers(&mut self) {
        let (now, hello) = (self.now.moment, self.peer_hello());
        let is_reached = |broker| broker == self.id || self.links.connection_to(broker).is_some();
        self.dialer.dial_due(now, is_reached, |address| {
            let connection = self.connections.dial(now, address);
            self.connections.send(connection, hello.clone());
            connection
        });
    }

    fn peer_hello(&self) -> Hello {
        let role = Role::Peer { id: self.id, name: self.settings.name.clone() };
        Hello::new(role, self.settings.overlay.link_timeout, self.settings.flow.window_bytes)
    }

    pub(super) fn greet(&mut self, from: ConnectionId, hello: &Hello) -> Outcome {
        let version = hello.agree()?;
        if let Role::Peer { id, name } = &hello.role {
            return self.greet_peer(from, hello, *id, name);
        }
        if self.dialer.is_dialled(from) {
            return Err(violation("only a broker answers a broker"));
        }
        self.connections.set_user(from, self.identify(&hello.token)?);
        match &hello.role {
            Role::Client { secret } => {
                let (id, generation) = (secret.session(), Generation::default());
                let record = self.sessions.open(id, generation, Some(from), Phase::Running);
                self.welcome(from, hello, version, record);
                Ok(())
            }
            &Role::Returning { session, secret, generation } => {
                self.take_back(session, &secret, generation)?;
                let record = self.sessions.open(session, generation, Some(from), Phase::Restoring);
                self.welcome(from, hello, version, record);
                Ok(())
            }
            _ => Err(violation("this broker does not serve that role")),
        }
    }

    /// Checks a returning client's right to its session, and ends its earlier connections here.
    fn take_back(&mut self, id: SessionId, secret: &Secret, generation: Generation) -> Outcome {
        if secret.session() != id {
            return Err(Close::new(
                CloseCode::WrongSecret,
                "the secret is not that of the session",
            ));
        }
        for record in self.sessions.records_of(id) {
            let Some(earlier) = self.sessions.get(record) else { continue };
            if earlier.generation >= generation {
                return Err(superseded());
            }
            earlier.connection.into_iter().for_each(|earlier| self.close(earlier, superseded()));
        }
        Ok(())
    }

    fn welcome(&mut self, from: ConnectionId, hello: &Hello, version: u16, record: RecordId) {
        let patience = self.settings.session.timeout;
        self.connections.greet(from, hello, self.now.moment, patience);
        self.connections.identify(from, Party::Client(record));
        let may_publish = match self.connections.user(from) {
            Some(user) => user.publish.as_ref().map(|filter| filter.text().into()),
            None => Some(String::new()),
        };
        let welcome = Welcome {
            version,
            broker: self.id,
            name: self.settings.name.clone(),
            patience,
            window: self.settings.flow.window_bytes,
            limits: self.settings.limits.client,
            clock: self.now.moment,
            session_ttl: self.settings.session.ttl,
            stall: self.settings.session.stall,
            may_publish,
        };
        self.connections.send(from, ToClient::Welcome(Box::new(welcome)));
    }

    fn greet_peer(
        &mut self,
        from: ConnectionId,
        hello: &Hello,
        id: BrokerId,
        name: &str,
    ) -> Outcome {
        self.check_peer(from)?;
        check_name(name).map_err(|expected| violation(format!("a broker's name: {expected}")))?;
        if self.dialer.is_dialled(from) {
            self.dialer.answered(from, id, name);
        } else {
            // Even a caller that is about to be refused learns whom it reached.
            self.connections.send(from, self.peer_hello());
        }
        if id == self.id {
            return Err(Close::new(CloseCode::AlreadyLinked, "the broker dialled itself"));
        }
        self.check_name_is_free(id, name)?;
        self.connections.greet(from, hello, self.now.moment, self.settings.overlay.link_timeout);

        // The lower id chooses, so that brokers which dial each other keep the same connection.
        if self.id > id {
            self.connections.identify(from, Party::Candidate { id, name: name.into() });
        } else if self.links.connection_to(id).is_some() {
            return Err(Close::new(CloseCode::AlreadyLinked, "the brokers are linked already"));
        } else {
            self.connections.send(from, Peer::Linked);
            self.add_link(from, id, name.into());
        }
        Ok(())
    }

    /// Refuses a broker whose name another has, within reach or just linked.
    pub(super) fn check_name_is_free(&mut self, id: BrokerId, name: &str) -> Outcome {
        self.refresh_tree();
        let within_reach = self.overlay.reachable().map(|state| (state.id, &state.name));
        let linked = self.links.up().map(|(_, link)| (link.peer, &link.name));
        let namesakes: Vec<_> =
            within_reach.chain(linked).filter(|(_, held)| *held == name).collect();
        // A broker that is within reach already has been let in, whoever else claims its name.
        match namesakes.is_empty() || namesakes.iter().any(|(holder, _)| *holder == id) {
            true => Ok(()),
            false => Err(name_in_use(name)),
        }
    }
}

pub(super) fn name_in_use(name: &str) -> Close {
    let message = format!(
        "the name {name:?} is already in use in this overlay; give each broker its own with --name"
    );
    Close::new(CloseCode::NameInUse, message)
}
