//! Making and losing links: dialling, the handshake between two brokers, and conflicts of names.

use std::collections::BTreeMap;

use eddy_protocol::BrokerId;
use eddy_protocol::frame::{Close, CloseCode, Hello, Neighbour, Peer};
use eddy_protocol::status::{LinkDetails, LinkStatus};
use tracing::{debug, info, warn};

use super::Overlay;
use crate::core::context::Context;
use crate::core::events::Event;
use crate::core::ids::ConnectionId;
use crate::core::transport::{
    ConnectionRole, Outcome, Transport, is_routine, peer_hello, violation,
};
use crate::settings::check_name;

impl Overlay {
    pub fn dial_peers(&mut self, context: &Context, transport: &mut Transport) {
        let (now, hello) = (context.now.moment, peer_hello(context));
        let is_linked = |broker| broker == self.own || self.links.connection_to(broker).is_some();
        self.dialer.dial_due(now, is_linked, |address| {
            let connection = transport.dial(now, address);
            transport.send(connection, hello.clone());
            connection
        });
    }

    /// The connections that were dialled to peers which are not in a new list.
    pub fn connections_not_in(&self, peers: &[String]) -> Vec<ConnectionId> {
        self.dialer.connections_not_in(peers)
    }

    pub fn set_peers(&mut self, peers: &[String]) {
        self.dialer.set_addresses(peers);
    }

    /// Whether every peer in the settings is linked now.
    pub fn is_linked_to_all_peers(&self) -> bool {
        let is_linked = |&(id, _): &(BrokerId, _)| id == self.own || self.link_to(id).is_some();
        self.dialer.targets().iter().all(|target| target.reached.as_ref().is_some_and(is_linked))
    }

    /// The addresses in `peers` at which no broker has answered in this run. There are none if this broker has
    /// a link for each of its peers, since those may have dialled it.
    pub fn peers_never_reached(&self) -> impl Iterator<Item = &str> {
        let targets = self.dialer.targets();
        let lacks_links = self.links().count() < targets.len();
        targets
            .iter()
            .filter(move |one| lacks_links && one.reached.is_none())
            .map(|one| &*one.address)
    }

    /// Checks another broker's hello, and answers it if that broker dialled.
    pub fn answer_peer(
        &mut self,
        context: &Context,
        transport: &mut Transport,
        from: ConnectionId,
        (id, name): (BrokerId, &str),
    ) -> Outcome {
        transport.admit_peer(&context.settings, from)?;
        check_name(name).map_err(|expected| violation(format!("a broker's name: {expected}")))?;
        if transport.is_dialled(from) {
            self.dialer.answered(from, id, name);
        } else {
            // Even a caller that is about to be refused learns whom it reached.
            transport.send(from, peer_hello(context));
        }
        if id == self.own {
            return Err(Close::new(CloseCode::AlreadyLinked, "the broker dialled itself"));
        }
        Ok(())
    }

    /// Makes a connection the link, or waits for the other end to. The broker with the lower id
    /// chooses, so that two which dial each other keep the same connection.
    pub fn choose_link(
        &mut self,
        context: &mut Context,
        transport: &mut Transport,
        from: ConnectionId,
        hello: &Hello,
        (id, name): (BrokerId, &str),
    ) -> Outcome {
        self.check_name_is_free(id, name)?;
        let link_timeout = context.settings.overlay.link_timeout;
        transport.apply_hello(from, hello, context.now.moment, link_timeout);
        if self.own > id {
            transport.set_role(from, ConnectionRole::PendingPeer { id, name: name.into() });
        } else if self.link_to(id).is_some() {
            let message = "the brokers are linked already; if this lasts, two brokers run on copies of one data folder";
            return Err(Close::new(CloseCode::AlreadyLinked, message));
        } else {
            transport.send(from, Peer::Linked);
            self.add_link(context, transport, from, id, name.into());
        }
        Ok(())
    }

    /// Refuses a broker if another that is within reach, or linked, has its name.
    pub fn check_name_is_free(&self, id: BrokerId, name: &str) -> Outcome {
        let within_reach = self.reachable().map(|state| (state.id, &state.name));
        let linked = self.links.up().map(|(_, link)| (link.peer, &link.name));
        let holders: Vec<_> =
            within_reach.chain(linked).filter(|(_, held)| *held == name).collect();
        // A broker that is within reach already has been let in, whoever else claims its name.
        match holders.is_empty() || holders.iter().any(|(holder, _)| *holder == id) {
            true => Ok(()),
            false => Err(name_in_use(name)),
        }
    }

