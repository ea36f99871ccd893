//! The first frames on a connection, in which its two ends agree on time-outs, windows and
//! capabilities.

use std::time::Duration;

use eddy_protocol::frame::{AnyFrame, Capabilities, Hello, Role, ToClient, Welcome};
use eddy_protocol::{Heartbeat, Moment, RecordId, Window};

use super::{ConnectionRole, Transport};
use crate::core::context::Context;
use crate::core::ids::ConnectionId;

/// This broker's hello to another.
pub fn peer_hello(Context { id, settings, .. }: &Context) -> AnyFrame {
    let role = Role::Peer { id: *id, name: settings.name.clone() };
    AnyFrame::greeting(Hello::new(role, settings.overlay.link_timeout, settings.flow.window_bytes))
}

impl Transport {
    pub fn set_capabilities(&mut self, id: ConnectionId, capabilities: Capabilities) {
        self.open.entry(id).and_modify(|connection| connection.capabilities = capabilities);
    }

    /// Counts the time for a dialled connection's handshake anew, with so much more.
    pub fn extend_handshake(&mut self, id: ConnectionId, extra: Duration, now: Moment) {
        let heartbeat = Some(Heartbeat::opening(now, self.handshake.saturating_add(extra)));
        self.open.entry(id).and_modify(|connection| connection.heartbeat = heartbeat);
    }

    /// Applies the window and the idle timeout that the other end asks for in its hello.
    /// `idle_timeout` is this end's own.
    pub fn apply_hello(
        &mut self,
        id: ConnectionId,
        hello: &Hello,
        now: Moment,
        idle_timeout: Duration,
    ) {
        if let Some(connection) = self.open.get_mut(&id) {
            connection.heartbeat = Some(Heartbeat::new(now, idle_timeout, hello.patience));
            connection.outbox.window = Window::new(hello.window);
        }
    }

    /// Completes the handshake of a client that has been given a session record.
    pub fn welcome(
        &mut self,
        context: &Context,
        id: ConnectionId,
        hello: &Hello,
        version: u16,
        record: RecordId,
    ) {
        let settings = &context.settings;
        self.apply_hello(id, hello, context.now.moment, settings.session.timeout);
        self.set_role(id, ConnectionRole::Client(record));
        let may_publish = match self.user(id) {
            Some(user) => user.publish.as_ref().map(|filter| filter.text().into()),
            None => Some(String::new()),
        };
        let welcome = Welcome {
            version,
            broker: context.id,
            name: settings.name.clone(),
            patience: settings.session.timeout,
            window: settings.flow.window_bytes,
            limits: settings.limits.client,
            clock: context.now.moment,
            session_ttl: settings.session.ttl,
            stall: settings.session.stall,
            may_publish,
        };
        self.send(id, AnyFrame::greeting(ToClient::Welcome(Box::new(welcome))));
        self.begin_measuring(id, context.now.moment);
    }
}
