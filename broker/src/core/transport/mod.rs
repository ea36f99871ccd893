//! The open connections: who is at the other end, what it may do, what waits to be sent to it, and
//! who is held back by flow control.

mod access;
mod acknowledgements;
mod flow;
mod handshake;
mod outbox;
mod pacing;
mod paths;
mod pressure;
mod quotas;
mod refusals;
mod send;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use eddy_protocol::frame::{Capabilities, Close, CloseCode};
use eddy_protocol::{
    BrokerId, Frame, Heartbeat, Moment, Path, ReceiveWindow, RecordId, Refusal, Window,
    WindowMemory,
};
use tracing::{debug, info, warn};

pub use self::access::{identify, parse_client_filter};
pub use self::handshake::peer_hello;
pub use self::outbox::Lane;
use self::outbox::Outbox;
use self::pacing::{Pace, RecentReaders};
use self::pressure::Pressure;
pub use self::quotas::Quota;
use self::quotas::Usage;
use self::refusals::Refusals;
use super::actions::Action;
use super::context::Context;
use super::events::Event;
use super::ids::ConnectionId;
use crate::Settings;
use crate::settings::User;

/// The result of handling a frame. An error closes the connection that the frame came on.
pub type Outcome = Result<(), Close>;

/// The reason for closing a connection whose other end has broken the protocol.
pub fn violation(message: impl std::fmt::Display) -> Close {
    Close::new(CloseCode::Protocol, message)
}

/// Who is at the other end.
#[derive(Clone, Debug, PartialEq)]
pub enum ConnectionRole {
    /// Somebody who has not said hello.
    Unidentified,
    /// A broker that has said hello, and has yet to choose this connection as the link.
    PendingPeer {
        id: BrokerId,
        name: String,
    },
    Peer,
    Client(RecordId),
    /// A consumer inside this broker, such as a store. It has queues and credit, but no socket.
    Consumer(RecordId),
}

struct Connection {
    role: ConnectionRole,
    /// The other end's address or name, for the log.
    remote: String,
    /// What a client calls itself, likewise.
    name: Option<Box<str>>,
    /// Whose rights bind a client, if the broker has users.
    user: Option<Arc<User>>,
    /// Whether the other end has shown a certificate from the overlay's authority.
    is_certified: bool,
    /// Whether it is a gateway's own client, within the process, which is no user.
    is_internal: bool,
    /// What the other end has said that it can do.
    capabilities: Capabilities,
    /// Whether this broker opened it.
    is_dialled: bool,
    /// A consumer has none.
    heartbeat: Option<Heartbeat>,
    outbox: Outbox,
    /// What has been measured of the way to the other end, if that answers timing frames.
    path: Option<Box<Path>>,
    /// The bytes that have been sent, and on a link those that have been received.
    bytes: [u64; 2],
    /// The other end's credit for live items.
    inflow: ReceiveWindow,
    /// Whether it has sent live items since the last tick.
    has_sent_items: bool,
    /// How well the other end keeps up with what is sent to it.
    pace: Pace,
    /// Where the items from the other end have lately gone.
    readers: RecentReaders,
    /// Whether its reader has been told that frames wait, and has not yet taken them all.
    is_notified: bool,
}

impl Connection {
    /// The client's name and its user's, for the log.
    fn names(&self) -> (Option<&str>, Option<&str>) {
        (self.name.as_deref(), self.user.as_ref().map(|user| user.name.as_str()))
    }
}

pub struct Transport {
    open: BTreeMap<ConnectionId, Connection>,
    /// How many of those are consumers.
    consumers: usize,
    usage: Usage,
    window_memory: WindowMemory,
    is_window_fixed: bool,
    last_id: u64,
    pressure: Pressure,
    is_granting_credit: bool,
    /// The connections whose control frames have outgrown `limits.backlog`.
    overflowed: Vec<ConnectionId>,
    /// The publishers whose acknowledgements have been delayed since the last tick.
    delayed_publishers: BTreeSet<ConnectionId>,
    /// The consumers for which frames wait.
    ready_consumers: Vec<ConnectionId>,
    actions: VecDeque<Action>,
    refusals: Refusals,
    handshake: Duration,
    stall: Duration,
    window_bytes: usize,
    queue_bytes: usize,
    backlog_bytes: usize,
}