    /// Sends the new peer every link state, and raises `LinkUp`.
    pub fn add_link(
        &mut self,
        context: &mut Context,
        transport: &mut Transport,
        connection: ConnectionId,
        peer: BrokerId,
        name: String,
    ) {
        info!(peer = name, "link up");
        transport.set_role(connection, ConnectionRole::Peer);
        transport.begin_measuring(connection, context.now.moment);
        self.dialer.linked(connection);
        self.links.add(connection, peer, name);
        for state in self.reachable() {
            transport.send(connection, Peer::State(state.clone()));
        }
        self.update_own_state(context);
        context.raise(Event::LinkUp(connection));
    }

    /// Schedules the next attempt if the connection was dialled, and says whether it was a link.
    pub fn connection_closed(
        &mut self,
        context: &mut Context,
        connection: ConnectionId,
        (reason, bytes): (&Close, [u64; 2]),
    ) -> bool {
        let now = context.now.moment;
        let dialled = self.dialer.closed(connection, reason, now, &mut context.random);
        let Some(link) = self.links.remove(connection, (reason, bytes), now) else {
            match dialled {
                Some((peer, true)) if !is_routine(reason.code) => {
                    warn!(peer, "cannot link, and will keep trying: {reason}")
                }
                Some((remote, _)) => debug!(remote, "connection closed: {reason}"),
                None => {}
            }
            return false;
        };
        match reason.code {
            CloseCode::Stopping => info!(peer = link.name, "link down: {reason}"),
            _ => warn!(peer = link.name, "link down: {reason}"),
        }
        self.update_own_state(context);
        true
    }

    pub(super) fn update_own_state(&mut self, context: &Context) {
        let settings = &context.settings.overlay;
        let neighbours = self.links.up().map(|(_, link)| {
            let cost = if settings.is_cost_by_delay { link.cost.get() } else { settings.link_cost };
            Neighbour { id: link.peer, cost }
        });
        self.states.set_neighbours(neighbours.collect());
    }

    /// The links to close because an older broker in the overlay has this one's name. This broker's
    /// own last run looks like such a broker until its links have timed out, so the conflict must
    /// outlast `overlay.link_timeout`.
    pub fn check_name_conflict(&mut self, context: &Context) -> Vec<(ConnectionId, Close)> {
        let (now, settings) = (context.now.moment, &context.settings);
        let since =
            self.states.has_name_conflict().then(|| self.name_conflict_since.unwrap_or(now));
        self.name_conflict_since = since;
        if since.is_none_or(|since| now.since(since) <= settings.overlay.link_timeout) {
            return Vec::new();
        }
        self.links().map(|(link, _)| (link, name_in_use(&settings.name))).collect()
    }

    /// One entry for each peer that is linked, was lately, or is being dialled, by name.
    /// `describe` adds what other subsystems know of a link that is up.
    pub fn link_statuses(&self, describe: impl Fn(ConnectionId) -> LinkStatus) -> Vec<LinkStatus> {
        let mut links = BTreeMap::<&String, LinkStatus>::new();
        for (name, link) in self.links.down() {
            let error = Some(link.reason.to_string());
            links
                .insert(name, LinkStatus { traffic: link.traffic, error, ..LinkStatus::default() });
        }
        for target in self.dialer.targets() {
            let name = match &target.reached {
                Some((id, _)) if *id == self.own => continue,
                Some((_, name)) => name,
                None => &target.address,
            };
            links.entry(name).or_default().error = target.error.as_ref().map(ToString::to_string);
        }
        for (connection, link) in self.links.up() {
            let (tree, traffic) = (link.is_in_tree, link.traffic);
            links
                .insert(&link.name, LinkStatus { up: true, tree, traffic, ..describe(connection) });
        }
        links.into_iter().map(|(name, link)| LinkStatus { peer: name.clone(), ..link }).collect()
    }

    /// More about each of [`link_statuses`](Self::link_statuses).
    pub fn link_details(&self, transport: &Transport) -> Vec<LinkDetails> {
        let down = self.links.down().map(|(name, link)| (name, (link.bytes, None)));
        let up = self.links.up().map(|(id, link)| {
            (&link.name, (link.total_bytes(transport.bytes(id)), transport.round_trip(id)))
        });
        let known = BTreeMap::from_iter(down.chain(up));
        let details = |status: LinkStatus| {
            let (mut details, (bytes, round_trip)) =
                (LinkDetails::default(), known.get(&status.peer).copied().unwrap_or_default());
            [details.bytes_sent, details.bytes_received] = bytes;
            details.round_trip_ms = round_trip.map(|time| time.as_micros() as f64 / 1000.0);
            details
        };
        self.link_statuses(|_| LinkStatus::default()).into_iter().map(details).collect()
    }
}

fn name_in_use(name: &str) -> Close {
    let message = format!(
        "the name {name:?} is already in use in this overlay; give each broker its own with --name"
    );
    Close::new(CloseCode::NameInUse, message)
}