impl Transport {
    pub fn new(settings: &Settings) -> Self {
        Self {
            open: BTreeMap::new(),
            consumers: 0,
            usage: Usage::default(),
            window_memory: WindowMemory::new(settings.flow.memory_bytes),
            is_window_fixed: settings.flow.is_window_fixed(),
            last_id: 0,
            pressure: Pressure::default(),
            is_granting_credit: true,
            overflowed: Vec::new(),
            delayed_publishers: BTreeSet::new(),
            ready_consumers: Vec::new(),
            actions: VecDeque::new(),
            refusals: Refusals::default(),
            handshake: settings.limits.handshake,
            stall: settings.session.stall,
            window_bytes: settings.flow.window_bytes,
            queue_bytes: settings.flow.queue_bytes,
            backlog_bytes: settings.limits.backlog_bytes,
        }
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    /// How many connections have a socket.
    pub fn socket_count(&self) -> usize {
        self.open.len() - self.consumers
    }

    pub fn ids(&self) -> Vec<ConnectionId> {
        self.open.keys().copied().collect()
    }

    pub fn role(&self, id: ConnectionId) -> Option<&ConnectionRole> {
        self.open.get(&id).map(|connection| &connection.role)
    }

    pub fn set_role(&mut self, id: ConnectionId, role: ConnectionRole) {
        self.open.entry(id).and_modify(|connection| connection.role = role);
    }

    /// The session record, if the other end is a client or a consumer.
    pub fn record(&self, id: ConnectionId) -> Option<RecordId> {
        match self.role(id)? {
            ConnectionRole::Client(record) | ConnectionRole::Consumer(record) => Some(*record),
            _ => None,
        }
    }

    pub fn remote(&self, id: ConnectionId) -> Option<&str> {
        self.open.get(&id).map(|connection| connection.remote.as_str())
    }

    /// A client has given its name, which the log then uses.
    pub fn set_name(&mut self, id: ConnectionId, name: &str) {
        if !name.is_empty() {
            self.open.entry(id).and_modify(|connection| connection.name = Some(name.into()));
            self.log_client(id, format_args!("a client has connected"));
        }
    }

    /// Logs a message with a client's name, user and address.
    pub fn log_client(&self, id: ConnectionId, message: std::fmt::Arguments<'_>) {
        let Some(connection) = self.open.get(&id) else { return };
        let (client, user) = connection.names();
        info!(client, user, remote = connection.remote, "{message}");
    }

    pub fn is_consumer(&self, id: ConnectionId) -> bool {
        matches!(self.role(id), Some(ConnectionRole::Consumer(_)))
    }

    pub fn supports(&self, id: ConnectionId, capabilities: Capabilities) -> bool {
        self.open.get(&id).is_some_and(|connection| connection.capabilities.contains(capabilities))
    }

    /// Replaces a filter's text with that of a wider one, if the other end cannot read it. Returns the word that it lacks.
    pub fn widen_for(&self, id: ConnectionId, filter: &mut String) -> Option<String> {
        let lacks_functions = !self.supports(id, Capabilities::FUNCTIONS);
        let (word, wider) =
            lacks_functions.then(|| eddy_filter::Filter::widen_for_first_release(filter))??;
        *filter = wider;
        Some(word)
    }

    pub fn is_dialled(&self, id: ConnectionId) -> bool {
        self.open.get(&id).is_some_and(|connection| connection.is_dialled)
    }

    /// Takes in a connection that somebody else opened.
    pub fn accept(&mut self, now: Moment, remote: String) -> ConnectionId {
        self.insert(self.new_connection(now, remote))
    }

    pub fn dial(&mut self, now: Moment, address: &str) -> ConnectionId {
        let connection = self.new_connection(now, address.into());
        let connection = self.insert(Connection { is_dialled: true, ..connection });
        self.actions.push_back(Action::Dial { connection, address: address.into() });
        connection
    }

    /// Opens the queues of a consumer, which takes `window_bytes` of items ahead of its credit.
    pub fn open_consumer(
        &mut self,
        now: Moment,
        name: String,
        record: RecordId,
        window_bytes: usize,
    ) -> ConnectionId {
        let mut connection = self.new_connection(now, name);
        (connection.role, connection.heartbeat) = (ConnectionRole::Consumer(record), None);
        (connection.outbox.window, connection.capabilities) =
            (Window::new(window_bytes), Capabilities::OWN);
        self.consumers += 1;
        self.insert(connection)
    }

    fn new_connection(&self, now: Moment, remote: String) -> Connection {
        Connection {
            role: ConnectionRole::Unidentified,
            remote,
            name: None,
            user: None,
            is_certified: false,
            is_internal: false,
            capabilities: Capabilities::NONE,
            is_dialled: false,
            heartbeat: Some(Heartbeat::opening(now, self.handshake)),
            outbox: Outbox::default(),
            path: None,
            bytes: [0; 2],
            inflow: ReceiveWindow::new(self.window_bytes),
            has_sent_items: false,
            pace: Pace::default(),
            readers: RecentReaders::default(),
            is_notified: false,
        }
    }

    fn insert(&mut self, connection: Connection) -> ConnectionId {
        self.last_id += 1;
        self.open.insert(ConnectionId(self.last_id), connection);
        ConnectionId(self.last_id)
    }

    /// Closes a connection for a reason that arose at this end, which may count as a refusal.
    pub fn close(&mut self, context: &mut Context, id: ConnectionId, reason: Close) {
        let refusal = match self.role(id) {
            None => return,
            Some(ConnectionRole::Unidentified) if reason.code == CloseCode::Silent => {
                (!self.is_dialled(id)).then_some(Refusal::Handshake)
            }
            Some(_) => Refusal::of(reason.code),
        };
        refusal.into_iter().for_each(|kind| self.refusals.count(kind));
        self.remove(context, id, reason);
    }

    /// Drops a connection, releases the senders that it held back, and raises `ConnectionClosed`.
    pub fn remove(&mut self, context: &mut Context, id: ConnectionId, reason: Close) {
        let record = self.record(id);
        let Some(mut connection) = self.open.remove(&id) else { return };
        self.usage.remove(connection.user.as_deref(), Quota::Connections, 1);
        if matches!(connection.role, ConnectionRole::Consumer(_)) {
            self.consumers -= 1;
        } else {
            let mut farewell = connection.outbox.final_frames();
            farewell.push(reason.clone().into());
            self.actions.push_back(Action::Close { connection: id, farewell });
        }
        self.release(id);
        self.log_close(&connection, &reason, context.now.moment);
        context.has_pending_work = true;
        context.raise(Event::ConnectionClosed {
            connection: id,
            record,
            reason,
            bytes: connection.bytes,
        });
    }

    /// Drops a consumer's queues at its own request, and so raises no event.
    pub fn remove_consumer(&mut self, id: ConnectionId) {
        self.consumers -= usize::from(self.open.remove(&id).is_some());
        self.release(id);
    }

    /// The overlay logs the end of links and of dialled connections. This logs the others.
    fn log_close(&mut self, connection: &Connection, reason: &Close, now: Moment) {
        let (remote, (client, user)) = (&connection.remote, connection.names());
        let is_worth_a_warning = match connection.role {
            ConnectionRole::Peer => return,
            _ if connection.is_dialled => return,
            _ if is_routine(reason.code) || reason.code == CloseCode::Broken => false,
            ConnectionRole::Client(_) | ConnectionRole::Consumer(_) => true,
            _ => self.refusals.should_log(remote, &reason.message, now),
        };
        match is_worth_a_warning {
            true => warn!(client, user, remote, "closed a connection: {reason}"),
            false if client.is_some() => info!(client, user, remote, "a client has gone: {reason}"),
            false => debug!(user, remote, "connection closed: {reason}"),
        }
    }

    /// Notes a sign of life. The handshake's time limit is not extended, so that a caller cannot
    /// keep a connection open by trickling bytes.
    pub fn heard(&mut self, id: ConnectionId, now: Moment) {
        if let Some(Connection { role, heartbeat: Some(heartbeat), .. }) = self.open.get_mut(&id)
            && matches!(role, ConnectionRole::Peer | ConnectionRole::Client(_))
        {
            heartbeat.heard(now);
        }
    }

    /// Pings the connections that are due, and returns those that have been silent for too long.
    pub fn check_heartbeats(&mut self, now: Moment) -> Vec<(ConnectionId, Close)> {
        let (mut silent, mut due) = (Vec::new(), Vec::new());
        for (&id, connection) in &mut self.open {
            let Some(heartbeat) = &mut connection.heartbeat else { continue };
            if heartbeat.is_silent(now) {
                let what = match connection.role {
                    ConnectionRole::Peer | ConnectionRole::Client(_) => "nothing was heard for",
                    _ => "the handshake did not finish in",
                };
                let timeout = humantime::format_duration(heartbeat.patience());
                silent.push((id, Close::new(CloseCode::Silent, format!("{what} {timeout}"))));
            } else if heartbeat.take_ping(now) {
                due.push(id);
            }
        }
        for id in due {
            match self.open.get_mut(&id).and_then(|connection| connection.path.as_mut()) {
                Some(path) => path.beat(now),
                None => self.send(id, Frame::Ping),
            }
            self.notify(id);
        }
        silent
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }
}

/// Whether one end closed the connection on purpose, with nothing wrong.
pub fn is_routine(code: CloseCode) -> bool {
    use CloseCode::{AlreadyLinked, Detached, Goodbye, Moved, Reloaded, Stopping, Superseded};
    matches!(code, Goodbye | Stopping | AlreadyLinked | Detached | Moved | Superseded | Reloaded)
}
